"""Tables whose columns have types: those of pandas, polars and Arrow, and Parquet files.

Of a file only the wanted columns are unpacked, once their size is known.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any, BinaryIO, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types
from pyarrow import parquet

from fedsitl.data.tables.table import (
    MOST_CODES,
    Cells,
    Column,
    Request,
    Table,
    check_rows,
    number_text,
)
from fedsitl.errors import DataError

BYTES_A_CELL = 8

_EXACT_INTEGERS = 2**53


@runtime_checkable
class Frame(Protocol):
    """A table in memory, of any library that has Arrow's interface: pandas, polars, DuckDB, …"""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def as_pandas(frame: Frame | pd.DataFrame, name: str) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    try:
        return pa.table(frame).to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, TypeError):
        raise DataError(f"{name} is no table of plain columns. Convert it to pandas.") from None


def read_frame(given: Frame | pd.DataFrame, request: Request) -> Table:
    """Rows go by position, from 0. An index counts only as far as it is named, as columns."""
    frame = as_pandas(given, request.file)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame_table(frame.reset_index(named) if named else frame, request, first=0)


def frame_table(
    frame: pd.DataFrame, request: Request, titles: list[str] | None = None, first: int = 1
) -> Table:
    """`titles` are all that the file has, where `frame` holds only some of its columns."""
    check_rows(request.file, len(frame))
    if request.wanted.needs_rows and not len(frame):
        raise DataError(f"{request.file} has no rows. Export it again.")
    names = [str(name).strip() for name in frame.columns]
    lines = np.arange(len(frame)) + first

    def column(place: int, rows: int | None = None) -> Column:
        series = frame.iloc[:rows, place]
        if series.dtype == object and types.infer_dtype(series) == "timedelta":
            series = pd.to_timedelta(series)
        cells, texts = cells_of(series)
        return Column(
            request.file,
            names[place],
            cells,
            lines[:rows],
            texts,
            unit="days" if series.dtype.kind == "m" else None,
            row_word="row" if first else "position",
            has_numbers=series.dtype == object
            and any(isinstance(x, float | Decimal) and x == x for x in series),
        )

    others = [
        column(place)
        for place in request.wanted.other_places(names)
        if len(column(place, 2 * MOST_CODES).distinct[0]) <= MOST_CODES
    ]
    columns = list(map(column, request.wanted.places(names)))
    return Table(request.file, titles or names, columns, others=others)


def cells_of(series: "pd.Series[Any]") -> tuple[Cells, list[str] | None]:
    """A column's `cells` and `texts`."""
    if series.dtype.kind == "m":
        series = series.dt.total_seconds() / 86_400
    if types.is_float_dtype(series) and str(series.dtype).lower().startswith(("float32", "float[")):
        # The number that was typed, such as 0.1, rather than its nearest in single precision.
        singles, codes = np.unique(
            series.to_numpy(np.float32, na_value=np.nan), return_inverse=True
        )
        return singles.astype(str).astype(np.float64)[codes], None
    if types.is_float_dtype(series) or types.is_integer_dtype(series):
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        if types.is_float_dtype(series) or not (abs(numbers) >= _EXACT_INTEGERS).any():
            return numbers, None
    codes, values = np.arange(len(series)), series.array
    if series.dtype != object:  # there, factorize would take True for 1
        with suppress(TypeError, NotImplementedError):  # lists in cells
            codes, values = pd.factorize(series.array, use_na_sentinel=False)
    merged, texts = merged_texts(map(cell_text, values.tolist()))
    return merged[codes], texts


def merged_texts(texts: Iterable[str]) -> tuple[Cells, list[str]]:
    """Each text's index among the different ones, and those."""
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(text, len(seen)) for text in texts], np.int32), list(seen)


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value.strip().encode(errors="backslashreplace").decode()
    if isinstance(value, float | np.floating):
        return number_text(float(str(value)))
    if isinstance(value, bytes | bytearray | memoryview):
        content = bytes(value)
        is_bit = len(content) == 1 and content < b"\t"  # MySQL's BIT, which is no letter
        return str(content[0]) if is_bit else content.decode(errors="backslashreplace").strip()
    if not isinstance(value, int) and pd.isna(value) is True:
        return ""
    if isinstance(value, Decimal):  # in full, and 0 rather than 0E-10
        return re.sub(r"\.0*$", "", format(value, "f"))
    return value.isoformat() if isinstance(value, date) else str(value)


def read_within_size(
    request: Request, sizes: Mapping[str, int], read: Callable[[list[str]], Table]
) -> Table:
    """The wanted columns, and the smallest of the others while there is room.

    `sizes` are the bytes of each column once unpacked. No other column can cause a refusal.
    """
    titles = list(sizes)
    names = [titles[place] for place in request.wanted.places(titles)] or titles[:1]
    size = sum(sizes[name] for name in names)
    request.check_size(size, " once unpacked")
    others = [titles[place] for place in request.wanted.other_places(titles)]
    others = sorted((name for name in others if name not in names), key=sizes.__getitem__)
    totals = size + np.cumsum([sizes[name] for name in others])
    fitting = others[: np.count_nonzero(totals <= request.most_mib * 2**20)]

    def read_with(extra: list[str]) -> Table:
        file, unseen = request.file, len(others) - len(extra)
        note = f"{file}: {unseen} unused columns were not searched for units, tests or limits."
        return replace(read(names + extra), notes=(note,) if unseen else ())

    if fitting:
        with suppress(Exception):  # if the fault is in a wanted column, it comes again below
            return read_with(fitting)
    return read_with([])


def read_parquet(stream: BinaryIO, request: Request) -> Table:
    described = parquet.ParquetFile(stream)
    titles, metadata = described.schema_arrow.names, described.metadata
    check_rows(request.file, metadata.num_rows)
    stored = Counter[str]()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for part in map(group.column, range(group.num_columns)):
            path = part.path_in_schema
            title = path if path in titles else path.partition(".")[0]
            stored[title] += part.total_uncompressed_size

    def read(names: list[str]) -> Table:
        # As dictionaries, so that one long text repeated in every row is unpacked once.
        content = parquet.ParquetFile(stream, read_dictionary=names).read(names)
        for name in names:
            for chunk in content[name].chunks:
                if hasattr(chunk, "dictionary") and len(chunk.dictionary):
                    longest = max(len(str(text)) for text in chunk.dictionary.to_pylist())
                    request.check_size(longest * metadata.num_rows // 4, " once unpacked")
        frame = content.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        # pandas stores an index such as the ids 1, 2, 3, … as a description, not as a column.
        for index in (described.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] not in (None, *titles):
                frame[index["name"]] = range(index["start"], index["stop"], index["step"])
        return frame_table(frame, request, titles)

    least = metadata.num_rows * BYTES_A_CELL
    return read_within_size(request, {name: max(stored[name], least) for name in titles}, read)
