"""Real processes, over HTTP."""

import re
import socket
from contextlib import ExitStack

import pytest

from fedsitl import Release, Result, fit_target, read_site
from fedsitl_cli.demo.processes import NodeProcess
from tests.cli.command import ROOT, fedsitl_process, python
from tests.target.calls import result


def test_a_late_center_makes_the_next_version_and_both_outlast_a_restart(sites):
    with ExitStack() as stack:
        target = stack.enter_context(NodeProcess("target", sites["target"]))
        sources = [stack.enter_context(NodeProcess("source", sites[n])) for n in ("north", "west")]
        token = target.token("admin", "tester")
        api = stack.enter_context(target.client(token))
        result(api, 1)
        releases, stored = [], {}
        for version, node in enumerate(sources, 2):
            peer = node.token("peer", "target")
            api.post("/v1/sources", json={"name": node.site.name, "url": node.url, "token": peer})
            with node.client(peer) as source_api:
                releases.append(Release.from_json(source_api.get("/v1/releases/latest").content))
            served, expected = (
                result(api, version),
                fit_target(read_site(sites["target"]), releases),
            )
            assert served.coefficients().equals(expected.coefficients())
            assert served.weights == expected.weights
            stored[version] = api.get(f"/v1/results/{version}").content
        assert api.get("/v1/results/2").content == stored[2]
        assert [node.output().count("release.published") for node in sources] == [1, 1]
        target.process.kill()
        target.process.wait()
        with NodeProcess("target", sites["target"]) as again, again.client(token) as api:
            assert {v: api.get(f"/v1/results/{v}").content for v in stored} == stored
            assert [s["name"] for s in api.get("/v1/sources").json()["items"]] == ["north", "west"]
            assert api.get("/v1/fits").json()["total"] == 3
        assert again.process.returncode == 0


def test_the_demo_tells_its_story_and_stops_its_nodes(tmp_path):
    printed = fedsitl_process("demo", "--dir", tmp_path).stdout
    assert "simulated" in printed
    assert "appeared by itself (west joined)" in printed
    assert (tmp_path / "coefficients.png").read_bytes().startswith(b"\x89PNG")
    weights = Result.load(tmp_path / "result.json").weights
    assert weights["west"] > weights["east"]
    assert re.search(rf"west .* {weights['west']:.2f}", printed)
    ports = re.findall(r"127\.0\.0\.1:(\d+)", printed)
    assert len(ports) == 4
    for port in ports:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", int(port)))


def test_the_renal_example_runs_through_real_nodes(real_data, tmp_path):
    example = ROOT / "examples" / "renal"
    python(example / "split.py", real_data / "renal", tmp_path)
    cohorts = [read_site(site) for site in tmp_path.glob("*/site.toml")]
    assert (sum(map(len, cohorts)), sum(cohort.events for cohort in cohorts)) == (355, 74)
    printed = python(example / "run.py", tmp_path).stdout
    rows = re.findall(r"(stable|declining) 0.10 +([\d.]+) +([\d.]+) +([\d.]+)", printed)
    (stable, lower, upper), (declining, _, _) = ([float(x) for x in row[1:]] for row in rows)
    assert lower < stable < upper
    assert declining < stable
    assert re.search(r"Levels? .*0\.5 (is|are) (not identified|extrapolated)", printed)
