"""How a target reaches its sources: the guard, certificates and proxies, all on loopback."""

import select
import socket
import ssl
import threading
from contextlib import closing
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest
import trustme
from fastapi.testclient import TestClient

from fedsitl.node.peers import calls
from fedsitl_target.app import create_app
from tests.nodes import running
from tests.target.calls import register


class Tunnel(ThreadingTCPServer):
    """An HTTPS proxy that leads to one loopback port, whatever is asked for."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.port, self.asked = port, []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Relay(StreamRequestHandler):
    def handle(self):
        self.server.asked.append(self.rfile.readline().split()[1].decode())
        while self.rfile.readline().strip():
            pass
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
