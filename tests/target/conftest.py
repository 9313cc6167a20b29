import pytest

from fedsitl_target.app import create_app
from tests.editing import append_text
from tests.nodes import eventually, running


@pytest.fixture
def site(sites):
    append_text(sites["target"], "[fit]\nresamples = 20")
    return sites["target"]


@pytest.fixture
def api(site):
    """A target that has stored its first result."""
    with running(create_app, site, pull_attempts=2) as client:
        eventually(lambda: client.get("/v1/results/1").is_success)
        yield client
