"""Ratios, comparisons, figures and reports of a result."""

import re

import numpy as np
import pytest

from fedsitl import Cohort, Patients, Study, compare, fit_target, write_report
from fedsitl.errors import DataError
from fedsitl.reporting.templating import figure


def patient(study, gfr=(50, 50), age=50):
    curves, scalars = {"gfr": ([0, 5], [gfr])}, {"age": [age], "donor": ["living"]}
    return Patients.from_predictors(study, curves=curves, scalars=scalars)


def test_a_time_ratio_is_that_of_two_patients_who_differ_only_so(result):
    def log_time(**given):
        return result.answers.process.log_quantiles(patient(result.study, **given).predictors)[
            29, 0
        ]

    ratios = result.time_ratios(0.3).set_index("term")
    expected = np.exp([log_time(gfr=(51, 51)) - log_time(), log_time(age=51) - log_time()])
    np.testing.assert_allclose(ratios.loc[["gfr", "age"], "estimate"], expected, rtol=1e-6)
    assert ratios.loc["age", "upper"] == pytest.approx(
        np.exp(result.coefficients("age", 0.3)["upper"][0])
    )


def test_a_logged_curves_ratio_is_for_a_doubling():
    rng = np.random.default_rng(0)
    study = Study(name="s", curves=[{"name": "x", "domain": (0, 2), "transform": "log"}])
    level = rng.lognormal(size=300)
    time = level**-0.5 * rng.lognormal(0, 0.01, 300)
    cohort = Cohort.from_arrays(study, time, np.ones(300), {"x": ([1], level[:, None])})
    assert fit_target(cohort, resamples=0).time_ratios(0.5)["estimate"][0] == pytest.approx(
        2**-0.5, 0.01
    )


def test_a_patient_is_unlike_the_cohort_by_one_value_or_by_their_combination(result, cohort):
    study = result.study
    assert result.unlike_cohort(cohort) == result.unlike_cohort(patient(study)) == {}
    assert result.unlike_cohort(patient(study, age=5)) == {"0": ["age is below the cohort's range"]}
    assert "last third" in result.unlike_cohort(patient(study, gfr=(50, 130)))["0"][-1]
    zigzag = {"gfr": ([0, 1.6, 1.7, 3.3, 3.4], [[60, 60, 32, 32, 65]])}
    odd = Patients.from_predictors(study, curves=zigzag, scalars={"age": [50], "donor": ["living"]})
    assert "combination" in result.unlike_cohort(odd)["0"][0]


def test_the_figure_shows_the_estimate_its_band_and_the_target_only_curve(result, cohort, tmp_path):
    effect, heat_map, _ = result.plot(0.3, tmp_path / "plot.png").axes
    lines = {line.get_label(): line.get_ydata() for line in effect.lines}
    alone = fit_target(cohort, method="target", resamples=0, seed=1)
    for name, fit in (("Estimate", result), ("Plain fit, no sources", alone)):
        np.testing.assert_allclose(lines[name], fit.coefficients("gfr", 0.3)["estimate"])
    band = result.coefficients("gfr", 0.3, simultaneous=True)
    assert effect.collections[0].get_paths()[0].vertices[:, 1].max() == band["upper"].max()
    assert ("mL/min/1.73m2" in effect.get_ylabel(), "years" in heat_map.get_xlabel()) == (
        True,
        True,
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_comparison_says_who_joined_and_where_a_curve_moved_most(result, cohort, releases):
    before = fit_target(cohort.take(range(140)), releases[:1], "sitl", 50, 1)
    compared = compare(before, result, 0.2)
    assert compared.changes[:2] == ["east joined", "west joined"]
    assert "from 140 patients" in compared.changes[2]
    assert [(s.weight_before, s.weight_after) for s in compared.sources][1] == (
        1,
        result.weights["north"],
    )
    old, new = (fit.coefficients("gfr", 0.2).set_index("s")["estimate"] for fit in (before, result))
    moved = compared.terms[-1]
    assert (moved.s, moved.after) == ((new - old).abs().idxmax(), new[moved.s])
    with pytest.raises(DataError, match="not identified"):
        compare(before, result, 0.9)


@pytest.mark.parametrize("method", ["adaptive", "target"])
@pytest.mark.parametrize("resamples", [0, 10])
@pytest.mark.parametrize("predictors", ["none", "scalars", "curves"])
def test_any_study_has_a_summary_a_plot_and_a_report(method, resamples, predictors, tmp_path):
    """With text that would upset a figure or a page, and levels out of reach."""
    rng, odd = np.random.default_rng(0), r"<b>$\frac{$"
    shape = {
        "scalars": [{"name": "x", "unit": odd}],
        "curves": [{"name": "x", "unit": odd, "domain": (0, 1)}],
    }
    given = {
        "scalars": {"x": rng.normal(size=90)},
        "curves": {"x": ([0, 1], rng.normal(size=(90, 2)))},
    }
    study = Study(name=odd, time_unit=odd, **{k: v for k, v in shape.items() if k == predictors})
    time = np.minimum(rng.exponential(size=90), 0.5)
    cohort = Cohort.from_arrays(
        study, time, time < 0.5, **{k: v for k, v in given.items() if k == predictors}
    )
    fitted = fit_target(cohort, method=method, resamples=resamples)
    fitted.plot(path=tmp_path / "plot.svg")
    write_report(fitted, tmp_path / "report.html", tau=0.8 if resamples else None)
    html = re.sub(r'"data:[^"]*"', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not re.search(
        r"\bnan\b|\bNone\b|<b>|https?:|<script", html + fitted.summary().replace(odd, "")
    )
    assert f"of whom {cohort.events} had the event" in html
    assert "highest identified level" in html


@pytest.mark.parametrize(
    ("number", "text"),
    [(0.01234, "0.0123"), (-1234.5, "−1,234"), (2, "2.00"), (np.nan, "–"), (1e-9, "1.0e−09")],
)
def test_numbers_are_shown_to_three_digits(number, text):
    assert figure(number) == text


def test_a_notebook_shows_a_short_summary_in_which_names_stay_text(cohort, releases, result):
    shown = [thing._repr_html_() for thing in (cohort, releases[0], result)]
    for page, fact in zip(
        shown, ("150 patients read", "300 patients", "<td>north</td>"), strict=True
    ):
        assert fact in page
    assert max(len(repr(thing)) for thing in (cohort, releases[0], result)) < 100
    marked = result.model_copy(update={"warnings": ("<script>",)})
    assert "&lt;script&gt;" in marked._repr_html_()
