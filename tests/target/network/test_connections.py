"""How a target reaches its sources: the guard, certificates and proxies, all on loopback."""

import asyncio
import base64
import re
import select
import socket
import ssl
import subprocess
import threading
from contextlib import closing
from socketserver import StreamRequestHandler, ThreadingTCPServer

import httpx
import pytest
import trustme
from fastapi.testclient import TestClient

from fedsitl.errors import ConfigError
from fedsitl.node.addresses import Guard
from fedsitl.node.peers import calls
from fedsitl.node.peers.proxies import proxy_for
from fedsitl.node.settings import NodeSettings
from fedsitl_target.app import create_app
from fedsitl_target.client import ApiError, Client
from tests.cli.command import ROOT
from tests.nodes import running
from tests.target.calls import register


class Tunnel(ThreadingTCPServer):
    """An HTTPS proxy that leads to one loopback port, whatever is asked for."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.port, self.asked, self.headers = port, [], []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Relay(StreamRequestHandler):
    def handle(self):
        self.server.asked.append(self.rfile.readline().split()[1].decode())
        while header := self.rfile.readline().strip():
            self.server.headers.append(header)
        with socket.create_connection(("127.0.0.1", self.server.port)) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


@pytest.fixture
def authority(tmp_path):
    made = trustme.CA()
    made.cert_pem.write_to_path(tmp_path / "ca.pem")
    made.file = tmp_path / "ca.pem"
    return made


@pytest.fixture
def secure(authority, serve, releases):
    def start(name="localhost"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert(name).configure_cert(context)
        return serve(releases[0].to_json(), context)

    return start


@pytest.fixture
def names(monkeypatch):
    """Stands in for the name server, and keeps what it was asked."""
    asked = []

    async def resolve(host):
        asked.append(host)
        return ["127.0.0.1"]

    monkeypatch.setattr(calls, "resolve", resolve)
    return asked


def test_a_certificate_must_be_from_a_trusted_authority_and_for_that_host(site, secure, authority):
    with running(create_app, site, pull_attempts=1) as api:
        assert "set ca_file" in register(api, "north", secure())["last_error"]
        api.delete("/v1/sources/north")
    with running(create_app, site, pull_attempts=1, ca_file=authority.file) as api:
        assert "mismatch" in register(api, "east", secure("other.example"))["last_error"]
        assert register(api, "north", secure())["state"] == "ok"


def test_a_name_that_resolves_to_this_machine_is_not_called(site, secure, authority, names):
    source = secure("north.example")
    source.url = source.url.replace("localhost", "north.example")
    with running(create_app, site, ca_file=authority.file) as api:
        assert "own machine" in register(api, "north", source)["last_error"]
        api.delete("/v1/sources/north")
    assert source.answered == []
    names.clear()
    with running(create_app, site, ca_file=authority.file, allowed_sources=("127.0.0.1",)) as api:
        assert register(api, "north", source)["state"] == "ok"
    assert names == ["north.example"]  # the checked address was used, with no second look-up


def test_loopback_is_for_a_node_and_a_caller_that_are_on_it(site, serve):
    source = serve("")
    body = {"name": "north", "url": source.url, "token": "peer-secret"}
    for settings in ({"host": "0.0.0.0"}, {"public_url": "https://target.example"}):
        with running(create_app, site, **settings) as api:
            assert "own machine" in api.post("/v1/sources", json=body).json()["detail"]
    with running(create_app, site) as api:
        afar = TestClient(api.app, headers=api.headers, client=("203.0.113.9", 1))
        assert "own machine" in afar.post("/v1/sources", json=body).json()["detail"]
    assert source.answered == []


@pytest.mark.parametrize(
    ("no_proxy", "proxied"), [("", True), ("other.example", True), ("a.example, .example", False)]
)
@pytest.mark.usefixtures("names")
def test_https_proxy_is_used_unless_no_proxy_names_the_host(
    site, secure, authority, monkeypatch, no_proxy, proxied
):
    source = secure("north.example")
    source.url = f"https://north.example:{source.server_port}"
    with closing(Tunnel(source.server_port)) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{proxy.server_address[1]}")
        monkeypatch.setenv("NO_PROXY", no_proxy)
        allowed = ("north.example", "127.0.0.1")
        with running(create_app, site, ca_file=authority.file, allowed_sources=allowed) as api:
            assert register(api, "north", source)["state"] == "ok"
        assert proxy.asked == [f"north.example:{source.server_port}"] * proxied


@pytest.fixture
def behind_proxy(secure, monkeypatch):
    """A source called north.example, and the proxy that leads to it."""
    source = secure("north.example")
    source.url = f"https://north.example:{source.server_port}"
    with closing(Tunnel(source.server_port)) as proxy:
        monkeypatch.setenv(
            "HTTPS_PROXY", f"http://me:p#ss@w%21@127.0.0.1:{proxy.server_address[1]}"
        )
        yield source, proxy


def test_a_silent_resolver_leaves_time_for_the_proxy_whose_password_may_hold_any_sign(
    behind_proxy, authority, site, monkeypatch
):
    (source, proxy), silence, look_up = behind_proxy, threading.Event(), socket.getaddrinfo

    def resolver(host, *arguments, **options):
        if host == "north.example":
            silence.wait()
        return look_up("127.0.0.1", *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    settings = NodeSettings.of(site, ca_file=authority.file, pull_timeout_seconds=5)
    try:
        call = calls.Outbound(settings, Guard(private=True)).call("GET", source.url, "peer-secret")
        assert asyncio.run(call).status == 200
    finally:
        silence.set()
    assert b"Proxy-Authorization: Basic " + base64.b64encode(b"me:p#ss@w!") in proxy.headers


def test_the_client_follows_the_nodes_rules_for_proxies(behind_proxy, authority, monkeypatch):
    (source, proxy), look_up = behind_proxy, socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *a, **k: look_up("127.0.0.1", *a, **k))
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{proxy.server_address[1]}")
    for url in (source.url, source.url.replace("https", "http")):
        with (
            Client(url, "peer-secret", ca_file=authority.file, plain_http=True) as client,
            pytest.raises(ApiError),
        ):
            client.study()
    assert proxy.asked == [f"north.example:{source.server_port}"]  # and not the plain one
    monkeypatch.setenv("NO_PROXY", "127.0.0.0/8")
    assert proxy_for(httpx.URL("https://127.0.0.9")) is None


@pytest.mark.parametrize(
    ("proxy", "message"),
    [("socks5://me:hunter2@127.0.0.1:1", "SOCKS"), ("http://me:hunter2@127.0.0.1:x", "not a URL")],
)
def test_a_proxy_that_cannot_be_used_is_named_without_its_password(
    site, secure, monkeypatch, proxy, message
):
    monkeypatch.setenv("HTTPS_PROXY", proxy)
    with running(create_app, site, pull_attempts=1) as api:
        reason = register(api, "north", secure())["last_error"]
    assert (message in reason, "hunter2" in reason) == (True, False)
    with pytest.raises(ConfigError, match=message):
        Client("https://target.example", "token")


def test_a_name_is_tried_at_its_second_address_if_the_first_is_dead(
    site, secure, authority, monkeypatch
):
    async def resolve(_host):
        return ["127.0.0.2", "127.0.0.1"]

    monkeypatch.setattr(calls, "resolve", resolve)
    source = secure()
    settings = NodeSettings.of(site, ca_file=authority.file, pull_timeout_seconds=4)
    # A listener whose queue is full answers no further connection.
    with (
        socket.create_server(dead := ("127.0.0.2", source.server_port), backlog=0),
        socket.create_connection(dead),
    ):
        call = calls.Outbound(settings, Guard(loopback=True)).call("GET", source.url, "peer-secret")
        assert asyncio.run(call).status == 200


def test_calls_say_who_they_are_and_a_firewalls_refusal_is_not_taken_for_a_bad_token(
    site, serve, releases
):
    source = serve(releases[0].to_json())
    source.failures = [403, 403]
    with running(create_app, site) as api, Client(source.url, "peer-secret") as client:
        assert "firewall" in register(api, "north", source)["last_error"]
        with pytest.raises(ApiError, match="firewall"):
            client.study()
    for headers in source.asked:
        assert (headers["User-Agent"][:8], headers["Accept"][:16]) == (
            "fedsitl/",
            "application/json",
        )


def test_a_certificate_that_strict_checking_refuses_is_explained_and_the_recipe_passes(
    site, serve, releases, tmp_path, monkeypatch
):
    def strict(make=ssl.create_default_context):
        context = make()
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # as from Python 3.13
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    page = (ROOT / "docs" / "security.md").read_text(encoding="utf-8")
    recipe = re.search(r"```\n(openssl.*?)```", page, re.DOTALL)[1].replace(
        "node.example", "localhost"
    )
    plain = re.sub(r"-addext keyUsage\S*", "", recipe).replace("3072", "2048")
    for script, expected in ((plain, "strict check"), (recipe, None)):
        subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(tmp_path / "node.pem", tmp_path / "node.key")
        with running(create_app, site, pull_attempts=1, ca_file=tmp_path / "ca.pem") as api:
            reason = register(api, "north", serve(releases[0].to_json(), context))["last_error"]
            assert expected in reason if expected else reason is None
