"""What a model says of patients: one's risk, one's measurements, and calibration over all."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedsitl.data.study import Curve, Study
from fedsitl.exchange.documents.result import RiskCalibration
from fedsitl.model.arrays import Floats
from fedsitl.reporting.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    clock_axis,
    curve_axis,
    label,
    legend,
    survival_axis,
    value_axis,
)


def draw_risk(axes: Axes, study: Study, curve: pd.DataFrame) -> None:
    """`curve` is one patient's table of risks. Where it holds only a bound, the line is dotted."""
    times, estimate, lower, upper = (
        np.append(0, curve[name]) for name in ("time", "estimate", "lower", "upper")
    )
    known = 1 + np.count_nonzero(curve["status"] != "at least")
    axes.plot(times[:known], estimate[:known], color=BLUE, lw=2.2, label="Estimate")
    if known < len(times):
        axes.plot(
            times[known - 1 :], estimate[known - 1 :], ":", color=BLUE, lw=2, label="At least"
        )
    if curve["lower"].notna().any():
        axes.fill_between(times, lower, upper, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    highest = max(1.3 * estimate.max(), 1.1 * upper[upper < 1].max(), 0.05)
    axes.set(xlim=(0, times[-1]), ylim=(0, min(highest, 1)))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    label(axes, survival_axis(study), f"Risk of {study.event_name}")
    legend(axes)


def draw_measurements(
    axes: Axes,
    study: Study,
    curve: Curve,
    visits: tuple[Floats, Floats],
    used: tuple[Floats, Floats],
    usual: Floats,
) -> None:
    """`visits` and `used` are times and values: as measured, and as the prediction takes them.

    `usual` is parts of the domain × (low, high): the range of the cohort's averages.
    """
    ends = np.linspace(*curve.domain, len(usual) + 1)
    low, high = np.vstack([usual, usual[-1]]).T
    axes.fill_between(
        ends,
        low,
        high,
        step="post",
        color=GREY,
        alpha=0.15,
        lw=0,
        label="Cohort's averages",
    )
    line = [ends[0], *used[0], ends[-1]], np.pad(used[1], 1, mode="edge")
    axes.plot(*line, color=BLUE, lw=1.8, label="Curve used")
    axes.plot(*visits, "o", color=BLUE, ms=5, label="Visits", clip_on=False)
    axes.set_xlim(curve.domain)
    label(axes, curve_axis(study), value_axis(curve))
    legend(axes)


def draw_history(
    axes: Axes,
    study: Study,
    curve: Curve,
    visits: tuple[Floats, Floats],
    used: tuple[Floats, Floats],
    window: tuple[float, float],
) -> None:
    """All of a patient's `visits`, and the curve that is `used` in the latest `window`."""
    axes.axvspan(*window, color=GREY, alpha=0.12, lw=0, label="Window of the latest risk")
    if len(used[0]):
        line = [window[0], *used[0], window[1]], np.pad(used[1], 1, mode="edge")
        axes.plot(*line, color=BLUE, lw=1.8, label="Curve used")
    axes.plot(*visits, "o", color=BLUE, ms=5, label="Visits")
    label(axes, clock_axis(study), value_axis(curve).replace(" (", "\n(", 1))
    legend(axes)


def draw_risk_by_visit(axes: Axes, study: Study, risks: pd.DataFrame) -> None:
    """`risks` has one patient's risk within one horizon, from each of several times `at`."""
    axes.plot(risks["at"], risks["estimate"], "o-", color=ORANGE, lw=2, label="Risk from then")
    if risks["lower"].notna().any():
        bounds = risks["at"], risks["lower"], risks["upper"]
        axes.vlines(*bounds, color=ORANGE, alpha=0.35, lw=4, label="95% interval")
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    within = study.duration(risks["time"].iloc[0])
    label(axes, clock_axis(study), f"Risk of {study.event_name}\nwithin {within}")
    legend(axes)


def draw_calibration(axes: Axes, taus: Floats, observed: Floats, errors: Floats) -> None:
    ends = [0, taus[-1]]
    axes.plot(taus, observed, ".-" if len(taus) < 8 else "-", color=BLUE, lw=2.2, label="Observed")
    low, high = (np.clip(observed + sign * 1.96 * errors, 0, 1) for sign in (-1, 1))
    axes.fill_between(taus, low, high, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    axes.plot(ends, ends, "--", color=GREY, lw=1.3, label="Perfect")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlim=ends, ylim=(0, None))
    label(axes, "Share predicted by then", "Share observed")
    legend(axes)


def draw_risk_calibration(axes: Axes, when: str, groups: Sequence[RiskCalibration]) -> None:
    predicted, observed, lower, upper = np.array(
        [(group.predicted, group.observed, group.lower, group.upper) for group in groups]
    ).T
    ends = (0, min(1.05 * max(predicted.max(), upper.max()), 1))
    axes.plot(predicted, observed, "o", color=BLUE, ms=7, label="Observed", clip_on=False, zorder=3)
    axes.vlines(predicted, lower, upper, color=BLUE, alpha=0.5, lw=2, label="95% interval")
    axes.plot(ends, ends, "--", color=GREY, lw=1.3, label="Perfect")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set(xlim=ends, ylim=ends)
    label(axes, f"Predicted risk within {when}", "Observed risk")
    legend(axes)
