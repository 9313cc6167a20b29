import pytest

from fedsitl import Release
from fedsitl.errors import FedsitlError
from fedsitl_source.app import create_app
from tests.editing import edit_table, set_cell
from tests.nodes import running

LATEST = "/v1/releases/latest"


def test_a_signed_release_is_there_from_the_start(shared, network):
    api, _ = shared
    release = Release.from_json(api.get(LATEST).content)
    release.check(network.study)
    assert (release.name, release.version, release.patients) == ("north", 1, 300)
    assert release.signature is not None


def test_a_reader_who_has_the_release_gets_304(shared):
    api, _ = shared
    etag = api.get(LATEST).headers["etag"]
    assert api.get(LATEST, headers={"If-None-Match": etag}).status_code == 304
    assert api.get(LATEST, headers={"If-None-Match": '"other"'}).status_code == 200


@pytest.mark.usefixtures("each_database")
def test_only_changed_data_make_a_new_version_and_the_old_one_stays(api, site):
    first = api.get(LATEST).content
    edit_table(site.with_name("patients.csv"), lambda table: table[::-1])
    same = api.post("/v1/releases")
    assert (same.status_code, same.content) == (200, first)
    edit_table(
        site.with_name("patients.csv"), lambda table: table.assign(age=table["age"][::-1].array)
    )
    assert api.post("/v1/releases").status_code == 201
    assert api.get(LATEST).json()["version"] == 2
    assert api.get("/v1/releases/1").content == first
    page = api.get("/v1/releases?limit=1&offset=1").json()
    assert (page["total"], [item["version"] for item in page["items"]]) == (2, [1])
    assert api.get("/v1/releases/3").status_code == 404


def test_bad_files_leak_nothing_and_the_release_outlives_them_and_a_restart(api, site, caplog):
    first = api.get(LATEST).content
    set_cell(site.with_name("patients.csv"), "age", 5, "born-1961-03-02")
    refused = api.post("/v1/releases")
    assert refused.status_code == 422
    assert 'column "age" is not a number in row 5' in refused.json()["detail"]
    with running(create_app, site) as restarted:
        assert restarted.get(LATEST).content == first
    assert "row 5" in caplog.text
    assert "1961" not in refused.text + caplog.text


def test_a_node_with_nothing_to_serve_does_not_start(site):
    site.with_name("gfr.csv").unlink()
    with pytest.raises(FedsitlError, match="no release to serve"), running(create_app, site):
        pass
