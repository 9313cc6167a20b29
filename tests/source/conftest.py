import shutil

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


@pytest.fixture(scope="package")
def _shared_source(copy_sites):
    site = copy_sites()["north"]
    with running(create_app, site) as client:
        yield client, site


@pytest.fixture
def shared(_shared_source, sites):
    """A source and its site, for tests that leave it with release 1. Its files are put back."""
    yield _shared_source
    shutil.copytree(sites["north"].parent, _shared_source[1].parent, dirs_exist_ok=True)
