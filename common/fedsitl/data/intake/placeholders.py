"""Dates that stand for no date, such as 1900-01-01."""

from datetime import datetime

import numpy as np

from fedsitl.data.intake.calendar import EPOCH, day_number
from fedsitl.data.intake.view import View
from fedsitl.data.specs import DAYS_IN, MeasurementsSpec
from fedsitl.data.tables.table import Column
from fedsitl.model.arrays import Flags, Floats

LAST_DAY = 200_000  # in the year 2447; no shifted date lies further off

_YEAR = DAYS_IN["years"]
# What systems store for "no date": their own day zero, or a day that a clerk can type quickly.
_PLACEHOLDERS = (
    *("0001-01-01", "1582-10-14", "1753-01-01", "1800-01-01", "1840-12-31", "1858-11-17"),
    *("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01", "1909-09-09"),
    *("1911-11-11", "1959-12-31", "1960-01-01", "1969-12-31", "1970-01-01", "1980-01-01"),
    *("1999-09-09", "2000-01-01", "2099-12-31", "2999-12-31", "4712-12-31", "9999-12-31"),
)
# The years by which a date must stand off from the rest: if it is one of those, to be one; if it is
# another that repeats, to draw a warning; and to be wrong whatever it is.
_ALONE, _ODD, _ABSURD = 3, 10, 50


def placeholders(view: View, column: Column, days: Floats) -> Flags:
    """Reports the dates that stand far from the rest, and returns those that cannot be real."""
    whole = np.floor(days)
    distinct, counts = np.unique(whole[~np.isnan(whole)], return_counts=True)
    usual = np.isin(distinct, [day_number(datetime.fromisoformat(day)) for day in _PLACEHOLDERS])
    if not len(real := distinct[~usual]):
        return np.isin(whole, distinct[(distinct <= 0) | (distinct > LAST_DAY)])
    # Where only years are given, each date is a first of January.
    calendar = np.datetime64(EPOCH, "D") + real.clip(-1e7, 1e7).astype("m8[D]")
    alone = _ODD * 3 if (calendar == calendar.astype("M8[Y]")).all() else _ALONE
    off = np.minimum(abs(distinct - real[0]), abs(distinct - real[-1])) / _YEAR
    wrong = usual & ((distinct < real[0]) | (distinct > real[-1])) & (off > alone)
    wrong |= (distinct > LAST_DAY) | (distinct < -LAST_DAY)
    odd = np.zeros(len(distinct), bool)
    if not view.spec.shifted_dates:  # each patient's may have moved by another span
        past = distinct <= day_number(datetime.now())
        wrong |= past & _cut_off(distinct, _ABSURD)
        odd = past & _cut_off(distinct, _ODD) & (counts >= 3) & ~wrong
    remedy = "Correct it. If it stands for no date, list it in missing_values."
    if len(odd_days := distinct[odd]):
        view.findings.warn(column, np.isin(whole, odd_days), "may have a placeholder date", remedy)
    if not wrong.any():
        return np.zeros(len(days), bool)
    # A visit on such a day lies outside any curve, and is unused whether or not anyone is told.
    unused = isinstance(view.spec, MeasurementsSpec)
    report = view.findings.warn if unused else view.findings.refuse
    rows = np.isin(whole, distinct[wrong])
    report(column, rows, "has a placeholder date, far in the past or in the future", remedy)
    return rows


def _cut_off(distinct: Floats, years: float) -> Flags:
    """The days that a gap of so many years parts from the run with most of the days."""
    run = np.cumsum(np.diff(distinct, prepend=distinct[0]) > years * _YEAR)
    return run != np.bincount(run).argmax()
