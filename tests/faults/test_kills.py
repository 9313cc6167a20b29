"""kill -9 at random moments of a target's writes, of migrations and of restores."""

import json
import os
import random
import shutil
import subprocess
import threading
import time
import zipfile
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

import httpx

from fedsitl.node.audit import verify_database
from fedsitl.node.recovery import parts_of
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage import backup
from fedsitl.node.storage.database import Database
from fedsitl.node.storage.engines import open_engine
from fedsitl.node.storage.migrating import NODE_PART, migrate, revision_of
from fedsitl_source.recovery import RECOVERY as SOURCE
from fedsitl_target.recovery import RECOVERY as TARGET
from tests.cli.command import fedsitl
from tests.editing import reissued
from tests.faults.looks import assert_whole, enrol, listed, settled
from tests.nodes import bearer, eventually
from tests.postgres import free_port
from tests.target.calls import push
from tests.warm import Forked

KILLS = int(os.environ.get("FEDSITL_TEST_KILLS", "6"))
FORMAT_1 = Path(__file__).parents[1] / "formats" / "format-1"
PARTS = {**NODE_PART, **parts_of([SOURCE, TARGET])}


class Admin:
    """Makes random changes, and remembers those that the node acknowledged."""

    def __init__(self, site, releases, serve):
        self.rng, self.numbers = random.Random(0), count(1)
        self.site, self.releases = site, releases
        self.pulled = serve(reissued(releases[0], name="pulled").to_json())
        self.versions, self.documents, self.labels = {}, {}, set()
        self.accepted, self.pinned = set(), set()

    def change(self, api):
        rng, summaries = self.rng, api.get("/v1/results?limit=5").json()["items"]
        changes = [self.push, self.pull, self.upload, self.forget]
        changes += [self.read, self.label, self.pin] * (2 if summaries else 0)
        rng.choice(changes)(api, rng.choice(summaries) if summaries else None)

    def push(self, api, _):
        name, version = f"center-{self.rng.randrange(3)}", next(self.numbers)
        push(
            api, reissued(self.rng.choice(self.releases), name=name, version=version)
        ).raise_for_status()
        self.versions[name] = version

    def pull(self, api, _):
        if enrol(api, "pulled", self.pulled).raise_for_status().json()["release"]:
            self.versions["pulled"] = 1

    def upload(self, api, _):
        """Often so few of the patients that the results are held."""
        last, files = self.rng.randint(90, 150), {}
        for name in ("patients", "gfr"):
            header, *rows = self.site.with_name(f"{name}.csv").read_text().splitlines()
            files[name] = "\n".join([header, *(r for r in rows if int(r.split(",")[0]) <= last)])
        api.put("/v1/cohort", files=files).raise_for_status()

    def forget(self, api, _):
        api.post("/v1/cohort/forget").raise_for_status()

    def read(self, api, summary):
        self.documents[summary["version"]] = api.get(f"/v1/results/{summary['version']}").content

    def label(self, api, summary):
        version, label = summary["version"], f"label {self.rng.randrange(10)}"
        api.put(f"/v1/results/{version}/labels/{label}").raise_for_status()
        self.labels.add((version, label))

    def pin(self, api, summary):
        version = summary["version"]
        api.post(f"/v1/results/{version}/accept").raise_for_status()
        self.accepted.add(version)
        self.pinned = self.pinned and self.pinned | {version}  # either, until the answer comes
        api.put(f"/v1/results/{version}/pin").raise_for_status()
        self.pinned = {version}

    def check(self, api):
        held = {s["name"]: (s["release"] or {}).get("version", 0) for s in listed(api, "sources")}
        assert all(held[name] >= version for name, version in self.versions.items())
        summaries = listed(api, "results")
        assert self.labels <= {(s["version"], label) for s in summaries for label in s["labels"]}
        assert not any(s["held"] for s in summaries if s["version"] in self.accepted)
        pinned = {s["version"] for s in summaries if s["pinned"]}
        assert len(pinned) <= 1
        assert not self.pinned or pinned & self.pinned


def test_kills_at_random_moments_lose_nothing(each_database, site, serve, releases, tmp_path):
    admin, headers = Admin(site, releases, serve), bearer(site, "admin")

    @contextmanager
    def started():
        port = free_port()
        with (
            Forked(tmp_path / "log", ["target", "serve", site, "--port", port]) as process,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=60) as api,
        ):
            eventually(lambda: process.poll() is not None or is_up(api))
            admin.check(api)
            yield process, api

    for _ in range(KILLS):
        with started() as (process, api), suppress(httpx.TransportError):
            threading.Timer(admin.rng.uniform(0.01, 1.2), process.kill).start()
            while True:
                admin.change(api)
        assert process.returncode == -9
    with started() as (_, api):
        eventually(lambda: all(source["release"] for source in listed(api, "sources")))
        final = settled(api, [source["name"] for source in listed(api, "sources")])
        assert final.provenance.cohort_digest == api.get("/v1/cohort").json()["digest"]
        assert {v: api.get(f"/v1/results/{v}").content for v in admin.documents} == admin.documents
        assert_whole(api, site)


def is_up(api):
    with suppress(httpx.TransportError):
        return api.get("/readyz").is_success


def fill_as_format_1(site):
    """The frozen backup's rows, in the tables that they were written from."""
    engine = open_engine(NodeSettings.of(site))
    with engine.begin() as connection, zipfile.ZipFile(FORMAT_1 / "backup.zip") as archive:
        migrate(connection, PARTS, json.loads(archive.read("manifest.json"))["revisions"])
        for table in backup._tables(connection):
            backup._fill(connection, table, archive)
    engine.dispose()


def revisions(site):
    engine = open_engine(NodeSettings.of(site))
    with engine.connect() as connection:
        found = {(revision_of(connection, part) or "none")[-4:] for part in PARTS}
    engine.dispose()
    return found


def test_a_killed_migration_or_restore_happens_whole_or_not_at_all(
    each_database, request, tmp_path, monkeypatch
):
    rng, seconds, log = random.Random(0), {}, tmp_path / "log"
    site = shutil.copytree(FORMAT_1, tmp_path / "site") / "site.toml"
    restore = "restore", site, "--from", site.with_name("backup.zip"), "--newer"
    commands = [("confirm", site), (*restore, site.with_name("state")), (*restore, "none")]
    for turn in range(len(commands) + KILLS):
        command = commands[turn % len(commands)]
        shutil.rmtree(site.with_name("site-state"), ignore_errors=True)
        if each_database:
            monkeypatch.setenv("FEDSITL_DATABASE_URL", request.getfixturevalue("postgres")())
        if command[0] == "confirm":
            fill_as_format_1(site)
        before = revisions(site)
        with Forked(log, command) as process, suppress(subprocess.TimeoutExpired):
            began = time.monotonic()  # the first run of each shows when a kill can strike
            process.wait(rng.uniform(0, seconds[command]) if command in seconds else None)
            seconds.setdefault(command, time.monotonic() - began)
        assert process.returncode in (0, -9), log.read_text()
        after = revisions(site)
        assert after in (before, {"0002", "0004", "0005"})
        if after == before:
            fedsitl(*command)
        suspended = "token:1" in fedsitl("confirm", site).stdout
        assert suspended == (command[-1] == "none")
        with closing(Database(NodeSettings.of(site))) as database:
            verify_database(database)
        fedsitl("backup", site, "--out", tmp_path / "again.zip")
        for table in ("target_results", "target_cohorts", "source_releases"):
            then, now = (
                rows_of(path, table) for path in (FORMAT_1 / "backup.zip", tmp_path / "again.zip")
            )
            assert now == then


def rows_of(path, table):
    with zipfile.ZipFile(path) as archive, archive.open(f"{table}.jsonl") as lines:
        return [
            (row["digest"], row.get("document"), row.get("snapshot"))
            for row in map(json.loads, lines)
        ]
