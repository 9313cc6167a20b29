"""The landmark supermodel (van Houwelingen): a patient gives a row at each landmark reached.

A row holds the history up to its landmark, and the time from there to the end of follow-up. With a
single landmark every patient has one row, and nothing here changes a number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints

# The terms by which log time changes from landmark to landmark; see `landmark_columns`.
LANDMARK_TERMS = ("landmark", "landmark[bend]")


def landmark_terms(landmarks: Sequence[float]) -> tuple[str, ...]:
    """As many as so many landmarks can tell apart."""
    return LANDMARK_TERMS[: max(len(landmarks) - 1, 0)]


def landmark_columns(landmarks: Sequence[float], at: Floats) -> Floats:
    """Rows × `landmark_terms`: u and 4 u (1 − u), for predictions at the times `at` (rows).

    u rises from 0 at the first landmark to 1 at the last, by equal steps, and is linear in between.
    So the parabola can turn quickly where a study has put its landmarks close together.
    """
    u = np.interp(at, landmarks, np.linspace(0, 1, len(landmarks)))
    return np.column_stack([u, 4 * u * (1 - u)])[:, : len(landmark_terms(landmarks))]


@dataclass(frozen=True, eq=False)
class Stack:
    """Whose each row is, and at which landmark. A patient's rows are not independent."""

    patient: Ints  # rows: any number that is the same for just one patient's rows
    landmark: Floats  # rows

    @classmethod
    def of_patients(cls, count: int) -> "Stack":
        """One row for each."""
        return cls(np.arange(count), np.zeros(count))

    def take(self, rows: Ints | Flags) -> "Stack":
        return Stack(self.patient[rows], self.landmark[rows])

    @cached_property
    def cluster(self) -> Ints:
        """For each row, its patient, numbered from 0 in the order in which they first appear."""
        _, first, place = np.unique(self.patient, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[place]

    @property
    def patients(self) -> int:
        return int(self.cluster.max(initial=-1)) + 1

    @cached_property
    def by_landmark(self) -> dict[float, Ints]:
        """The rows of each landmark that has any, from the first to the last."""
        return {at: np.flatnonzero(self.landmark == at) for at in np.unique(self.landmark).tolist()}

    def totals(self, values: Floats) -> Floats:
        """From rows × anything to patients × anything, as sums."""
        if self.patients == len(values):
            return values
        sums = np.zeros((self.patients, *values.shape[1:]))
        np.add.at(sums, self.cluster, values)
        return sums

    def has(self, flags: Flags) -> Flags:
        """Which patients have a flagged row."""
        return np.bincount(self.cluster[flags], minlength=self.patients) > 0

    def count(self, flags: Flags) -> int:
        """How many patients have a flagged row."""
        return int(np.count_nonzero(self.has(flags)))

    def row_weight(self, event: Flags | Floats) -> float:
        """What a row is worth beside an independent one: Σ k / Σ k², Kish's design effect inverted.

        k is how often a patient's event counts: the sum of `event` over their rows. All rows get
        the same weight, since k depends on the outcome, and weighing by it would bias a fit.
        """
        repeats = np.bincount(self.cluster, event)
        return float(repeats.sum() / (repeats @ repeats)) if event.any() else 1.0

    def standard_error(self, values: Floats) -> float:
        """Of the mean of `values` (rows): √(n / (n − 1) Σ dᵢ²) / rows, over the n patients.

        dᵢ is the sum of patient i's distances from the mean.
        """
        distances, count = self.totals(values - values.mean()), self.patients
        return float(np.sqrt(count / max(count - 1, 1) * distances @ distances) / len(values))
