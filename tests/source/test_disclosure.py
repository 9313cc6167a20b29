"""What a source holds back, waits with, and takes back."""

import pytest

from fedsitl_source.app import create_app
from tests.editing import append_text, drop_patients, edit_table, replace_text, set_cell
from tests.nodes import audited, bearer, running

LATEST = "/v1/releases/latest"


def in_another_unit(site):
    edit_table(site.with_name("gfr.csv"), lambda t: t.assign(value=t["value"].astype(float) / 60))


@pytest.mark.parametrize(
    "change",
    [
        lambda site: drop_patients(site, 1),
        lambda site: drop_patients(site, 9),
        lambda site: set_cell(site.with_name("patients.csv"), "age", 5, "18"),
        lambda site: set_cell(site.with_name("gfr.csv"), "value", 5, "18"),
        lambda site: (drop_patients(site, 1), in_another_unit(site)),
        lambda site: (drop_patients(site, 1), append_text(site, "[release]\ndraws = 30")),
    ],
)
def test_a_release_that_differs_by_a_few_patients_is_held_back(shared, change):
    api, site = shared
    first, earlier = api.get(LATEST).content, len(audited(api, "release.refused"))
    change(site)
    refused = api.post("/v1/releases")
    assert refused.status_code == 422
    assert "differs from that of release 1 by fewer than 10 patients" in refused.json()["detail"]
    assert api.get(LATEST).content == first
    assert "Held back" in audited(api, "release.refused")[earlier]["detail"]


def test_new_ids_do_not_hide_a_small_change(shared):
    api, site = shared
    drop_patients(site, 1)
    for name in ("patients.csv", "gfr.csv"):
        edit_table(site.with_name(name), lambda table: table.assign(id="p" + table["id"]))
    assert api.post("/v1/releases").status_code == 422


def test_enough_change_is_released_and_the_center_sets_how_much(api, site):
    drop_patients(site, 10)
    assert api.post("/v1/releases").status_code == 201
    drop_patients(site, 3)
    append_text(site, "[release]\nmin_changed_patients = 3")
    assert api.post("/v1/releases").status_code == 201


def test_the_comparison_is_with_every_earlier_release_withdrawn_or_not(api, site):
    originals = {path: path.read_bytes() for path in site.parent.glob("*.csv")}
    drop_patients(site, 40)
    assert api.post("/v1/releases").status_code == 201
    api.delete("/v1/releases/1")
    for path, content in originals.items():
        path.write_bytes(content)
    drop_patients(site, 2)
    assert "release 1 by fewer" in api.post("/v1/releases").json()["detail"]


def test_a_change_of_limits_makes_no_release_but_is_applied(shared):
    api, site = shared
    append_text(site, "[release]\nmin_patients = 60")
    assert api.post("/v1/releases").status_code == 200
    replace_text(site, "60", "600")
    assert "fewer than 600 patients" in api.post("/v1/releases").json()["detail"]


@pytest.mark.usefixtures("each_database")
def test_a_release_waits_until_an_admin_approves_the_one_that_was_read(site):
    append_text(site, "[release]\nrequire_approval = true")
    with running(create_app, site) as api:
        peer = bearer(site, "peer")
        assert [api.get(p, headers=peer).status_code for p in (LATEST, "/v1/releases/1")] == [
            404
        ] * 2
        assert api.get("/v1/releases", headers=peer).json()["total"] == 0
        first = api.get("/v1/releases/1").json()["digest"]
        drop_patients(site, 2)  # the first never left, so nothing can be subtracted
        second = api.post("/v1/releases")
        assert second.status_code == 202
        for version, digest in ((1, first), (2, first), (2, "")):
            refused = api.post(f"/v1/releases/{version}/approve", json={"digest": digest})
            assert refused.status_code == 409
        assert api.get(LATEST, headers=peer).status_code == 404
        api.post("/v1/releases/2/approve", json={"digest": second.json()["digest"]})
        assert api.get(LATEST, headers=peer).content == second.content
        assert api.get("/v1/releases/1", headers=peer).status_code == 404
        drop_patients(site, 20)
        assert api.post("/v1/releases").status_code == 202
        assert api.delete("/v1/releases/3").json()["state"] == "withdrawn"
        assert api.get(LATEST, headers=peer).content == second.content
        assert [(e["actor"], e["subject"]) for e in audited(api, "release.approved")] == [
            ("tester", "release 2")
        ]


def test_a_withdrawal_outlasts_a_restart_and_brings_back_no_earlier_release(api, site):
    drop_patients(site, 20)
    api.post("/v1/releases")
    api.delete("/v1/releases/2")
    with running(create_app, site) as again:
        peer = bearer(site, "peer")
        for path in (LATEST, "/v1/releases/2"):
            gone = again.get(path, headers=peer)
            assert (gone.status_code, gone.headers["fedsitl-withdrawn"]) == (410, "2")
        assert again.post("/v1/releases").status_code == 409
        assert again.post("/v1/releases?again=true").json()["version"] == 3


def test_the_log_says_who_pulled_what(api, site):
    peer = bearer(site, "peer", "small-center")
    etag = api.get(LATEST, headers=peer).headers["etag"]
    api.get(LATEST, headers=peer | {"If-None-Match": etag})
    (pull,) = audited(api, "release.pulled")
    assert (pull["actor"], pull["role"], pull["subject"]) == ("small-center", "peer", "release 1")
