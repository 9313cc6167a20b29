"""Real target processes under kills, bad sources, a full disk and crowds."""

import hashlib
import os
import random
import resource
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count

import httpx

from fedsitl import Result, fit_target, read_site
from fedsitl.node.audit import verify_database
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database
from tests.editing import reissued, tampered
from tests.nodes import eventually
from tests.target.calls import push, result, state

KILLS = int(os.environ.get("FEDSITL_TEST_KILLS", "3"))


def enrol(api, name, source):
    return api.post("/v1/sources", json={"name": name, "url": source.url, "token": "peer-secret"})


def listed(api, what):
    return api.get(f"/v1/{what}?limit=1000").json()["items"]


def settled(api, names):
    """The latest result, once it has just these sources and no fit is under way."""
    eventually(lambda: any(set(r["weights"]) == set(names) for r in listed(api, "results")[:1]))
    eventually(lambda: all(fit["finished_at"] for fit in listed(api, "fits")))
    return result(api, "latest")


def assert_whole(api, site):
    """Results count from 1 without a gap, each is sound, and each has exactly one fit."""
    versions = sorted(item["version"] for item in listed(api, "results"))
    assert versions == list(range(1, len(versions) + 1))
    assert sorted(fit["result_version"] for fit in listed(api, "fits")) == versions
    for version in versions:
        reply = api.get(f"/v1/results/{version}")
        assert Result.from_json(reply.content).version == version
        assert hashlib.sha256(reply.content).hexdigest() in reply.headers["etag"]
    with closing(Database(NodeSettings.of(site))) as database:
        verify_database(database)


def test_kills_at_random_moments_lose_nothing(each_database, start, site, serve, releases):
    rng, numbers, acknowledged, seen = random.Random(0), count(), {}, {}
    for _ in range(KILLS):
        with start(**each_database) as node, suppress(httpx.TransportError):
            assert acknowledged.keys() <= {source["name"] for source in listed(node.api, "sources")}
            threading.Timer(rng.uniform(0.05, 2.5), node.process.kill).start()
            for turn in count():
                release = reissued(rng.choice(releases), name=f"center-{next(numbers)}")
                if turn < 2:
                    source = serve(release.to_json())
                    sent = (
                        enrol(node.api, release.name, source) if turn else push(node.api, release)
                    )
                    acknowledged[sent.raise_for_status().json()["name"]] = release
                else:  # pulls and their writes go on until the kill
                    node.api.post(f"/v1/sources/{rng.choice(sorted(acknowledged))}/refresh")
                if (latest := node.api.get("/v1/results/latest")).is_success:
                    seen[latest.json()["version"]] = latest.content
        assert node.process.returncode == -9
    with start(**each_database) as node:
        names = [source["name"] for source in listed(node.api, "sources")]
        final = settled(node.api, names)
        digests = {name: release.digest for name, release in acknowledged.items()}
        assert digests.items() <= final.provenance.release_digests.items()
        assert {v: node.api.get(f"/v1/results/{v}").content for v in seen} == seen
        assert_whole(node.api, site)


def test_sigterm_during_a_fit_stops_cleanly_and_the_fit_runs_after_the_restart(start, site):
    with start() as node:
        result(node.api, 1)
        path = node.api.post("/v1/fits", json={"resamples": 8000}).headers["location"]
        eventually(lambda: node.api.get(path).json()["progress"] > 0)
    assert node.process.returncode == 0
    assert "ERROR" not in node.output()
    with start() as node:
        assert result(node.api, 2).provenance.settings.resamples == 8000
        assert_whole(node.api, site)


def test_each_bad_source_gets_its_own_state_while_the_rest_go_on(start, serve, releases):
    sources = {
        "hangs": serve(""),
        "trickles": serve(""),
        "garbage": serve("\x00\x1b[2J<html>"),
        "newer": serve(tampered(releases[0], format_version=3)),
        "down": serve(""),
        "north": serve(releases[0].to_json()),
    }
    sources["hangs"].awake.clear()
    sources["trickles"].trickles = True
    sources["down"].close()
    with start(pull_timeout_seconds="2", pull_attempts="1") as node, ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda name: enrol(node.api, name, sources[name]), sources))
        node.api.post("/v1/sources", json={"name": "silent"})
        settled(node.api, ["north"])
        eventually(lambda: all(state(node.api, name)["state"] != "never_seen" for name in sources))
        for name, expected, reason in [
            ("hangs", "unreachable", "no whole answer in 2 s"),
            ("trickles", "unreachable", "no whole answer in 2 s"),
            ("down", "unreachable", "No connection"),
            ("garbage", "refused", "not JSON"),
            ("newer", "incompatible", "Upgrade fedsitl"),
            ("silent", "never_seen", ""),
        ]:
            assert state(node.api, name)["state"] == expected
            assert reason in (state(node.api, name)["last_error"] or "")


def test_a_disk_that_takes_no_more_gives_an_error_and_no_damage(start, site, releases):
    """A limit on file size stands in for the disk, as it needs no privilege."""
    unlimited = (resource.RLIM_INFINITY,) * 2
    with start() as node:
        api = node.api
        first = result(api, 1)
        resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (1, unlimited[1]))
        refused = push(api, releases[0])
        assert refused.status_code == 507
        assert "disk is full" in refused.json()["detail"]
        assert (result(api, "latest"), listed(api, "sources")) == (first, [])
        resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, unlimited)
        assert push(api, releases[0]).is_success
        settled(api, ["north"])
        assert_whole(api, site)


def test_fifty_centers_at_once_through_two_processes_end_in_one_correct_result(
    each_database, start, site, serve, releases, tmp_path
):
    many = [reissued(releases[k % 3], name=f"center-{k}") for k in range(50)]
    sources = [serve(release.to_json()) for release in many]
    with start(**each_database) as one, start(tmp_path / "other.log", **each_database) as other:
        apis = (one.api, other.api)
        with ThreadPoolExecutor(50) as pool:
            replies = pool.map(lambda k: enrol(apis[k % 2], many[k].name, sources[k]), range(50))
            assert {reply.status_code for reply in replies} == {201}
        latest = settled(other.api, [release.name for release in many])
        assert latest.estimate == fit_target(read_site(site), many, resamples=50).estimate
        inputs = [frozenset(item["weights"]) for item in listed(one.api, "results")]
        assert len(set(inputs)) == len(inputs) < 10
        assert_whole(one.api, site)


def test_the_other_process_takes_over_the_fit_of_one_that_dies(
    each_database, start, site, tmp_path
):
    with start(**each_database) as one:
        result(one.api, 1)
        with start(tmp_path / "other.log", **each_database) as other:
            result(other.api, 1)
            other.process.send_signal(signal.SIGSTOP)  # so that it cannot get the turn first
            path = one.api.post("/v1/fits", json={"resamples": 8000}).headers["location"]
            eventually(lambda: one.api.get(path).json()["progress"] > 0)
            one.process.kill()
            other.process.send_signal(signal.SIGCONT)
            assert result(other.api, 2).provenance.settings.resamples == 8000
            assert_whole(other.api, site)
