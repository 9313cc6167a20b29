import numpy as np
import pandas as pd
import pytest

from fedsitl import Cohort, Patients, Study
from fedsitl.errors import DataError

STUDY = Study(
    name="s",
    landmark=2,
    curves=[{"name": "x", "domain": (0, 2), "transform": "log"}],
    scalars=[{"name": "stage", "levels": [1, 2, 3]}],
)
ARRAYS = {
    "time": [3, 2, 7, 4],
    "event": [1, 1, 0, 1],
    "curves": {"x": ([0, 1], [[1, np.e], [1, 1], [np.nan, 1], [1, 1]])},
    "scalars": {"stage": [1, 1, 3.0, "2"]},
}


def test_time_counts_from_the_landmark_and_predictors_are_coded():
    cohort = Cohort.from_arrays(STUDY, **ARRAYS)
    assert (cohort.ids, cohort.time.tolist()) == (("0", "2", "3"), [1, 5, 2])
    assert cohort.predictors.fixed.tolist() == [[1, 0, 0], [1, 0, 1], [1, 1, 0]]
    assert cohort.predictors.curves["x"].values.tolist() == [0, 1, 0, 0, 0]
    assert cohort.flow.patients_left_out == {"follow-up ended by the landmark": 1}


def test_lists_of_visits_and_pandas_objects_give_the_same_cohort():
    index = [9, 3, 5, 0]
    times = pd.Series([[0, 1], [0], [1], [1, 0]], index)
    values = pd.Series([[1, np.e], [1], [1], [1, 1]], index)
    other = {"curves": {"x": (times, values)}, "scalars": pd.DataFrame(ARRAYS["scalars"], index)}
    expected = Cohort.from_arrays(STUDY, **ARRAYS).digest
    assert Cohort.from_arrays(STUDY, **ARRAYS | other).digest == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [3, -1, 7, 4]}, "zero or negative at index 1"),
        ({"time": [1, 1, 1, 1]}, "No patient is left"),
        ({"event": [1, 2, 1, 1]}, "only 0 and 1"),
        ({"scalars": {}}, r"scalars are \['stage'\]"),
        ({"scalars": {"stage": [1, 1, 4, 1]}}, "unknown to the study at index 2"),
        ({"curves": {"x": ([0, 1], np.ones((2, 4)))}}, "shape 4 × 2"),
        ({"curves": {"x": ([0, 1], np.zeros((4, 2)))}}, "logarithm"),
        ({"curves": {"x": np.ones((4, 2))}}, "must be a pair"),
        ({"curves": {"x": ([0, 1], np.full((4, 2), 1e300))}}, "beyond 1e.30"),
        ({"ids": "aabc"}, "each of the 4 patients once"),
    ],
)
def test_wrong_arrays_are_explained(change, message):
    with pytest.raises(DataError, match=message):
        Cohort.from_arrays(STUDY, **ARRAYS | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": [0, 0, 0, 0]}, "None of the 3 patients"),
        ({}, 'No patient with an event here has stage = "3"'),
        ({"scalars": {"stage": [2, 2, 3, 3]}}, 'No patient here has stage = "1"'),
    ],
)
def test_what_cannot_be_fitted_is_named(change, message):
    with pytest.raises(DataError, match=message):
        Cohort.from_arrays(STUDY, **ARRAYS | change).check_fittable()


def test_a_new_patient_needs_a_measurement_in_the_domain():
    with pytest.raises(DataError, match='index 1 has no "x" measurement'):
        Patients.from_predictors(
            STUDY, curves={"x": ([[1], [3]], [[1], [1]])}, scalars={"stage": [1, 2]}
        )
