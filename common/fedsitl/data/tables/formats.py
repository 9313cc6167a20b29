"""Telling a file's format by its content, whatever it is called."""

import gzip
import io
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from fedsitl.data.tables.delimited import read_delimited
from fedsitl.data.tables.table import Request, Table
from fedsitl.data.tables.typed import read_frame, read_parquet, read_statistical
from fedsitl.data.tables.workbook import read_xls, read_xlsx
from fedsitl.errors import DataError

Source = str | Path | BinaryIO | pd.DataFrame
Reader = Callable[[BinaryIO, Request], Table]

# Each format's name, how its files start, and its reader. What matches none is text.
FORMATS: tuple[tuple[str, bytes, Reader], ...] = (
    ("Excel", rb"PK\x03\x04", read_xlsx),
    ("Excel", rb"\xd0\xcf\x11\xe0", read_xls),
    ("Parquet", rb"PAR1[\x00-\x1f]", read_parquet),
    ("SAS", rb".{12}\xc2\xea\x81\x60", partial(read_statistical, "read_sas7bdat")),
    ("SAS transport", rb"HEADER RECORD\*{7}LIB", partial(read_statistical, "read_xport")),
    ("Stata", rb"<stata_dta>|[h-s][\x01\x02]\x01", partial(read_statistical, "read_dta")),
    ("SPSS", rb"\$FL[23]", partial(read_statistical, "read_sav")),
)

_GZIP = b"\x1f\x8b"
_CHUNK = 2**22


def read_table(source: Source, request: Request) -> Table:
    if isinstance(source, pd.DataFrame):
        return read_frame(source, request)
    if not isinstance(source, str | Path):
        return _read_stream(source, request)
    try:
        with Path(source).open("rb") as stream:
            before = os.fstat(stream.fileno())
            try:
                return _read_stream(stream, request)
            finally:  # also in place of an error, which a half-written row would explain
                after = os.fstat(stream.fileno())
                if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
                    raise DataError(
                        f"{request.file} changed while it was read. Wait until its export ends."
                    )
    except OSError as error:
        raise DataError(
            f"{request.file}: {error.strerror}. Check the path, which in a site file counts from "
            "that file's folder."
        ) from None


def is_workbook(source: Source) -> bool:
    if isinstance(source, pd.DataFrame):
        return False
    try:
        with (
            Path(source).open("rb")
            if isinstance(source, str | Path)
            else nullcontext(source) as stream
        ):
            return _format_of(stream)[0] == "Excel"
    except OSError:
        return False  # reading it will say why


def _format_of(stream: BinaryIO) -> tuple[str, Reader]:
    start = _start(stream)
    known = ((name, read) for name, mark, read in FORMATS if re.match(mark, start, re.DOTALL))
    return next(known, ("text", read_delimited))


def _read_stream(stream: BinaryIO, request: Request) -> Table:
    request.check_size(stream.seek(0, io.SEEK_END))
    name = "gzip"
    try:
        if _start(stream).startswith(_GZIP):
            stream = _unpacked(stream, request)
        name, reader = _format_of(stream)
        return reader(stream, request)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library fails in ways of its own, and may quote cells
        raise DataError(
            f"{request.file} cannot be read as {name}: it is damaged, cut short, protected by a "
            "password, or in an encoding that the site file must name. Export it again.",
            f"{type(error).__name__}, {str(error)[:200]!r}",
        ) from None


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(64)
    stream.seek(0)
    return start


def _unpacked(stream: BinaryIO, request: Request) -> BinaryIO:
    """Into memory, since a temporary file would leave patients' data on another disk."""
    content = io.BytesIO()
    with gzip.GzipFile(fileobj=stream, mode="rb") as packed:
        while chunk := packed.read(_CHUNK):
            request.check_size(content.tell() + len(chunk), " once unpacked")
            content.write(chunk)
    return content
