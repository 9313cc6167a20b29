"""The demo from start to end, and its figure."""

import shutil
import signal
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.model.quantile.path import compile_solver
from fedsitl.reporting.figures.style import BLUE, ORANGE, curve_axis, effect_axis, label
from fedsitl.reporting.report import write_report
from fedsitl.result import Result
from fedsitl.simulation import SCENARIOS, Network, simulate
from fedsitl.simulation.registry import Registry
from fedsitl_cli.demo.processes import NodeProcess
from fedsitl_cli.display import console, print_table, progress_bar

_SCENARIO, _HORIZON, _NEW_PATIENTS = "transplant", 5, 400
# For each term, the difference whose time ratio is drawn.
_STEPS = {
    "gfr": (10, "GFR higher by 10"),
    "age": (10, "10 years older"),
    "donor[living]": (1, "Living donor"),
}
_MARKER = "SIMULATED.txt"


def run_demo(folder: Path, serve: bool, seed: int) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    network = simulate(_SCENARIO, seed)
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
        alone = _await_result(target, api, [])
        for joining in (sources[:-1], sources[-1:]):
            console.print(f"Registering {' and '.join(node.site.name for node in joining)}")
            for node in joining:
                _register(api, node, network.target.name)
            result = _await_result(target, api, sources[: sources.index(joining[-1]) + 1])
        _report(network, alone, result, folder, seed)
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


def _report(network: Network, alone: Result, result: Result, folder: Path, seed: int) -> None:
    visits = np.median(network.target.cohort.predictors.curves["gfr"].visits)
    console.print(
        f"\nThe target has {result.patients} patients with about {visits:g} noisy GFR values each. "
        f"{result.events} lost the graft, and {result.competing_events} died with it."
    )
    everyone = sum(len(center.time) for center in network.sources)
    print_table(
        ["source", "patients", "simulated with", "share of patients", "weight"],
        [
            [
                c.name,
                str(len(c.time)),
                c.likeness,
                f"{len(c.time) / everyone:.2f}",
                f"{result.weights[c.name]:.2f}",
            ]
            for c in network.sources
        ],
    )
    risks = _risks_of_new_patients({"Target alone": alone, "With sources": result}, seed)
    errors = risks.drop(columns="truth").sub(risks["truth"], axis=0).abs().mean()
    console.print(f"The {_HORIZON}-year risk of {_NEW_PATIENTS} new patients, beside the truth:")
    print_table(["fit", "mean error"], [[name, f"{error:.1%}"] for name, error in errors.items()])
    if result.validation:
        console.print(result.validation.verdict)
    for warning in result.warnings:
        console.print(f"Warning: {warning}")
    result.save(folder / "result.json")
    _plot(network, alone, result, folder / "coefficients.png")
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


def _risks_of_new_patients(fits: dict[str, Result], seed: int) -> pd.DataFrame:
    """A column for each fit, and one for the truth, which only a simulation knows."""
    registry = SCENARIOS[_SCENARIO]
    assert isinstance(registry, Registry)
    clinic = replace(registry.clinics[0], patients=_NEW_PATIENTS)
    new = registry.center(np.random.default_rng([seed, 1]), clinic)
    assert new.risks is not None
    risks = {
        name: Predictions.of(fit, new.cohort).risks(_HORIZON)["estimate"]
        for name, fit in fits.items()
    }
    return pd.DataFrame({**risks, "truth": new.risks(_HORIZON)})


def _plot(network: Network, alone: Result, result: Result, path: Path) -> None:
    curve, tau = network.study.curves[0], min(alone.central_level, result.central_level)
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    effect, ratios = figure.subplots(1, 2, width_ratios=(3, 2))
    terms, steps = list(_STEPS), np.array([step for step, _ in _STEPS.values()])
    for fit, name, colour, shift in (
        (alone, "Target alone", ORANGE, -0.12),
        (result, "With sources", BLUE, 0.12),
    ):
        table = fit.coefficients(curve.name, tau)
        effect.fill_between("s", "lower", "upper", data=table, color=colour, alpha=0.15, lw=0)
        effect.plot(table["s"], table["estimate"], color=colour, lw=2, label=name)
        own, rows = fit.time_ratios(tau).set_index("term").loc[terms], np.arange(len(terms)) + shift
        ratios.hlines(rows, own["lower"] ** steps, own["upper"] ** steps, color=colour, lw=2)
        ratios.plot(own["estimate"] ** steps, rows, "o", color=colour)
    s = table["s"].to_numpy()
    effect.plot(s, network.true_coefficients(table), "k--", lw=1.3, label="Truth")
    effect.axhline(0, color="0.6", lw=0.6, zorder=0)
    effect.set(title="When GFR matters", xlim=curve.domain)
    label(effect, curve_axis(network.study), effect_axis(network.study, curve))
    for row, term in enumerate(terms):
        truth = network.truth(term, s, tau)
        whole = np.trapezoid(truth, s) if term == curve.name else truth[0]
        ratios.vlines(np.exp(steps[row] * whole), row - 0.35, row + 0.35, "k", "--", lw=1.3)
    ratios.axvline(1, color="0.6", lw=0.6, zorder=0)
    ratios.set_yticks(range(len(terms)), [words for _, words in _STEPS.values()])
    ratios.set(title="How much each predictor matters", ylim=(len(terms) - 0.5, -0.5))
    label(ratios, "Factor on the time to graft loss", "")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("A small center with and without its sources: 95% intervals, simulated data")
    figure.savefig(path, dpi=130)
