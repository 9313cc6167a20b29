"""Schemathesis on both API descriptions, inside this process and with no call going out."""

import os

import hypothesis
import pytest
import requests
import schemathesis

from fedsitl.node.peers.calls import Outbound, UnreachableError
from fedsitl_target.analysis.worker import Refitter
from tests.nodes import bearer
from tests.target.calls import push

EXAMPLES = int(os.environ.get("FEDSITL_TEST_EXAMPLES", "12"))
REAL = {"version": 1, "other": 1, "id": 1, "name": "east", "label": "submitted"}


@pytest.fixture
def _no_calls_out(monkeypatch):
    async def unreachable(*_):
        raise UnreachableError("Calls are stubbed.")

    monkeypatch.setattr(Outbound, "_exchange", unreachable)
    monkeypatch.setenv("FEDSITL_PULL_ATTEMPTS", "1")


@pytest.mark.usefixtures("_no_calls_out", "each_database")
def test_no_request_brings_a_server_error(api, kind, site, releases, monkeypatch):
    if kind == "target":
        push(api, releases[1])
        monkeypatch.setattr(Refitter, "_run", lambda self, fit: self.fits.fail(fit.id, "stubbed"))
    schema = schemathesis.openapi.from_dict(api.get("/openapi.json").json())
    for outcome in schema.get_all_operations():
        # A new token each time, as a request may have revoked the last.
        statuses = fuzz(api, outcome.ok(), bearer(site, "admin"))
        assert set(statuses) - {401}, outcome.ok().label
        # A path that a made-up parameter has bent out of shape is not this operation's.
        undocumented = set(map(str, statuses)) - outcome.ok().definition.raw["responses"].keys()
        assert undocumented <= {"405"}, outcome.ok().label


def fuzz(api, operation, token):
    """With requests that the description allows and with some that it forbids."""
    cases = [operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]
    statuses = []

    @hypothesis.settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(hypothesis.strategies.one_of(cases))
    def send_made_up_and_real(case):
        send(case)
        if case.path_parameters:
            case.path_parameters = {name: REAL[name] for name in case.path_parameters}
            send(case)

    def send(case):
        given = case.as_transport_kwargs(base_url="http://testserver")
        built = requests.Request(**given).prepare()
        headers = {"Content-Type": built.headers.get("Content-Type", "")} | token
        reply = api.request(built.method, built.url, content=built.body, headers=headers)
        statuses.append(reply.status_code)
        assert reply.status_code < 500, reply.text

    send_made_up_and_real()
    return statuses
