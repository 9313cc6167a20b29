import pytest

from tests.editing import append_text
from tests.nodes import QUICK_FIT


@pytest.fixture
def method():
    return "target"


@pytest.fixture
def site(sites, method):
    append_text(sites["target"], QUICK_FIT.replace("target", method))
    return sites["target"]
