"""Writing files: whole or not at all, and safe to open."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

# Where a spreadsheet could start a cell, in any country's settings, and take it for a formula.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


@contextmanager
def replacing(path: str | Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A stream that becomes `path` once it is complete, so a full disk spares the old file."""
    given = Path(path)
    if given.exists() and not given.is_file():  # such as /dev/stdout
        with given.open("wb") as stream:
            yield stream
        return
    final = given.resolve()
    draft = final.with_name(f".{secrets.token_hex(8)}.part")
    try:
        draft.touch(mode & final.stat().st_mode if final.exists() else mode, exist_ok=False)
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(final)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: str | Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run gets an apostrophe before it. Numbers stay as they are."""

    def inert(cell: object) -> object:
        return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell

    texts = table.select_dtypes(exclude="number")
    safe = table.assign(**{str(name): column.map(inert) for name, column in texts.items()})
    return safe.to_csv(index=False, lineterminator="\n").encode()
