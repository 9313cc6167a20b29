"""Patients' predictors in a study's terms, whether or not their outcome is known."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fedsitl.data.codes import level_indices
from fedsitl.data.study import Curve, Scalar, Study
from fedsitl.data.tables.table import Column
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints, finite_floats, floats
from fedsitl.model.design.sample import Predictors
from fedsitl.model.design.trajectories import Trajectories

# Some programs write "no value" as the largest float, whose square is infinite.
LARGEST_VALUE = 1e30

# A last visit is early if it leaves more than this share of the curve's domain unseen.
_UNSEEN = 1 / 3
_NAMED = 5

CurveArrays = tuple[ArrayLike, ArrayLike] | tuple[Sequence[ArrayLike], Sequence[ArrayLike]]


@dataclass(frozen=True, eq=False)
class Visits:
    """One curve's measurements in long form. NaN marks a missing time or value."""

    patient: Ints
    time: Floats
    value: Floats

    @classmethod
    def on_grid(cls, grid: Floats, values: Floats) -> Self:
        """From a matrix of patients × `grid`."""
        patient = np.repeat(np.arange(len(values)), len(grid))
        return cls(patient, np.tile(grid, len(values)), values.ravel())

    @property
    def complete(self) -> Flags:
        return ~(np.isnan(self.time) | np.isnan(self.value))

    def usable(self, curve: Curve) -> Flags:
        return curve.covers(self.time) & ~np.isnan(self.value)

    def cover(self, curve: Curve, patients: int) -> Flags:
        """Which patients have a usable measurement."""
        return np.bincount(self.patient[self.usable(curve)], minlength=patients) > 0

    def trajectories(self, curve: Curve, kept: Flags) -> Trajectories:
        _, patient, times, values = self.analysed(curve, kept)
        return Trajectories.from_visits(curve.domain, patient, times, values)

    def analysed(self, curve: Curve, kept: Flags) -> tuple[Flags, Ints, Floats, Floats]:
        """Which are used; and for those, the patient among the `kept`, the time and the value."""
        used = self.usable(curve) & kept[self.patient]
        values = self.value[used]
        if curve.transform == "log":
            if (values <= 0).any():
                raise DataError(
                    f'The study takes the logarithm of "{curve.name}", but '
                    f"{np.count_nonzero(values <= 0)} of its values are zero or negative. "
                    "Correct them or mark them as missing."
                )
            values = np.log(values)
        patient = (np.cumsum(kept) - 1)[self.patient[used]]
        return used, patient, np.clip(self.time[used], *curve.domain), values


@dataclass(frozen=True, eq=False)
class Records:
    """Everyone's predictors before anyone is left out. A category is the index of its level."""

    ids: Sequence[str]
    scalars: Mapping[str, Floats]
    visits: Mapping[str, Visits]
    # For a predictor that came from a table: its columns, by the index of each one's first value.
    columns: Mapping[str, Mapping[int, Column]] = field(default_factory=dict)

    @classmethod
    def from_arrays(
        cls,
        study: Study,
        count: int,
        curves: Mapping[str, CurveArrays] | None,
        scalars: Mapping[str, ArrayLike] | None,
        ids: Sequence[object] | None,
    ) -> Self:
        curves, scalars = dict(curves or {}), dict({} if scalars is None else scalars)
        _check_names("curves", [curve.name for curve in study.curves], list(curves))
        _check_names("scalars", [scalar.name for scalar in study.scalars], list(scalars))
        labels = [str(label) for label in (range(count) if ids is None else ids)]
        if not len(labels) == len(set(labels)) == count:
            raise DataError(f"ids must name each of the {count} patients once. Correct them.")
        numbers = {s.name: _scalar_values(s, scalars[s.name], count) for s in study.scalars}
        visits = {name: _visits(name, arrays, count) for name, arrays in curves.items()}
        for name, values in (numbers | {name: own.value for name, own in visits.items()}).items():
            if (abs(values) > LARGEST_VALUE).any():
                raise DataError(f'"{name}" has a value beyond {LARGEST_VALUE:g}. Correct it.')
        used = {c.name: visits[c.name].value[visits[c.name].usable(c)] for c in study.curves}
        for name, values in (numbers | used).items():
            if wrong := np.count_nonzero(study.predictors[name].implausible(values)):
                raise DataError(
                    f'{wrong} of the {len(values)} values of "{name}" lie outside '
                    f"{study.predictors[name].range_text}. Check their unit, or correct them."
                )
        return cls(labels, numbers, visits)

    def patients(self, study: Study, kept: Flags) -> "Patients":
        columns = [np.ones(len(kept))] if study.intercept else []
        for scalar in study.scalars:
            values = self.scalars[scalar.name]
            levels = range(1, len(scalar.levels or ()))
            columns += [(values == level) * 1.0 for level in levels] or [values]
        fixed = np.array(columns).reshape(len(columns), len(kept)).T[kept]
        curves = {c.name: self.visits[c.name].trajectories(c, kept) for c in study.curves}
        ids = tuple(self.ids[row] for row in np.flatnonzero(kept).tolist())
        outside = {
            curve.name: int(np.count_nonzero(own.complete & ~own.usable(curve) & kept[own.patient]))
            for curve, own in ((curve, self.visits[curve.name]) for curve in study.curves)
        }
        return Patients(study, ids, Predictors(study.fixed_terms, fixed, curves), outside=outside)


@dataclass(frozen=True, eq=False, repr=False)
class Patients:
    """People to predict for, whose outcome need not be known.

    Make them with `read_patients` or `Patients.from_predictors`.

    Attributes:
        study: the study whose predictors they have.
        ids: their labels, in the order of every prediction's rows.
    """

    study: Study
    ids: tuple[str, ...]
    predictors: Predictors
    # By curve: how many measurements were given outside its domain, and are unused.
    outside: Mapping[str, int] = field(default_factory=dict, kw_only=True)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f'<{len(self)} patients of study "{self.study.name}">'

    def categories(self, name: str) -> dict[str, Flags]:
        """Who has each level of a scalar, the reference included. Empty for a number."""
        scalar = next(scalar for scalar in self.study.scalars if scalar.name == name)
        if scalar.levels is None:
            return {}
        indicators = self.predictors.columns(scalar.terms).T == 1
        return dict(zip(scalar.levels, [~indicators.any(axis=0), *indicators], strict=True))

    def check_study(self, study: Study) -> None:
        """They may have more predictors than a fit used, as after an amendment."""
        if self.study.conflicts(study):
            differences = "; ".join(study.differences(self.study))
            raise DataError(
                f"The patients belong to another study: {differences}. "
                "Read them with the study file that the fit used."
            )

    def early_last_visits(self) -> dict[str, list[str]]:
        """Find the patients whose last visit leaves over a third of a curve's domain unseen.

        Returns:
            By id, a phrase for each such curve.
        """
        found: dict[str, list[str]] = {}
        for name, rows, last in self._seen_in_part():
            end = self.predictors.curves[name].domain[1]
            for row, time in zip(rows.tolist(), last.tolist(), strict=True):
                phrase = f"the last {name} measurement is at {time:.3g}, long before {end:g}"
                found.setdefault(self.ids[row], []).append(phrase)
        return found

    def cautions(self) -> list[str]:
        """Tell what makes a prediction for these patients less sure than it looks.

        Returns:
            Sentences on unused measurements, early last visits and short records.
        """
        return [*self.unused(), *self.early_endings(), *self.short_records()]

    def unused(self) -> list[str]:
        """A sentence for each curve with measurements outside its domain."""
        return [
            "{} {} measurements lie outside {:g} to {:g}, and are unused.".format(
                count, name, *self.predictors.curves[name].domain
            )
            for name, count in self.outside.items()
            if count
        ]

    def early_endings(self) -> list[str]:
        """A sentence for each curve whose end is, for some patients, not seen but foreseen."""
        sentences = []
        for name, rows, last in self._seen_in_part():
            what = f"The last {name} measurement is at {last[0]:.3g},"
            if len(self) > 1:
                ids = ", ".join([*(self.ids[row] for row in rows[:_NAMED]), "…"][: len(rows)])
                who = f"{len(rows)} of {len(self)} patients ({ids})"
                what = f"For {who} the last {name} measurement is"
            end = self.predictors.curves[name].domain[1]
            sentences.append(
                f"{what} long before the curve's end at {end:g}, so a later change is not seen. "
                "Add any later visits."
            )
        return sentences

    def _seen_in_part(self) -> Iterator[tuple[str, Ints, Floats]]:
        """For each such curve: who stops early, and when."""
        for name, curve in self.predictors.curves.items():
            last, (start, end) = curve.times[curve.starts[1:] - 1], curve.domain
            if len(rows := np.flatnonzero(end - last > (_UNSEEN + 1e-9) * (end - start))):
                yield name, rows, last[rows]

    def short_records(self) -> list[str]:
        """A sentence for each curve that is, for some patients, more extrapolation than record."""
        sentences = []
        for name, curve in self.predictors.curves.items():
            spanned = curve.times[curve.starts[1:] - 1] - curve.times[curve.starts[:-1]]
            start, end = curve.domain
            if count := np.count_nonzero(spanned < (end - start) / 2):
                whose = f"For {count} of {len(self)} patients the" if len(self) > 1 else "The"
                sentences.append(
                    f"{whose} {name} curve is mostly extrapolated: the "
                    f"measurements span under half of {start:g} to {end:g}."
                )
        return sentences

    @staticmethod
    def from_predictors(
        study: Study,
        *,
        curves: Mapping[str, CurveArrays] | None = None,
        scalars: Mapping[str, ArrayLike] | None = None,
        ids: Sequence[object] | None = None,
    ) -> "Patients":
        """Build new patients from arrays in memory.

        Args:
            study: that of the result, such as `result.study`.
            curves: by name, either `(times, values)` with one shared grid of times and a matrix of
                patients × times, where NaN is a missed visit; or two lists that hold each patient's
                own times and values. Times count from time zero, and all is in the study's units.
            scalars: by name, one number or category for each patient. A DataFrame will do.
            ids: the patients' labels; by default their positions, from 0.

        Returns:
            All the patients, in the order given.

        Raises:
            DataError: an array has the wrong shape or an impossible value, or a patient has no
                measurement within a curve's domain.
        """
        given = [ids, *dict({} if scalars is None else scalars).values()]
        given += [arrays[1] for arrays in (curves or {}).values()]
        count = next((len(np.atleast_1d(np.array(x, object))) for x in given if x is not None), 1)
        records = Records.from_arrays(study, count, curves, scalars, ids)
        for curve in study.curves:
            bare = np.flatnonzero(~records.visits[curve.name].cover(curve, count))
            if len(bare):
                raise DataError(
                    f'The patient at index {bare[0]} has no "{curve.name}" measurement within '
                    f"{list(curve.domain)}. Give at least one."
                )
        return records.patients(study, np.ones(count, bool))


def _check_names(kind: str, expected: list[str], given: list[str]) -> None:
    if set(expected) != set(given):
        raise DataError(f"The study's {kind} are {expected}, but {given} were given. Match them.")


def _scalar_values(scalar: Scalar, values: ArrayLike, count: int) -> Floats:
    name = f'The scalar "{scalar.name}"'
    if scalar.levels is None:
        return finite_floats(values, name, (count,))
    codes = np.atleast_1d(np.asarray(values, object))
    indices = level_indices(codes, scalar.levels)
    if (indices < 0).any():
        first = int(np.argmin(indices))
        raise DataError(
            f"{name} has a category unknown to the study at index {first}. "
            f"Use one of: {', '.join(scalar.levels)}.",
            f'"{codes[first]}"',
        )
    return floats(indices, name, (count,))


def _visits(name: str, arrays: CurveArrays, count: int) -> Visits:
    """From one shared grid and a matrix, or from a list of times and of values a patient."""
    label = f'The curve "{name}"'
    try:
        times, values = (_rows(part) for part in arrays)
        shared = not len(times) or np.ndim(times[0]) == 0
    except (TypeError, ValueError):
        raise DataError(f"{label} must be a pair (times, values). Give it so.") from None
    if shared:
        grid = finite_floats(times, f"{label}'s times", (None,))
        matrix = floats(values, f"{label}'s values", (count, len(grid)))
        visits = Visits.on_grid(grid, matrix)
    else:
        if not len(times) == len(values) == count:
            raise DataError(f"{label} needs times and values for each of {count} patients.")
        own_times = [floats(row, f"{label}'s times", (None,)) for row in times]
        own_values = [
            floats(row, f"{label}'s values at index {index}", own_times[index].shape)
            for index, row in enumerate(values)
        ]
        patient = np.repeat(np.arange(count), [len(row) for row in own_times])
        visits = Visits(patient, np.concatenate(own_times), np.concatenate(own_values))
    if np.isinf(visits.value).any() or np.isinf(visits.time).any():
        raise DataError(f"{label} has an infinite entry. Correct it, or mark it missing with NaN.")
    return visits


def _rows(part: Any) -> Any:
    """Indexed by position, whatever index a pandas object came with."""
    return part if isinstance(part, list | tuple) else np.asarray(part)
