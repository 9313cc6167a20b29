"""Nodes run inside the test's process, and a stand-in for a source on loopback."""

import hashlib
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from fastapi.testclient import TestClient

from fedsitl.data.site import Site
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database
from fedsitl.node.tokens import TokenRequest, create_token
from fedsitl_target.app import create_app as create_target

# For a target's site file, in tests that are not about statistics. It takes in and lists each
# release as any method does, in a twentieth of the default's time.
QUICK_FIT = '[fit]\nmethod = "target"\nresamples = 0'


def bearer(site, role, name="tester"):
    with closing(Database(NodeSettings.of(site))) as database:
        made = create_token(database, TokenRequest(name=name, role=role))
    return {"Authorization": f"Bearer {made.token}"}


@contextmanager
def running(create_app, site, **settings):
    """A client with an admin's token."""
    loaded = Site.load(site)
    app = create_app(loaded, NodeSettings.of(loaded, **settings))
    with TestClient(app, headers=bearer(site, "admin"), client=("127.0.0.1", 1)) as client:
        yield client


@contextmanager
def fitted_target(site, **settings):
    """As `running`, once the target has stored its first result."""
    with running(create_target, site, **settings) as client:
        eventually(lambda: client.get("/v1/results/1").is_success)
        yield client


def audited(api, action=None):
    """The audit log's entries, oldest first."""
    query = {"limit": 1000} | ({"action": action} if action else {})
    return api.get("/v1/audit", params=query).json()["items"][::-1]


def eventually(look):
    """It looks less often as time passes, since each look takes the processor from the node."""
    began = time.monotonic()
    while not (found := look()):
        waited = time.monotonic() - began
        assert waited < 120, "it never happened"
        time.sleep(min(0.03 + waited / 5, 0.25))
    return found


class FakeSource(ThreadingHTTPServer):
    """Serves `content` with an ETag, after answering once with each of `failures`."""

    request_queue_size = 128

    def __init__(self, content, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.headers, self.trickles, self.asked = {}, False, []
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.content, self.failures, self.answered = content, [], []
        self.awake = threading.Event()
        self.awake.set()
        self.url = f"{'https://localhost' if tls else 'http://127.0.0.1'}:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.trickles = False
        self.awake.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A target that gave up has closed the connection."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        source = self.server
        source.awake.wait()
        content = source.content.encode()
        etag = f'"{hashlib.sha256(content).hexdigest()}"'
        status = 304 if self.headers["If-None-Match"] == etag else 200
        if self.headers["Authorization"] != "Bearer peer-secret":
            status = 401
        status = source.failures.pop(0) if source.failures else status
        source.answered.append(status)
        source.asked.append(self.headers)
        self.send_response(status)
        self.send_header("ETag", etag)
        for name, value in source.headers.items():
            self.send_header(name, value)
        self.end_headers()
        while source.trickles:  # until the target hangs up
            self.wfile.write(b" ")
            time.sleep(0.02)
        refusal = b'{"title": "Unauthorized", "status": 401, "detail": "The token is unknown."}'
        self.wfile.write({200: content, 401: refusal}.get(status, b""))

    def log_message(self, *_):
        pass
