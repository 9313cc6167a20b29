import json
import shutil

import pytest

from fedsitl_source.app import create_app as create_source
from fedsitl_target.app import create_app as create_target
from tests.cli.command import fedsitl
from tests.editing import drop_patients, replace_text
from tests.nodes import audited, bearer, eventually, running
from tests.target.calls import joined, push, result, state


@pytest.fixture
def lose(each_database, request, monkeypatch):
    """Takes a site's state away, for good or not. Gives the new settings, and restore's options."""

    def losing(site, gone):
        folder, settings, options = site.with_name("site-state"), {}, []
        if gone:
            shutil.rmtree(folder)
        else:
            options = ["--newer", folder.rename(site.with_name("old-state"))]
        if each_database:
            settings["database_url"] = request.getfixturevalue("postgres")()
            monkeypatch.setenv("FEDSITL_DATABASE_URL", settings["database_url"])
            options = [] if gone else ["--newer", each_database["database_url"]]
        return settings, options

    return losing


@pytest.mark.parametrize("gone", [False, True])
def test_a_restored_target_undoes_no_decision_and_uses_no_number_twice(
    each_database, start, lose, sites, releases, tmp_path, gone
):
    site, backup, log = sites["target"], tmp_path / "backup.zip", tmp_path / "audit.jsonl"
    with start("target", **each_database) as node:
        api, ended, kept = node.api, bearer(site, "analyst", "ended"), bearer(site, "analyst")
        result(api, 1)
        for version, release in enumerate(releases, 2):
            push(api, release)
            result(api, version)
        fedsitl("backup", site, "--out", backup)
        api.delete("/v1/tokens/2").raise_for_status()
        last_token = api.post("/v1/tokens", json={"name": "later", "role": "analyst"}).json()["id"]
        api.post("/v1/sources/north/withdrawals", json={"versions": [1]})
        result(api, 5)
        api.delete("/v1/sources/east")
        result(api, 6)
        fedsitl("audit", "export", site, "--out", log)
    settings, options = lose(site, gone)
    told = fedsitl("restore", site, "--from", backup, *options).stdout
    assert ("is unknown" in told, "as in" in told) == (gone, not gone)
    with start("target", **settings) as node:
        api = node.api
        newest = eventually(lambda: (found := result(api, "current")).version > 4 and found)
        assert (newest.version > 6, api.get("/v1/results/5").status_code) == (True, 404)
        assert list(newest.weights) == ([] if gone else ["west"])
        assert api.get("/v1/fits").json()["items"][0]["id"] > 6
        assert api.get("/v1/tokens").json()["items"][-1]["id"] > last_token
        statuses = [api.get("/v1/cohort", headers=token).status_code for token in (ended, kept)]
        assert statuses == [401, 401 if gone else 200]
        assert len(audited(api, "state.restored")) == 1
        fedsitl("audit", "verify", site)
        fedsitl("audit", "verify", site, "--since", log, fails=gone)
        if not gone:
            assert push(api, releases[0]).status_code == 409
            return
        assert state(api, "west")["state"] == "suspended"
        waiting = fedsitl("confirm", site, "--item", "token:3", "--item", "source:west").stdout
        assert ("source:north" in waiting, "source:west" in waiting) == (True, False)
        assert api.get("/v1/cohort", headers=kept).is_success
        assert list(result(api, newest.version + 1).weights) == ["west"]


@pytest.mark.parametrize("gone", [False, True])
def test_a_restored_source_serves_nothing_that_it_may_have_withdrawn(lose, sites, tmp_path, gone):
    site, backup, out = sites["north"], tmp_path / "backup.zip", tmp_path / "release.json"
    fedsitl("source", "fit", site, "--out", out)
    fedsitl("backup", site, "--out", backup)
    drop_patients(site, 20)
    fedsitl("source", "fit", site, "--out", out)
    for version in (1, 2):
        fedsitl("source", "withdraw", site, "--release", version)
    fedsitl("restore", site, "--from", backup, *lose(site, gone)[1])
    with running(create_source, site) as api:
        peer = bearer(site, "peer")
        statuses = {
            api.get(f"/v1/releases/{v}", headers=peer).status_code for v in (1, 2, "latest")
        }
        assert statuses == {404 if gone else 410}
        newest = api.get("/v1/releases").json()["items"][0]
        if gone:
            assert (newest["state"], newest["version"] > 2) == ("pending", True)
            assert "restored from a backup" in newest["waits_because"]
            fedsitl("confirm", site, "--item", "release:1")
            assert api.get("/v1/releases/latest", headers=peer).json()["version"] == 1
        else:
            drop_patients(site, 1)
            assert "this center is out" in api.post("/v1/releases").json()["detail"]
            refusal = api.post("/v1/releases?again=true").json()["detail"]
            assert "that of release 2 by fewer" in refusal


def test_a_target_that_lost_a_release_gets_it_again(start, join, sites, tmp_path):
    site, backup = sites["target"], tmp_path / "backup.zip"
    with start("north") as north:
        with start("target") as target:
            join(target, "north")
            fedsitl("backup", site, "--out", backup)
            drop_patients(sites["north"], 20)
            north.api.post("/v1/releases")
            eventually(lambda: state(target.api, "north")["release"]["version"] == 2)
        shutil.rmtree(site.with_name("site-state"))
        fedsitl("restore", site, "--from", backup)
        with start("target") as target:
            eventually(
                lambda: (
                    "suspended since this node was restored"
                    in (joined(north.api)["last_error"] or "")
                )
            )
            fedsitl("confirm", site, "--all")
            eventually(lambda: state(target.api, "north")["release"]["version"] == 2)
            eventually(lambda: joined(north.api)["last_error"] is None)


def test_newer_state_must_continue_the_backup(sites, tmp_path):
    site, backup = sites["north"], tmp_path / "backup.zip"
    for path in (site, sites["east"]):
        fedsitl("token", "create", path, "--role", "admin", "--name", path.parent.name)
    fedsitl("backup", site, "--out", backup)
    shutil.rmtree(site.with_name("site-state"))
    restore = "restore", site, "--from", backup, "--newer"
    assert (
        "another site"
        in fedsitl(*restore, sites["east"].with_name("site-state"), fails=True).stderr
    )
    assert "holds no database" in fedsitl(*restore, tmp_path / "nowhere", fails=True).stderr
    fedsitl(*restore, "unchanged")
    assert json.loads(fedsitl("token", "list", site, "--json").stdout)[0]["standing"] == "valid"


def test_a_database_stays_with_its_site(each_database, sites, tmp_path, monkeypatch):
    site = sites["target"]
    if not each_database:
        monkeypatch.setenv("FEDSITL_DATABASE_URL", f"sqlite:///{tmp_path}/shared.db")
    second = shutil.copytree(site.parent, tmp_path / "second") / "site.toml"
    replace_text(second.with_name("study.toml"), "landmark = 5", "landmark = 6")
    fedsitl("token", "list", site)
    for other in (second, sites["north"]):
        assert "belongs to" in fedsitl("token", "list", other, fails=True).stderr
        refusal = fedsitl("backup", other, "--out", tmp_path / "wrong.zip", fails=True).stderr
        assert ("belongs to" in refusal, (tmp_path / "wrong.zip").exists()) == (True, False)
    with pytest.raises(ValueError, match="fedsitl claim"), running(create_target, second):
        pass
    for old, new in (('name = "simulated-', 'name = "amended-'), ("landmark = 5", "landmark = 7")):
        replace_text(site.with_name("study.toml"), old, new)
    fedsitl("token", "list", site)
    moved = site.parent.rename(tmp_path / "moved") / "site.toml"
    fedsitl("token", "list", moved)
    shutil.rmtree(moved.with_name("site-state"))
    fedsitl("token", "list", moved)
    fedsitl("claim", second)
    fedsitl("token", "list", moved, fails=True)
