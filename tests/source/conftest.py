import pytest

from fedsitl_source.app import create_app
from tests.nodes import running


@pytest.fixture
def site(sites):
    return sites["north"]


@pytest.fixture
def api(site):
    with running(create_app, site) as client:
        yield client
