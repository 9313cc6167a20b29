"""Releases of amended studies, plausible ranges, and wrong units."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.replications import estimate
from fedsitl import Cohort, Study, fit_source, fit_target, read_site
from fedsitl.errors import DataError, DocumentError
from fedsitl.model.design.sample import Predictors
from fedsitl.reporting.methods import methods_paragraph
from tests.cli.command import fedsitl
from tests.editing import edit_table, replace_text, set_cell
from tests.fitting.codes import coded


def under(cohort, without=(), **changes):
    study = Study(**cohort.study.without(without).model_dump() | changes)
    curves = {curve.name: cohort.predictors.curves[curve.name] for curve in study.curves}
    fixed = cohort.predictors.columns(study.fixed_terms)
    return replace(cohort, study=study, predictors=Predictors(study.fixed_terms, fixed, curves))


@pytest.fixture(scope="module")
def twin(network):
    return network.sources[2].cohort


@pytest.mark.parametrize("method", ["adaptive", "sitl"])
@pytest.mark.parametrize("taus", [{"step": 0.05, "max": 0.5}, {"step": 0.004, "max": 0.9}])
def test_a_release_on_other_levels_says_nearly_the_same(cohort, twin, method, taus):
    usual, other = (
        estimate(cohort, [fit_source(source, "a")], method=method, resamples=0)
        for source in (twin, under(twin, name="typo", taus=taus))
    )
    ratios = other.predict(cohort, 0.3) / usual.predict(cohort, 0.3)
    assert abs(np.log(ratios)).mean() < 0.03
    assert 'name is "typo" there' in coded(other, "study_differs")[0]
    assert usual.sources[0].differences is None


@pytest.mark.parametrize("method", ["adaptive", "sitl", "trans_ht"])
@pytest.mark.parametrize("lacking", ["age", "donor", "gfr"])
def test_a_source_lends_the_terms_that_it_has(network, cohort, twin, method, lacking):
    result = fit_target(cohort, [fit_source(under(twin, [lacking]), "a")], method, 50)
    assert result.sources[0].differences == (f"{lacking} is absent there",)
    total = result.time_ratios(0.3).set_index("term").loc["gfr", "estimate"]
    s = np.linspace(0, 5, 101)
    assert np.log(total) == pytest.approx(np.trapezoid(network.truth("gfr", s, 0.3), s), rel=0.35)
    if method == "adaptive":
        borrowed = {term.partition("[")[0]: share for term, share in result.borrowing.items()}
        assert borrowed.pop(lacking) == 0
        assert min(borrowed.values()) > 0
        assert max(borrowed.values()) > 0.2  # one source cannot show how much centers differ


def test_a_source_that_lends_only_the_scalars_effects_is_not_said_to_go_unused(cohort, twin):
    result = estimate(cohort, [fit_source(under(twin, ["gfr"]), "a")], resamples=0)
    assert result.weights == {"a": 0}
    paragraph, summary = methods_paragraph(result), result.summary()
    assert "The sources were not used for gfr." in paragraph
    assert "No source" not in paragraph + summary
    assert f"to {max(result.borrowing.values()):.0%} rests on sources" in summary
    assert coded(result, "terms_not_borrowed") == [
        "The sources were not used for gfr: no release holds such an effect."
    ]


@pytest.mark.parametrize(
    "changes",
    [
        {"landmark": 5.5},
        {"time_unit": "months"},
        {"curves": [{"name": "gfr", "domain": (0, 5), "unit": "mL/s"}]},
        {"scalars": [{"name": "age", "unit": "months"}]},
    ],
)
def test_a_release_that_means_something_else_is_ruled_out(cohort, twin, changes):
    with pytest.raises(DocumentError, match="belongs to another study"):
        fit_target(cohort, [fit_source(under(twin, **changes), "a")])


def test_an_earlier_result_predicts_for_patients_of_the_amended_study(cohort, releases):
    earlier = under(cohort, ["age"], name="typo")
    with pytest.raises(DocumentError, match=r"scalars\.age"):
        fit_target(earlier, releases)
    result = estimate(earlier, [], resamples=0)
    np.testing.assert_array_equal(result.predict(cohort, 0.1), result.predict(earlier, 0.1))


def test_a_range_checks_input_and_is_no_part_of_the_studys_meaning(sites, network):
    site = sites["north"]
    replace_text(site.with_name("study.toml"), "domain = [", "range = [0, 200]\ndomain = [")
    replace_text(site.with_name("study.toml"), 'name = "age"', 'name = "age"\nrange = [0, 110]')
    study = read_site(site).study
    assert study.fingerprint == network.study.fingerprint
    set_cell(site.with_name("patients.csv"), "age", 4, "1961")
    edit_table(site.with_name("gfr.csv"), lambda t: t.assign(value=t["value"].astype(float) * 88.4))
    problems = fedsitl("check", site, fails=True).stderr
    assert '"age" lies outside the study\'s range of 0 to 110 years in row 4' in problems
    assert "the unit is probably another. Convert it with `factor`" in problems
    with pytest.raises(DataError, match='1 of the 2 values of "gfr" lie outside'):
        Cohort.from_predictors(
            study, curves={"gfr": ([1, 2], [[50, 500]])}, scalars={"age": [1], "donor": ["living"]}
        )


def test_check_doubts_follow_up_that_nobody_lives(sites):
    site = sites["north"]
    edit_table(
        site.with_name("patients.csv"), lambda t: t.assign(time=t["time"].astype(float) * 365)
    )
    assert "over 120 years" in fedsitl("check", site, fails=True).stderr
    assert "The unit may be wrong" in read_site(site).flow.warnings[-1]


@pytest.fixture(scope="module")
def in_other_units(twin):
    """Releases of the twin, each with what its warning must say."""
    curve = twin.predictors.curves["gfr"]

    def scaled(factor):
        curves = {"gfr": replace(curve, values=curve.values * factor, _integrals={})}
        return replace(twin, predictors=replace(twin.predictors, curves=curves))

    return [
        (fit_source(scaled(88.4), "large"), "effect of gfr"),
        (fit_source(scaled(1 / 88.4), "small"), "effect of gfr"),
        (fit_source(replace(twin, time=twin.time * 12), "months"), "times as long"),
        (fit_source(replace(twin, time=twin.time * 365), "days"), "times as long"),
    ]


@pytest.mark.parametrize("method", ["adaptive", "sitl"])
def test_a_source_in_another_unit_is_named_and_the_others_are_not(
    cohort, releases, in_other_units, method
):
    given = [*releases, *(release for release, _ in in_other_units)]
    doubts = coded(fit_target(cohort, given, method, 0), "wrong_unit")
    assert len(doubts) == len(in_other_units)
    for release, sign in in_other_units:
        assert any(f'"{release.name}"' in doubt and sign in doubt for doubt in doubts)
