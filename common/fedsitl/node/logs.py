"""Logging that cannot carry a patient's data."""

import errno
import logging
import traceback

from pythonjsonlogger.json import JsonFormatter
from sqlalchemy.exc import DBAPIError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from fedsitl.errors import FedsitlError
from fedsitl.node.actor import current_actor
from fedsitl.node.engines import is_out_of_space

log = logging.getLogger("fedsitl")


class DiskFullError(FedsitlError):
    """There was no room to write. What was stored before is unharmed."""


class UnavailableError(FedsitlError):
    """The database does not answer."""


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


def foreseen(error: Exception) -> FedsitlError | None:
    """The error in fedsitl's own words, if it is ours or a failure of storage."""
    if isinstance(error, FedsitlError):
        return error
    if (isinstance(error, DBAPIError) and is_out_of_space(error)) or (
        isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    ):
        return DiskFullError(
            "The node's disk is full or takes no writes, so nothing was changed. "
            "Free some space and try again."
        )
    if isinstance(error, OperationalError | PoolTimeoutError):
        return UnavailableError("The database does not answer. Check it, and try again.")
    return None


def _add_request(record: logging.LogRecord) -> bool:
    if request_id := current_actor().request_id:
        record.request_id = request_id
    return True
