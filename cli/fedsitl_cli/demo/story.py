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
from matplotlib.ticker import PercentFormatter

from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.model.quantile.path import compile_ahead
from fedsitl.reporting.figures.style import BLUE, ORANGE, label
from fedsitl.reporting.report import write_report
from fedsitl.reporting.wording import when_predicted
from fedsitl.result import Result
from fedsitl.simulation import SCENARIOS, Network, simulate
from fedsitl.simulation.visits import Transplants
from fedsitl_cli.demo.processes import NodeProcess
from fedsitl_cli.display import console, print_table, progress_bar

_SCENARIO, _HORIZON, _NEW_PATIENTS = "transplant-visits", 5, 400
_ALONE, _WITH_SOURCES = "Target alone", "With sources"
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
    compile_ahead()  # while the nodes start and the sources fit
    with ExitStack() as running:
        console.print(f"Starting a target node and {len(network.sources)} source nodes")
        sites = [folder / c.name / "site.toml" for c in (network.target, *network.sources)]
        target = running.enter_context(NodeProcess("target", sites[0]))
        sources = [running.enter_context(NodeProcess("source", site)) for site in sites[1:]]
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
    console.print(
        f"\nThe target has {result.patients} patients with one or two noisy GFR values a year. "
        f"{result.events} lost the graft, and {result.competing_events} died with it.\n"
        f"One result predicts from any visit at {when_predicted(result.study)} after surgery."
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
    fits = {_ALONE: alone, _WITH_SOURCES: result}
    risks = _risks_of_new_patients(fits, seed)
    errors = risks.drop(columns="truth").sub(risks["truth"], axis=0).abs().mean()
    console.print(
        f"The {_HORIZON}-year risk of {len(risks)} new patients, each from a visit of their own, "
        "beside the truth:"
    )
    print_table(["fit", "mean error"], [[name, f"{error:.1%}"] for name, error in errors.items()])
    if result.validation:
        console.print(result.validation.verdict)
    for warning in result.warnings:
        console.print(f"Warning: {warning}")
    result.save(folder / "result.json")
    _plot(fits, risks, folder / "coefficients.png")
    write_report(result, folder / "report.html", notices=["Simulated data: no patient is real."])
    console.print(
        f"Wrote {folder / 'report.html'}, with coefficients.png and result.json beside it"
    )


def _stay_up(target: NodeProcess, token: str, source: NodeProcess) -> None:
    console.print(f"\nSign in to the target at {target.url}/ui with the token\n  {token}")
    its_token = source.token("admin", "demo")
    console.print(f"and to the source {source.site.name} at {source.url}/ui with\n  {its_token}")
    console.print(f"The target's API is described at {target.url}/docs. Try:")
    console.print(f"  curl -H 'Authorization: Bearer {token}' {target.url}/v1/results")
    console.print("Ctrl-C stops the network.")
    with suppress(KeyboardInterrupt):
        while target.process.poll() is None:
            time.sleep(0.2)


def _risks_of_new_patients(fits: dict[str, Result], seed: int) -> pd.DataFrame:
    """A column for each fit, and one for the truth, which only a simulation knows."""
    scenario, rng = SCENARIOS[_SCENARIO], np.random.default_rng([seed, 1])
    assert isinstance(scenario, Transplants)
    new = scenario.center(rng, replace(scenario.clinics[0], patients=_NEW_PATIENTS))
    patients, at, truth = new.at_a_visit(rng, _HORIZON)
    risks = {name: Predictions.of(fit, patients, at).risks(_HORIZON) for name, fit in fits.items()}
    return pd.DataFrame(
        {name: table["estimate"] for name, table in risks.items()} | {"truth": truth}
    )


def _plot(fits: dict[str, Result], risks: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    ratios, errors = figure.subplots(1, 2)
    terms, steps = list(_STEPS), np.array([step for step, _ in _STEPS.values()])
    tau = min(fit.central_level for fit in fits.values())
    for name, colour, shift in ((_ALONE, ORANGE, -0.12), (_WITH_SOURCES, BLUE, 0.12)):
        table, rows = fits[name].time_ratios(tau).set_index("term").loc[terms], range(len(terms))
        places = np.add(rows, shift)
        ratios.hlines(places, table["lower"] ** steps, table["upper"] ** steps, color=colour, lw=2)
        ratios.plot(table["estimate"] ** steps, places, "o", color=colour, label=name)
        errors.plot(risks["truth"], risks[name], ".", color=colour, alpha=0.55, ms=5)
    ratios.axvline(1, color="0.6", lw=0.6, zorder=0)
    ratios.set_yticks(range(len(terms)), [words for _, words in _STEPS.values()])
    ratios.set(title="Effects, with 95% intervals", ylim=(len(terms) - 0.5, -0.5))
    label(ratios, "Factor on the time to graft loss", "")
    errors.plot([0, 1], [0, 1], "k--", lw=1.2, label="Perfect")
    errors.set(title=f"New patients' risk of graft loss within {_HORIZON} years")
    for axis in (errors.xaxis, errors.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    label(errors, "True risk", "Predicted at a visit")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("A small center with and without its sources: simulated data")
    figure.savefig(path, dpi=130)
