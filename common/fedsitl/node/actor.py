"""On whose behalf the running code acts, for the log and the audit log."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Actor:
    """A request starts without a name, and gets one when its token is known."""

    name: str
    role: str | None = None
    address: str | None = None
    request_id: str | None = None


_ACTOR: ContextVar[Actor] = ContextVar("actor")


def current_actor() -> Actor:
    return _ACTOR.get(None) or Actor("the node")


@contextmanager
def acting_as(actor: Actor) -> Iterator[Actor]:
    previous = _ACTOR.set(actor)
    try:
        yield actor
    finally:
        _ACTOR.reset(previous)
