import pytest

from tests.editing import append_text
from tests.nodes import QUICK_FIT, fitted_target


@pytest.fixture
def method():
    return "target"


@pytest.fixture
def site(sites, method):
    append_text(sites["target"], QUICK_FIT.replace("target", method))
    return sites["target"]


@pytest.fixture(scope="module")
def _shared_target(copy_sites):
    append_text(site := copy_sites()["target"], QUICK_FIT)
    with fitted_target(site, pull_attempts=2) as client:
        yield client


@pytest.fixture
def shared(_shared_target):
    """A target without sources, for tests that do not count its results."""
    yield _shared_target
    for source in _shared_target.get("/v1/sources").json()["items"]:
        _shared_target.delete(f"/v1/sources/{source['name']}").raise_for_status()
