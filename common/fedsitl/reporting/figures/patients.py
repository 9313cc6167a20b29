"""What a model says of patients: one's survival, one's measurements, and calibration over all."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fedsitl.data.study import Curve, Study
from fedsitl.model.arrays import Floats
from fedsitl.reporting.figures.style import (
    BLUE,
    GREY,
    curve_axis,
    label,
    legend,
    survival_axis,
    value_axis,
)


def draw_survival(axes: Axes, study: Study, quantiles: pd.DataFrame) -> None:
    """`quantiles` has tau, status, estimate, lower and upper. The interval is one of time."""
    known, name = quantiles[quantiles["status"] == "identified"], "Estimate"
    if known.empty:  # a patient at so low a risk that every time lies past the follow-up
        known, name = quantiles[quantiles["status"] == "extrapolated"], "Extrapolated"
    alive = 1 - known["tau"].to_numpy()
    axes.plot([0, *known["estimate"]], [1, *alive], color=BLUE, lw=2.2, label=name)
    if known["lower"].notna().any():
        band = alive, known["lower"], known["upper"]
        axes.fill_betweenx(*band, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    end = float(alive.min(initial=1))
    axes.axhspan(0, end, fill=False, hatch="//", ec="#C9CDD3", lw=0, label="Not estimated")
    longest = np.fmin(known["upper"].max(), 2.5 * known["estimate"].max())
    axes.set(xlim=(0, longest if longest > 0 else 1), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    label(axes, survival_axis(study), "Share still without the event")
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


def draw_calibration(axes: Axes, taus: Floats, observed: Floats, errors: Floats) -> None:
    ends = [0, taus[-1]]
    axes.plot(taus, observed, ".-" if len(taus) < 8 else "-", color=BLUE, lw=2.2, label="Observed")
    low, high = (np.clip(observed + sign * 1.96 * errors, 0, 1) for sign in (-1, 1))
    axes.fill_between(taus, low, high, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    axes.plot(ends, ends, "--", color=GREY, lw=1.3, label="Perfect")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlim=ends, ylim=(0, None))
    label(axes, "Share predicted to have had the event", "Share who had it")
    legend(axes)
