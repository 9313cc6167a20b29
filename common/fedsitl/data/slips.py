"""Saying where a cohort's wild values came from. Nodes serve this, so it quotes no value or id."""

from collections.abc import Iterator

import numpy as np

from fedsitl.data.patients import Patients
from fedsitl.data.records import Records, Visits
from fedsitl.data.study import Curve, Predictor
from fedsitl.data.tables.table import describe_rows
from fedsitl.model.arrays import Flags
from fedsitl.model.design.trajectories import Trajectories
from fedsitl.model.design.wild_values import ordinary_range, wild

_PROBLEM = "has a value far from all others"


def about_wild_values(records: Records, kept: Flags, patients: Patients) -> Iterator[str]:
    """A warning for each column with values that `tamed` replaces among the `kept` patients."""
    for scalar in patients.study.scalars:
        if scalar.levels is None:
            found = kept.copy()
            found[kept] = wild(records.scalars[scalar.name][kept], len(patients))
            yield from _warnings(records, scalar, found)
    for curve in patients.study.recorded_curves:
        visits, analysed = records.visits[curve.name], patients.predictors.curves[curve.name]
        yield from _warnings(records, curve, _wild_measurements(visits, curve, kept, analysed))


def _wild_measurements(visits: Visits, curve: Curve, kept: Flags, analysed: Trajectories) -> Flags:
    """Of those that were averaged into a wild value, only the ones that lie as far out."""
    low, high = ordinary_range(analysed.values, len(analysed.visits))
    wild_visits = (analysed.values < low) | (analysed.values > high)
    found = np.zeros(len(visits.value), bool)
    if wild_visits.any():
        used, patient, times, values = visits.analysed(curve, kept)
        beyond = np.flatnonzero((values < low) | (values > high))
        visit = analysed.visit_at(patient[beyond], times[beyond])
        found[np.flatnonzero(used)[beyond]] = wild_visits[visit]
    return found


def _warnings(records: Records, predictor: Predictor, found: Flags) -> Iterator[str]:
    """`found` has a flag for each of the predictor's values in `records`."""
    if not found.any():
        return
    remedy = (
        "The default fit takes such a value as the nearest ordinary one. If it is a mistake, "
        f"correct it; a {'narrower ' if predictor.range else ''}`range` in the study refuses "
        "such values."
    )
    if predictor.name not in records.columns:
        where = _positions(records, predictor.name, found)
        yield f'"{predictor.name}" {_PROBLEM} at {where}. {remedy}'
        return
    for start, column in records.columns[predictor.name].items():
        if (rows := found[start : start + len(column)]).any():
            yield column.describe(rows, _PROBLEM, remedy)


def _positions(records: Records, name: str, found: Flags) -> str:
    """In the arrays that were given, which hold one patient's measurements after another's."""
    index = np.flatnonzero(found)
    if name in records.scalars:
        return describe_rows(index, "position")
    owners = records.visits[name].patient
    visit = index - np.searchsorted(owners, owners[index])
    pairs = list(zip(owners[index].tolist(), visit.tolist(), strict=True))
    return describe_rows(pairs, "(patient, visit) position")
