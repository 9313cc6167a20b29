"""What a model says of patients: one's risk, one's measurements, and calibration over all."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fedsitl.data.study import Curve, Study
from fedsitl.exchange.documents.result import Calibration, RiskCalibration
from fedsitl.model.arrays import Floats
from fedsitl.reporting.figures import style
from fedsitl.reporting.figures.style import BLUE, GREY, ORANGE, as_percent, label, legend, shade


def draw_risk(axes: Axes, study: Study, curve: pd.DataFrame) -> None:
    """`curve` is one patient's table of risks. Where it holds only a bound, the line is dotted."""
    times, estimate, lower, upper = (
        np.append(0, curve[name]) for name in ("time", "estimate", "lower", "upper")
    )
    known = 1 + np.count_nonzero(curve["status"] != "at least")
    axes.plot(times[:known], estimate[:known], color=BLUE, lw=2.2, label="Estimate")
    if known < len(times):
        rest = slice(known - 1, None)
        axes.plot(times[rest], estimate[rest], ":", color=BLUE, lw=2, label="At least")
    if curve["lower"].notna().any():
        shade(axes, times, lower, upper)
    highest = max(1.3 * estimate.max(), 1.1 * upper[upper < 1].max(), 0.05)
    axes.set(xlim=(0, times[-1]), ylim=(0, min(highest, 1)))
    as_percent(axes.yaxis, 5)
    label(axes, style.survival_axis(study), f"Risk of {study.event_name}")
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
    name = "Cohort's averages"
    axes.fill_between(ends, low, high, step="post", color=GREY, alpha=0.15, lw=0, label=name)
    _draw_used(axes, *used, curve.domain)
    axes.plot(*visits, "o", color=BLUE, ms=5, label="Visits", clip_on=False)
    axes.set_xlim(curve.domain)
    label(axes, style.curve_axis(study), style.value_axis(curve))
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
        _draw_used(axes, *used, window)
    axes.plot(*visits, "o", color=BLUE, ms=5, label="Visits")
    label(axes, style.clock_axis(study), style.value_axis(curve).replace(" (", "\n(", 1))
    legend(axes)


def _draw_used(axes: Axes, times: Floats, values: Floats, ends: tuple[float, float]) -> None:
    """Held level from its first and last value to the `ends`."""
    line = [ends[0], *times, ends[1]], np.pad(values, 1, mode="edge")
    axes.plot(*line, color=BLUE, lw=1.8, label="Curve used")


def draw_risk_by_visit(axes: Axes, study: Study, risks: pd.DataFrame) -> None:
    """`risks` has one patient's risk within one horizon, from each of several times `at`."""
    axes.plot(risks["at"], risks["estimate"], "o-", color=ORANGE, lw=2, label="Risk from then")
    if risks["lower"].notna().any():
        bounds = risks["at"], risks["lower"], risks["upper"]
        axes.vlines(*bounds, color=ORANGE, alpha=0.35, lw=4, label="95% interval")
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.02))
    as_percent(axes.yaxis, 5)
    within = study.duration(risks["time"].iloc[0])
    label(axes, style.clock_axis(study), f"Risk of {study.event_name}\nwithin {within}")
    legend(axes)


def draw_calibration(axes: Axes, levels: Sequence[Calibration]) -> None:
    taus, observed, errors = np.array([(c.tau, c.observed, c.se) for c in levels]).T
    ends = [0, taus[-1]]
    axes.plot(taus, observed, ".-" if len(taus) < 8 else "-", color=BLUE, lw=2.2, label="Observed")
    shade(axes, taus, (observed - 1.96 * errors).clip(0, 1), (observed + 1.96 * errors).clip(0, 1))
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
        as_percent(axis, 6)
    axes.set(xlim=ends, ylim=ends)
    label(axes, f"Predicted risk within {when}", "Observed risk")
    legend(axes)
