"""What analysts pass in place of plain arrays: labelled objects of pandas, and timedeltas."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fedsitl.data.specs import days_in
from fedsitl.data.tables.typed import Frame, as_pandas, cell_text
from fedsitl.errors import DataError
from fedsitl.model.arrays import Floats


def check_type(given: object, kind: type, remedy: str) -> None:
    if not isinstance(given, kind):
        raise DataError(f"Expected a {kind.__name__}, not {type(given).__name__}. {remedy}")


def by_name(columns: Any) -> dict[str, Any]:
    """A mapping or a table of any library, as a dict."""
    if isinstance(columns, Frame) and not isinstance(columns, pd.Series):
        columns = as_pandas(columns, "The table of predictors")
    return dict({} if columns is None else columns)


def plain_cells(values: Any, name: str, unit: str | None = None) -> Any:
    """With NaN for every kind of missing value, and timedeltas as numbers of the `unit`."""
    try:
        cells = values if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:  # not rectangular, which the check of its shape will say
        return values
    if cells.dtype == object:
        missing = pd.isna(cells)
        if not pd.api.types.infer_dtype(cells[~missing]).startswith("timedelta"):
            return np.where(missing, np.nan, cells)
        cells = pd.to_timedelta(cells.ravel()).to_numpy().reshape(cells.shape)
    if cells.dtype.kind != "m":
        return cells
    if (days := days_in(unit)) is None:
        raise DataError(
            f"{name} holds timedeltas, but the study gives it no unit such as days or years. Give "
            "numbers, or set its unit in the study."
        )
    return cells.astype("m8[us]") / np.timedelta64(1, "D") / days


def check_labels(arguments: Mapping[str, object], ids: Iterable[object] | None) -> None:
    """Rows are paired by position, so no index of pandas may pair them otherwise.

    `arguments` have a row for each patient. An index must be the `ids`, or else be shared by all
    the rest and be nothing but their numbers of rows.
    """
    labels = [] if ids is None else list(map(cell_text, ids))
    first: tuple[str, list[str]] | None = None
    for name, given in {"ids": ids, **arguments}.items():
        if not isinstance(given, pd.Series | pd.DataFrame):
            continue
        index, texts = given.index, list(map(cell_text, given.index))
        if texts == labels and given is not ids:
            continue
        first = first or (name, texts)
        numbers_rows = index.name is None and index.dtype.kind in "iu"
        if isinstance(ids, pd.Series) and index.names == ids.index.names:
            is_other_ids = False
        elif numbers_rows:
            is_other_ids = set(texts) == set(labels) and not index.equals(pd.RangeIndex(len(texts)))
        else:
            is_other_ids = ids is not None
        if is_other_ids or texts != first[1]:
            other = "the patients' ids" if is_other_ids else f"that of {first[0]}"
            raise DataError(
                f"The index of {name} differs from {other}, so patients could get each other's "
                "values. Put all in one order, as with table.loc[ids], and give those ids as ids=. "
                "To pair rows by position whatever their index, use .to_numpy()."
            )


def check_visit_order(name: str, grid: Floats, matrix: object) -> None:
    """Columns that are labelled by their times, as after a pivot, must be in the grid's order."""
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        times = pd.to_numeric(pd.Series(list(matrix.columns)), errors="coerce").to_numpy(float)
        if np.isfinite(times).all() and (np.diff(grid[np.argsort(times, kind="stable")]) < 0).any():
            raise DataError(f"{name} has its columns in another order than its times. Sort them.")
