"""Requests that the target's tests make again and again."""

from fedsitl import Result
from tests.nodes import eventually


def register(api, name, source, token="peer-secret"):
    """The center's state once its first pull has ended."""
    reply = api.post("/v1/sources", json={"name": name, "url": source.url, "token": token})
    assert reply.is_success, reply.text
    eventually(lambda: state(api, name)["state"] != "never_seen")
    return state(api, name)


def state(api, name):
    return api.get(f"/v1/sources/{name}").json()


def push(api, release):
    return api.put(f"/v1/sources/{release.name}/release", content=release.to_json())


def result(api, version):
    found = eventually(lambda: (reply := api.get(f"/v1/results/{version}")).is_success and reply)
    return Result.from_json(found.content)


def requested_fit(api, **settings):
    """Fits run in order, so this one also shows that none was due before it."""
    reply = api.post("/v1/fits", json=settings)
    assert reply.status_code == 202, reply.text
    eventually(lambda: api.get(reply.headers["location"]).json()["finished_at"])
    return api.get(reply.headers["location"]).json()


def joined(api):
    """A source's view of its one target."""
    return api.get("/v1/targets").json()["items"][0]
