"""Tables whose columns have types: DataFrames, and Parquet, SAS, Stata and SPSS files.

Of a file only the wanted columns are unpacked, once their size is known.
"""

from collections.abc import Mapping
from datetime import date
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from pandas.api import types

from fedsitl.data.tables.table import Cells, Column, Request, Table, check_rows, number_text, texts
from fedsitl.errors import DataError

Labels = Mapping[str, Mapping[Any, str]]

_EXACT_INTEGERS = 2**53

_BYTES_A_CELL = 8


def read_frame(frame: pd.DataFrame, request: Request) -> Table:
    """Rows go by position, from 0. An index counts only as far as it is named, as columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame_table(frame.reset_index(named) if named else frame, request, first=0)


def frame_table(
    frame: pd.DataFrame,
    request: Request,
    titles: list[str] | None = None,
    labels: Labels | None = None,
    first: int = 1,
) -> Table:
    """`titles` are all that the file has, where `frame` holds only the wanted columns."""
    check_rows(request.file, len(frame))
    if not len(frame):
        raise DataError(f"{request.file} has no rows. Export it again.")
    names = [str(name).strip() for name in frame.columns]
    lines = np.arange(len(frame)) + first
    columns = {}
    for place in request.wanted.places(names):
        series = frame.iloc[:, place]
        own = (labels or {}).get(str(series.name), {})
        columns[place] = Column(
            request.file,
            names[place],
            _stored(series),
            lines,
            {_text(code): label for code, label in own.items()},
            "days" if types.is_timedelta64_dtype(series) else None,
            "row" if first else "position",
            has_numbers=series.dtype == object
            and any(isinstance(x, float) and x == x for x in series),
        )
    return Table(request.file, titles or names, columns)


def _stored(series: "pd.Series[Any]") -> Cells:
    if types.is_timedelta64_dtype(series):
        series = series.dt.total_seconds() / 86_400
    if types.is_float_dtype(series) and str(series.dtype).lower().startswith(("float32", "float[")):
        # The number that was typed, such as 0.1, rather than its nearest in single precision.
        return series.to_numpy(np.float32, na_value=np.nan).astype(str).astype(np.float64)
    if types.is_float_dtype(series) or types.is_integer_dtype(series):
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        if types.is_float_dtype(series) or not (abs(numbers) >= _EXACT_INTEGERS).any():
            return numbers
    if series.dtype == object:  # factorize would take True for 1, and fail on a list
        return texts(list(map(_text, series)))
    codes, distinct = pd.factorize(series)
    return texts([*map(_text, distinct), ""])[codes]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip().encode(errors="backslashreplace").decode()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return number_text(float(str(value)))
    return value.isoformat() if isinstance(value, date) else str(value)


def read_parquet(stream: BinaryIO, request: Request) -> Table:
    parquet = request.library("pyarrow.parquet")
    described = parquet.ParquetFile(stream)
    titles, metadata = described.schema_arrow.names, described.metadata
    names = [titles[place] for place in request.wanted.places(titles)] or titles[:1]
    check_rows(request.file, metadata.num_rows)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = (group.column(index) for group in groups for index in range(group.num_columns))
    stored = sum(part.total_uncompressed_size for part in parts if part.path_in_schema in names)
    request.check_size(
        max(stored, metadata.num_rows * len(names) * _BYTES_A_CELL), " once unpacked"
    )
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


def read_statistical(reader: str, stream: BinaryIO, request: Request) -> Table:
    """`reader` is pyreadstat's for the format. Values marked as missing come as NaN."""

    def read(**options: object) -> Any:
        stream.seek(0)
        function = getattr(request.library("pyreadstat"), reader)
        return function(stream, encoding=request.encoding, **options)

    described = read(metadataonly=True)[1]
    titles, rows = described.column_names, described.number_rows or 0
    names = [titles[place] for place in request.wanted.places(titles)] or titles[:1]
    check_rows(request.file, rows)
    width = sum(max(described.variable_storage_width[name], _BYTES_A_CELL) for name in names)
    request.check_size(rows * width, " once unpacked")
    frame, metadata = read(usecols=names)
    if reader == "read_xport" and stream.seek(0, 2) % 80:  # it holds no count of its rows
        raise DataError(f"{request.file} is cut short. Copy or export it again.")
    singles = [name for name in names if metadata.readstat_variable_types[name] == "float"]
    frame = frame.astype({name: "float32" for name in singles if frame[name].dtype == "float64"})
    return frame_table(frame, request, titles, metadata.variable_value_labels)
