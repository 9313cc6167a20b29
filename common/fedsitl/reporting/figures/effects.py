"""A curve's effect, at one level with its band and over all levels, and the time ratios."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedsitl.data.study import Curve, Study
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.exchange.queries.answers import Answers
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.reporting.figures import style
from fedsitl.reporting.figures.patients import draw_risk
from fedsitl.reporting.figures.style import BLUE, GREY, ORANGE, label, legend, shade

Named = tuple[str, pd.DataFrame]


def draw_effect(axes: Axes, study: Study, curve: Curve, main: Named, other: Named | None) -> None:
    """Tables of coefficients at one level. `other` is drawn dashed, for comparison."""
    name, table = main
    axes.axhline(0, color=GREY, lw=0.7)
    axes.plot(table["s"], table["estimate"], color=BLUE, lw=2.2, label=name, zorder=3)
    if table["se"].notna().any():
        shade(axes, table["s"], table["lower"], table["upper"], "95% band")
    if other and other[1]["estimate"].notna().any():
        axes.plot(other[1]["s"], other[1]["estimate"], "--", color=ORANGE, lw=1.7, label=other[0])
    axes.set_xlim(curve.domain)
    label(axes, style.curve_axis(study), style.effect_axis(study, curve))
    legend(axes)


def draw_heat_map(axes: Axes, answers: Answers, curve: Curve) -> None:
    """The effect at every level of the study, as colours."""
    study, taus = answers.study, answers.study.grid
    statuses = [answers.reach.status(tau) for tau in taus]
    table = answers.coefficients(curve.name, taus)
    times, values = (table[name].to_numpy().reshape(len(taus), -1) for name in ("s", "estimate"))
    s, half = times[0], study.taus.step / 2
    edges = np.concatenate([[taus[0] - half], (taus[1:] + taus[:-1]) / 2, [taus[-1] + half]])
    s_edges = np.concatenate([s[:1], (s[1:] + s[:-1]) / 2, s[-1:]])
    sound = values[: max(answers.reach.supported, 1)]
    limit = float(abs(sound).max()) or 1.0  # extrapolated levels would wash out the rest
    colours = Normalize(-limit, limit)
    mesh = axes.pcolormesh(s_edges, edges, values, cmap="PuOr", norm=colours, rasterized=True)
    for status, hatch in (("extrapolated", ".."), ("not identified", "//"), ("not reached", "//")):
        if len(levels := np.flatnonzero(np.array(statuses) == status)):
            span = edges[levels[0]], edges[levels[-1] + 1]
            axes.axhspan(*span, fill=False, hatch=hatch, ec=GREY, lw=0, label=status.capitalize())
    bar = axes.figure.colorbar(mesh, ax=axes, ticks=MaxNLocator(5, symmetric=True))
    bar.set_label(style.effect_axis(study, curve), parse_math=False)
    label(axes, style.curve_axis(study), "Quantile level")
    if set(statuses) != {"identified"}:
        legend(axes)


def draw_ratios(axes: Axes, ratios: pd.DataFrame) -> None:
    """`ratios` has a meaning, an estimate and its bounds for each scalar's term."""
    places = np.arange(len(ratios))[::-1]
    axes.axvline(1, color=GREY, lw=0.7)
    axes.hlines(places, ratios["lower"], ratios["upper"], color=BLUE, lw=2)
    axes.plot(ratios["estimate"], places, "o", color=BLUE)
    names = ratios["meaning"] + np.where(ratios["estimate"].isna(), " (not identified)", "")
    axes.set_yticks(places, names, parse_math=False)
    axes.set_ylim(-0.5, len(ratios) - 0.5)
    label(axes, "Time ratio, with its 95% interval", "")


def draw_beside_alone(
    axes: Axes, study: Study, curve: Curve, band: pd.DataFrame, alone: Answers | None
) -> None:
    """A band, beside what the target's patients give by themselves at its level."""
    other = None
    if alone:
        other = "Plain fit, no sources", alone.band(curve.name, band["tau"].iloc[0])
    draw_effect(axes, study, curve, ("Estimate", band), other)


def overview(result: ResultContent, tau: float) -> Figure:
    """A row for each curve. Without any, the time ratios, or the risk curve."""
    study, answers, alone = result.study, Answers.of(result), Answers.alone(result)
    rows = max(len(study.curves), 1)
    figure = Figure(figsize=(12 if study.curves else 6.5, 4.2 * rows), layout="constrained")
    figure.suptitle(f"{study.name}, at quantile level {tau:g}", parse_math=False)
    for row, curve in enumerate(study.curves):
        band = answers.band(curve.name, tau)
        draw_beside_alone(figure.add_subplot(rows, 2, 2 * row + 1), study, curve, band, alone)
        draw_heat_map(figure.add_subplot(rows, 2, 2 * row + 2), answers, curve)
    if not study.curves and (study.scalars or study.landmark_terms):
        draw_ratios(figure.add_subplot(), answers.time_ratios(tau))
    elif not study.curves:
        draw_risk(figure.add_subplot(), study, Predictions.of(result).risk_curve())
    return figure
