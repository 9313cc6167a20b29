from pathlib import Path

import numpy as np
import pytest
from scipy.stats import CensoredData, ecdf

from fedsitl import Cohort, Patients, Result, Study, fit_target, read_site
from fedsitl.errors import DataError, EarlyLastVisitWarning

FORMAT_1 = Path(__file__).parents[1] / "formats" / "format-1"


@pytest.fixture(scope="module")
def adaptive(cohort, releases):
    return fit_target(cohort, releases, resamples=100)


@pytest.fixture(params=["adaptive", "sitl", "format 1"])
def fitted(request, adaptive, result, cohort):
    if request.param == "format 1":
        return Result.load(FORMAT_1 / "result.json"), read_site(FORMAT_1 / "site.toml")
    return adaptive if request.param == "adaptive" else result, cohort


def declining(study, years):
    times = np.arange(0, years + 0.1, 0.5)
    curves = {"gfr": (times, [65 - 2 * times - 6 * (times - 2).clip(0)])}
    return Patients.from_predictors(
        study, curves=curves, scalars={"age": [50], "donor": ["living"]}
    )


def test_the_risk_at_a_patients_quantile_is_its_level(fitted):
    result, cohort = fitted
    for row in range(5):
        patient = cohort.take([row])
        time = result.prediction_table(patient, 0.1)["estimate"]
        assert result.risk(patient, time)["estimate"][0] == pytest.approx(0.1)


def test_risks_and_their_bounds_are_ordered_and_never_fall(fitted):
    result, cohort = fitted
    table = result.risk(cohort, np.linspace(0.01, 15, 40))
    assert list(table) == ["id", "time", "estimate", "lower", "upper", "status", "doubts"]
    assert table["id"].tolist() == [who for who in cohort.ids for _ in range(40)]
    values = table[["lower", "estimate", "upper"]].to_numpy().reshape(len(cohort), 40, 3)
    assert min(values.min(), np.diff(values, axis=1).min(), np.diff(values, axis=2).min()) >= -1e-12
    assert values.max() == 1
    bound = table[table["status"] == "at least"]
    assert set(bound["estimate"]) == {result.study.grid[result.reach.solved - 1]}
    assert set(bound["upper"]) == {1}
    assert (table.loc[table["status"] != "at least", "estimate"] < bound["estimate"].max()).all()


@pytest.mark.parametrize(
    ("times", "reason"),
    [(0, "above zero"), ([5, -1], "above zero"), ([], "at least one"), (1825, "far past")],
)
def test_a_horizon_that_cannot_be_meant_is_explained(fitted, times, reason):
    result, cohort = fitted
    with pytest.raises(DataError, match=f"{reason}.*in years, counted from the landmark"):
        result.risk(cohort, times)


def test_a_horizon_past_the_follow_up_is_extrapolated(adaptive, cohort):
    table = adaptive.risk(cohort, np.array([1, 1.01]) * cohort.time.max())
    statuses = table[table["status"] != "at least"].groupby("time")["status"].unique()
    assert list(map(list, statuses)) == [["identified"], ["extrapolated"]]


def test_with_an_intercept_alone_the_risk_is_kaplan_meiers():
    rng = np.random.default_rng(0)
    failure, censoring = rng.exponential(20, 120), rng.uniform(0, 12, 120)
    cohort = Cohort.from_arrays(
        Study(name="bare"), np.fmin(failure, censoring), failure < censoring
    )
    times = np.linspace(0.1, cohort.time.max(), 60)
    table = fit_target(cohort, resamples=400).risk(cohort.take([0]), times)
    curve = ecdf(CensoredData.right_censored(cohort.time, ~cohort.event)).cdf
    assert abs(table["estimate"] - curve.evaluate(times)).max() <= 0.01
    greenwood = curve.confidence_interval(method="log-log")
    assert table["lower"][20] == pytest.approx(greenwood.low.evaluate(times[20]), abs=0.04)


def test_less_of_a_curve_gives_a_wider_interval_and_a_warning(adaptive):
    tables = [adaptive.prediction_table(declining(adaptive.study, y), 0.2) for y in (5, 3, 2)]
    widths = [np.log(table["upper"] / table["lower"])[0] for table in tables]
    assert widths == sorted(widths)
    assert widths[2] > 1.5 * widths[0]
    assert [table["unlike"][0] for table in tables[:2]] == [
        "",
        "the last gfr measurement is at 3, long before 5",
    ]
    for ask in (adaptive.risk, adaptive.predict, adaptive.predict_intervals):
        with pytest.warns(EarlyLastVisitWarning, match="The last gfr measurement is at 3, long"):
            ask(declining(adaptive.study, 3), 0.2)


def test_the_cohorts_characteristics_and_calibration_are_recorded(adaptive, cohort):
    table = adaptive.characteristics
    rows, age = {row.name: row for row in table.rows}, cohort.predictors.columns(("age",))[:, 0]
    censored = len(cohort) - cohort.events
    assert table.patients == {"all": len(cohort), "event": cohort.events, "censored": censored}
    assert rows["age"].quartiles["event"][1] == pytest.approx(np.median(age[cohort.event]), 1e-3)
    assert (
        rows["donor: living"].counts["all"] == cohort.predictors.columns(("donor[living]",)).sum()
    )
    groups = adaptive.validation.risk_groups
    assert sum(group.patients for group in groups) == len(cohort)
    assert groups[0].observed < groups[-1].observed
    assert np.mean([group.lower <= group.predicted <= group.upper for group in groups]) > 0.7
