"""Run the centers that split.py wrote as real nodes, and ask the target what an analyst would.

Usage: run.py OUT
"""

import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pandas as pd

from fedsitl_cli.demo.processes import NodeProcess

YEARS = [0, 1, 2, 3, 4, 5]
PATIENTS = {"stable": [50, 55, 55, 55, 55, 55], "declining": [50, 55, 48, 40, 32, 25]}


def run(out: Path) -> None:
    with ExitStack() as running:
        target = running.enter_context(NodeProcess("target", out / "target" / "site.toml"))
        sources = [
            running.enter_context(NodeProcess("source", site))
            for site in sorted(out.glob("source-*/site.toml"))
        ]
        api = running.enter_context(target.client(target.token("admin", "example")))
        for node in sources:
            body = {"name": node.site.name, "url": node.url, "token": node.token("peer", "target")}
            api.post("/v1/sources", json=body).raise_for_status()
        target.wait_for(
            lambda: len(api.get("/v1/results/current").json().get("sources", ())) == len(sources)
        )
        report(api)


def report(api: httpx.Client) -> None:
    def show(title: str, rows: list[dict[str, object]], columns: list[str]) -> None:
        print(f"\n{title}\n{pd.DataFrame(rows)[columns].round(3).to_string(index=False)}")

    result = api.get("/v1/results/current").json()
    print(f"Target: {result['patients']} patients, {result['events']} events")
    show("Sources", result["sources"], ["name", "patients", "events", "highest_level", "weight"])
    interval = ["estimate", "lower", "upper"]
    query = {"term": "gfr", "tau": 0.1, "s": YEARS}
    effects = api.get("/v1/results/current/coefficients", params=query).json()
    show("Effect of GFR at level 0.1", effects["items"], ["s", *interval])
    people = [
        {"id": name, "curves": {"gfr": {"time": YEARS, "value": values}}}
        for name, values in PATIENTS.items()
    ]
    body = {"patients": people, "taus": [0.05, 0.1, 0.5]}
    quantiles = api.post("/v1/results/current/predict", json=body).json()
    show("Years after the landmark", quantiles["items"], ["id", "tau", *interval, "status"])
    print("", result["validation"]["verdict"], *result["warnings"], sep="\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    run(Path(sys.argv[1]))
