"""The compose files, as far as they can be checked without Docker, and nginx's for real."""

import os
import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest
import trustme
import yaml

from fedsitl.node.settings import NodeSettings
from fedsitl_target.client import Client
from tests.cli.command import ROOT, fedsitl, python
from tests.editing import append_text
from tests.nodes import QUICK_FIT, eventually
from tests.postgres import free_port
from tests.warm import WarmNode

FILES = [ROOT / "deploy" / name for name in ("docker-compose.yml", "hospital.yml", "target.yml")]


def test_the_files_follow_the_compose_schema():
    checked = python("-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *FILES)
    assert "ok" in checked.stdout


@pytest.mark.parametrize("path", FILES)
def test_nodes_are_read_only_and_their_settings_exist_and_hold_no_secret(path):
    known = {f"FEDSITL_{name.upper()}" for name in (*NodeSettings.model_fields, "site")}
    for name, service in yaml.safe_load(path.read_text())["services"].items():
        environment = service.get("environment", {})
        assert {key for key in environment if key.startswith("FEDSITL_")} <= known
        assert all(key.endswith("_FILE") for key in environment if "PASSWORD" in key)
        assert "fedsitl:" not in environment.get("FEDSITL_DATABASE_URL", "")
        if name not in ("prepare", "database", "nginx"):
            assert (service["read_only"], service.get("user")) == (True, None)
            assert any(volume.endswith(":/site:ro") for volume in service["volumes"])


@contextmanager
def nginx(folder, authority, routes):
    """With the published configuration, once for each port and the node behind it."""
    if not (program := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs nginx")
    issued = authority.issue_cert("localhost")
    issued.cert_chain_pems[0].write_to_path(folder / "node.pem")
    issued.private_key_pem.write_to_path(folder / "node.key")
    published = (ROOT / "deploy" / "nginx.conf").read_text().replace("/etc/nginx/tls", str(folder))
    servers = "".join(
        published.replace("443", f"127.0.0.1:{port}").replace("http://target:8000", url)
        for port, url in routes.items()
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    main = "daemon off; master_process off; pid pid; events {}"
    (folder / "nginx.conf").write_text(f"{main} http {{access_log off; {temporary}\n{servers}}}")

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", max(routes))):
            return True

    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            eventually(lambda: process.poll() is not None or listens())
            yield
        finally:
            process.terminate()


def test_a_network_runs_through_nginx_with_tls_and_a_path_prefix(sites, tmp_path, monkeypatch):
    authority, ca_file, ports = trustme.CA(), tmp_path / "ca.pem", (free_port(), free_port())
    authority.cert_pem.write_to_path(ca_file)
    monkeypatch.setenv("FEDSITL_CA_FILE", str(ca_file))
    append_text(site := sites["target"], QUICK_FIT)
    url, source_url = (f"https://localhost:{port}/fedsitl" for port in ports)
    common = {
        "ca_file": str(ca_file),
        "trusted_proxies": "localhost",
        "allowed_sources": "localhost",
    }
    with (
        WarmNode("target", site, settings=common | {"public_url": url}) as target,
        WarmNode("source", sites["north"], settings=common | {"public_url": source_url}) as source,
        nginx(tmp_path, authority, dict(zip(ports, (target.url, source.url), strict=True))),
        Client(url, token := target.token("admin", "me"), ca_file=ca_file) as client,
    ):
        for name, options in (
            ("north", ["--url", source_url]),
            ("east", []),
        ):  # pulled, and pushing
            invitation = client.invite(name).invitation
            fedsitl("source", "join", sites[name], "--invitation", invitation, *options)
        eventually(lambda: any(set(r.weights) == {"north", "east"} for r in client.results()))
        append_text(site.with_name("gfr.csv"), " " * 100 + ("\n" + " " * 100) * 20_000)  # over 1 MB
        tables = {name: site.with_name(f"{name}.csv") for name in ("patients", "gfr")}
        assert client.upload_cohort(tables).origin == "upload"
        trusting = ssl.create_default_context(cafile=ca_file)
        with httpx.Client(verify=trusting, follow_redirects=True, timeout=60) as browser:
            page = browser.post(f"{url}/ui/sign-in", data={"token": token})
            assert (str(page.url).startswith(url), "Sign out" in page.text) == (True, True)
            assert 'href="/fedsitl/static/' in page.text
