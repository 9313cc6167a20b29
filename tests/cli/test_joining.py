"""Centers that join, publish and withdraw by command, against real nodes with real certificates."""

import json
import ssl
from contextlib import ExitStack

import httpx
import pytest
import trustme

from fedsitl import Study
from tests.cli.command import fedsitl
from tests.editing import append_text, drop_patients, replace_text
from tests.nodes import QUICK_FIT, audited, eventually
from tests.postgres import free_port
from tests.target.calls import result, state
from tests.warm import WarmNode, refusal_to_serve


@pytest.fixture
def target(sites):
    append_text(sites["target"], QUICK_FIT)
    with (
        WarmNode("target", sites["target"]) as node,
        node.client(node.token("admin", "tester")) as node.api,
    ):
        result(node.api, 1)
        yield node


def invitation(api, name):
    return api.post("/v1/invitations", json={"name": name}).json()["invitation"]


def test_a_center_with_no_open_port_joins_publishes_anew_and_withdraws(target, sites):
    api, site = target.api, sites["north"]
    site.with_name("study.toml").unlink()
    text = fedsitl(
        "target", "invite", sites["target"], "--name", "north", "--url", target.url
    ).stdout
    fedsitl("source", "join", site, "--invitation", "-", input=text)
    assert Study.load(site.with_name("study.toml")) == target.site.study
    assert result(api, 2).provenance.trigger == "north joined"
    assert state(api, "north")["public_key"] == fedsitl("key", site).stdout.strip()
    assert "was used" in fedsitl("source", "join", site, "--invitation", text, fails=True).stderr

    drop_patients(site, 30)
    append_text(site, "[release]\nrequire_approval = true")
    assert "waiting for approval" in fedsitl("source", "push", site).stdout
    out = site.with_name("release.json")
    fedsitl("source", "fit", site, "--out", out, fails=True)
    assert (out.exists(), state(api, "north")["release"]["version"]) == (False, 1)
    digest = json.loads(fedsitl("source", "show", site, "--release", 2).stdout)["digest"]
    fedsitl("source", "approve", site, "--release", 2, "--digest", digest[:12])
    assert result(api, 3).provenance.release_digests == {"north": digest}

    fedsitl("source", "withdraw", site, "--release", 2)
    assert result(api, 4).provenance.trigger == "north withdrawn"
    fedsitl("audit", "export", site, "--out", log := site.with_name("audit.jsonl"))
    assert "intact" in fedsitl("audit", "verify", site, "--since", log).stdout
    assert "another key" in fedsitl("audit", "verify", log, "--key", "0", fails=True).stderr
    entries = map(json.loads, log.read_text().splitlines()[:-1])
    sent = [entry["subject"] for entry in entries if entry["action"] == "release.sent"]
    assert sent == ["release 1", "release 1", "release 2"]  # `push` sent what stood at the time


def test_what_is_wrong_at_the_center_does_not_spend_the_invitation(target, sites):
    site, text = sites["north"], invitation(target.api, "north")

    def refusal(path=site, word=text):
        return fedsitl("source", "join", path, "--invitation", word, fails=True).stderr

    assert "not all of one" in refusal(word=text[:-20])
    assert 'is for "north"' in refusal(sites["east"])
    replace_text(site.with_name("study.toml"), "landmark = 5", "landmark = 6")
    assert "landmark is 5.0 there and 6.0 here" in refusal()
    site.with_name("study.toml").unlink()
    append_text(site, "[release]\nmin_patients = 999")
    assert "fewer than 999 patients" in refusal()
    assert target.api.get("/v1/tokens").json()["items"][-1]["standing"] == "valid"


def test_two_hospitals_with_a_private_authority_and_client_certificates(sites, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name in ("target", "north"):
        pem = authority.issue_cert("localhost").private_key_and_cert_chain_pem
        pem.write_to_path(sites[name].with_name("node.pem"))
        append_text(
            sites[name],
            QUICK_FIT + '\n[node]\ntls_cert = "node.pem"\nclient_cert = "node.pem"\n'
            'ca_file = "../../ca.pem"\ntls_client_ca = "../../ca.pem"',
        )
    anonymous, known = (ssl.create_default_context(cafile=tmp_path / "ca.pem") for _ in range(2))
    authority.issue_cert("admin").configure_cert(known)
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(WarmNode(kind, sites[name]))
            for kind, name in (("target", "target"), ("source", "north"))
        ]
        urls = [node.url.replace("127.0.0.1", "localhost") for node in nodes]
        api, source = (
            stack.enter_context(httpx.Client(base_url=url, verify=known, timeout=60))
            for url in urls
        )
        for client, node in zip((api, source), nodes, strict=True):
            client.headers["Authorization"] = f"Bearer {node.token('admin', 'tester')}"
        with pytest.raises(httpx.TransportError):
            httpx.get(f"{urls[0]}/healthz", verify=anonymous)
        fedsitl("target", "health", sites["target"], "--port", httpx.URL(urls[0]).port)
        result(api, 1)
        text = invitation(api, "north")
        fedsitl("source", "join", sites["north"], "--invitation", text, "--url", urls[1])
        assert result(api, 2).provenance.trigger == "north joined"

        # The target polls once a minute, so within this test it is the source that tells it.
        drop_patients(sites["north"], 30)
        source.post("/v1/releases")
        assert result(api, 3).provenance.trigger == "north published anew"
        assert any(e["role"] == "peer" and "release 2" in e["detail"] for e in audited(api))
        assert {e["actor"] for e in audited(source, "release.pulled")} == {"target"}
        source.delete("/v1/releases/2")
        assert result(api, 4).sources == ()
        assert api.post("/v1/sources/north/refresh").json()["state"] == "withdrawn"
        source.delete("/v1/targets/target")
        api.post("/v1/sources/north/refresh")
        eventually(lambda: state(api, "north")["state"] == "refused")
    for node in nodes:
        lines = [json.loads(line) for line in node.output().splitlines()]
        assert all({"time", "level", "message"} <= line.keys() for line in lines)
        assert all("request_id" in line for line in lines if "status" in line)
        assert (node.process.returncode, lines[-1]["message"]) == (0, "Stopped")
        assert "fedsitl_" not in node.output()


def test_news_that_a_target_missed_reaches_it_when_it_is_back(sites):
    port, site = free_port(), sites["north"]
    append_text(sites["target"], QUICK_FIT)
    with WarmNode("target", sites["target"], port) as first:
        token = first.token("admin", "tester")
        with first.client(token) as api:
            fedsitl("source", "join", site, "--invitation", invitation(api, "north"))
    assert "not up to date" in fedsitl("source", "withdraw", site, "--release", 1).stdout
    with (
        WarmNode("source", site, settings={"poll_seconds": "0.2"}),
        WarmNode("target", sites["target"], port) as again,
        again.client(token) as api,
    ):
        assert eventually(lambda: state(api, "north")["state"] == "withdrawn")


def test_plain_http_beyond_loopback_and_a_wrong_certificate_stop_the_start(sites, tmp_path):
    serve = "target", "serve", sites["target"]
    assert "in the clear" in refusal_to_serve(tmp_path, *serve, "--host", "0.0.0.0")
    append_text(sites["target"], '[node]\ntls_cert = "study.toml"')
    assert "PEM files" in refusal_to_serve(tmp_path, *serve)
