"""Joining a target by its invitation, which is spent last, and taking up its amended study."""

import asyncio
from pathlib import Path

from pydantic import BaseModel

from fedsitl.data.saving import write_whole
from fedsitl.data.site import SiteFile
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError
from fedsitl.exchange.documents.signature import public_key
from fedsitl.exchange.documents.suiting import remedy_for
from fedsitl.node import audit
from fedsitl.node.errors import NotFoundError
from fedsitl.node.peers.calls import UnreachableError
from fedsitl.node.peers.messages import Acceptance, Invitation, StudyOffer, Welcome
from fedsitl.node.storage.database import now
from fedsitl.node.storage.secret import center_secret
from fedsitl.node.tokens import add_token, revoke_center, revoke_token
from fedsitl_source.courier import Answer, amendments, read_answer, study_file
from fedsitl_source.node import SourceNode


def fetch_study(node: SourceNode, invitation: Invitation) -> tuple[StudyOffer, Path | None]:
    """The target's offer, and where its study was written if the site had none."""
    spec = SiteFile.load(node.site_path)
    if spec.name != invitation.name:
        raise ConfigError(
            f'The invitation is for "{invitation.name}", and {node.site_path} names this center '
            f'"{spec.name}". Correct the name, or ask for another invitation.'
        )
    offer = _call(node, invitation, "GET", "/v1/study", StudyOffer)
    if (known := node.targets.find(offer.target)) and known.url != invitation.url:
        raise ConfigError(
            f'This center has joined a target called "{offer.target}" at another address. '
            "If it has moved, run `fedsitl source leave` first."
        )
    path = node.site_path.parent / spec.study
    if not path.exists():
        path.write_text(offer.study.to_toml(), encoding="utf-8")
        return offer, path
    ours = Study.load(path).without(spec.not_recorded)
    if offer.study.conflicts(ours):
        differences = "; ".join(ours.differences(offer.study))
        raise ConfigError(
            f"The target's study is not that of {path}: {differences}. "
            f"{remedy_for(offer.study, ours)} To take the target's now, move that file aside."
        )
    return offer, None


def amend(node: SourceNode, name: str) -> list[str]:
    """Puts a target's study in the place of this center's, and says what has changed."""
    if (target := node.targets.find(name)) is None:
        raise NotFoundError(f'This center has not joined "{name}". List the targets.')
    path = study_file(node.site_path)
    ours, theirs = Study.load(path), asyncio.run(node.courier.study_of(target))
    if not (changes := amendments(ours, theirs)):
        return []
    kept = path.with_name(f"{path.stem}-until-{now():%Y%m%d-%H%M%S}{path.suffix}")
    write_whole(kept, path.read_bytes())
    write_whole(path, theirs.to_toml().encode())
    audit.record_alone(node.database, "study.amended", name, "; ".join(changes))
    return [*changes, f"The earlier study is kept as {kept}."]


def accept(node: SourceNode, invitation: Invitation, target: str, pull_url: str | None) -> None:
    """With `pull_url` the target pulls from there. Without, releases are pushed to it."""
    key = public_key(center_secret(node.settings.state_dir))
    pull = None
    if pull_url:
        with node.database.writing() as session:
            pull = add_token(session, target, "peer", "source")
    try:
        body = Acceptance(public_key=key, url=pull_url, token=pull.token if pull else None)
        welcome = _call(node, invitation, "POST", "/v1/join", Welcome, body)
    except Exception:
        if pull:
            revoke_token(node.database, pull.id)
        raise
    with node.database.writing() as session:
        revoke_center(session, target, "source", "peer", but=pull.id if pull else None)
    node.targets.add(target, invitation.url, welcome.token, pulls=bool(pull_url))


def _call(
    node: SourceNode,
    invitation: Invitation,
    method: str,
    path: str,
    answer: type[Answer],
    body: BaseModel | None = None,
) -> Answer:
    content = body.model_dump_json().encode() if body else None
    try:
        call = node.outbound.call(method, invitation.url + path, invitation.token, content)
        return read_answer(asyncio.run(call), answer)
    except UnreachableError as error:
        raise UnreachableError(f"{invitation.url}: {error}") from None
