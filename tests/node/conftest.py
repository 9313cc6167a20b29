from importlib import import_module

import pytest

from tests.editing import append_text
from tests.nodes import QUICK_FIT, eventually, running


@pytest.fixture(params=["source", "target"])
def kind(request):
    return request.param


@pytest.fixture
def site(sites):
    """It can run either kind of node."""
    append_text(sites["north"], QUICK_FIT)
    return sites["north"]


@pytest.fixture
def api(kind, site):
    with running(import_module(f"fedsitl_{kind}.app").create_app, site) as client:
        if kind == "target":
            eventually(lambda: client.get("/v1/results/1").is_success)
        yield client
