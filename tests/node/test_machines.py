"""What differs between hospitals' machines: disks, poolers, processors, Windows and Kubernetes."""

import mimetypes
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fastapi import FastAPI, Request
from fastapi.testclient import TestClient

from fedsitl import read_site
from fedsitl.node.app import forwarding, server
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage import engines
from fedsitl.node.storage.database import Database
from fedsitl.node.storage.engines import sole_fitter
from fedsitl_target.app import create_app
from tests.cli.command import fedsitl
from tests.editing import append_text, replace_text
from tests.nodes import QUICK_FIT, audited, running
from tests.postgres import pooler
from tests.target.calls import push, result


@pytest.fixture
def site(sites):
    append_text(sites["target"], QUICK_FIT)
    return sites["target"]


def test_another_processors_logarithm_makes_no_data_new(sites, site, monkeypatch):
    monkeypatch.chdir(site.parent)
    for name in ("north", "target"):
        replace_text(
            sites[name].with_name("study.toml"), "[[curves]]", '[[curves]]\ntransform = "log"'
        )
    digest = read_site(site).digest
    fedsitl("source", "fit", sites["north"])
    fedsitl("source", "withdraw", sites["north"], "--release", 1)
    monkeypatch.setattr(np, "log", lambda x, log=np.log: np.nextafter(log(x), np.inf))
    assert read_site(site).digest == digest
    assert "was withdrawn" in fedsitl("source", "fit", sites["north"], fails=True).stderr


@pytest.mark.parametrize(
    ("kind", "journal"), [("ext4", "wal"), ("nfs4", "delete"), ("cifs", "delete")]
)
def test_sqlite_has_no_write_ahead_log_on_a_network_disk(
    site, releases, monkeypatch, kind, journal
):
    Database(NodeSettings.of(site)).close()  # as an earlier version left it
    mounts = [("/", "nfs"), (str(site.parent), kind), (f"{site.parent}-other", "nfs")]
    lines = [f"disk {folder} {system} rw 0 0\n" for folder, system in mounts]
    (table := site.with_name("mounts")).write_text("".join(lines))
    monkeypatch.setattr(engines, "_MOUNTS", table)
    with running(create_app, site) as api:
        result(api, 1)
        push(api, releases[0])
        assert list(result(api, 2).weights) == ["north"]
        assert api.post("/v1/cohort/forget").is_success
        with api.app.state.node.database.engine.connect() as connection:
            assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == journal


@pytest.mark.parametrize(
    ("platform", "listing"),
    [
        ("linux", b"/dev/sda1 / ext4 rw 0 0\nnas:/a /mnt/my\\040share fuse.sshfs rw 0 0\n"),
        ("darwin", b"/dev/disk3 on / (apfs, local)\n//me@nas/a on /mnt/my share (smbfs, nodev)\n"),
    ],
)
def test_each_systems_list_of_mounts_is_read(platform, listing, tmp_path, monkeypatch):
    (tmp_path / "mounts").write_bytes(listing)
    monkeypatch.setattr(engines, "_MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(engines, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=listing))
    assert engines._is_on_a_network_disk(Path("/mnt/my share/state/fedsitl.db"))
    assert not engines._is_on_a_network_disk(Path("/mnt/my/state/fedsitl.db"))


def test_a_target_works_behind_pgbouncer_in_transaction_mode(site, releases, postgres, monkeypatch):
    with pooler(postgres()) as url:
        monkeypatch.setenv("FEDSITL_DATABASE_URL", url)
        with closing(Database(NodeSettings.of(site))) as database:
            for _ in range(4):  # each time over other sessions of the server
                with sole_fitter(database.engine) as first, sole_fitter(database.engine) as second:
                    assert (first, second) == (True, False)
        with running(create_app, site) as api:
            for version, release in enumerate(releases, 2):
                result(api, version - 1)
                push(api, release)
                assert release.name in result(api, version).weights
            assert api.post("/v1/cohort/forget").is_success
            assert len(audited(api, "result.stored")) == 4


def test_a_large_upload_never_reaches_the_temporary_folder(site, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError

    files = {name: site.with_name(f"{name}.csv").read_bytes() for name in ("patients", "gfr")}
    with running(create_app, site) as api:
        monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
        reply = api.put("/v1/cohort", files=files | {"gfr": files["gfr"] + b"\n" * 2**21})
        assert reply.json()["origin"] == "upload"


def test_output_survives_a_code_page_that_lacks_its_signs(site):
    site.with_name("gfr.csv").rename(site.with_name("τ≥.csv"))
    replace_text(site, "gfr.csv", "τ≥.csv")
    command = [sys.executable, "-m", "fedsitl_cli", "check", site]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert rb"read from \u03c4\u2265.csv" in done.stdout


def test_windows_gets_an_exclusive_port_and_scripts_of_the_right_type(site, monkeypatch):
    monkeypatch.setattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_KEEPALIVE, raising=False)
    with server._bind("127.0.0.1", 0, "target") as listener:
        assert not listener.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)
    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, ".js", "text/plain")  # as the registry often has it
    with running(create_app, site) as api:
        assert api.get("/static/pages.js").headers["content-type"].startswith("text/javascript")
        assert [api.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]


def test_the_variables_that_kubernetes_sets_for_a_service_are_not_taken_for_ports(
    site, monkeypatch
):
    append_text(site, "[node]\nport = 8123")
    for name in ("PORT", "TARGET_PORT", "PORT_8000_TCP"):
        monkeypatch.setenv(f"FEDSITL_{name}", "tcp://127.0.0.1:8000")
    assert NodeSettings.of(site).port_of("target") == 8123


def test_a_trusted_proxy_may_be_given_by_name(monkeypatch):
    async def resolve(name):
        if name != "nginx":
            raise socket.gaierror
        return ["127.0.0.7"]

    app = FastAPI()

    @app.get("/")
    def caller(request: Request):
        return request.client.host

    monkeypatch.setattr(forwarding, "resolve", resolve)
    behind = forwarding.BehindProxies(app, ["gone", "nginx", "127.0.0.16/30"])
    for address, believed in (("127.0.0.7", True), ("127.0.0.17", True), ("127.0.0.8", False)):
        client = TestClient(behind, client=(address, 1), headers={"X-Forwarded-For": "127.9.9.9"})
        assert client.get("/").json() == ("127.9.9.9" if believed else address)
