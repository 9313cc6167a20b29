"""The demo from start to end, and its figure."""

import shutil
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
from matplotlib.figure import Figure

from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.fitting.target import fit_target
from fedsitl.model.quantile.path import compile_solver
from fedsitl.reporting.figures.style import BLUE, ORANGE, curve_axis, effect_axis
from fedsitl.reporting.report import write_report
from fedsitl.result import Result
from fedsitl.simulation import Network, simulate
from fedsitl_cli.demo.processes import NodeProcess
from fedsitl_cli.display import console, print_table, progress_bar

_LEVELS = (0.1, 0.3, 0.5)
_MARKER = "SIMULATED.txt"


def run_demo(folder: Path, serve: bool, seed: int) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    network = simulate("kidney", seed)
    _write_files(network, folder)
    console.print(f"A simulated kidney transplant network, in {folder}. No patient is real.")
    compile_solver()  # here once, rather than in every node
    with ExitStack() as running:
        console.print(f"Starting a target node and {len(network.sources)} source nodes")
        own, *others = (folder / c.name / "site.toml" for c in (network.target, *network.sources))
        target = running.enter_context(NodeProcess("target", own))
        sources = [running.enter_context(NodeProcess("source", site)) for site in others]
        for node in (target, *sources):
            console.print(f"  {node.site.name:7} {node.url}")
        token = target.token("admin", "demo")
        api = running.enter_context(target.client(token))
        _await_result(target, api, [])
        for joining in (sources[:-1], sources[-1:]):
            console.print(f"Registering {' and '.join(node.site.name for node in joining)}")
            for node in joining:
                _register(api, node, network.target.name)
            result = _await_result(target, api, sources[: sources.index(joining[-1]) + 1])
        alone = fit_target(network.target.cohort, method="target")
        _report(network, alone, result, folder)
        if serve:
            _stay_up(target, token, sources[0])
    console.print("Stopped all nodes.")


def _write_files(network: Network, folder: Path) -> None:
    """Only what an earlier demo wrote is ever replaced."""
    if (folder / _MARKER).exists():
        for center in (network.target, *network.sources):
            shutil.rmtree(folder / center.name, ignore_errors=True)
        (folder / "truth.csv").unlink(missing_ok=True)
    elif any(
        (folder / name).exists() for name in ("coefficients.png", "result.json", "report.html")
    ):
        raise ConfigError(f"{folder} holds files that the demo would replace. Give another --dir.")
    network.write(folder)
    (folder / _MARKER).write_text("Simulated by `fedsitl demo`, which rewrites this folder.\n")


def _register(api: httpx.Client, source: NodeProcess, target: str) -> None:
    body = {"name": source.site.name, "url": source.url, "token": source.token("peer", target)}
    state = api.post("/v1/sources", json=body).raise_for_status().json()
    if state["last_error"]:
        raise FedsitlError(f"{source.site.name} could not be pulled: {state['last_error']}")


def _await_result(target: NodeProcess, api: httpx.Client, sources: list[NodeProcess]) -> Result:
    """Nobody asks for this fit: the node starts it by itself."""
    names = {source.site.name for source in sources}
    with progress_bar("Fitting") as progress:

        def look() -> int | None:
            for fit in api.get("/v1/fits?limit=1").json()["items"]:
                progress(fit["progress"])
                if fit["error"]:
                    raise FedsitlError(f"The target's fit failed: {fit['error']}")
            listed = api.get("/v1/results?limit=1").json()["items"]
            return next((item["version"] for item in listed if set(item["weights"]) == names), None)

        version = target.wait_for(look)
    result = Result.from_json(api.get(f"/v1/results/{version}").content)
    console.print(f"  result {version} appeared by itself ({result.provenance.trigger})")
    return result


def _report(network: Network, alone: Result, result: Result, folder: Path) -> None:
    console.print(
        f"\nThe target has {result.patients} patients and {result.events} graft failures."
    )
    print_table(
        ["source", "patients", "simulated with", "weight"],
        [
            [c.name, str(len(c.time)), c.likeness, f"{result.weights[c.name]:.2f}"]
            for c in network.sources
        ],
    )
    reached = min(alone.highest_level or 0, result.highest_level or 0)
    levels = [tau for tau in _LEVELS if tau <= reached]
    console.print("Error of the GFR coefficient curve against the known truth (RMSE):")
    print_table(
        ["level", "target only", f"with sources ({result.method})"],
        [
            [f"{tau:g}", *(f"{network.error(fit, 'gfr', tau):.4f}" for fit in (alone, result))]
            for tau in levels
        ],
    )
    if result.validation:
        console.print(result.validation.verdict)
    for warning in result.warnings:
        console.print(f"Warning: {warning}")
    result.save(folder / "result.json")
    plot_curves(network, alone, result, levels, folder / "coefficients.png")
    write_report(result, folder / "report.html", notices=["Simulated data: no patient is real."])
    console.print(
        f"Wrote {folder / 'report.html'}, with coefficients.png and result.json beside it"
    )


def _stay_up(target: NodeProcess, token: str, source: NodeProcess) -> None:
    console.print(f"\nSign in to the target at {target.url}/ui with the token\n  {token}")
    own = source.token("admin", "demo")
    console.print(f"and to the source {source.site.name} at {source.url}/ui with\n  {own}")
    console.print(f"The target's API is described at {target.url}/docs. Try:")
    console.print(f"  curl -H 'Authorization: Bearer {token}' {target.url}/v1/results")
    console.print("Ctrl-C stops the network.")
    with suppress(KeyboardInterrupt):
        while target.process.poll() is None:
            time.sleep(0.2)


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
