import json
import threading

import pytest

from fedsitl.node.web.limits import nesting
from fedsitl_target.analysis import worker
from fedsitl_target.app import create_app
from tests.nodes import audited, bearer, eventually, running

JSON = {"Content-Type": "application/json"}


def test_a_large_body_with_or_without_its_length_and_deep_json_are_refused_unparsed(api):
    for content in (b" " * (16 * 2**20 + 1), (b" " * 2**20 for _ in range(17))):
        refused = api.post("/v1/tokens", content=content, headers=JSON)
        assert refused.status_code == 413
        assert "over 16 MiB" in refused.json()["detail"]
    refused = api.post("/v1/tokens", content="[" * 100_000 + "]" * 100_000, headers=JSON)
    assert refused.status_code == 422
    assert "nests more than 20" in refused.json()["detail"]


@pytest.mark.parametrize(
    ("content", "depth"), [(1, 0), ({"a": [[1], [2]]}, 3), (["[[[", '"[[', "\\", ["{"]], 2)]
)
def test_brackets_inside_strings_are_not_nesting(content, depth):
    assert nesting(json.dumps(content).encode()) == depth


def test_an_upload_has_a_limit_of_its_own(site):
    with running(create_app, site, max_upload_mib=1) as api:
        refused = api.put("/v1/cohort", files={"patients": b"x" * 2**20, "gfr": b"x"})
        assert refused.status_code == 413
        assert "max_upload_mib" in refused.json()["detail"]


def test_each_token_has_its_own_rate_and_a_flood_makes_one_audit_entry(site):
    with running(create_app, site, requests_per_minute=5, refusals_per_minute=2) as api:
        for headers, allowed in (
            (bearer(site, "analyst"), [200] * 5),
            ({"Authorization": ""}, [401] * 2),
        ):
            replies = [api.get("/v1/fits", headers=headers) for _ in range(9)]
            assert [r.status_code for r in replies] == allowed + [429] * (9 - len(allowed))
            assert 1 <= int(replies[-1].headers["retry-after"]) <= 60
        assert api.post("/healthz").status_code == 405  # open to all, so never an entry
        refusals = [entry["detail"][:3] for entry in audited(api, "request.refused")]
        assert refusals == ["429", "401", "401", "429"]


def test_too_much_work_is_refused_before_any_is_done(site, monkeypatch):
    with running(create_app, site) as api:
        eventually(lambda: api.get("/v1/results/1").is_success)
        grid = {"tau": [0.1] * 1000, "s": [1] * 500}
        assert (
            "over 200000 rows"
            in api.get("/v1/results/1/coefficients", params=grid).json()["detail"]
        )
        assert api.post("/v1/fits", json={"resamples": 20_001}).status_code == 422
        finish, fit_with = threading.Event(), worker.fit_with
        monkeypatch.setattr(worker, "fit_with", lambda *given: finish.wait() and fit_with(*given))
        statuses = [api.post("/v1/fits").status_code for _ in range(21)]
        finish.set()
        assert statuses == [202] * 20 + [429]
