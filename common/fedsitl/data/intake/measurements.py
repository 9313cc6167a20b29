"""A curve's table, with a row or a column for each visit, as visits of known patients."""

from collections.abc import Iterator

import numpy as np

from fedsitl.data.intake.identities import UNKNOWN, check_ids, match_ids
from fedsitl.data.intake.people import People
from fedsitl.data.intake.times import Clock
from fedsitl.data.intake.values import read_numbers, refuse_implausible, warn_of_stand_ins
from fedsitl.data.intake.view import View
from fedsitl.data.patients import Visits
from fedsitl.data.specs import TIME_FIELD, MeasurementsSpec
from fedsitl.data.study import Curve, Study
from fedsitl.data.tables.table import Column, plain
from fedsitl.errors import DataError
from fedsitl.model.arrays import Floats, Ints


def read_visits(
    whole: View, spec: MeasurementsSpec, curve: Curve, study: Study, people: People | None
) -> Visits:
    """Without `people`, whose table could not be read, the cells are still checked."""
    view, patient = _of_known_patients(whole, spec, curve, people)
    starts = None if people is None or people.starts is None else people.starts[patient]
    clock = Clock(study.time_unit, starts)
    parts = []
    for name, when in _visit_columns(view, spec):
        times = values = np.full(len(patient), np.nan)
        with view.findings.gathering():
            times = _times(view, clock, when, len(patient), spec) if people else times
        with view.findings.gathering():
            values = _values(view, view.column(name), curve, times, spec.factor)
        parts.append((patient, times, values))
    visits = Visits(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    if people and study.landmark is not None and spec.visits is None:
        _check_units(view, spec, curve, visits, people)
    return visits


def _of_known_patients(
    whole: View, spec: MeasurementsSpec, curve: Curve, people: People | None
) -> tuple[View, Ints]:
    view, findings = whole.selected(), whole.findings
    if view.rows is not None:
        findings.unused[f"{curve.name} rows that `where` passes over"] = int((~view.rows).sum())
    column = view.column(spec.id)
    unusable = check_ids(view, column)
    if people is None:
        return view, np.zeros(len(column), np.int64)
    everyone = people.ids + people.elsewhere
    patient = match_ids(view, column, everyone, people.file, spec.ignore_unknown_patients)
    if not spec.ignore_unknown_patients:
        findings.refuse(
            column,
            (patient == UNKNOWN) & ~unusable,
            f"names a patient who is not in {people.file}",
            "Write ids the same way in both tables, or set ignore_unknown_patients = true under "
            f"[measurements.{curve.name}].",
        )
    known = (patient != UNKNOWN) & (patient < len(people.ids))
    if known.all():
        return view, patient
    findings.unused[f"{curve.name} rows of other patients"] = int((~known).sum())
    return view.narrowed(known), patient[known]


def _visit_columns(view: View, spec: MeasurementsSpec) -> Iterator[tuple[str, float | str]]:
    """Each column of values, with its time or the column that holds its times."""
    if spec.visits is None:
        yield spec.value, spec.time
    elif isinstance(spec.visits, dict):
        yield from spec.visits.items()
    elif pattern := spec.visit_pattern:
        titles, file = view.table.titles, view.table.file
        found = {title: m[1] for title in titles if (m := pattern.fullmatch(plain(title)))}
        if not found:
            raise DataError(f'{file} has no column like "{spec.visits}". Correct `visits`.')
        stem = plain(spec.visits.partition(TIME_FIELD)[0])
        if near := [t for t in titles if stem and plain(t).startswith(stem) and t not in found]:
            view.findings.warnings.append(
                f'{file}: {len(near)} columns start like "{spec.visits}" but have no time in that '
                "place, and are not used. To use them, list each column's time in `visits`."
            )
        yield from ((title, float(time.replace(",", "."))) for title, time in found.items())


def _times(
    view: View, clock: Clock, when: float | str, rows: int, spec: MeasurementsSpec
) -> Floats:
    if not isinstance(when, str):
        return clock.converted(np.full(rows, when), spec.time_unit)
    others = spec.visits.values() if isinstance(spec.visits, dict) else ()
    kin = [view.column(name) for name in others if isinstance(name, str) and name != when]
    # Other tests' rows in the same column can prove the order of day and month too.
    kin += [view.table.column(when)] * (view.rows is not None)
    return clock.read(view, view.column(when), kin)[0]


def _values(view: View, column: Column, curve: Curve, times: Floats, factor: float) -> Floats:
    values, _ = read_numbers(view, column, limits=True)
    warn_of_stand_ins(view, column, values)
    used = Visits(column.lines, times, values).usable(curve)
    values = refuse_implausible(view, column, curve, values * factor, used)
    if curve.transform == "log":
        wrong = used & (values <= 0)
        remedy = "The study takes its logarithm: correct the value or leave the cell empty."
        view.findings.refuse(column, wrong, "is zero or negative", remedy)
        values[wrong] = np.nan
    return values


def _check_units(
    view: View, spec: MeasurementsSpec, curve: Curve, visits: Visits, people: People
) -> None:
    if len(visits.time) and np.mean(visits.time > 2 * people.time[visits.patient]) > 0.5:
        raise DataError(
            f'{view.table.file}: most times in column "{spec.time}" lie far past the '
            f"patient's follow-up, so the units differ. "
            f"Set time_unit under [measurements.{curve.name}]."
        )
