"""A center's patients with their outcomes."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fedsitl.data.arguments import check_type, plain_cells
from fedsitl.data.display import Part, as_html, as_text
from fedsitl.data.flow import Flow
from fedsitl.data.patients import Patients, predictors_of, rows_at
from fedsitl.data.records import CurveArrays, Records, Visits
from fedsitl.data.slips import about_wild_values
from fedsitl.data.specs import DAYS_IN, days_in
from fedsitl.data.study import Study
from fedsitl.errors import DataError, raise_problems
from fedsitl.model.arrays import Flags, Floats, Ints, event_flags, finite_floats
from fedsitl.model.competing import subdistribution
from fedsitl.model.design.landmarks import Stack
from fedsitl.model.design.sample import Predictors, Sample
from fedsitl.model.design.wild_values import tamed
from fedsitl.model.evaluation.losses import Outcomes

MUCH_LOST = 0.2
_LONGEST_LIFE_YEARS = 120


@dataclass(frozen=True, eq=False, repr=False)
class Cohort(Patients):
    """A center's patients who are analysed, with their outcomes.

    Make one with `read_site`, `read_tables` or `Cohort.from_arrays`. It can stand wherever
    `Patients` are asked for.

    Attributes:
        study: what is modelled.
        ids: the patients' labels, in the order of every array here and of every prediction.
        time: for each patient, the follow-up after the (first) landmark, in the study's unit.
        event: for each patient, whether follow-up ended in the event.
        competing: the same for the competing event, or None if the study has none.
        flow: who was left out and why, with notes and warnings on how the tables were read.
    """

    time: Floats
    event: Flags
    flow: Flow
    competing: Flags | None = None  # who had the study's competing event, if it has one
    stored_digest: str | None = field(default=None, kw_only=True)  # what a node's results call it
    # With several landmarks, any cohort has patients who lack a visit in some window.
    allow_missing: bool = field(default=True, kw_only=True)

    def __repr__(self) -> str:
        counts = f"{len(self)} patients, {self.events} events"
        if self.study.competing:
            counts += f", {self.competing_events} with {self.study.competing} first"
        return f'<Cohort of study "{self.study.name}": {counts}>'

    def _repr_html_(self) -> str:
        return as_html(self._summary())

    def summary(self) -> str:
        """Describe the cohort. A notebook shows the same.

        Returns:
            Text on who was left out, the predictors' ranges, the visits and the censoring.
        """
        return as_text(self._summary())

    def _summary(self) -> list[Part]:
        sections = [self.flow.lines(), *self.overview().values()]
        return [repr(self).strip("<>"), *map("\n".join, sections)]

    def overview(self) -> dict[str, list[str]]:
        """Sentences on the predictors and on censoring. They give extremes, so they stay here."""
        sections = {"Predictors": _predictors(self), "Censoring": _censoring(self)}
        return sections | ({"Landmarks": _landmarks(self)} if self.study.landmarks else {})

    @classmethod
    def from_arrays(
        cls,
        study: Study,
        time: ArrayLike,
        event: ArrayLike,
        curves: Mapping[str, CurveArrays] | None = None,
        scalars: Mapping[str, ArrayLike] | None = None,
        ids: Sequence[object] | None = None,
        *,
        competing: ArrayLike | None = None,
    ) -> Self:
        """Build a cohort from arrays in memory.

        Rows are paired by position. Times may be timedeltas, if the study has a `time_unit`.

        Args:
            study: what to model.
            time: for each patient, the follow-up from time zero in the study's unit. The landmark
                is taken off here.
            event: for each patient, 1 or True where follow-up ended in the event.
            curves: by name, either `(times, values)` with one shared grid of times and a matrix of
                patients × times, where NaN is a missed visit; or two lists that hold each patient's
                own times and values. Times count from time zero, and all is in the study's units.
            scalars: by name, one number or category for each patient. A DataFrame will do.
            ids: the patients' labels; by default their positions, from 0.
            competing: as `event`, for the study's competing event. Needed if the study has one.

        Returns:
            The patients who reach the landmark and have a measurement of each curve. The others are
            counted in its `flow`.

        Raises:
            DataError: an array has the wrong shape or an impossible value, the indexes of pandas
                objects disagree with each other or with `ids`, or nobody is left.

        Example:
            >>> study = Study(name="s", landmark=1, curves=[{"name": "gfr", "domain": (0, 1)}])
            >>> gfr = [0, 0.5, 1], [[60, 50, 41], [55, np.nan, 57], [48, 30, np.nan]]
            >>> cohort = Cohort.from_arrays(study, [4, 6, 0.7], [1, 0, 1], curves={"gfr": gfr})
            >>> cohort.time, cohort.flow.patients_left_out
            (array([3., 5.]), {'follow-up ended by the landmark': 1})
        """
        times = finite_floats(plain_cells(time, "time", study.time_unit), "time", (None,))
        if (wrong := impossible_follow_up(study, times)).any():
            raise DataError(
                f"time is zero or negative at index {np.argmax(wrong)}. "
                "Give the follow-up time itself, not its logarithm, or leave that patient out."
            )
        outcomes: dict[str, Any] = {"time": time, "event": event, "competing": competing}
        records = Records.from_arrays(study, len(times), curves, scalars, ids, **outcomes)
        events = event_flags(plain_cells(event, "event"), len(times))
        others = _competing_flags(study, competing, events)
        cohort = cls.from_records(study, records, times, events, {}, others)
        return cohort.warned(cohort.inhuman_follow_up)

    @classmethod
    def from_records(
        cls,
        study: Study,
        records: Records,
        time: Floats,
        event: Flags,
        excluded: Mapping[str, Flags],
        competing: Flags | None = None,
    ) -> Self:
        """Leave out the `excluded`, those gone by the landmark, and those without a curve."""
        landmark = study.first_landmark
        named = "the first landmark" if study.landmarks else "the landmark"
        reasons, gone = dict(excluded), ~_outlives(time, landmark)
        if competing is not None:
            reasons[f"{study.competing} by {named}"] = gone & competing
        reasons[f"follow-up ended by {named}"] = gone
        unused, measured = {}, {}
        for curve in study.recorded_curves:
            visits, window = records.visits[curve.name], "{:g} to {:g}".format(*curve.domain)
            complete, usable = visits.complete, visits.usable(curve)
            unused[f"{curve.name} without a time or value"] = ~complete
            unused[f"{curve.name} outside {window}"] = complete & ~usable
            if study.landmarks:
                late = usable & (visits.time > time[visits.patient] * (1 + 1e-12))
                unused[f"{curve.name} after the end of follow-up"] = late
                visits = Visits(visits.patient, visits.time, np.where(late, np.nan, visits.value))
                records = replace(records, visits={**records.visits, curve.name: visits})
                usable &= ~late
            measured[curve.name] = visits.count(usable, len(time))
            reasons[f"no {curve.name} measurement from {window}"] = measured[curve.name] == 0
        if study.landmarks:
            why = "no landmark that they reach has a measurement of each curve in its window"
            reasons[why] = ~_give_a_row(study, records, time)
        kept, left_out = np.ones(len(time), bool), {}
        for reason, applies in reasons.items():
            left_out[reason] = kept & applies
            kept &= ~applies
        flow = Flow(
            patients_read=len(time),
            patients_left_out=_counts(left_out),
            measurements_unused=_counts(unused),
        )
        if not kept.any():
            raise DataError(
                f"No patient is left to analyse ({'; '.join(flow.lines())}). "
                "Check the ids, and the units of time against the study's landmark and domains."
            )
        cohort = cls(
            study,
            tuple(compress(records.ids, kept.tolist())),
            predictors_of(records, study, kept),
            time[kept] - landmark,
            event[kept],
            flow,
            None if competing is None else competing[kept],
            last_visits=records.last_visits()[kept],
        )
        notes = list(_about_averaging(measured, kept, cohort))
        warnings = list(about_wild_values(records, kept, cohort))
        if not study.landmarks:
            warnings += cohort.short_records()
        if competing is not None and not competing.any():
            warnings.append(
                f"No patient here had {study.competing} before the event. If some did, check the "
                "codes in competing_values."
            )
        if study.landmarks:
            notes += _about_gaps(cohort)
            warnings += _about_empty_landmarks(cohort)
        return replace(cohort, flow=flow.after({}, {}, notes, warnings))

    @property
    def events(self) -> int:
        """How many patients had the event."""
        return int(np.count_nonzero(self.event))

    @property
    def competing_events(self) -> int:
        """How many patients had the competing event first."""
        return int(np.count_nonzero(self.status == 2))

    @property
    def status(self) -> Ints:
        """0 for censored, 1 for the event and 2 for the competing event."""
        return self.event + 2 * np.asarray(False if self.competing is None else self.competing)

    @property
    def sizes(self) -> dict[str, int]:
        """What an export that was cut short has fewer of."""
        curves = self.predictors.curves.items()
        visits = {f"{name} measurements": len(curve.times) for name, curve in curves}
        return {"patients": len(self), "events": self.events} | visits

    def shrinkage(self, before: Mapping[str, int]) -> str | None:
        """A warning, if it has lost much since a cohort with those `sizes`."""
        lost = [
            f"{now:,} {what} where it had {before[what]:,}"
            for what, now in self.sizes.items()
            if now < (1 - MUCH_LOST) * before.get(what, 0)
        ]
        if not lost:
            return None
        return (
            f"The cohort has shrunk: it has {', and '.join(lost)}. "
            "If an export was cut short, export it again."
        )

    @property
    def inhuman_follow_up(self) -> str | None:
        """A sentence, if some times from zero are longer than any life."""
        unit, time = self.study.time_unit, self.time + self.study.first_landmark
        years = time * (days_in(unit) or 0) / DAYS_IN["years"]
        if not (count := np.count_nonzero(years > _LONGEST_LIFE_YEARS)):
            return None
        return (
            f"{count} of {len(time)} patients are followed for over {_LONGEST_LIFE_YEARS} years, "
            f"which nobody lives. The unit may be wrong: times are taken to be in {unit}, unless "
            "time_unit under [patients] says otherwise."
        )

    def warned(self, warning: str | None) -> Self:
        """The same cohort, with a further warning in its flow."""
        return replace(self, flow=self.flow.after({}, {}, (), filter(None, [warning])))

    @property
    def failed_share(self) -> float:
        """Where the cumulative incidence ends. Few levels beyond it can be identified."""
        return float(Outcomes.of(self.sample.log_time, self.sample.event).failed[-1])

    def take(self, rows: ArrayLike) -> Self:
        """Select some of the patients.

        Args:
            rows: their positions, or one flag for each patient.

        Returns:
            A cohort of those patients, in that order.

        Raises:
            IndexError: a position is past the last patient.
        """
        index = np.arange(len(self))[np.asarray(rows)]
        ids, predictors = tuple(self.ids[row] for row in index), self.predictors.take(index)
        flow = Flow(patients_read=len(index))
        competing = None if self.competing is None else self.competing[index]
        last = None if self.last_visits is None else self.last_visits[index]
        outcomes = self.time[index], self.event[index]
        return type(self)(self.study, ids, predictors, *outcomes, flow, competing, last_visits=last)

    def reaches(self, landmark: float) -> Flags:
        """Who is still followed, and free of any event, after this time from zero."""
        return _outlives(self.time + self.study.first_landmark, landmark)

    @cached_property
    def stack(self) -> Stack:
        """A row for each patient and landmark reached, if its window has a visit of each curve."""
        if not (landmarks := self.study.landmarks):
            return Stack(np.arange(len(self)), np.full(len(self), self.study.first_landmark))
        members = []
        for landmark in landmarks:
            windows = self.histories(landmark).rows.curves.values()
            measured = np.all([self.reaches(landmark), *(w.visits > 0 for w in windows)], axis=0)
            members.append(np.flatnonzero(measured))
        return Stack(np.concatenate(members), np.repeat(landmarks, list(map(len, members))))

    @cached_property
    def sample(self) -> Sample:
        """What the model is given: rows with log times, in an order that their content decides."""
        stack = self.stack
        time = self.time[stack.patient] - (stack.landmark - self.study.first_landmark)
        rows, event = self._rows(self.predictors, stack), self.event[stack.patient]
        sample = Sample(rows, np.log(time), event, stacked=stack)
        sample = subdistribution(sample, (self.status == 2)[stack.patient])
        return sample.take(sample.canonical_order())

    @property
    def tamed_sample(self) -> Sample:
        """`sample`, with each wild value replaced by the nearest ordinary one."""
        if (ordinary := tamed(self.predictors)) is self.predictors:
            return self.sample
        return replace(self.sample, predictors=self._rows(ordinary, self.sample.stack))

    def _rows(self, predictors: Predictors, stack: Stack) -> Predictors:
        return rows_at(self.study, predictors.take(stack.patient), stack.landmark)

    def landmarks_with_events(self, least_patients: int = 1) -> int:
        """How many landmarks have an event after them, among at least so many patients."""
        members = (self.stack.patient[rows] for rows in self.stack.by_landmark.values())
        return sum(len(own) >= least_patients and bool(self.event[own].any()) for own in members)

    @cached_property
    def digest(self) -> str:
        """Changes with the study or any analysed value; not with ids, order or the processor."""
        if self.stored_digest:
            return self.stored_digest
        rows = sorted(hashlib.sha256(row).digest() for row in self.packed_rows("<f8"))
        return hashlib.sha256(self.study.fingerprint.encode() + b"".join(rows)).hexdigest()

    def packed_rows(self, precision: str) -> Iterator[bytes]:
        """Each patient's values as they were read.

        Of a curve only the logarithms may be kept, whose last bit differs between processors.
        Those are always packed in single precision.
        """
        fixed = self.predictors.columns(tuple(sorted(self.predictors.fixed_names)))
        scalars = np.column_stack([self.time, self.status, fixed]).astype(precision)
        parts = [_bytes_by_patient(scalars, np.arange(len(self) + 1))]
        logged = {curve.name for curve in self.study.curves if curve.transform}
        for name, curve in sorted(self.predictors.curves.items()):
            values = curve.values.astype(np.float32) if name in logged else curve.values
            visits = np.column_stack([curve.times, values]).astype(precision, copy=False)
            parts.append(_bytes_by_patient(visits, curve.starts))
        return map(b"".join, zip(*parts, strict=True))

    def check_fittable(self, *, penalised: bool = False) -> None:
        """Name all that would keep any level from being identified.

        A `penalised` fit, as a source's and `adaptive` are, can do without events in a category.
        """
        raise_problems(list(map(DataError, self.obstacles(penalised=penalised))))

    def obstacles(self, *, penalised: bool = False) -> Iterator[str]:
        """A sentence for each thing that keeps the cohort from being fitted."""
        if not self.events:
            yield (
                f"None of the {len(self)} patients analysed had the event, so no quantile of "
                "survival can be estimated. Check the event column and event_values."
            )
            return
        for scalar in self.study.scalars:
            for level, members in self.categories(scalar.name).items():
                if not (penalised or (members & self.event).any()):
                    who = "patient with an event" if members.any() else "patient"
                    yield (
                        f'No {who} here has {scalar.name} = "{level}", so its effect cannot be '
                        "estimated. Merge that level with another in the study, or drop the scalar."
                    )
        if not penalised and self.landmarks_with_events() <= len(self.study.landmark_terms):
            yield (
                "Too few of the landmarks have an event after them here, so their effect cannot "
                'be estimated. Use the method "adaptive", or earlier landmarks.'
            )
        numbers = {
            s.name: self.predictors.columns(s.terms) for s in self.study.scalars if not s.levels
        }
        numbers |= {name: curve.values for name, curve in self.predictors.curves.items()}
        for name, values in numbers.items():
            if not np.ptp(values) and (self.study.intercept or not values.any()):
                yield (
                    f'"{name}" is constant: every patient here has the same value, so its effect '
                    "cannot be estimated. Check its column, or drop it from the study."
                )

    def eventless_categories(self) -> dict[str, tuple[str, ...]]:
        """For each category without an event, such as `stage = "4"`, the terms that need one."""
        found = {}
        for scalar in self.study.scalars:
            for level, members in self.categories(scalar.name).items():
                if not (members & self.event).any():
                    found[f'{scalar.name} = "{level}"'] = scalar.terms_of(level)
        return found


def check_is_cohort(given: object) -> None:
    remedy = "Make one with fedsitl.read_tables(study, ...), read_site or Cohort.from_arrays."
    check_type(given, Cohort, remedy)


def impossible_follow_up(study: Study, time: Floats) -> Flags:
    """One that ends on day 0 is possible, and with a landmark is left out like any early one."""
    return time <= 0 if study.landmark is None and not study.landmarks else time < 0


def _competing_flags(study: Study, given: ArrayLike | None, event: Flags) -> Flags | None:
    if study.competing is None:
        if given is not None:
            raise DataError(
                "competing was given, but the study has no competing event. Name it in the study, "
                'as in competing="death".'
            )
        return None
    if given is None:
        raise DataError(
            f'The study has the competing event "{study.competing}". Say who had it with '
            "competing=, all False if nobody did."
        )
    competing = event_flags(given, len(event), "competing")
    if (both := competing & event).any():
        raise DataError(
            f"The patient at index {np.argmax(both)} has both the event and {study.competing}. "
            "Mark only the one that came first."
        )
    return competing


def _bytes_by_patient(rows: Floats, starts: Ints) -> Iterator[bytes]:
    """Of a matrix, in which patient i owns `rows[starts[i]:starts[i + 1]]`."""
    content, offsets = rows.tobytes(), starts * rows.shape[1] * rows.itemsize
    return (content[start:end] for start, end in pairwise(offsets.tolist()))


def _outlives(time: Floats, landmark: float) -> Flags:
    return time > landmark * (1 + 1e-12)


def _give_a_row(study: Study, records: Records, time: Floats) -> Flags:
    """Who has a measurement of each curve in the window of some landmark that they reach."""
    found = np.zeros(len(time), bool)
    for landmark in study.landmarks or ():
        windows = (curve.between(landmark, landmark) for curve in study.curves)
        measured = (records.visits[own.name].cover(own, len(time)) for own in windows)
        found |= np.all([_outlives(time, landmark), *measured], axis=0)
    return found


def _counts(flags: Mapping[str, Flags]) -> dict[str, int]:
    return {reason: int(np.count_nonzero(hit)) for reason, hit in flags.items() if hit.any()}


def _about_averaging(measured: Mapping[str, Ints], kept: Flags, cohort: Cohort) -> Iterator[str]:
    """`measured` has, by curve, the number of usable measurements of each patient read."""
    for name, counts in measured.items():
        if repeats := counts[kept].sum() - len(cohort.predictors.curves[name].times):
            yield f"{repeats} {name} measurements repeat a patient's time, and are averaged."


def _about_gaps(cohort: Cohort) -> Iterator[str]:
    for landmark in cohort.study.landmarks or ():
        reaching = int(np.count_nonzero(cohort.reaches(landmark)))
        if lacking := reaching - len(cohort.stack.by_landmark.get(landmark, ())):
            yield (
                f"{lacking} of the {reaching} patients who reach the landmark at {landmark:g} lack "
                "a measurement in its window, and count only at other landmarks."
            )


def _about_empty_landmarks(cohort: Cohort) -> Iterator[str]:
    stack = cohort.stack
    followed = set(stack.landmark[cohort.event[stack.patient]].tolist())
    if empty := [f"{own:g}" for own in cohort.study.landmarks or () if own not in followed]:
        yield (
            f"No patient here has an event after the landmark at {', '.join(empty)}. A prediction "
            "from then rests on the other landmarks, and on any source."
        )


def _predictors(cohort: Cohort) -> list[str]:
    lines = []
    for curve in cohort.study.curves:
        record = cohort.predictors.curves[curve.name]
        values = np.exp(record.values) if curve.transform == "log" else record.values
        lines += [
            f"{curve.name}: {_spread(values, curve.unit)}",
            f"{curve.name} visits per patient: {_spread(record.visits, None)}",
        ]
    for scalar in cohort.study.scalars:
        counts = [f"{who.sum()} {level}" for level, who in cohort.categories(scalar.name).items()]
        told = ", ".join(counts) or _spread(cohort.predictors.columns(scalar.terms), scalar.unit)
        lines.append(f"{scalar.name}: {told}")
    return lines


def _censoring(cohort: Cohort) -> list[str]:
    study, censored = cohort.study, np.count_nonzero(cohort.status == 0)
    competing = (
        f"{cohort.competing_events} with {study.competing} first, " if study.competing else ""
    )
    estimate = "The cumulative incidence" if study.competing else "Kaplan–Meier failure"
    return [
        f"{cohort.events} events, {competing}{censored} censored ({censored / len(cohort):.0%})",
        f"Follow-up{study.after_first_landmark}: {_spread(cohort.time, study.time_unit)}",
        f"{estimate} reaches {cohort.failed_share:.2f}",
    ]


def _spread(values: Floats | Ints, unit: str | None) -> str:
    low, median, high = np.quantile(values, [0, 0.5, 1])
    return f"median {median:.4g}{f' {unit}' if unit else ''}, from {low:.4g} to {high:.4g}"


def _landmarks(cohort: Cohort) -> list[str]:
    lines = []
    for landmark in cohort.study.landmarks or ():
        members = cohort.stack.patient[cohort.stack.landmark == landmark]
        counts = f"{len(members)} patients, {np.count_nonzero(cohort.event[members])} later events"
        lines.append(f"At {cohort.study.duration(landmark)}: {counts}")
    return lines
