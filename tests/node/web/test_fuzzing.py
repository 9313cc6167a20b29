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
MADE_UP = {}  # by route, for both nodes and both databases: making them takes longer than answering


@pytest.fixture
def _no_calls_out(monkeypatch):
    async def unreachable(*_):
        raise UnreachableError("Calls are stubbed.")

    monkeypatch.setattr(Outbound, "_exchange", unreachable)
    monkeypatch.setenv("FEDSITL_PULL_ATTEMPTS", "1")


@pytest.mark.usefixtures("_no_calls_out")
def test_no_request_brings_a_server_error(
    each_database, api, kind, site, releases, monkeypatch, request
):
    if each_database:  # the same figures are drawn on SQLite, and no database has a part in that
        request.getfixturevalue("no_figures")
    if kind == "target":
        push(api, releases[1])
        monkeypatch.setattr(Refitter, "_run", lambda self, fit: self.fits.fail(fit.id, "stubbed"))
    schema = schemathesis.openapi.from_dict(api.get("/openapi.json").json())
    for outcome in schema.get_all_operations():
        # A new token each time, as a request may have revoked the last.
        token, statuses = bearer(site, "admin"), []
        for built in requests_for(outcome.ok()):
            headers = {"Content-Type": built.headers.get("Content-Type", "")} | token
            reply = api.request(built.method, built.url, content=built.body, headers=headers)
            assert reply.status_code < 500, (built.url, built.body, reply.text)
            statuses.append(reply.status_code)
        assert set(statuses) - {401}, outcome.ok().label
        # A path that a made-up parameter has bent out of shape is not this operation's.
        undocumented = set(map(str, statuses)) - outcome.ok().definition.raw["responses"].keys()
        assert undocumented <= {"405"}, outcome.ok().label


def requests_for(operation):
    """Some that the description allows and some that it forbids."""
    if operation.label in MADE_UP:
        return MADE_UP[operation.label]
    cases = [operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]
    made = []

    @hypothesis.settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(hypothesis.strategies.one_of(cases))
    def add_made_up_and_real(case):
        add(case)
        if case.path_parameters:
            case.path_parameters = {name: REAL[name] for name in case.path_parameters}
            add(case)

    def add(case):
        given = case.as_transport_kwargs(base_url="http://testserver")
        made.append(requests.Request(**given).prepare())

    add_made_up_and_real()
    return MADE_UP.setdefault(operation.label, made)
