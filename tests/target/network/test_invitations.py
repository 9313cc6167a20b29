from concurrent.futures import ThreadPoolExecutor

import pytest

from fedsitl.node.peers.messages import Invitation

KEY = {"public_key": "ab" * 32}


def invited(api, **more):
    made = api.post("/v1/invitations", json={"name": "north", **more}).json()
    return made, {"Authorization": f"Bearer {Invitation.decode(made['invitation']).token}"}


@pytest.mark.usefixtures("each_database")
def test_an_invitation_works_once_even_when_it_is_used_many_times_at_once(api):
    _, headers = invited(api)
    assert api.get("/v1/study", headers=headers).json()["study"]["name"] == "simulated-kidney"
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda _: api.post("/v1/join", json=KEY, headers=headers), range(8))
        welcome, *others = sorted(replies, key=lambda reply: reply.status_code)
    assert [reply.status_code for reply in others] == [401] * 7
    peer = {"Authorization": f"Bearer {welcome.json()['token']}"}
    assert api.get("/v1/sources/north", headers=peer).json()["public_key"] == KEY["public_key"]
    api.delete("/v1/sources/north")
    assert api.post("/v1/sources", json={"name": "north"}, headers=peer).status_code == 401


def test_a_failed_joining_leaves_the_invitation_unspent(shared):
    _, headers = invited(shared)
    wrong = KEY | {"url": "http://north.example", "token": "t"}
    assert "Plain HTTP" in shared.post("/v1/join", json=wrong, headers=headers).json()["detail"]
    assert shared.get("/v1/sources").json()["total"] == 0
    assert shared.post("/v1/join", json=KEY, headers=headers).status_code == 201


def test_a_second_invitation_cannot_change_a_pinned_key(shared):
    shared.post("/v1/join", json=KEY, headers=invited(shared)[1])
    other = shared.post("/v1/join", json={"public_key": "cd" * 32}, headers=invited(shared)[1])
    assert other.status_code == 409


def test_an_invitation_can_expire_or_be_revoked(shared):
    _, expired = invited(shared, days=1e-9)
    made, revoked = invited(shared)
    shared.delete(f"/v1/tokens/{made['id']}")
    for headers, reason in ((expired, "has expired"), (revoked, "used or revoked")):
        assert reason in shared.post("/v1/join", json=KEY, headers=headers).json()["detail"]
