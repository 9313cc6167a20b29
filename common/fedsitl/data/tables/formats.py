"""Telling a file's format by its content, whatever it is called."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from fedsitl.data.tables.delimited import read_delimited
from fedsitl.data.tables.statistical import read_statistical
from fedsitl.data.tables.table import NotATableError, Request, Table
from fedsitl.data.tables.typed import Frame, read_frame, read_parquet
from fedsitl.data.tables.workbook import read_xls, read_xlsx
from fedsitl.errors import DataError

TableInput = str | Path | BinaryIO | Frame | pd.DataFrame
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

_AS_TABLE = "Export it as CSV, with a row for each patient or measurement."
_FROM_FHIR = (
    "Export flat tables instead, such as by SQL on FHIR: a row for each Patient, and a row for "
    "each Observation with its subject, date and value."
)
_UNPACK = "Unpack it, and give the table itself."
_TOP = rb"(\xef\xbb\xbf)?\s*"
# What is given in a table's place: how such files start, what they are, and what to do.
_OTHER_KINDS = (
    (_TOP + rb'\{[^\n]*"resourceType"[^\n]*(\}\r?\n\{|\Z)', "FHIR NDJSON", _FROM_FHIR),
    (_TOP + rb'\[?\s*\{.*"resourceType"\s*:', "FHIR JSON", _FROM_FHIR),
    (_TOP + rb'\[?\s*\{\s*"[^"\n]*"\s*:', "JSON", _AS_TABLE),
    (_TOP + rb"<(!(?i:doctype) )?(?i:html|table)[\s>]", "a web page", "Save it as .xlsx or CSV."),
    (_TOP + rb"<\?xml", "XML", _AS_TABLE),
    (_TOP + rb"\x0b?[MFB]SH\|\^~|[FB]HS\|\^~", "a log of HL7 messages", _AS_TABLE),
    (rb".{0,200}SPSS PORT FILE", "an SPSS portable file", "Save it from SPSS as .sav, or as CSV."),
    (
        rb"\*\*COMPRESSED\*\*|LIB CONTROL",
        "a SAS CPORT file",
        "Import it with PROC CIMPORT, and give the .sas7bdat file.",
    ),
    (rb"RD[XA][23]\n|X\n\0\0\0", "R data", "Write it with write.csv()."),
    (
        rb"SQLite format 3\0",
        "a SQLite database",
        'In the site file, give database = "sqlite:///its-name" and a query in place of file.',
    ),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", "Export each table as CSV or .xlsx."),
    (rb"PGDMP|--\s+(PostgreSQL|MySQL|MariaDB) ", "a database's dump", _AS_TABLE),
    (rb"ARROW1\0", "an Arrow file", "Write it as Parquet."),
    (rb"%PDF-", "a PDF document", _AS_TABLE),
    (rb"PK.{28}mimetypeapplication/vnd.oasis", "an OpenDocument file", "Save it as .xlsx or CSV."),
    (
        rb"BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar",
        "an archive",
        _UNPACK,
    ),
)

_GZIP = b"\x1f\x8b"
_START, _CHUNK = 2**14, 2**22


def read_table(given: TableInput, request: Request) -> Table:
    if isinstance(given, Frame | pd.DataFrame):
        return read_frame(given, request)
    if not isinstance(given, str | Path):
        return _read_stream(given, request)
    if Path(given).is_dir():
        raise NotATableError(
            f"{request.file} is a folder, not a table. Give the file in it. If it holds one table "
            "in parts, as Spark writes them, export that as a single file."
        )
    try:
        with unchanged(Path(given), request.file), Path(given).open("rb") as stream:
            return _read_stream(stream, request)
    except OSError as error:
        raise DataError(
            f"{request.file}: {error.strerror}. Check the path, which in a site file counts from "
            "that file's folder."
        ) from None


@contextmanager
def unchanged(path: Path, file: str) -> Iterator[None]:
    """Raises if the file is written to meanwhile. One that is replaced whole is safe to read on."""
    before = path.stat()
    try:
        yield
    finally:  # also in place of an error, which a half-written row would explain
        after = path.stat()
        differs = (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns)
        if differs and os.path.samestat(before, after):
            raise DataError(f"{file} changed while it was read. Wait until its export ends.")


def is_workbook(given: TableInput) -> bool:
    if isinstance(given, str | Path):
        with suppress(OSError), Path(given).open("rb") as stream:  # reading it will say why not
            return is_workbook(stream)
        return False
    return not isinstance(given, Frame | pd.DataFrame) and _format_of(given)[0] == "Excel"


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
        _refuse_other_kinds(_start(stream), request.file)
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


def _refuse_other_kinds(start: bytes, file: str) -> None:
    for mark, kind, remedy in _OTHER_KINDS:
        if re.match(mark, start, re.DOTALL):
            raise NotATableError(f"{file} is {kind}, which is not read as a table. {remedy}")


def check_kind(path: Path, file: str) -> None:
    """Raises if the file's start shows it to be something that is given in a table's place."""
    with suppress(OSError, EOFError, zlib.error), path.open("rb") as stream:
        if (start := _start(stream)).startswith(_GZIP):
            start = gzip.GzipFile(fileobj=stream).read(_START)
        _refuse_other_kinds(start, file)


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(_START)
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
