"""Keys, order and withdrawals, by each of the three ways in."""

import pytest

from fedsitl_target.app import create_app
from tests.cli.command import fedsitl
from tests.editing import reissued
from tests.nodes import audited, eventually, running
from tests.target.calls import push, result, state

KEY, OTHER_KEY = b"k" * 32, b"o" * 32


@pytest.fixture(params=["pulled", "pushed", "carried"])
def offer(request, api, site, serve):
    """Brings a release in, and gives the reason if it is refused."""
    source = serve("")

    def pulled(release):
        source.content, entries = release.to_json(), len(audited(api))
        api.post("/v1/sources", json={"name": "north", "url": source.url, "token": "peer-secret"})
        eventually(lambda: any("release." in e["action"] for e in audited(api)[entries:]))
        return state(api, "north")["last_error"]

    def carried(release):
        release.save(file := site.with_name("carried.json"))
        return fedsitl("target", "import", site, "--release", file, fails=None).stderr or None

    ways = {"pulled": pulled, "pushed": lambda r: push(api, r).json().get("detail")}
    return ways.get(request.param, carried)


def test_the_first_key_is_pinned_and_nothing_is_replayed(api, offer, releases):
    north = releases[0]
    held = reissued(north, KEY, version=2)
    assert offer(held) is None
    assert result(api, 2).provenance.release_digests == {"north": held.digest}
    assert state(api, "north")["public_key"] == held.signature.public_key
    for release, reason in [
        (reissued(north, OTHER_KEY, version=3), "another key"),
        (reissued(north, version=3), "no signature"),
        (reissued(north, KEY, version=1), "older than release 2"),
        (reissued(north, KEY, version=2, patients=301), "Another release 2"),
    ]:
        assert reason in offer(release)
        assert reason in audited(api)[-1]["detail"]
        assert state(api, "north")["release"]["digest"] == held.digest
    assert offer(reissued(north, KEY, version=3)) is None


def test_an_unsigned_release_that_was_replaced_cannot_return(api, releases):
    for release in (releases[0], reissued(releases[0], patients=301)):
        assert push(api, release).is_success
    assert push(api, releases[0]).status_code == 409


def test_signatures_can_be_required_and_a_key_pinned_beforehand(site, releases):
    signed = reissued(releases[0], KEY)
    with running(create_app, site, require_signatures=True) as api:
        assert "signed releases only" in push(api, releases[0]).json()["detail"]
        api.post("/v1/sources", json={"name": "north", "public_key": signed.signature.public_key})
        assert push(api, reissued(signed, OTHER_KEY)).status_code == 409
        assert push(api, signed).is_success


@pytest.mark.usefixtures("each_database")
def test_a_withdrawal_is_refitted_without_and_old_results_stay_listed_as_using_it(api, releases):
    first, second = (reissued(releases[0], KEY, version=version) for version in (1, 2))
    for version, release in enumerate((first, second), 2):
        push(api, release)
        result(api, version)
    stored = api.get("/v1/results/3").content
    seen = api.post("/v1/sources/north/withdrawals", json={"versions": [1]}).json()
    assert (seen["state"], seen["release"]["version"]) == ("ok", 2)
    seen = api.post("/v1/sources/north/withdrawals", json={"versions": [1, 2]}).json()
    assert (seen["state"], seen["release"]) == ("withdrawn", None)
    assert result(api, 4).sources == ()
    assert api.get("/v1/results/3").content == stored
    listed = api.get("/v1/results").json()["items"]
    assert [[r["version"] for r in item["withdrawn"]] for item in listed] == [[], [2], [1], []]
    users = api.get("/v1/results", params={"release": second.digest}).json()["items"]
    assert [item["version"] for item in users] == [3]
    api.delete("/v1/sources/north")
    assert [push(api, release).status_code for release in (first, second)] == [409, 409]


def test_a_center_that_lost_its_key_starts_afresh_once_it_is_removed(api, releases):
    push(api, reissued(releases[0], KEY, version=5))
    result(api, 2)
    api.delete("/v1/sources/north")
    result(api, 3)
    assert api.get("/v1/results").json()["items"][1]["withdrawn"][0]["standing"] == "removed"
    assert push(api, reissued(releases[0], OTHER_KEY)).is_success
