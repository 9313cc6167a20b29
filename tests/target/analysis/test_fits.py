import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.node.settings import NodeSettings
from fedsitl_target.analysis import worker
from fedsitl_target.app import create_app
from fedsitl_target.node import TargetNode
from tests.editing import append_text, edit_table, reissued, set_cell
from tests.nodes import eventually, running
from tests.target.calls import push, requested_fit, result

pytestmark = pytest.mark.usefixtures("each_database")


@pytest.fixture
def site(site):
    append_text(site, 'method = "target"')
    return site


def tables(site):
    return {name: site.with_name(f"{name}.csv").read_bytes() for name in ("patients", "gfr")}


def test_requests_go_on_during_a_fit_and_what_comes_meanwhile_costs_one_more(
    api, releases, monkeypatch
):
    finish, fit_with = threading.Event(), worker.fit_with
    monkeypatch.setattr(worker, "fit_with", lambda *given: finish.wait() and fit_with(*given))
    push(api, releases[0])
    eventually(lambda: api.get("/v1/fits/2").json().get("state") == "running")
    with ThreadPoolExecutor(8) as pool:
        many = [reissued(releases[2], name=f"center-{k}") for k in range(20)]
        assert all(reply.is_success for reply in pool.map(lambda one: push(api, one), many))
    assert api.get("/v1/results/latest").json()["version"] == 1
    finish.set()
    assert len(result(api, 3).sources) == 21
    assert requested_fit(api, resamples=0)["result_version"] == 4


def test_a_requested_fit_keeps_the_sites_other_settings_and_is_not_undone(api, releases):
    push(api, releases[0])
    fit = requested_fit(api, method="sitl", seed=5)
    settings = result(api, fit["result_version"]).provenance.settings
    assert (fit["state"], fit["progress"]) == ("done", 1)
    assert (settings.method, settings.seed, settings.resamples) == ("sitl", 5, 20)
    assert requested_fit(api)["result_version"] == fit["result_version"] + 1


def test_a_failed_fit_is_recorded_once_and_tried_again_on_request(site):
    append_text(site, "basis = { size = 60 }")
    with running(create_app, site) as api:
        eventually(lambda: api.get("/v1/fits/1").json().get("state") == "failed")
        assert "basis" in api.get("/v1/fits/1").json()["error"]
        assert api.get("/v1/results/latest").status_code == 404
    with running(create_app, site) as api:
        fit = requested_fit(api, basis=None)
        assert (fit["id"], fit["state"]) == (2, "done")


def test_a_fit_cut_off_by_a_crash_runs_after_the_restart(site):
    loaded = Site.load(site)
    crashed = TargetNode(loaded, NodeSettings.of(loaded))
    crashed.adopt_site()
    assert crashed.fits.claim().state == "running"
    crashed.database.close()
    with running(create_app, site) as api:
        result(api, 1)
        assert [fit["state"] for fit in api.get("/v1/fits").json()["items"]] == ["done"]


def test_an_upload_becomes_the_cohort_and_outlasts_a_restart(site, sites):
    with running(create_app, site) as api:
        result(api, 1)
        assert api.put("/v1/cohort", files=tables(sites["north"])).json()["patients"] == 300
        assert result(api, 2).provenance.trigger == "cohort changed"
    with running(create_app, site) as api:
        assert api.get("/v1/cohort").json()["origin"] == "upload"
        assert api.put("/v1/cohort").json()["patients"] == 150
        assert result(api, 3).estimate == result(api, 1).estimate


def test_wrong_settings_or_a_bad_upload_are_refused_at_once_and_change_nothing(api, site):
    for body in ({"method": "x"}, {"resamples": -1}, {"basis": {"x": {"size": 4}}}):
        assert api.post("/v1/fits", json=body).status_code == 422
    before = api.get("/v1/cohort").json()
    set_cell(site.with_name("patients.csv"), "time", 3, "never")
    for request, status, reason in [
        ({"files": tables(site)}, 422, "not a number in row 3"),
        ({"files": {"patients": b"id"}}, 422, "one file as each of: patients, gfr"),
        ({"content": b"id,time"}, 415, "multipart"),
    ]:
        reply = api.put("/v1/cohort", **request)
        assert reply.status_code == status
        assert reason in reply.json()["detail"]
    assert api.get("/v1/cohort").json() == before


def test_changed_files_are_noticed_and_bad_ones_reported(site):
    patients = site.with_name("patients.csv")

    def come_to_rest():
        for path in site.parent.glob("*.*"):
            os.utime(path, (1, 1))

    with running(create_app, site, poll_seconds=0.05) as api:
        result(api, 1)
        edit_table(patients, lambda table: table.assign(event="0"))
        come_to_rest()
        assert "None of the 150" in eventually(lambda: api.get("/v1/cohort").json()["file_error"])
        edit_table(patients, lambda table: table.assign(event="yes"))
        come_to_rest()
        assert result(api, 2).events == 150


def test_a_node_without_any_cohort_does_not_start(site):
    site.with_name("patients.csv").unlink()
    with pytest.raises(FedsitlError, match="no cohort to fit"), running(create_app, site):
        pass
