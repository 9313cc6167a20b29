import pytest

from tests.editing import append_text


@pytest.fixture
def site(site):
    """The paper's method is quick, and trusts its only source, so that one can do harm."""
    append_text(site, 'method = "sitl"')
    return site
