"""What a reader of any format is asked for."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from fedsitl.data.tables.table import Wanted
from fedsitl.errors import DataError

DEFAULT_MIB = 256


@dataclass(frozen=True)
class Request:
    file: str  # as messages call it
    wanted: Wanted
    encoding: str | None = None
    sheet: str | None = None
    most_mib: int = DEFAULT_MIB

    def check_size(self, size: int, when: str = "") -> None:
        if size > self.most_mib * 2**20:
            raise DataError(
                f"{self.file} is over {self.most_mib} MiB{when}. Export only the rows and columns "
                "that the study needs, or raise max_table_mib at the top of the site file."
            )

    def library(self, name: str) -> ModuleType:
        try:
            return import_module(name)
        except ImportError:
            raise DataError(
                f"Reading {self.file} needs {name.partition('.')[0]}. Install fedsitl with its "
                "extra `formats`, or save the table as CSV."
            ) from None
