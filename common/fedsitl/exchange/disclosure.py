"""The checks that a cohort passes before anything about it is published."""

import numpy as np

from fedsitl.data.cohort import Cohort
from fedsitl.data.settings import ReleasePolicy
from fedsitl.errors import DisclosureError

_REMEDY = "Wait for more patients, or have the privacy officer lower {} under [release]."


def check_cohort(cohort: Cohort, policy: ReleasePolicy) -> None:
    for what, count, least, key in (
        ("patients", len(cohort), policy.min_patients, "min_patients"),
        ("events", cohort.events, policy.min_events, "min_events"),
    ):
        if count < least:
            raise DisclosureError(
                f"No release: the cohort has fewer than {least} {what}. {_REMEDY.format(key)}"
            )
    for group, size in _groups(cohort).items():
        if 0 < size < policy.min_category_patients:
            raise DisclosureError(
                f"No release: fewer than {policy.min_category_patients} patients have {group}, "
                "so a coefficient would describe them alone. "
                f"{_REMEDY.format('min_category_patients')}"
            )


def check_coefficients(cohort: Cohort, coefficients: int, policy: ReleasePolicy) -> None:
    if cohort.events < policy.min_events_per_coefficient * coefficients:
        raise DisclosureError(
            f"No release: {coefficients} coefficients need at least "
            f"{policy.min_events_per_coefficient:g} events each. Choose a smaller basis under "
            "[release], or wait for more events."
        )


def _groups(cohort: Cohort) -> dict[str, int]:
    """The size of each category, and of those who stand out on an almost constant number."""
    sizes = {}
    for scalar in cohort.study.scalars:
        for level, members in cohort.categories(scalar.name).items():
            sizes[f'{scalar.name} = "{level}"'] = int(members.sum())
        if scalar.levels is None:
            counts = np.unique(cohort.predictors.columns(scalar.terms), return_counts=True)[1]
            sizes[f"other than the usual {scalar.name}"] = len(cohort) - int(counts.max())
    return sizes
