"""Files of SAS, Stata and SPSS, where a date is a number that has a date's display format."""

import re
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from fedsitl.data.tables.table import Column, Request, Table, check_rows
from fedsitl.data.tables.typed import BYTES_A_CELL, cell_text, frame_table, read_within_size
from fedsitl.errors import DataError

_DAY = 86_400
_SAS_DATES = (
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|MONNAME|MONTH|DOWNAME"
    r"|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|YEAR|QTRR?|JUL(DAY|IAN)|PDJUL[GI]|NLDATE[A-Z]*"
    r"|(B|E|IS|ND)8601DA|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)|H(EB)?DATE|MINGUO|J?NENGOW?|JDATE[A-Z]+"
)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM[A-Z]*"
    r"|(B|E|IS|ND)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT"
)
_SAS_DURATIONS = r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS|ND)8601(T[MXZ]|LZ)"
_WIDTH = r"\d*\.?\d*"

# By program: a family of formats, the day that its numbers count from, and what one of them is,
# in seconds or in months. A family without such a day holds durations.
_Family = tuple[str, str | None, float, str]
_SAS: tuple[_Family, ...] = (
    (f"({_SAS_DATES}){_WIDTH}", "1960-01-01", _DAY, "s"),
    (f"({_SAS_MOMENTS}){_WIDTH}", "1960-01-01", 1, "s"),
    (f"({_SAS_DURATIONS}){_WIDTH}", None, 1, "s"),
)
_FAMILIES: dict[str, tuple[_Family, ...]] = {
    "read_sas7bdat": _SAS,
    "read_xport": _SAS,
    "read_dta": (
        (r"%-?t?d.*", "1960-01-01", _DAY, "s"),
        (r"%-?tc.*", "1960-01-01", 0.001, "s"),
        (r"%-?tw.*", "1960-01-01", 365.25 / 52 * _DAY, "s"),  # each of its years has 52
        (r"%-?tm.*", "1960-01", 1, "M"),
        (r"%-?tq.*", "1960-01", 3, "M"),
        (r"%-?th.*", "1960-01", 6, "M"),
    ),
    "read_sav": (
        (f"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){_WIDTH}", "1582-10-14", 1, "s"),
        (f"[DM]?TIME{_WIDTH}", None, 1, "s"),
    ),
}
_FARTHEST = 1e15  # beyond it numpy's dates overflow; any such number ends as "not a date"


def read_statistical(reader: str, stream: BinaryIO, request: Request) -> Table:
    """`reader` is pyreadstat's for the format. Values marked as missing come as NaN."""

    def parse(**options: object) -> Any:
        stream.seek(0)
        function = getattr(request.library("pyreadstat"), reader)
        return function(
            stream, encoding=request.encoding, disable_datetime_conversion=True, **options
        )

    def read(names: list[str]) -> Table:
        frame, metadata = parse(usecols=names)
        for name in names:
            if metadata.readstat_variable_types[name] != "string":
                shown = metadata.original_variable_types.get(name) or ""
                single = metadata.readstat_variable_types[name] == "float"
                frame[name] = _meant(frame[name], shown, _FAMILIES[reader], single)

        def labelled(column: Column) -> Column:
            labels = metadata.variable_value_labels.get(column.name, {})
            return replace(
                column,
                labels={cell_text(code): label for code, label in labels.items()},
                caption=metadata.column_names_to_labels.get(column.name) or "",
            )

        return frame_table(frame, request, described.column_names).with_each(labelled)

    described = parse(metadataonly=True)[1]
    rows, widths = described.number_rows or 0, described.variable_storage_width
    check_rows(request.file, rows)
    if reader == "read_xport" and stream.seek(0, 2) % 80:  # it holds no count of its rows
        raise DataError(f"{request.file} is cut short. Copy or export it again.")
    sizes = {name: rows * max(widths[name], BYTES_A_CELL) for name in described.column_names}
    return read_within_size(request, sizes, read)


def _meant(
    numbers: "pd.Series[Any]", shown: str, families: tuple[_Family, ...], single: bool
) -> "pd.Series[Any]":
    """Dates or durations if the display format says so, and otherwise the numbers."""
    for pattern, origin, step, unit in families:
        if re.fullmatch(pattern, shown.strip(), re.IGNORECASE):
            if origin is None:
                return pd.Series(pd.to_timedelta(numbers.astype("float64"), "s"))
            distinct, codes = np.unique(numbers.astype("float64"), return_inverse=True)
            spans = (distinct * step).round().clip(-_FARTHEST, _FARTHEST).astype(f"m8[{unit}]")
            texts = np.datetime_as_string(np.datetime64(origin) + spans, "s")
            return pd.Series(np.where(np.isnan(distinct), "", texts)[codes], dtype="category")
    return numbers.astype("float32") if single else numbers
