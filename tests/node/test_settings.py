import pytest

from fedsitl.data.site import Site
from fedsitl.errors import ConfigError
from fedsitl.node.logs import explain
from fedsitl.node.settings import NodeSettings
from tests.editing import append_text


@pytest.fixture
def settings(sites):
    return NodeSettings.of(Site.load(sites["target"]))


def test_by_default_a_node_listens_on_loopback_and_keeps_state_beside_its_site(settings, sites):
    assert settings.host == "127.0.0.1"
    assert settings.state_dir == sites["target"].resolve().with_name("site-state")


def test_a_flag_beats_a_variable_which_beats_the_site_file(sites, monkeypatch):
    append_text(sites["target"], "[node]\nport = 1\nthreads = 1\npoll_seconds = 1")
    monkeypatch.setenv("FEDSITL_PORT", "2")
    monkeypatch.setenv("FEDSITL_THREADS", "2")
    settings = NodeSettings.of(Site.load(sites["target"]), port=3, host=None)
    assert (settings.port, settings.threads, settings.poll_seconds) == (3, 2, 1)


def test_names_may_be_in_any_case_and_an_empty_variable_is_unset(sites, monkeypatch):
    append_text(sites["target"], "[node]\nPORT = 1")
    monkeypatch.setenv("FEDSITL_PORT", "")
    monkeypatch.setenv("fedsitl_threads", "2")
    settings = NodeSettings.of(sites["target"])
    assert (settings.port, settings.threads) == (1, 2)


def test_a_misspelt_setting_is_refused(sites):
    append_text(sites["target"], "[node]\nprot = 1")
    with pytest.raises(ConfigError, match='Did you mean "port"'):
        NodeSettings.of(Site.load(sites["target"]))


def test_an_unforeseen_error_is_logged_without_its_text(caplog):
    reason = explain(KeyError("patient 4711"), "Reading")
    assert "KeyError" in caplog.text
    assert "4711" not in reason + caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('tls_key = "key.pem"', "no effect without tls_cert"),
        ('allowed_sources = ["https://north.example"]', "without a scheme or port"),
        ('public_url = "north.example"', "give http:// or https://"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(sites, table, message):
    append_text(sites["target"], f"[node]\n{table}")
    with pytest.raises(ConfigError, match=message):
        NodeSettings.of(sites["target"])


def test_a_variable_holds_a_list_between_commas(sites, monkeypatch):
    monkeypatch.setenv("FEDSITL_ALLOWED_SOURCES", "a.example, 10.0.0.0/8")
    assert NodeSettings.of(sites["target"]).allowed_sources == ("a.example", "10.0.0.0/8")
