import pytest

from tests.editing import append_text
from tests.nodes import fitted_target


@pytest.fixture
def site(sites):
    append_text(sites["target"], "[fit]\nresamples = 20")
    return sites["target"]


@pytest.fixture
def api(site):
    with fitted_target(site, pull_attempts=2) as client:
        yield client
