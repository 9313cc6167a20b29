"""No order of events undoes a decision. FEDSITL_TEST_HISTORIES=100 makes this a long search.

The test remembers what the admins decided, which a node may lose with its state. After such a
loss they act as the manual says: they reinstate only what they know to be in force.
"""

import os
import shutil
import tempfile
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

from hypothesis import HealthCheck, Phase, event, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from fedsitl.node.audit import verify_database
from fedsitl.node.peers.calls import Outbound
from fedsitl.node.storage import database
from tests.years.decisions.pair import AMENDMENTS, Center, wire

HISTORIES = os.environ.get("FEDSITL_TEST_HISTORIES")
KINDS = st.sampled_from(["source", "target"])
PLACES = st.integers(0, 5)


STEPS = {}


def step(**arguments):
    """In place of `rule`, of which Hypothesis would switch off most in each history."""

    def listed(method):
        STEPS[method.__name__] = st.fixed_dictionaries(arguments)
        return method

    return listed


def pick(items, place):
    return items[place % len(items)]


class Network(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.source = Center(self.folder / "source", "source", 8101)
        self.target = Center(self.folder / "target", "target", 8100)
        self.centers = {"source": self.source, "target": self.target}
        exchange = wire(self.centers.values(), self.check_departure, self.note_withdrawals)
        self.stack.enter_context(patch.object(Outbound, "_exchange", exchange))
        self.stack.enter_context(patch.object(database, "_EPOCH", database._EPOCH))

        self.backups = {"source": [], "target": []}
        self.has_lost = {"source": False, "target": False}
        self.named = {}  # (node, kind of thing, number) to what it has named
        self.revoked = {}  # (node, token's id) to its header
        self.published = set()  # the versions of releases
        self.withdrawn = set()  # by the source's admin
        self.heard = set()  # the withdrawals that have reached the target
        self.is_out = False
        self.pinned = None
        self.erased = set()  # the versions of results whose cohort was erased

    def teardown(self):
        self.stack.close()

    @initialize(pulled=st.booleans())
    def join(self, pulled):
        for center in self.centers.values():
            center.start()
            self.stack.callback(center.stop)
        invitation = self.target.run("target invite", "--name", "source").stdout
        pull_url = ["--url", self.source.url] if pulled else []
        self.source.run("source join", "--invitation", invitation, *pull_url)
        self.fit()
        for kind in self.centers:
            self.back_up(kind)

    @rule(data=st.data())
    def act(self, data):
        name = data.draw(st.sampled_from([*STEPS, "push", "fit", "restore", "restore"]))
        getattr(self, name)(**data.draw(STEPS[name]))

    # What a source's admin does.

    @step(change=st.sampled_from([0, 1, 12]), flag=st.sampled_from(["", "", "--leave-out"]))
    def push(self, change, flag):
        self.source.export(self.source.first + change, 80)
        done = self.source.run("source push", *flag.split(), fails=None)
        if not (self.is_out or self.has_lost["source"]):
            assert "this center is out" not in done.stderr
        event("pushed while out" if self.is_out else "pushed")

    @step()
    def push_again(self):
        was_out, self.is_out = self.is_out, False
        self.source.run("source push", "--again", "--leave-out", fails=None)
        newest = self.source.listed("releases")[0]
        is_back = newest["state"] == "published" and newest["version"] not in self.published
        self.is_out = was_out and not is_back  # it may await approval

    @step()
    def approve(self):
        for release in self.source.listed("releases"):
            if release["state"] == "pending" and release["version"] not in self.withdrawn:
                self.is_out = False
                which = "--release", release["version"], "--digest", release["digest"]
                self.source.run("source approve", *which)

    @step(place=PLACES, tell=st.booleans())
    def withdraw(self, place, tell):
        releases = self.source.listed("releases")
        version = pick(releases, place)["version"]
        self.withdrawn.add(version)
        self.is_out |= version == max(item["version"] for item in releases if item["published_at"])
        if not tell:  # as when the target cannot be reached
            self.source.api.delete(f"/v1/releases/{version}").raise_for_status()
        elif "has been told" in self.source.run("source withdraw", "--release", version).stdout:
            (seen,) = self.target.listed("sources")
            assert (seen["release"] or {}).get("version") != version
            event("withdrawal told")

    # What a target's admin and its node do.

    @step()
    def fit(self):
        self.target.fit()
        fits = self.target.listed("fits")
        assert [fit["error"] for fit in fits if fit["error"] and "erased" not in fit["error"]] == []

    @step()
    def ask_for_a_trial(self):
        assert self.target.api.post("/v1/fits").status_code in (202, 429)

    @step(place=PLACES)
    def pin(self, place):
        version = pick(self.target.listed("results"), place)["version"]
        self.target.api.post(f"/v1/results/{version}/accept").raise_for_status()
        self.target.api.put(f"/v1/results/{version}/pin").raise_for_status()
        self.pinned = version

    @step()
    def unpin(self):
        self.target.api.delete("/v1/results/current/pin")
        self.pinned = None

    @step()
    def erase(self):
        self.target.export(self.target.first + 1, 80)
        self.target.run("target forget")
        results = self.target.listed("results")
        self.erased |= {item["version"] for item in results if not item["recomputable"]}

    # What happens at either.

    @step(kind=KINDS, count=st.sampled_from([80, 50]))
    def export_and_restart(self, kind, count):
        center = self.centers[kind]
        center.export(center.first + 12, count)
        center.restart()

    @step(amendment=st.sampled_from(list(AMENDMENTS)), at_source=st.booleans())
    def amend(self, amendment, at_source):
        self.target.amend(amendment)
        self.target.export(self.target.first + 1, 80)  # or an erased cohort might be read anew
        self.target.restart()
        if at_source:
            self.source.amend(amendment)
            self.push(0, "--leave-out")

    @step(kind=KINDS, backed_up=st.booleans())
    def grant_and_revoke(self, kind, backed_up):
        api = self.centers[kind].api
        made = api.post("/v1/tokens", json={"name": "leaver", "role": "admin"}).json()
        if backed_up:
            self.back_up(kind)
        api.delete(f"/v1/tokens/{made['id']}").raise_for_status()
        self.revoked[kind, made["id"]] = {"Authorization": f"Bearer {made['token']}"}

    @step(kind=KINDS)
    def back_up(self, kind):
        self.backups[kind].append(self.folder / f"{kind}-{len(self.backups[kind])}.zip")
        self.centers[kind].run("backup", "--out", self.backups[kind][-1])

    @step(
        kind=KINDS,
        place=PLACES,
        newer=st.sampled_from(["named", "named", "beside it", "lost"]),
        confirmed=st.booleans(),
    )
    def restore(self, kind, place, newer, confirmed):
        center = self.centers[kind]
        center.stop()
        old = center.state.rename(tempfile.mkdtemp(dir=center.site.parent))
        if newer == "lost":
            shutil.rmtree(old)
        backup = "--from", pick(self.backups[kind][::-1], place)
        self.let_an_hour_pass()
        # An earlier restore without its newer state has left some backups with no successor.
        named = newer == "named" and center.run("restore", *backup, "--newer", old, fails=None)
        if not named or named.returncode:
            assert not named or self.has_lost[kind], named.stderr
            center.run("restore", *backup)
            self.has_lost[kind] = True
            if kind == "target":
                self.erased.clear()  # the restore says that they may be back
        self.let_an_hour_pass()
        center.start()
        verify_database(center.node.database)
        event(f"restored, newer state {newer}")
        if kind == "target":
            self.check_current()
        if confirmed:
            self.confirm(kind)

    @step(kind=KINDS)
    def confirm(self, kind):
        center = self.centers[kind]
        items = [item for item in center.suspended() if self.is_in_force(kind, item)]
        center.run("confirm", *(word for item in items for word in ("--item", item)))

    def is_in_force(self, kind, item):
        what, _, which = item.partition(":")
        if what == "token":
            return (kind, int(which)) not in self.revoked
        if what == "release":
            return not self.is_out and int(which) not in self.withdrawn
        if what == "source":  # one that is pulled is asked again
            return self.target.listed("sources")[0]["url"] or not self.heard
        return what == "target" or int(which) == self.pinned

    def let_an_hour_pass(self):
        database._EPOCH -= timedelta(hours=1)

    # What must hold.

    def check_departure(self, release):
        assert release["version"] not in self.withdrawn
        assert not self.is_out

    def note_withdrawals(self, versions):
        self.heard |= set(versions)

    def is_new(self, thing, content):
        """Fails if the number has named something else."""
        is_new = thing not in self.named
        assert self.named.setdefault(thing, content) == content, thing
        return is_new

    def used_by(self, version):
        sources = self.target.api.get(f"/v1/results/{version}").json()["sources"]
        return {source["release_version"] for source in sources}

    def check_current(self):
        for result in self.target.listed("results"):
            if result["current"] and not result["pinned"]:
                assert not self.used_by(result["version"]) & self.heard

    @invariant()
    def results_stay_as_they_are_and_no_new_one_uses_what_was_withdrawn(self):
        for result in self.target.listed("results"):
            version = result["version"]
            document = self.target.node.results.stored(version)
            if self.is_new(("target", "result", version), document):
                assert not self.used_by(version) & self.heard
            assert not (version in self.erased and result["recomputable"])
            assert not result["pinned"] or version == self.pinned

    @invariant()
    def a_center_is_shown_as_withdrawn_only_if_it_has_been(self):
        (seen,) = self.target.listed("sources")
        assert (seen["release"] or {}).get("version") not in self.heard
        assert seen["state"] != "withdrawn" or self.withdrawn

    @invariant()
    def nothing_withdrawn_is_published(self):
        for release in self.source.listed("releases"):
            version = release["version"]
            self.is_new(("source", "release", version), release["digest"])
            if release["state"] == "published":
                assert version not in self.withdrawn
                assert version in self.published or not self.is_out
                self.published.add(version)

    @invariant()
    def no_revoked_token_works_and_no_other_number_is_used_twice(self):
        for (kind, _), header in self.revoked.items():
            assert self.centers[kind].api.get("/v1/tokens", headers=header).status_code == 401
        for kind, what in (("source", "tokens"), ("target", "tokens"), ("target", "fits")):
            for item in self.centers[kind].listed(what):
                self.is_new((kind, what, item["id"]), item["created_at"])


TestNetwork = Network.TestCase
TestNetwork.settings = settings(
    max_examples=int(HISTORIES or 3),
    stateful_step_count=30 if HISTORIES else 20,
    derandomize=not HISTORIES,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking takes minutes, and the steps are printed anyway
    suppress_health_check=list(HealthCheck),
)
