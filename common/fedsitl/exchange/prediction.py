"""Survival quantiles for patients, from the coefficients of a release or a result."""

import warnings

import numpy as np

from fedsitl.data.patients import Patients
from fedsitl.data.study import Study
from fedsitl.errors import DataError, LevelWarning
from fedsitl.exchange.levels import Reach
from fedsitl.model.arrays import Floats

_LARGEST_LOG = 700.0


def check_same_study(study: Study, patients: Patients) -> None:
    if differences := study.differences(patients.study):
        raise DataError(
            f"The patients belong to another study: {'; '.join(differences)}. "
            "Read them with the study file that the fit used."
        )


def survival_times(log_quantiles: Floats, reach: Reach, taus: Floats) -> Floats:
    """From levels × patients to patients × taus, never crossing.

    Each patient's quantiles are sorted over all supported levels, whichever are asked for.
    Extrapolated levels are sorted apart, so that they cannot disturb those.
    """
    parts = np.split(log_quantiles, [reach.supported])
    ordered = np.maximum.accumulate(np.vstack([np.sort(part, axis=0) for part in parts]), axis=0)
    return np.exp(np.clip(reach.interpolate(ordered, taus), -_LARGEST_LOG, _LARGEST_LOG)).T


def warn_about(reach: Reach, taus: Floats) -> None:
    for caution in reach.cautions(taus):
        warnings.warn(caution, LevelWarning, stacklevel=3)
