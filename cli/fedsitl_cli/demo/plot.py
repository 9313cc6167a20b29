"""The demo's figure: the estimated curve at a few levels, against the truth."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from fedsitl.exchange.result import Result
from fedsitl.figures.style import BLUE, ORANGE, curve_axis, effect_axis
from fedsitl.simulation import Network


def plot_curves(
    network: Network, alone: Result, result: Result, levels: Sequence[float], path: Path
) -> None:
    curve = network.study.curves[0]
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, len(levels), sharey=True, squeeze=False)[0]
    for panel, tau in zip(panels, levels, strict=True):
        for fit, label, colour in (
            (alone, "Target only", ORANGE),
            (result, "With sources", BLUE),
        ):
            table = fit.coefficients(curve.name, tau)
            panel.fill_between("s", "lower", "upper", data=table, color=colour, alpha=0.15, lw=0)
            panel.plot(table["s"], table["estimate"], color=colour, lw=2, label=label)
        panel.plot(table["s"], network.true_coefficients(table), "k--", lw=1.3, label="Truth")
        panel.axhline(0, color="0.6", lw=0.6, zorder=0)
        panel.set(title=f"τ = {tau:g}", xlabel=curve_axis(network.study), xlim=curve.domain)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(effect_axis(network.study, curve))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.suptitle(
        "Effect of GFR on graft survival, with 95% pointwise intervals (simulated data)"
    )
    figure.savefig(path, dpi=130)
