"""Wild values are named by where they came from."""

import numpy as np
import pandas as pd
import pytest

from fedsitl import Cohort, Study, fit_target, read_tables
from fedsitl.model.design.wild_values import tamed
from tests.data.clinic import DAYS, GFR, PATIENTS, STUDY, VALUES, with_cell

KEPT = int(PATIENTS["time"].idxmax())
GONE = int(PATIENTS["time"].idxmin())  # before the landmark
VISIT = 5 * KEPT + 1
FAR = "has a value far from all others"


def places(cohort):
    return [text.partition(". ")[0] for text in cohort.flow.warnings if FAR in text]


def test_file_column_and_row_reach_the_result_and_the_value_stays_private_and_as_read(read):
    cohort = read(with_cell(PATIENTS, "age", KEPT, 617), with_cell(GFR, "value", VISIT, 4831))
    assert places(cohort) == [
        f'patients.csv: column "age" {FAR} in row {KEPT + 2}',
        f'gfr.csv: column "value" {FAR} in row {VISIT + 2}',
    ]
    told = " ".join(fit_target(cohort, resamples=0).warnings)
    assert (told.count(FAR), "617" in told, "4831" in told) == (2, False, False)
    assert cohort.predictors.curves["gfr"].values.max() == 4831


def test_values_that_are_not_analysed_are_not_named(read):
    gfr = with_cell(with_cell(GFR, "value", 5 * GONE, 5000), "value", 5 * KEPT + 4, 5000)
    cohort = read(with_cell(PATIENTS, "age", GONE, 617), gfr)
    assert not places(cohort)
    assert tamed(cohort.predictors) is cohort.predictors


def test_of_averaged_measurements_only_those_that_make_a_wild_value_are_named(read):
    # The second pair holds the highest ordinary measurement, but its mean is unremarkable.
    again = GFR.loc[[VISIT, VISIT + 1]].assign(value=[5000, 100])
    (place,) = places(read(gfr=pd.concat([GFR, again])))
    assert place.endswith(f"in row {len(GFR) + 2}")


def test_rows_that_where_passes_over_still_count(read):
    others = GFR.assign(test="urea", value=9000)
    table = pd.concat([others, with_cell(GFR, "value", VISIT, 5000).assign(test="gfr")])
    (place,) = places(read(gfr=table, gfr_keys={"where": {"test": "gfr"}}))
    assert place.endswith(f"in row {len(GFR) + VISIT + 2}")


def test_a_table_with_a_column_a_visit_has_its_column_named(read):
    wide = pd.DataFrame(VALUES, columns=[f"gfr_{day}" for day in DAYS]).assign(id=PATIENTS["id"])
    cohort = read(gfr=with_cell(wide, "gfr_365", KEPT, 5000), gfr_keys={"visits": "gfr_{time}"})
    assert places(cohort) == [f'gfr.csv: column "gfr_365" {FAR} in row {KEPT + 2}']


def test_a_value_repeated_on_a_patients_rows_is_named_at_the_first_that_holds_it():
    table = GFR.rename(columns={"time": "day"}).merge(with_cell(PATIENTS, "age", KEPT, 617))
    table = with_cell(table, "age", 5 * KEPT, None)
    keys = {"table": table, "time_unit": "days"}
    (place,) = places(read_tables(STUDY, keys, {"gfr": keys | {"time": "day"}}))
    assert place.endswith(f'"age" {FAR} in position {5 * KEPT + 1}')


@pytest.mark.parametrize(("transform", "factor"), [(None, 100), ("log", 100), ("log", 0.01)])
def test_arrays_are_named_by_position_and_taming_changes_just_those(transform, factor):
    curve = {"name": "crea", "domain": (0, 1), "transform": transform}
    study = Study(name="s", landmark=1, curves=[curve], scalars=[{"name": "age"}])
    rng = np.random.default_rng(0)
    crea, age = rng.lognormal(4.5, 0.3, (100, 3)), rng.uniform(20, 70, 100)
    crea[7, 2] *= factor
    age[9] = 500
    time = np.append(0.5, np.full(99, 3))  # the first patient is left out
    cohort = Cohort.from_arrays(study, time, time > 1, {"crea": ([0, 0.5, 1], crea)}, {"age": age})
    assert places(cohort) == [
        f'"age" {FAR} at position 9',
        f'"crea" {FAR} at (patient, visit) position (7, 2)',
    ]
    before, after = cohort.predictors, tamed(cohort.predictors)
    assert np.argwhere(before.fixed != after.fixed).tolist() == [[8, 1]]
    changed = before.curves["crea"].values != after.curves["crea"].values
    assert np.argwhere(changed.reshape(99, 3)).tolist() == [[6, 2]]
