"""A result's answers, drawn. Loaded only when a figure is asked for, as matplotlib is slow to."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedsitl.data.study import Curve
from fedsitl.exchange.answers import Answers
from fedsitl.figures.effects import draw_effect, draw_ratios, draw_surface
from fedsitl.figures.patients import draw_survival


def draw_curve(
    axes: Axes, answers: Answers, alone: Answers | None, curve: Curve, tau: float
) -> None:
    """With its simultaneous band, beside what the target's patients give by themselves."""
    level = answers.reach.requested(tau)
    table = answers.coefficients(curve.name, level, simultaneous=True)
    other = ("Target only", alone.coefficients(curve.name, level)) if alone else None
    draw_effect(axes, answers.study, curve, ("Estimate", table), other)


def draw_levels(axes: Axes, answers: Answers, curve: Curve) -> None:
    study = answers.study
    statuses = [answers.reach.status(tau) for tau in study.grid]
    draw_surface(axes, study, curve, answers.coefficients(curve.name, study.grid), statuses)


def overview(answers: Answers, alone: Answers | None, tau: float) -> Figure:
    """A row for each curve. Without any, the time ratios, or the survival curve."""
    study = answers.study
    rows = max(len(study.curves), 1)
    figure = Figure(figsize=(12 if study.curves else 6.5, 4.2 * rows), layout="constrained")
    figure.suptitle(f"{study.name}, at quantile level {tau:g}", parse_math=False)
    for row, curve in enumerate(study.curves):
        draw_curve(figure.add_subplot(rows, 2, 2 * row + 1), answers, alone, curve, tau)
        draw_levels(figure.add_subplot(rows, 2, 2 * row + 2), answers, curve)
    if not study.curves and study.scalars:
        draw_ratios(figure.add_subplot(), answers.time_ratios(tau))
    elif not study.curves:
        draw_survival(figure.add_subplot(), study, answers.everyones_quantiles())
    return figure
