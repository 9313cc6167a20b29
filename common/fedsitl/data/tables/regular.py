"""Long, regular text files, split into cells by pandas' compiled reader.

It decides nothing. Whatever it might split otherwise than `delimited` does is left to that, and
all cells reach the same checks: as text, or as floats where the first rows have shown plain
decimals that are too varied to be worth keeping as text.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from fedsitl.data.tables.table import MOST_CODES, Cells, Column, Request, Table, check_rows, plain
from fedsitl.data.tables.typed import merged_texts

# The rows that are read first by the careful reader, and show what each column holds.
HEAD_ROWS = MOST_CODES + 500

_CHUNK = 2**20
_ABSENT = ["", "NA", "N/A", "NULL", "null", "NaN", "nan", ".", "\\N"]
# Before 3.1, pandas rounds the last digit otherwise than Python does, unless it is told not to.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_WIDEST = 24  # bytes; a column of longer texts is read as Python's strings
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # odd, so one to one; bare digits crowd a hash table


def read_regular(stream: BinaryIO, encoding: str, head: Table, request: Request) -> Table | None:
    """The whole of a file whose header is its first line. None if it is not regular."""
    separator = head.separator or ""
    if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig", "cp1252"):
        return None
    if not (separator.isascii() and len(head.titles) > 1 and head.titles[-1]):
        return None
    marks = {place: _decimal_mark(own, request) for place, own in head.columns.items()}
    mark = max(".,", key=list(marks.values()).count)
    decimals = [place for place, own in marks.items() if own == mark]
    counts = [_regular_rows(own, separator.encode(), len(head.titles)) for own in _chunks(stream)]
    if not all(counts):
        return None
    check_rows(request.file, (rows := sum(counts)) - 1)
    named = {column.name: column for column in head.others}
    others = {p: named[title] for p, title in enumerate(head.titles) if title in named}
    seen = {**others, **head.columns}
    options = {"sep": separator, "encoding": encoding, "decimal": mark}
    options |= {} if _IS_EXACT else {"float_precision": "round_trip"}
    kinds = {p: "float64" if p in decimals else _kind_of_text(own) for p, own in seen.items()}
    parsed = _parse(stream, len(head.titles), kinds, options)
    if parsed is None:  # further down is a cell such as >60, or a longer text
        parsed, decimals = (
            _parse(stream, len(head.titles), dict.fromkeys(seen, "object"), options),
            [],
        )
    if parsed is None or any(len(cells) != rows - 1 for cells, _ in parsed.values()):
        return None
    lines = np.arange(2, rows + 1)
    columns = {
        place: Column(request.file, head.titles[place], cells, lines, texts)
        for place, (cells, texts) in parsed.items()
    }
    if _has_an_empty_row([columns[place] for place in head.columns]):
        return None
    wanted = {place: columns.pop(place) for place in head.columns}
    coded = [own for own in columns.values() if len(own.texts or ()) <= MOST_CODES]
    return replace(head, columns=wanted, others=coded, decimal=mark if decimals else None)


def _decimal_mark(column: Column, request: Request) -> str | None:
    """That of a column of many plain decimals, of which some cannot be thousands."""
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


def _kind_of_text(column: Column) -> str:
    """Bytes of a fixed width are quickest. Never categories, where pandas takes 007 for 7."""
    width = (max(map(len, map(str.encode, column.texts or ()))) + 9) // 8 * 8
    return f"S{width}" if width <= _WIDEST else "object"


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    """Chunks that end with a line, without the empty lines at the file's end."""
    stream.seek(0)
    chunk = (stream.read(_CHUNK) + stream.readline()).removeprefix(codecs.BOM_UTF8)
    while following := stream.read(_CHUNK) + stream.readline():
        yield chunk
        chunk = following
    yield chunk.rstrip(b"\r\n") + b"\n"


def _regular_rows(chunk: bytes, separator: bytes, width: int) -> int:
    """Its lines, or 0 unless each is one row of `width` cells whose quotes are in order."""
    if b"\x1a" in chunk or (b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n")):
        return 0
    skeleton = chunk.translate(None, bytes(set(range(256)) - set(b'"\n' + separator)))
    if b'"' in skeleton:
        content = np.frombuffer(chunk, np.uint8)
        quotes = np.flatnonzero(content == ord('"'))
        outside = np.append(content[quotes[::2] - 1], content[quotes[1::2] + 1])
        if not np.isin(outside, list(b'"\r\n' + separator)).all():
            return 0
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    count = len(skeleton) // width
    return count if skeleton == (separator * (width - 1) + b"\n") * count else 0


def _parse(
    stream: BinaryIO, width: int, kinds: dict[int, str], options: dict[str, Any]
) -> dict[int, tuple[Cells, list[str] | None]] | None:
    """Each column's `cells` and `texts`, or None if one is not of its kind throughout."""
    stream.seek(0)
    types = {str(place): kind for place, kind in kinds.items()}
    try:
        frame: Any = pd.read_csv(
            stream,
            header=0,
            names=list(map(str, range(width))),
            usecols=list(types),
            dtype=types,
            na_values={name: _ABSENT for name, kind in types.items() if kind == "float64"},
            keep_default_na=False,
            skipinitialspace=True,
            encoding_errors="backslashreplace",
            **options,
        )
    except ValueError:
        return None
    parsed: dict[int, tuple[Cells, list[str] | None]] = {}
    for place, kind in kinds.items():
        cells = np.ascontiguousarray(frame.pop(str(place)).to_numpy(), kind)
        if kind == "float64":
            # pandas takes "inf" for a number, and a last batch of only "true" for ones.
            if np.isinf(cells).any() or cells[-1] in (0, 1):
                return None
            parsed[place] = cells, None
            continue
        if kind == "object":
            codes, values = pd.factorize(cells)
        elif cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
            return None  # a text fills the width, and may have been cut
        else:
            codes, values = _factorize_bytes(cells)
        merged, texts = merged_texts(values.tolist())
        parsed[place] = merged[codes], texts
    return parsed


def _factorize_bytes(content: Cells) -> tuple[Cells, Cells]:
    """Texts are told apart eight bytes at a time, as integers."""
    first, *later = content.view(np.uint64).reshape(len(content), -1).T
    codes, distinct = pd.factorize(first * _SCATTER)
    for word in (word for word in later if word.any()):
        own, values = pd.factorize(word)
        codes, distinct = pd.factorize((codes * len(values) + own).view(np.uint64))
    examples = np.empty(len(distinct), np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, content[examples]


def _has_an_empty_row(columns: list[Column]) -> bool:
    """In the wanted columns. It may be empty altogether, and then is no row."""
    if any(own.texts is not None and "" not in own.texts for own in columns):
        return False
    filled = (own.each(bool) if own.is_text else ~np.isnan(own.cells) for own in columns)
    return not np.any(list(filled), axis=0).all()
