"""The table of patients: one entry a patient, also where the table repeats each for every visit."""

from dataclasses import dataclass, field

import numpy as np

from fedsitl.data.intake.events import read_events
from fedsitl.data.intake.identities import check_ids
from fedsitl.data.intake.times import Clock, read_dates
from fedsitl.data.intake.values import read_scalar
from fedsitl.data.intake.view import View
from fedsitl.data.specs import PatientsSpec
from fedsitl.data.study import Study
from fedsitl.data.tables.table import Column
from fedsitl.model.arrays import Flags, Floats, Ints

FAULTY = "a problem that is named above"


@dataclass(eq=False)
class People:
    """What could be read. NaN marks what is missing or wrong, and `excluded` says which."""

    file: str
    ids: list[str]
    elsewhere: list[str]  # the ids of rows that `where` passes over
    time: Floats
    event: Floats
    starts: Floats | None = None
    scalars: dict[str, Floats] = field(default_factory=dict)
    excluded: dict[str, Flags] = field(default_factory=dict)


class PeopleReader:
    """With `repeats`, the table holds measurements too, and a patient's rows must agree."""

    def __init__(self, whole: View, spec: PatientsSpec, study: Study, repeats: bool) -> None:
        self._view = view = whole.selected()
        self._spec, self._study, self._findings = spec, study, view.findings
        column = view.column(spec.id)
        unusable = check_ids(view, column)
        ids, self._patient = _in_order_of_appearance(column)
        faulty = self._any(unusable, len(ids))
        if not repeats:
            repeated = np.bincount(self._patient) > 1
            remedy = "Keep one row for each patient."
            view.findings.refuse(
                column, repeated[self._patient] & ~unusable, "repeats a patient", remedy
            )
            faulty |= repeated
        self._repeats = repeats
        elsewhere = sorted(set(whole.column(spec.id).distinct[0]) - set(ids)) if spec.where else []
        unknown = np.full(len(ids), np.nan)
        self.people = People(
            column.file, ids, elsewhere, unknown, unknown, excluded={FAULTY: faulty}
        )

    def read_predictors(self, outcomes: bool) -> None:
        """All that a prediction needs. Without `outcomes`, no other column is looked at."""
        spec, view, people = self._spec, self._view, self.people
        if spec.start:
            people.starts = np.full(len(people.ids), np.nan)
            with self._findings.gathering():
                column = view.column(spec.start)
                days = read_dates(view, column, self._dates() if outcomes else ())
                people.starts = self._settle(column, *days)
        for scalar in self._study.scalars:
            people.scalars[scalar.name] = np.full(len(people.ids), np.nan)
            with self._findings.gathering():
                column = view.column(spec.columns.get(scalar.name, scalar.name))
                values = read_scalar(view, column, scalar, spec)
                people.scalars[scalar.name] = self._settle(column, *values)

    def read_outcomes(self) -> None:
        spec, view, people = self._spec, self._view, self.people
        if spec.status:
            with self._findings.gathering():
                column = view.column(spec.status)
                event, missing = read_events(view, column, spec)
                people.event = self._settle(column, np.where(missing, np.nan, event), missing)
        with self._findings.gathering():
            starts = None if people.starts is None else people.starts[self._patient]
            clock = Clock(self._study.time_unit, starts)
            dated = (
                self._event_times(clock) if spec.event_date else np.full(len(people.ids), np.nan)
            )
            column = view.column(spec.time)
            times, missing = clock.read(view, column, self._dates())
            last = self._settle(column, self._positive(column, times), missing, np.isnan(dated))
            people.time = np.where(np.isnan(dated), last, dated)

    def _event_times(self, clock: Clock) -> Floats:
        """Follow-up ends at the event's date if there is one. Any status must agree with that."""
        view, people = self._view, self.people
        column = view.column(self._spec.event_date or "")
        times, missing = clock.since_start(*read_dates(view, column, self._dates()))
        has_date = self._any(~missing)
        times = self._settle(column, self._positive(column, times), missing, needed=has_date)
        if self._spec.status is None:
            people.event = has_date.astype(np.float64)
        for wrong, problem in (
            ((people.event == 1) & ~has_date, "is empty for a patient with the event"),
            ((people.event == 0) & has_date, "has a date for a patient without the event"),
        ):
            remedy = f'Make it agree with "{self._spec.status}".'
            self._findings.refuse(column, wrong[self._patient], problem, remedy)
            people.excluded[FAULTY] |= wrong
        return times

    def _positive(self, column: Column, times: Floats) -> Floats:
        problem = "is not after the start" if self._spec.start else "is zero or negative"
        remedy = "Correct the follow-up, or remove those patients."
        self._findings.refuse(column, times <= 0, problem, remedy)
        return np.where(times <= 0, np.nan, times)

    def _settle(
        self, column: Column, values: Floats, missing: Flags, needed: Flags | bool = True
    ) -> Floats:
        """One value a patient. Those without a `needed` one are reported, or else excluded."""
        count, patient = len(self.people.ids), self._patient
        low, high = np.full(count, np.nan), np.full(count, np.nan)
        np.fmin.at(low, patient, values)
        np.fmax.at(high, patient, values)
        if self._repeats:
            remedy = "Give each patient one value, on any or all of their rows."
            self._findings.refuse(column, (low < high)[patient], "differs within a patient", remedy)
        absent = ~self._any(~missing) & needed
        if not self._spec.exclude_incomplete:
            remedy = (
                "Fill it in, or set exclude_incomplete = true under [patients] to leave such "
                "patients out."
            )
            self._findings.refuse(column, absent[patient], "has no value", remedy)
        self.people.excluded[f'no value in "{column.name}"'] = absent
        self.people.excluded[FAULTY] |= low < high
        return low

    def _any(self, rows: Flags, count: int = 0) -> Flags:
        """Which patients have one of these rows."""
        return np.bincount(self._patient[rows], minlength=count or len(self.people.ids)) > 0

    def _dates(self) -> list[Column]:
        """The table's columns that may hold dates. Any of them can prove the order of all."""
        names = (
            (self._spec.start, self._spec.time, self._spec.event_date) if self._spec.start else ()
        )
        columns = []
        for name in filter(None, names):
            with self._findings.gathering():
                columns.append(self._view.column(name))
        return columns


def _in_order_of_appearance(column: Column) -> tuple[list[str], Ints]:
    texts, codes = column.distinct
    order = np.argsort(np.unique(codes, return_index=True)[1])
    return [texts[index] for index in order.tolist()], np.argsort(order)[codes]
