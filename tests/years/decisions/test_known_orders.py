"""Orders of events that are known to be dangerous, and what the admins are told in each."""

import shutil
from unittest.mock import patch

import pytest

from fedsitl.node.peers.calls import Outbound
from fedsitl_source import publisher
from fedsitl_target.analysis import worker
from tests.editing import append_text, edit_table, replace_text
from tests.years.decisions.pair import Center, wire


@pytest.fixture
def pulled():
    return False


@pytest.fixture
def pair(tmp_path, pulled):
    """The target has result 1 of its own patients, and result 2 with the source's release 1."""
    source = Center(tmp_path / "source", "source", 8101)
    target = Center(tmp_path / "target", "target", 8100)
    with patch.object(Outbound, "_exchange", wire((source, target), id, id)):
        source.start()
        target.start()
        target.fit()
        invitation = target.run("target invite", "--name", "source").stdout
        pull_url = ["--url", source.url] if pulled else []
        source.run("source join", "--invitation", invitation, *pull_url)
        target.fit()
        yield source, target
    source.stop()
    target.stop()


def seen(target):
    (source,) = target.listed("sources")
    return source["state"], (source["release"] or {}).get("version")


def current(target):
    return target.api.get("/v1/results/current/summary").json().get("version")


def back_up(center):
    center.run("backup", "--out", backup := center.site.parents[1] / f"{center.kind}.zip")
    return backup


def put_aside(center, name):
    center.stop()
    return center.state.rename(center.site.with_name(name))


def test_a_center_that_has_withdrawn_stays_out_until_an_admin_says_otherwise(pair):
    source, target = pair
    assert "This center is out" in source.run("source withdraw", "--release", 1).stdout
    for change in (lambda: source.export(0, 92), lambda: source.amend("name")):
        change()
        assert "--again" in source.run("source push", fails=True).stderr
        source.restart()
        assert (len(source.listed("releases")), seen(target)) == (1, ("withdrawn", None))
    assert {"fedsitl_withdrawn 1.0", "fedsitl_files_failing 0.0"} <= set(
        source.api.get("/metrics").text.splitlines()
    )
    source.run("source push", "--again")
    source.export(20, 92)
    source.run("source push")
    source.run("source withdraw", "--release", 2)  # an older one, as after an erasure
    source.export(40, 92)
    source.run("source push")
    assert seen(target) == ("ok", 4)


def test_a_withdrawal_during_a_sources_fit_holds(pair, monkeypatch):
    source, _ = pair

    def overtaken(*given, fit=publisher.fit_source, **options):
        source.node.releases.withdraw(1)
        return fit(*given, **options)

    monkeypatch.setattr(publisher, "fit_source", overtaken)
    source.export(20, 80)
    assert "this center is out" in source.run("source push", fails=True).stderr
    assert len(source.listed("releases")) == 1


@pytest.mark.parametrize("when", ["waiting", "running"])
def test_a_fit_goes_without_a_release_that_is_withdrawn_before_it_ends(pair, monkeypatch, when):
    source, target = pair

    def overtaken(*given, fit=worker.fit_with):
        source.run("source withdraw", "--release", 1)
        return fit(*given)

    target.api.post("/v1/fits")
    if when == "running":
        monkeypatch.setattr(worker, "fit_with", overtaken)
    else:
        source.run("source withdraw", "--release", 1)
    target.fit()
    trial = target.api.get("/v1/results/3/summary").json()
    assert (trial["weights"], trial["trigger"]) == ({}, "requested by tester; source withdrawn")


@pytest.mark.parametrize("pulled", [True])
def test_a_withdrawal_takes_with_it_a_release_that_the_source_has_lost(pair):
    source, target = pair
    backup = back_up(source)
    source.export(20, 80)
    source.run("source push")
    shutil.rmtree(put_aside(source, "lost"))
    source.run("restore", "--from", backup)
    source.run("confirm", "--all")
    source.start()
    assert seen(target) == ("ok", 2)
    source.api.delete("/v1/releases/1")
    target.fit()
    assert seen(target) == ("withdrawn", None)


def test_a_folder_from_an_earlier_restore_is_not_taken_for_the_last_state(pair):
    source, target = pair
    leaver, backup = dict(target.api.headers), back_up(target)
    target.run("restore", "--from", backup, "--newer", put_aside(target, "first"))
    target.start()
    target.run("token revoke", "--id", 1)
    source.run("source withdraw", "--release", 1)
    target.fit()
    second = put_aside(target, "second")
    for word in (target.site.with_name("first"), "unchanged"):
        refusal = target.run("restore", "--from", backup, "--newer", word, fails=True).stderr
        assert "was used after the state that --newer names" in refusal

    shutil.rmtree(second)
    assert "Nothing shows that it was the last" in target.run("restore", "--from", backup).stdout
    target.start()
    assert target.api.get("/v1/tokens", headers=leaver).status_code == 401
    assert (seen(target), current(target)) == (("suspended", None), None)
    assert {"token:1", "source:source"} <= set(target.suspended())
    target.fit()
    assert current(target) > 3


def test_restores_in_quick_succession_use_no_number_twice(pair):
    _, target = pair
    backup, numbers = back_up(target), []
    for _ in range(2):
        shutil.rmtree(put_aside(target, "lost"))
        target.run("restore", "--from", backup)
        target.start()
        for _ in range(2):
            made = target.api.post("/v1/tokens", json={"name": "new", "role": "analyst"})
            numbers.append(made.json()["id"])
    assert numbers == sorted(set(numbers))


@pytest.mark.parametrize("named", [True, False])
def test_a_restore_undoes_no_unpin_and_makes_nothing_withdrawn_current(pair, named):
    source, target = pair
    target.api.put("/v1/results/2/pin")
    target.api.put("/v1/results/2/labels/draft")
    backup = back_up(target)
    target.api.delete("/v1/results/2/pin")
    target.api.delete("/v1/results/2/labels/draft")
    source.run("source withdraw", "--release", 1)
    target.fit()
    old = put_aside(target, "old")
    told = target.run("restore", "--from", backup, "--newer", old if named else "none").stdout
    assert ("no longer pinned" if named else "its pin is suspended") in told
    assert "Result 2 uses release 1 of source" in told
    target.start()
    assert current(target) is None
    assert target.listed("results")[0]["labels"] == ([] if named else ["draft"])
    target.fit()
    assert current(target) > 3
    if not named:
        target.run("confirm", "--item", "pin:2")
        assert current(target) == 2


def test_an_erasure_reaches_a_cohort_that_an_earlier_restore_left_out(pair):
    _, target = pair
    early = back_up(target).rename(target.site.parents[1] / "early.zip")
    target.export(1, 80)
    target.restart()
    target.fit()
    late = back_up(target)
    target.run("restore", "--from", early, "--newer", put_aside(target, "first"))
    target.export(2, 80)
    target.start()
    target.run("target forget")
    target.run("restore", "--from", late, "--newer", put_aside(target, "second"))
    target.start()
    assert [item["recomputable"] for item in target.listed("results")] == [False] * 3


@pytest.mark.parametrize("amendment", ["landmark", "landmarks"])
def test_an_amendment_is_no_short_export_and_no_withdrawal(pair, amendment):
    source, target = pair
    source.export(20, 80)
    source.run("source push")
    source.run("source withdraw", "--release", 1)
    target.amend(amendment)
    target.restart()
    assert target.api.get("/v1/cohort").json()["patients"] < 64  # it has lost over a fifth
    source.run("source push", fails=True)
    assert seen(target) == ("refused", None)
    source.run("source amend", "--target", "target")
    assert "shrunk" not in source.run("source push").stdout
    target.fit()
    assert (seen(target), current(target)) == (("ok", 3), 3)


def test_an_export_that_is_cut_short_during_an_amendment_is_still_held(pair):
    source, target = pair
    for center in pair:
        center.amend("name")
        center.export(0, 50)
    target.restart()
    assert target.api.get("/v1/cohort").json()["held"]
    assert "50 patients where it had 80" in source.run("source push").stdout
    assert seen(target) == ("ok", 1)


def test_a_new_name_for_the_outcome_changes_nothing(pair):
    source, target = pair
    for center in (target, source):
        center.amend("label")
        center.restart()
        source.run("source push")
        target.fit()
        assert (seen(target), len(target.listed("results"))) == (("ok", 1), 2)


def test_either_center_is_told_what_to_do_about_a_predictor_more(pair):
    source, target = pair
    patients = source.site.with_name("patients.csv")
    edit_table(patients, lambda table: table.assign(albumin=table["age"][::-1].array))
    replace_text(source.site.with_name("study.toml"), '"age" },', '"age" }, { name = "albumin" },')
    out = source.site.with_name("release.json")
    source.run("source fit", "--out", out)
    for told in (
        source.run("source push", fails=True).stdout,
        target.run("target import", "--release", out, fails=True).stderr,
    ):
        assert 'not_recorded = ["albumin"]' in told
        assert "or the target adds albumin" in told
    append_text(source.site, 'not_recorded = ["albumin"]')
    source.run("source push")
    assert seen(target) == ("ok", 3)
