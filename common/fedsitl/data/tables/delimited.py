"""CSV and its kin: finding the encoding and the separator, and reading the rows.

Python's own reader decides what a file means. The rest of a long file is split by Arrow's, unless
that could give other cells or rows.
"""

import codecs
import csv
import io
import re
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, BinaryIO, TextIO

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from fedsitl.data.tables.rows import SEARCHED_ROWS, Row, find_header, table_under_header
from fedsitl.data.tables.table import MOST_CODES, Cells, Column, Request, Table, check_rows, plain
from fedsitl.data.tables.typed import merged_texts
from fedsitl.errors import DataError

# The rows that show what each column of a long file holds.
HEAD_ROWS = MOST_CODES + 500

_ABSENT = ["", "NA", "N/A", "NULL", "null", "NaN", "nan", ".", "\\N"]
_SEPARATORS = ",;\t|"
_CHUNK = 2**20
_MEMORY = pa.system_memory_pool()  # Arrow's own would keep what the cohort could use next
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_delimited(stream: BinaryIO, request: Request) -> Table:
    if encoding := _encoding(stream, request):
        return _read_text(stream, encoding, "strict", request)
    # A wrong code page cannot change a number. It can only keep a name from matching. Five bytes
    # have no letter in cp1252: they come from another code page, and stay distinct.
    _scan(stream, "cp1252", "replace", request.file)
    table = _read_text(stream, "cp1252", "backslashreplace", request)
    note = (
        f"{request.file} is not UTF-8, and is read as Western European Windows text. "
        'If a name fails to match, give its code page, such as encoding = "cp1250".'
    )
    return replace(table, notes=(note, *table.notes))


def _read_text(stream: BinaryIO, encoding: str, errors: str, request: Request) -> Table:
    with _decoded(stream, encoding, errors) as text:
        separator, top, lines = _top(text.readlines(_CHUNK), request)
        text.seek(0)
        rows = _rows(islice(text, lines, None), separator, request.file, lines)
        head = list(islice(rows, HEAD_ROWS))
        if len(head) == HEAD_ROWS and lines == len(top) and any(map(str.strip, head[0])):
            seen = table_under_header(request, top, map(list, head), separator)
            position = stream.tell()
            if table := _read_quickly(stream, encoding, lines, seen, request):
                return table
            stream.seek(position)
        return table_under_header(request, top, chain(head, rows), separator)


@contextmanager
def _decoded(stream: BinaryIO, encoding: str, errors: str) -> Iterator[TextIO]:
    """From its start. The stream stays open afterwards."""
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding, errors, newline="")
    try:
        yield text
    finally:
        text.detach()


def _encoding(stream: BinaryIO, request: Request) -> str | None:
    """The one that the file or the site file states, or else UTF-8. None if it is not that."""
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
        if not stated:
            return None
        raise DataError(
            f"{request.file} is not {stated.removesuffix('-sig')} text throughout. "
            "Save it again as CSV in UTF-8, or correct `encoding` in the site file."
        ) from None
    return stated or "utf-8"


def _scan(stream: BinaryIO, encoding: str, errors: str, file: str) -> None:
    """Decodes the whole file once, and stops at what no table has, before any row is built."""
    with _decoded(stream, encoding, errors) as text:
        while chunk := text.read(_CHUNK):
            if "\0" in chunk or (len(chunk) == _CHUNK and "\n" not in chunk and "\r" not in chunk):
                raise DataError(
                    f"{file} is not a table of text, nor in a format that fedsitl knows. Export it "
                    "as CSV, Excel, Parquet, SAS, Stata or SPSS."
                )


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


def _read_quickly(
    stream: BinaryIO, encoding: str, above: int, head: Table, request: Request
) -> Table | None:
    """The whole table that `head` begins, under `above` lines. None if it is not regular."""
    separator, encoding = head.separator or "", codecs.lookup(encoding).name.removesuffix("-sig")
    is_plain = encoding in ("utf-8", "cp1252") and separator.isascii() and head.titles[-1]
    if not (is_plain and len(head.columns) > 1 and (cutting := _cutting(stream, separator))):
        return None
    wanted = request.wanted.places(head.titles)
    marks = [_decimal_mark(column, request) for column in head.columns]
    mark = max(".,", key=marks.count)
    coded = {column.name for column in head.others}
    places = wanted + [place for place, title in enumerate(head.titles) if title in coded]
    # Many different cells, as ids are, are quicker to number once than in each block of the file.
    as_text = dict.fromkeys(places, pa.dictionary(pa.int32(), pa.binary()))
    as_text |= dict.fromkeys(wanted, pa.binary())
    decimals = {p: pa.float64() for p, shown in zip(wanted, marks, strict=True) if shown == mark}
    names = list(map(str, range(len(head.titles))))
    layout = arrow_csv.ReadOptions(column_names=names, skip_rows=above, block_size=4 * _CHUNK)
    split = partial(_split, _content(stream), layout, cutting, mark)
    parts = split(as_text | decimals) or split(as_text)  # further down may be a cell such as >60
    del split  # and with it the file's bytes
    if not parts:
        return None
    check_rows(request.file, len(parts[0]))
    lines, columns = np.arange(above + 1, above + 1 + len(parts[0])), []
    for place in places:
        cells, texts = _cells(parts.pop(0), encoding)
        columns.append(Column(request.file, head.titles[place], cells, lines, texts))
    columns, others = columns[: len(wanted)], columns[len(wanted) :]
    if not np.any([column.filled for column in columns], axis=0).all():
        return None  # that row may be empty altogether, and then is no row
    others = [column for column in others if len(column.texts or ()) <= MOST_CODES]
    decimal = None if all(column.is_text for column in columns) else mark
    return replace(head, columns=columns, others=others, decimal=decimal)


def _content(stream: BinaryIO) -> pa.Buffer:
    """Without its last line breaks, in memory that Arrow's threads can free without Python."""
    content = pa.allocate_buffer(stream.seek(0, io.SEEK_END), _MEMORY)
    stream.seek(0)
    shutil.copyfileobj(stream, writer := pa.FixedSizeBufferWriter(content))
    start = max(writer.tell() - _CHUNK, 0)
    return content[: start + len(content[start : writer.tell()].to_pybytes().rstrip(b"\r\n"))]


def _split(
    content: pa.Buffer, layout: Any, cutting: Any, mark: str, kinds: dict[int, pa.DataType]
) -> list[pa.ChunkedArray]:
    """The columns at these places. Nothing if a row is ragged, or a cell not of its kind."""
    types = {str(place): kind for place, kind in kinds.items()}
    typing = arrow_csv.ConvertOptions(column_types=types, include_columns=list(types))
    typing.null_values, typing.decimal_point = _ABSENT, mark
    try:
        parts = arrow_csv.read_csv(content, layout, cutting, typing, _MEMORY).columns
    except pa.ArrowInvalid:
        return []
    # Arrow takes inf and -nan for numbers too.
    finite = (compute.is_finite(part) for part in parts if part.type == pa.float64())
    return parts if all(compute.all(flags).as_py() for flags in finite) else []


def _cells(part: pa.ChunkedArray, encoding: str) -> tuple[Cells, list[str] | None]:
    if part.type == pa.float64():
        return np.concatenate([piece.to_numpy(zero_copy_only=False) for piece in part.chunks]), None
    whole = compute.dictionary_encode(part, memory_pool=_MEMORY).combine_chunks(_MEMORY)
    written = whole.dictionary.to_pylist()
    codes, texts = merged_texts(
        cell.decode(encoding, "backslashreplace").strip() for cell in written
    )
    return codes.take(whole.indices.to_numpy()), texts


def _cutting(stream: BinaryIO, separator: str) -> arrow_csv.ParseOptions | None:
    """None unless quotation marks only ever enclose whole cells. Arrow would let others pass."""
    # Empty lines are kept so that rows keep their numbers.
    cutting = arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False)
    borders = f'"\r\n{separator}'.encode()
    stream.seek(0)
    while chunk := (stream.read(_CHUNK) + stream.readline()).removeprefix(codecs.BOM_UTF8):
        if b'"' in chunk:
            cutting.newlines_in_values = True  # which is slower, so is not assumed
            content = np.frombuffer(chunk + b"\n", np.uint8)
            quotes = np.flatnonzero(content == ord('"'))
            outside = np.append(content[quotes[::2] - 1], content[quotes[1::2] + 1])
            if len(quotes) % 2 or not np.isin(outside, list(borders)).all():
                return None
    return cutting


def _decimal_mark(column: Column, request: Request) -> str | None:
    """That of plain decimals, too varied to keep as text, of which some cannot be thousands."""
    texts = [text for text in column.texts or () if text not in _ABSENT]
    if len(texts) > len(column) / 4 and plain(column.name) not in map(plain, request.wanted.ids):
        joined = "\n".join(texts) + "\n"
        for mark in request.wanted.decimals:
            is_plain = re.fullmatch(
                rf"(?:-?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?\n)*+", joined
            )
            if is_plain and re.search(rf"[{mark}](?:[0-9]{{1,2}}|[0-9]{{4,}})\n", joined):
                return mark
    return None
