"""What the tests of faults ask of a target."""

import hashlib
from contextlib import closing

from fedsitl import Result
from fedsitl.node.audit import verify_database
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database
from tests.nodes import eventually
from tests.target.calls import result


def enrol(api, name, source):
    return api.post("/v1/sources", json={"name": name, "url": source.url, "token": "peer-secret"})


def listed(api, what):
    total = api.get(f"/v1/{what}?limit=1").json()["total"]
    pages = (api.get(f"/v1/{what}?limit=1000&offset={start}") for start in range(0, total, 1000))
    return [item for page in pages for item in page.json()["items"]]


def settled(api, names):
    """The latest result, once it has just these sources and no fit is under way."""
    eventually(lambda: any(set(r["weights"]) == set(names) for r in listed(api, "results")[:1]))
    eventually(lambda: all(fit["finished_at"] for fit in listed(api, "fits")))
    return result(api, "latest")


def assert_whole(api, site):
    """Results count from 1 without a gap, each is sound, and each has exactly one fit."""
    versions = sorted(item["version"] for item in listed(api, "results"))
    assert versions == list(range(1, len(versions) + 1))
    assert sorted(fit["result_version"] for fit in listed(api, "fits")) == versions
    for version in versions:
        reply = api.get(f"/v1/results/{version}")
        assert Result.from_json(reply.content).version == version
        assert hashlib.sha256(reply.content).hexdigest() in reply.headers["etag"]
    with closing(Database(NodeSettings.of(site))) as database:
        verify_database(database)
