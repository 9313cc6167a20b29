"""A tiny source and its target in one thread, so that a test decides what happens when."""

import json
import os
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from fastapi.testclient import TestClient

from fedsitl import Study
from fedsitl.data.site import Site
from fedsitl.node.peers.calls import Reply
from fedsitl.node.peers.messages import Withdrawals
from fedsitl.node.settings import NodeSettings
from fedsitl_source.app import create_app as create_source
from fedsitl_target.app import create_app as create_target
from tests.cli.command import fedsitl
from tests.nodes import bearer

SITE = """name = "{name}"
patients = {{ file = "patients.csv" }}
fit = {{ method = "sitl", resamples = 0 }}
release = {{ method = "path", draws = 20, min_patients = 20 }}
node = {{ pull_attempts = 1, threads = 1, refusals_per_minute = 100_000 }}
"""
_KINDS_OF_ITEM = ("token:", "release:", "target:", "source:", "pin:")
AMENDMENTS = {
    "none": {},
    "name": {"name": "renamed"},
    "label": {"event": "graft loss"},
    "landmark": {"landmark": 3.5},
    "landmarks": {"landmark": None, "landmarks": [3.5, 4]},
}


class Center:
    """A site with its node, whose background work is left to the test."""

    def __init__(self, folder: Path, kind: str, port: int):
        folder.mkdir()
        self.site, self.state = folder / "site.toml", folder / "site-state"
        self.kind, self.url, self.port = kind, f"http://127.0.0.1:{port}", port
        self.site.write_text(SITE.format(name=kind))
        rng = np.random.default_rng(port)
        age = rng.normal(0, 1, 1000).round(3)
        time = (1 + np.exp(1.2 + 0.3 * age + rng.normal(0, 0.6, 1000))).round(3)
        self._everyone = pd.DataFrame({"id": range(1000), "time": time, "event": 1, "age": age})
        self.amend("none")
        self.export(0, 80)

    def amend(self, amendment):
        keys = {"name": "tiny", "landmark": 1, "taus": {"step": 0.2, "max": 0.4}}
        study = Study(**keys | AMENDMENTS[amendment], scalars=[{"name": "age"}])
        self.site.with_name("study.toml").write_text(study.to_toml())

    def export(self, first, count):
        self.first = first
        table = self._everyone[first : first + count]
        table.to_csv(self.site.with_name("patients.csv"), index=False)

    def start(self):
        self.settle_files()
        site, create = Site.load(self.site), {"source": create_source, "target": create_target}
        self.app = create[self.kind](site, NodeSettings.of(site, port=self.port))
        self.node = self.app.state.node
        self.api = TestClient(self.app, self.url, client=("127.0.0.1", 1))
        self.api.headers.update(bearer(self.site, "admin"))

    def stop(self):
        self.node.database.close()

    def restart(self):
        self.stop()
        self.start()

    def fit(self):
        """What a target does by itself: pull, and run the fits that are due."""
        self.api.post("/v1/sources/source/refresh")
        self.node.refitter._take_turn()

    def settle_files(self):
        """Or a node would wait to see whether they are still being written."""
        for path in self.site.parent.glob("*.*"):
            os.utime(path, (1, 1))

    def run(self, command, *options, fails=False):
        self.settle_files()
        return fedsitl(*command.split(), self.site, *options, fails=fails)

    def listed(self, what):
        return self.api.get(f"/v1/{what}?limit=1000").json()["items"]

    def suspended(self):
        words = self.run("confirm").stdout.split()
        return [word for word in words if word.startswith(_KINDS_OF_ITEM)]


def wire(centers, on_release, on_withdrawals):
    """In place of `Outbound._exchange`. It tells of each release and withdrawal that crosses."""

    async def exchange(_outbound, request):
        (center,) = (one for one in centers if one.port == request.url.port)
        content = request.read()
        if request.method == "PUT":
            on_release(json.loads(content))
        transport = httpx.ASGITransport(center.app, client=("127.0.0.1", 1))
        reply = await transport.handle_async_request(request)
        await reply.aread()
        if request.url.path.endswith("/withdrawals") and reply.is_success:
            on_withdrawals(json.loads(content)["versions"])
        if withdrawals := Withdrawals.in_headers(reply.headers):
            on_withdrawals(withdrawals.versions)
            if reply.status_code == 200:
                on_release(reply.json())
        return Reply(reply.status_code, reply.headers, reply.content)

    return exchange
