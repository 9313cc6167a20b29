"""Patients' ids, and finding them again in the tables of measurements."""

import re
from collections.abc import Sequence

import numpy as np

from fedsitl.data.intake.view import View
from fedsitl.data.tables.table import Column
from fedsitl.model.arrays import Flags, Ints

UNKNOWN = -1

_NUMBER = re.compile(r"0*(\d+?)(?:[.,]0+)?")
_ROUNDED = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+")


def check_ids(view: View, column: Column) -> Flags:
    """Reports, and returns, the rows whose id is no use."""
    missing = view.missing(column)
    view.findings.refuse(column, missing, "has no id", "Give every row its patient's id.")
    rounded = column.each(lambda text: "+" in text and bool(_ROUNDED.fullmatch(text)))
    remedy = "Export the ids as text, and do not open the file in a spreadsheet."
    view.findings.refuse(column, rounded, "has an id that was rounded like a number", remedy)
    return missing | rounded


def match_ids(view: View, column: Column, ids: Sequence[str], file: str, strays: bool) -> Ints:
    """Each row's place among `ids`, or `UNKNOWN`.

    Ids are text. They are compared as numbers only if that alone matches the tables, and makes no
    two ids of either table one. With `strays`, some rows are expected to match nobody.
    """
    texts, codes = column.distinct
    places = _places(texts, ids)
    if (places == UNKNOWN).any():
        ours, theirs = list(map(_as_number, ids)), list(map(_as_number, texts))
        apart = len(set(ours)) == len(ours) and len(set(theirs)) == len(theirs)
        loose = _places(theirs, ours)
        lost, still_lost = (places == UNKNOWN).sum(), (loose == UNKNOWN).sum()
        # A blank id is reported on its own, and says nothing about how the others are written.
        if apart and still_lost < lost and (strays or still_lost == texts.count("")):
            view.findings.warnings.append(
                f'{column.file}: {lost - still_lost} ids in column "{column.name}" match those of '
                f"{file} only as numbers, without leading zeros or decimals, and are matched so."
            )
            places = loose
    return places.take(codes)


def _places(texts: Sequence[str], ids: Sequence[str]) -> Ints:
    known = {label: place for place, label in enumerate(ids)}
    return np.array([known.get(text, UNKNOWN) for text in texts], np.int64)


def _as_number(text: str) -> str:
    return found[1] if (found := _NUMBER.fullmatch(text)) else text
