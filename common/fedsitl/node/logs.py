"""Logging that cannot carry a patient's data."""

import logging
import traceback

from fedsitl.errors import FedsitlError

log = logging.getLogger("fedsitl")


def configure_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for name in ("fedsitl", "uvicorn.access"):
        logging.getLogger(name).setLevel(logging.INFO)


def explain(error: Exception, doing: str) -> str:
    """Log a failure, and return a reason that is safe to store or send.

    The text of an unforeseen exception may quote data, so only its type and place are logged.
    """
    if isinstance(error, FedsitlError):
        log.error("%s failed: %s", doing, error.public)
        return error.public
    frames = "".join(traceback.format_tb(error.__traceback__))
    log.error("%s failed with %s at:\n%s", doing, type(error).__name__, frames)
    return f"{doing} failed unexpectedly with {type(error).__name__}. See the node's log."
