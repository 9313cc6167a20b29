from contextlib import contextmanager

import pytest

from tests.editing import append_text
from tests.nodes import bearer
from tests.warm import WarmNode


@pytest.fixture
def site(sites):
    append_text(sites["target"], '[fit]\nmethod = "sitl"\nresamples = 20')
    return sites["target"]


@pytest.fixture
def start(site):
    """Starts a target process. Its `api` is an admin's client."""
    tokens = []

    @contextmanager
    def started(log=None, **settings):
        tokens[:] = tokens or [bearer(site, "admin")["Authorization"].split()[1]]
        with (
            WarmNode("target", site, settings=settings, log=log) as node,
            node.client(tokens[0]) as node.api,
        ):
            yield node

    return started
