import json

import numpy as np
import pytest

import fedsitl
from fedsitl import LevelWarning, Patients, Result
from fedsitl.errors import DataError, DocumentError
from tests.fitting.codes import coded


@pytest.fixture(scope="module")
def short():
    """30 of 100 patients fail, at times 1 to 30, and the rest are censored at 31."""
    study = fedsitl.Study(name="short", taus={"step": 0.05, "max": 0.5})
    time = np.minimum(np.arange(1, 101), 31)
    cohort = fedsitl.Cohort.from_arrays(study, time=time, event=time <= 30)
    return cohort, fedsitl.fit_target(cohort, method="target", resamples=20)


def test_a_result_survives_a_file(result, cohort, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = Result.load(tmp_path / "result.json")
    assert loaded == result
    assert loaded.coefficients(tau=0.3).equals(result.coefficients(tau=0.3))


def test_an_inconsistent_result_is_refused(result):
    content = json.loads(result.to_json())
    content["estimate"]["gamma"].pop()
    with pytest.raises(DocumentError, match="shape of gamma"):
        Result.from_json(json.dumps(content))


def test_each_warning_is_stored_with_a_code(short):
    content = json.loads(short[1].to_json())
    assert "levels_not_identified" in content["warning_codes"]
    content["warning_codes"].pop()
    with pytest.raises(DocumentError, match="one of warning_codes for each"):
        Result.from_json(json.dumps(content))


def test_coefficients_come_with_normal_intervals(result):
    table = result.coefficients(term="gfr", tau=0.2, s=[0, 2.5], confidence=0.9)
    assert list(table) == ["term", "s", "tau", "estimate", "se", "lower", "upper"]
    assert (table["se"] > 0).all()
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.644854 * table["se"], 1e-6)
    assert result.coefficients("donor", 0.2)["term"].tolist() == ["donor[living]"]


def test_a_level_between_two_of_the_grid_is_interpolated(result):
    low, middle, high = result.coefficients("age", [0.2, 0.2025, 0.21])["estimate"]
    assert middle == pytest.approx(0.75 * low + 0.25 * high)


def test_a_prediction_is_the_coefficients_applied_to_the_patient(result):
    s = (np.arange(2000) + 0.5) / 400
    patient = Patients.from_predictors(
        result.study,
        curves={"gfr": ([0, 5], [[60, 40]])},
        scalars={"age": [45], "donor": ["living"]},
    )
    table = result.coefficients(s=s)
    fixed = table[table["s"].isna()].pivot(index="tau", columns="term", values="estimate")
    curve = table[table["s"].notna()].pivot(index="tau", columns="s", values="estimate")
    planes = fixed[["intercept", "age", "donor[living]"]] @ [1, 45, 1] + curve @ (60 - 4 * s) / 400
    np.testing.assert_allclose(result.predict(patient)[0], np.exp(np.sort(planes)), rtol=1e-4)


def test_quantiles_never_cross_and_do_not_depend_on_which_are_asked_for(result, releases, cohort):
    for fit in (result, releases[0]):
        everything = fit.predict(cohort, result.study.grid[:40])
        assert (np.diff(everything, axis=1) >= 0).all()
        np.testing.assert_array_equal(fit.predict(cohort, [0.3, 0.1]), everything[:, [29, 9]])


def test_prediction_intervals_surround_the_prediction(result, cohort):
    table = result.predict_intervals(cohort, [0.1, 0.3])
    np.testing.assert_array_equal(table["estimate"], result.predict(cohort, [0.1, 0.3]).ravel())
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert table["id"].tolist()[:3] == ["1", "1", "2"]


def test_a_level_out_of_reach_is_reported_and_keeps_its_place(short):
    cohort, result = short
    assert [level.status for level in result.levels] == ["identified"] * 5 + ["not identified"] * 5
    assert "Levels 0.3 to 0.5 are not identified" in "".join(coded(result, "levels_not_identified"))
    with pytest.warns(LevelWarning, match=r"Level 0.4 is not identified.*level is 0.25"):
        assert result.coefficients(tau=[0.1, 0.4])["estimate"].isna().tolist() == [False, True]
    with pytest.warns(LevelWarning, match="Levels 0.26 to 0.9 are not identified"):
        assert np.isnan(result.predict(cohort, [0.25, 0.26, 0.9])[0]).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"term": "egfr"}, 'no term "egfr"'),
        ({"tau": 0.001}, "Ask for levels from 0.01 to 0.6"),
        ({"tau": 50}, "Ask for levels from 0.01 to 0.6"),
        ({"term": "gfr", "s": [6]}, "known from 0 to 5"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_a_wrong_query_is_explained(result, query, message):
    with pytest.raises(DataError, match=message):
        result.coefficients(**query)


def test_patients_of_another_study_are_refused(result, short):
    with pytest.raises(DataError, match="another study"):
        result.predict(short[0], [0.1])
