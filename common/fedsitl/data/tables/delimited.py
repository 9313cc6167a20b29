"""CSV and its kin: finding the encoding and the separator, and reading the rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import BinaryIO

from fedsitl.data.tables.regular import HEAD_ROWS, read_regular
from fedsitl.data.tables.rows import SEARCHED_ROWS, Row, find_header, table_under_header
from fedsitl.data.tables.table import Request, Table
from fedsitl.errors import DataError

_SEPARATORS = ",;\t|"
_CHUNK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_delimited(stream: BinaryIO, request: Request) -> Table:
    encoding, notes = _encoding(stream, request)
    stream.seek(0)
    # Five bytes have no letter in cp1252. They come from another code page, and stay distinct.
    errors = "backslashreplace" if notes else "strict"
    text = io.TextIOWrapper(stream, encoding, errors, newline="")
    try:
        separator, top, lines = _top(text.readlines(_CHUNK), request)
        text.seek(0)
        rows = _rows(islice(text, lines, None), separator, request.file, lines)
        head = list(islice(rows, HEAD_ROWS))
        table = None
        if len(head) == HEAD_ROWS and lines == 1 and any(map(str.strip, head[0])):
            seen = table_under_header(request, top, map(list, head), separator)
            position = stream.tell()
            table = read_regular(stream, encoding, seen, request)
            stream.seek(position)
        if table is None:
            table = table_under_header(request, top, chain(head, rows), separator)
    finally:
        text.detach()
    return replace(table, notes=notes + table.notes)


def _encoding(stream: BinaryIO, request: Request) -> tuple[str, tuple[str, ...]]:
    """A wrong code page cannot change a number. It can only keep a name from matching."""
    start = stream.read(4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if not marked and max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        marked = "utf-16-be" if even > odd else "utf-16-le"
    stated = marked or request.encoding
    try:
        _scan(stream, stated or "utf-8", "strict", request.file)
    except LookupError:
        raise DataError(f'{request.file}: "{stated}" is no known encoding. Try "cp1250".') from None
    except UnicodeError:
        if stated:
            raise DataError(
                f"{request.file} is not {stated.removesuffix('-sig')} text throughout. "
                "Save it again as CSV in UTF-8, or correct `encoding` in the site file."
            ) from None
        _scan(stream, "cp1252", "replace", request.file)
        note = (
            f"{request.file} is not UTF-8, and is read as Western European Windows text. "
            'If a name fails to match, give its code page, such as encoding = "cp1250".'
        )
        return "cp1252", (note,)
    return stated or "utf-8", ()


def _scan(stream: BinaryIO, encoding: str, errors: str, file: str) -> None:
    """Decodes the whole file once, and stops at what no table has, before any row is built."""
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding, errors, newline="")
    try:
        while chunk := text.read(_CHUNK):
            if "\0" in chunk or (len(chunk) == _CHUNK and "\n" not in chunk and "\r" not in chunk):
                raise DataError(
                    f"{file} is not a table of text, nor in a format that fedsitl knows. Export it "
                    "as CSV, Excel, Parquet, SAS, Stata or SPSS."
                )
    finally:
        text.detach()


def _top(lines: list[str], request: Request) -> tuple[str, list[Row], int]:
    """The separator that best shows the header, the rows down to it, and their count of lines."""
    declared = re.match(r'"?sep=(.)"?\s*$', lines[0]) if lines else None  # Excel's own hint
    options = []
    for separator in declared[1] if declared else _SEPARATORS:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows, ends = list[Row](), list[int]()
        with suppress(csv.Error):  # reported when the rows are read in earnest
            for row in islice(reader, SEARCHED_ROWS):
                rows.append([] if declared and not ends else row)
                ends.append(reader.line_num)
        place, matches = find_header(rows, request.wanted)
        width = len(rows[place]) if rows else 0
        regular = Counter(map(len, rows[place:]))[width] if width > 1 else 0
        choice = (separator, rows[: place + 1], ends[place] if ends else 0)
        options.append(((matches, regular, width), choice))
    return max(options, key=lambda option: option[0])[1]


def _rows(lines: Iterator[str], separator: str, file: str, above: int) -> Iterator[Row]:
    lines = filter("\x1a".__ne__, lines)  # the end of file, as DOS marked it
    reader = csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error:
        raise DataError(
            f"{file}: line {above + reader.line_num} is not valid CSV. Look for a quotation mark "
            "that is not closed or is followed by text, there or above."
        ) from None
