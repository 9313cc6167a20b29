"""Logging that cannot carry a patient's data, and on whose behalf the running code acts."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pythonjsonlogger.json import JsonFormatter

from fedsitl.node.errors import foreseen

log = logging.getLogger("fedsitl")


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


def configure_logging(form: str) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_add_request)
    if form == "json":
        names = {"levelname": "level", "name": "logger"}
        formatter: logging.Formatter = JsonFormatter(
            ["levelname", "name", "message"], rename_fields=names, timestamp="time"
        )
    else:
        formatter = logging.Formatter(
            "%(asctime)s %(levelname)s %(request_id)s %(message)s", defaults={"request_id": "-"}
        )
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)


def explain(error: Exception, doing: str) -> str:
    """Log a failure, and return a reason that is safe to store or send.

    The text of an unforeseen exception may quote data, so only its type and place are logged.
    """
    if known := foreseen(error):
        log.error("%s failed: %s", doing, known.public)
        return known.public
    frames = "".join(traceback.format_tb(error.__traceback__))
    log.error("%s failed with %s at:\n%s", doing, type(error).__name__, frames)
    return f"{doing} failed unexpectedly with {type(error).__name__}. See the node's log."


def _add_request(record: logging.LogRecord) -> bool:
    if request_id := current_actor().request_id:
        record.request_id = request_id
    return True
