import pytest

from fedsitl_target.app import create_app
from tests.editing import reissued, replace_text, tampered
from tests.nodes import eventually, running
from tests.target.calls import push, register, requested_fit, result, state


@pytest.mark.usefixtures("each_database")
@pytest.mark.parametrize("method", ["sitl"])
def test_joining_publishing_and_leaving_each_make_a_version(api, serve, releases):
    assert "no source yet" in result(api, 1).warnings[0]
    assert api.get("/v1/results/1").json()["warning_codes"][0] == "no_source"
    source = serve(releases[0].to_json())
    assert register(api, "north", source)["release"]["digest"] == releases[0].digest
    assert result(api, 2).provenance.trigger == "north joined"
    source.content = reissued(releases[0], version=2).to_json()
    api.post("/v1/sources/north/refresh")
    assert result(api, 3).provenance.trigger == "north published anew"
    assert api.delete("/v1/sources/north").status_code == 204
    assert result(api, 4).provenance.trigger == "north withdrawn"
    assert (result(api, 4).sources, result(api, 3).sources[0].release_version) == ((), 2)
    assert api.get("/v1/sources/north").status_code == 404


def test_the_schedule_pulls_with_the_etag_and_finds_a_new_release(site, serve, releases):
    source = serve(releases[0].to_json())
    with running(create_app, site, poll_seconds=0.05) as api:
        result(api, 1)
        register(api, "north", source)
        eventually(lambda: source.answered.count(304) >= 3)
        assert requested_fit(api)["result_version"] == 3  # nothing but north's joining came before
        source.content = reissued(releases[0], version=2).to_json()
        assert result(api, 4).provenance.trigger == "north published anew"


def test_a_passing_failure_is_retried(shared, serve, releases):
    source = serve(releases[0].to_json())
    source.failures = [503]
    assert register(shared, "north", source)["state"] == "ok"
    assert source.answered == [503, 200]


def test_a_source_that_goes_down_stays_in_use_and_holds_up_nothing(api, serve, releases):
    north, east, west = (serve(release.to_json()) for release in releases)
    register(api, "north", north)
    north.failures = [500] * 9
    api.post("/v1/sources/north/refresh")
    east.awake.clear()
    api.post("/v1/sources", json={"name": "east", "url": east.url, "token": "peer-secret"})
    register(api, "west", west)
    assert set(result(api, 3).weights) == {"north", "west"}
    eventually(lambda: state(api, "north")["state"] == "unreachable")
    assert "500" in state(api, "north")["last_error"]


def test_a_redirect_is_not_followed(shared, serve, releases):
    source, elsewhere = serve(""), serve(releases[0].to_json())
    source.failures, source.headers = [307], {"Location": f"{elsewhere.url}/v1/releases/latest"}
    assert "never followed" in register(shared, "north", source)["last_error"]
    assert elsewhere.answered == []


def test_a_410_that_is_not_a_source_nodes_withdraws_nothing(shared, serve, releases):
    source = serve(releases[0].to_json())
    register(shared, "north", source)
    source.failures = [410]
    shared.post("/v1/sources/north/refresh")
    eventually(lambda: state(shared, "north")["state"] == "unreachable")
    assert state(shared, "north")["release"]["version"] == 1


@pytest.mark.parametrize(
    ("spoil", "expected", "reason"),
    [
        (lambda r: "<html>", "refused", "not JSON"),
        (lambda r: tampered(r, gamma=[[1]]), "refused", "gamma has shape"),
        (lambda r: tampered(r, patients=9999), "refused", "digest does not match"),
        (lambda r: tampered(r, format_version=99), "incompatible", "format_version 99"),
        (lambda r: reissued(r, name="south").to_json(), "refused", 'comes from "south"'),
        (lambda r: " " * 17 * 2**20, "refused", "over 16 MiB"),
        (
            lambda r: reissued(r, study=r.study.model_copy(update={"landmark": 7.0})).to_json(),
            "refused",
            "landmark is 7.0 there and 5.0 here",
        ),
    ],
)
def test_a_wrong_release_is_refused_pulled_or_pushed(
    shared, serve, releases, spoil, expected, reason
):
    content = spoil(releases[0])
    seen = register(shared, "north", serve(content))
    assert (seen["state"], seen["release"]) == (expected, None)
    assert reason in seen["last_error"]
    pushed = shared.put("/v1/sources/north/release", content=content)
    assert pushed.status_code == (413 if "MiB" in reason else 422)
    assert reason in pushed.json()["detail"]


def test_a_wrong_token_is_reported_corrected_and_never_shown(shared, serve, releases, caplog):
    caplog.set_level("INFO", "fedsitl")
    source = serve(releases[0].to_json())
    assert "token" in register(shared, "north", source, "wrong-secret")["last_error"]
    register(shared, "north", source)
    eventually(lambda: state(shared, "north")["state"] == "ok")
    invalid = shared.post(
        "/v1/sources", json={"name": "x", "url": source.url, "token": "a -secret"}
    )
    assert invalid.status_code == 422
    assert "-secret" not in shared.get("/v1/sources").text + invalid.text + caplog.text


@pytest.mark.parametrize(
    "body",
    [
        {"name": "target"},
        {"name": "a/b"},
        {"name": "north", "url": "ftp://127.0.0.1", "token": "t"},
        {"name": "north", "url": "http://user:password@127.0.0.1", "token": "t"},
        {"name": "north", "url": "http://127.0.0.1"},
    ],
)
def test_a_wrong_registration_is_refused(shared, body):
    assert shared.post("/v1/sources", json=body).status_code == 422
    assert shared.get("/v1/sources").json()["total"] == 0


def test_after_a_change_of_study_the_old_releases_are_not_used(site, releases):
    with running(create_app, site) as api:
        result(api, 1)
        push(api, releases[0])
        result(api, 2)
    replace_text(site.with_name("study.toml"), "landmark = 5", "landmark = 6")
    with running(create_app, site) as api:
        assert (result(api, 3).sources, state(api, "north")["state"]) == ((), "refused")
