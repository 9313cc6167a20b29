"""A network's life after it has started, with real processes."""

from contextlib import contextmanager

import pytest

from tests.cli.command import fedsitl
from tests.editing import append_text
from tests.nodes import QUICK_FIT
from tests.postgres import free_port
from tests.warm import WarmNode

QUICK = {"poll_seconds": "0.2", "settle_seconds": "0.3"}


@pytest.fixture
def start(sites):
    """Starts a center's node, always on the same port. Its `api` has a new admin's token."""
    append_text(sites["target"], QUICK_FIT)
    ports = {name: free_port() for name in sites}

    @contextmanager
    def started(name, **settings):
        kind = "target" if name == "target" else "source"
        with (
            WarmNode(kind, sites[name], ports[name], QUICK | settings) as node,
            node.client(node.token("admin", "tester")) as node.api,
        ):
            yield node

    return started


@pytest.fixture
def join(sites):
    def joining(target, name, *options):
        text = target.api.post("/v1/invitations", json={"name": name}).json()["invitation"]
        return fedsitl("source", "join", sites[name], "--invitation", text, *options).stdout

    return joining
