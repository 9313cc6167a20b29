"""When a patient's observation begins: delayed entry, and tables of (start, stop] intervals."""

from dataclasses import replace

import numpy as np

from fedsitl.data.intake.times import Clock
from fedsitl.data.intake.view import Findings, View
from fedsitl.data.specs import ENTRY, PatientsSpec
from fedsitl.data.tables.table import Column, plain, words
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints

_MOSTLY = 0.9  # the share of rows in which an entry must precede the end, to be taken for one
_ROUNDING = 1e-6  # of a time in single precision


def find_entry(view: View, spec: PatientsSpec, clock: Clock, times: Floats) -> Column | None:
    """The column that the site file names, or one that its title and its values give away."""
    if spec.entry is not None:
        return view.column(spec.entry) if spec.entry else None
    if ENTRY.fullmatch(plain(spec.time)):
        raise DataError(
            f'{view.table.file}: by its title, "{spec.time}" is when follow-up begins. Name it as '
            "`entry`, and its end as `time`. If it is the end, set entry = false."
        )
    trial, named = replace(view, findings=Findings()), (spec.id, spec.start or "")
    for candidate in view.table.columns:
        is_other_clock = "age" in words(candidate.name) and "age" not in words(spec.time)
        if ENTRY.fullmatch(title := plain(candidate.name)) and title not in map(plain, named):
            with trial.findings.gathering():
                entries = clock.read(trial, column := view.column(candidate.name))[0]
                known = ~np.isnan(entries + times)
                if not is_other_clock and (entries <= times).sum() > _MOSTLY * known.sum():
                    return column
    return None


def last_intervals(
    view: View, column: Column, patient: Ints, entries: Floats, times: Floats
) -> Flags:
    """Each patient's last row. Their rows must follow one another, in whatever order they come."""
    order = np.lexsort((times, patient))
    earlier, later = order[:-1], order[1:]
    same = patient[earlier] == patient[later]
    broken, last = np.zeros(len(order), bool), np.ones(len(order), bool)
    broken[later] = same & (abs(entries[later] - times[earlier]) > _ROUNDING * abs(times[earlier]))
    last[earlier[same]] = False
    view.findings.refuse(column, np.isnan(entries), "has no start of an interval", "Fill it in.")
    problem = "is not where the patient's previous (start, stop] interval stops"
    view.findings.refuse(column, broken, problem, "Close any gap or overlap between their rows.")
    return last
