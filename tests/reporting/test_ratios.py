"""Effects by level and by center, sources that are out of line, and the target's own share."""

import html
import re
from pathlib import Path

import numpy as np
import pytest

from fedsitl import Cohort, Result, Study, fit_target
from fedsitl.errors import DataError
from fedsitl.exchange.documents.result import Effect, Forest
from fedsitl.exchange.queries.answers import Answers
from fedsitl.exchange.queries.ratios import ratios_by_center
from fedsitl.reporting.report import report_html, sections_of
from fedsitl.reporting.wording import target_share

FORMAT_2 = Path(__file__).parents[1] / "formats" / "format-2"
USUAL = Effect(estimate=0.05, se=0.01)


def with_sources(result, count):
    """With 80% of the weight. The last one's effect of gfr is 60 times too large."""
    effects = {
        f"center-{k}": Effect(estimate=0.04 + 0.02 * k / count, se=0.01) for k in range(count)
    }
    last = list(effects)[-1]
    effects[last] = Effect(estimate=3.0, se=0.6)
    sources = tuple(
        result.sources[0].model_copy(
            update={"name": name, "weight": 0.8 / count}
            | {"out_of_line": ("intercept", "gfr") if name == last else None}
        )
        for name in effects
    )
    forest = Forest(sources=effects, pooled=USUAL, alone=USUAL, target=USUAL)
    return result.model_copy(update={"sources": sources, "forest": {"gfr": forest}})


def report(result):
    return html.unescape(re.sub(r'"data:[^"]*"', "", report_html(sections_of(result))))


def test_summary_and_report_say_what_changes_who_is_out_of_line_and_whose_the_rest_is(result):
    changing = {"gfr": 0.97, "age": 0.1, "donor[living]": 0.6}
    shown = with_sources(result, 3).model_copy(update={"changing": changing})
    text, page = shown.summary(), report(shown)
    for row in ("gfr +changes +97%", "age +no sign of change +10%", "cannot tell +60%"):
        assert re.search(row, text)
    assert "<strong>Changes.</strong> The probability of a change is 97%" in page
    assert "center-2 is out of line in its survival times as a whole and its effect of gfr" in text
    assert re.search(r"center-2\s*<small.*Out of line</span> in its survival times", page)
    assert re.search(r'alt="A forest plot for gfr.*1\.051 \(1\.031 to 1\.072\).*center-2', page)
    assert re.search(r"\(this center\) +150 .* 0\.2\b", text)
    assert re.search(r"This center alone</th>\s*<td>.* 20%", page)
    assert all(
        "20% that no source has rests on this center's own" in shown for shown in (text, page)
    )


def test_the_rest_of_the_weight_means_what_it_meant_when_the_result_was_made(result):
    assert target_share(result).share is None  # the paper's weights sum to one
    earlier = with_sources(Result.load(FORMAT_2 / "result.json"), 2)
    assert target_share(earlier).share == pytest.approx(0.2)
    assert "probability that this center stands alone" in target_share(earlier).meaning


def test_the_plot_by_level_is_of_the_time_ratios_and_marks_what_is_extrapolated(result):
    levels = [
        level.model_copy(update={"status": "extrapolated"})
        if level.tau > 0.3 and level.status == "identified"
        else level
        for level in result.levels
    ]
    gfr, _, donor = result.model_copy(update={"levels": tuple(levels)}).plot(kind="levels").axes
    drawn = dict(donor.lines[1].get_xydata())
    for tau in (0.1, 0.3):
        assert drawn[tau] == pytest.approx(result.coefficients("donor", tau)["estimate"][0])
    (marked,) = gfr.patches
    assert (marked.get_label(), marked.get_x()) == ("Extrapolated", pytest.approx(0.3))
    ticks = [float(label.get_text()) for label in donor.get_yticklabels()]
    np.testing.assert_allclose(np.exp(donor.get_yticks()), ticks)


@pytest.mark.parametrize("count", [1, 12, 250])
def test_a_forest_has_every_center_and_one_far_off_squashes_nothing(result, count):
    figure = with_sources(result, count).plot(kind="centers")
    (axes,) = figure.axes
    left, right = axes.get_xlim()
    assert -0.05 < left < 0 < 0.07 < right < 0.15
    assert len(axes.collections[0].get_segments()) == count + 3
    assert axes.collections[-1].get_offsets()[:, 0].tolist() == [right]  # its arrow
    names = [" ".join(label.get_text().split()) for label in axes.get_yticklabels()]
    assert [name for name in names if "out of line" in name] == [
        f"center-{count - 1} (out of line)"
    ]
    assert figure.get_figheight() < 6


def test_a_logged_curves_forest_is_for_a_doubling():
    rng = np.random.default_rng(0)
    study = Study(name="s", curves=[{"name": "x", "domain": (0, 2), "transform": "log"}])
    curves = {"x": ([1], rng.lognormal(size=(80, 1)))}
    cohort = Cohort.from_arrays(study, rng.lognormal(size=80), np.ones(80), curves)
    halving = Effect(estimate=-1, se=0)
    forest = {"x": Forest(sources={}, pooled=None, alone=halving, target=halving)}
    fitted = fit_target(cohort, resamples=0).model_copy(update={"forest": forest})
    (centers,) = ratios_by_center(fitted)
    assert centers.meaning == "x: twice as high throughout"
    assert centers.target.estimate == pytest.approx(0.5)
    assert "Do the centers agree" not in report(fitted)
    assert len(fitted.plot(kind="centers").axes) == 1


def test_a_category_that_no_center_has_is_shown_as_not_identified(result, monkeypatch):
    def lacking(*given, time_ratios=Answers.time_ratios):
        table = time_ratios(*given)
        table.loc[table["term"] == "donor[living]", ["estimate", "lower", "upper"]] = np.nan
        return table

    monkeypatch.setattr(Answers, "time_ratios", lacking)
    page = report(result)
    assert re.search(r"living against deceased</th>\s*<td[^>]*>not identified", page)
    assert not re.search(r"\bnan\b", page)
    assert "Not identified: donor: living against deceased." in result.summary()
    assert len(result.plot(kind="levels").axes) == 2


@pytest.mark.parametrize(
    ("kind", "reason"), [("centers", "no effects by center"), ("x", "no plot")]
)
def test_a_plot_that_a_result_cannot_give_is_refused(result, kind, reason):
    with pytest.raises(DataError, match=reason):
        result.plot(kind=kind)
