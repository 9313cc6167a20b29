"""A competing event, from arrays to risks."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.competing import aalen_johansen, cover, read_mgus, risks
from benchmarks.real import read_example
from benchmarks.replications import estimate
from fedsitl import Cohort, LevelWarning, Release, Result, Study, fit_source, fit_target
from fedsitl.errors import DataError, DocumentError
from fedsitl.fitting.disclosure import Roster
from fedsitl.reporting.methods import methods_paragraph
from tests.fitting.codes import coded

BARE = Study(name="bare", time_unit="years", competing="death")
STUDY = Study(name="x", time_unit="years", competing="death", scalars=[{"name": "x"}])


def drawn(study, n, seed, censoring=(2, 20), death=0.1, rounded=False):
    """Constant hazards, of which the event's is 0.06 exp(x / 2)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n) * bool(study.scalars)
    times = rng.exponential(1 / np.array([0.06 * np.exp(x / 2), np.full(n, death)]))
    times = np.vstack([rng.uniform(*censoring, n), times])
    status, time = times.argmin(axis=0), times.min(axis=0)
    return Cohort.from_arrays(
        study,
        np.ceil(time) if rounded else time,
        status == 1,
        scalars={"x": x} if study.scalars else None,
        competing=status == 2,
    )


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("censoring", [(2, 20), (0, 500), (1e6, 1e7)])
def test_with_an_intercept_alone_the_risk_is_aalen_johansens(censoring, rounded):
    cohort = drawn(BARE, 300, 1, censoring, rounded=rounded)
    times = np.quantile(cohort.time, np.linspace(0.02, 1, 50))
    result = fit_target(cohort, resamples=50)
    gaps = risks(result, cohort.take([0]), times)[0] - aalen_johansen(cohort, times)
    assert abs(gaps).max() <= 0.01


def test_a_cohort_that_mostly_dies_first_is_not_given_twice_its_risk():
    cohort = read_mgus()
    result = estimate(cohort, [], resamples=0)
    assert risks(result, cohort, [20]).mean() == pytest.approx(0.100, abs=0.01)


def test_the_mean_risk_on_pbc_is_near_aalen_johansens(tmp_path):
    cohort, times = read_example("pbc", tmp_path, competing=True), np.arange(1, 9)
    mean = risks(estimate(cohort, [], resamples=0), cohort, times).mean(axis=0)
    np.testing.assert_allclose(mean, aalen_johansen(cohort, times), atol=0.02)


@pytest.mark.parametrize("method", ["adaptive", "sitl", "trans_ht", "target"])
def test_every_method_models_the_cumulative_incidence(method):
    releases = [fit_source(drawn(STUDY, 600, 3), "a")]
    cohort = drawn(STUDY, 600, 2)
    result = Result.from_json(fit_target(cohort, releases, method, 50).to_json())
    patient = cohort.from_predictors(STUDY, scalars={"x": [0.0]})
    row = result.risk(patient, 8).iloc[0]
    truth = 0.06 / 0.16 * -np.expm1(-0.16 * 8)  # 0.27, where censoring the deaths would give 0.38
    assert row["estimate"] == pytest.approx(truth, abs=0.05)
    assert row["lower"] < truth < row["upper"]
    assert result.competing_events == cohort.competing.sum()
    assert f"{result.competing_events} died first" in methods_paragraph(result)
    assert "cumulative incidence" in result.summary()
    groups = result.validation.risk_groups
    assert np.mean([g.observed - g.predicted for g in groups]) == pytest.approx(0, abs=0.03)


def test_without_any_death_the_fit_is_that_of_a_study_without_them():
    cohort = drawn(STUDY, 150, 5, death=1e-9)
    plain = replace(cohort, study=STUDY.model_copy(update={"competing": None}), competing=None)
    ours, theirs = (fit_target(each, resamples=0) for each in (cohort, plain))
    np.testing.assert_array_equal(ours.estimate.gamma, theirs.estimate.gamma)
    assert "No patient here had death" in "".join(coded(ours, "cohort_data"))
    assert fit_target(drawn(STUDY, 100, 6), [fit_source(cohort, "a")], resamples=0).sources


def test_without_censoring_the_fit_ends_at_the_plateau():
    cohort = drawn(STUDY, 800, 6, (1e6, 1e7))
    result, patient = fit_target(cohort, resamples=50), cohort.take([0])
    assert result.plateau == pytest.approx(np.quantile(cohort.time[cohort.event], 0.95), rel=0.03)
    assert "plateau" in result.warning_codes
    times = [3, 10, result.plateau]
    np.testing.assert_allclose(
        risks(result, cohort, times).mean(axis=0), aalen_johansen(cohort, times), atol=0.02
    )
    table = result.risk(patient, [result.plateau, 2 * result.plateau])
    assert table["status"].tolist() == ["identified", "at least"]
    assert table["estimate"].nunique() == 1


def test_a_level_above_the_lifetime_incidence_is_not_reached():
    bare = fit_target(drawn(BARE, 300, 7), resamples=0)
    assert (bare.levels[0].status, bare.levels[-1].status) == ("identified", "not reached")
    assert "levels_not_reached" in bare.warning_codes
    result = fit_target(drawn(STUDY, 500, 7), resamples=20)
    patients = Cohort.from_predictors(STUDY, scalars={"x": [-1.5, 1.5]})
    table = result.prediction_table(patients, 0.4)
    assert table["status"].tolist() == ["not reached", "identified"]
    with pytest.warns(LevelWarning, match="For 1 of 2 patients, some levels are not reached"):
        assert np.isnan(result.predict(patients, 0.4)).ravel().tolist() == [True, False]


def test_the_order_of_patients_changes_nothing_and_a_death_is_a_change():
    cohort = drawn(STUDY, 200, 8, rounded=True)
    shuffled = cohort.take(np.random.default_rng(0).permutation(200))
    assert shuffled.digest == cohort.digest
    assert fit_source(shuffled, "a").digest == fit_source(cohort, "a").digest
    revived = replace(cohort, competing=cohort.competing & (np.cumsum(cohort.competing) > 1))
    assert revived.digest != cohort.digest
    assert Roster.of(revived, b"key").distance(Roster.of(cohort, b"key")) == 1


def test_releases_with_and_without_a_competing_event_never_mix():
    cohort = drawn(STUDY, 200, 9)
    plain = replace(cohort, study=STUDY.model_copy(update={"competing": None}), competing=None)
    for target, source in ((cohort, plain), (plain, cohort)):
        with pytest.raises(DocumentError, match=r'competing is .*"death"'):
            fit_target(target, [Release.from_json(fit_source(source, "a").to_json())])
    assert "competing" not in fit_source(plain, "a").to_json() + plain.study.to_toml()


@pytest.mark.parametrize(
    ("study", "competing", "reason"),
    [
        (BARE, None, "Say who had it"),
        (Study(name="plain"), [0, 1], "the study has no competing event"),
        (BARE, [1, 0], "index 0 has both"),
        (BARE, [0, 2], "competing must hold only 0 and 1"),
    ],
)
def test_wrong_arrays_are_explained(study, competing, reason):
    with pytest.raises(DataError, match=reason):
        Cohort.from_arrays(study, [1, 2], [1, 0], competing=competing)


def test_intervals_hold_the_true_risks_and_widen_for_curves_seen_in_part():
    means = sum(cover("registry-competing", seed) for seed in range(2000, 2004)) / 4
    assert means["covers"].groupby("years").mean().min() > 0.85
    widths = means["width"].unstack("years")
    assert (widths[2] > widths[5]).all()
