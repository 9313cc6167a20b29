"""A pandas DataFrame as a table. The typed file formats come this way too."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from fedsitl.data.tables.request import Request
from fedsitl.data.tables.table import Cells, Column, Table, check_rows, number_text, texts
from fedsitl.errors import DataError

Labels = Mapping[str, Mapping[Any, str]]

_EXACT_INTEGERS = 2**53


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
