"""What can go wrong at a node, in words that are safe to send."""

import errno
from typing import ClassVar

from pydantic import BaseModel, Field
from sqlalchemy.exc import DBAPIError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from fedsitl.errors import FedsitlError

_POSTGRES_DISK_FULL = "53100"


class NodeError(FedsitlError):
    """An error with an HTTP status of its own. Any other of fedsitl's is answered with 422."""

    status: ClassVar[int]


class TokenError(NodeError):
    """A token is missing, unknown, expired or revoked."""

    status = 401


class NotFoundError(NodeError):
    """The node holds no such thing."""

    status = 404


class ConflictError(NodeError):
    """The request is at odds with what the node holds."""

    status = 409


class WithdrawnError(ConflictError):
    """A release would undo a withdrawal, and no admin has asked for that."""


class GoneError(NotFoundError):
    """The thing was there, and has been withdrawn."""

    status = 410


class BusyError(NodeError):
    """The node has as much of this work as it takes."""

    status = 429

    def __init__(self, message: str, seconds: int = 10) -> None:
        super().__init__(message)
        self.seconds = seconds


class UnavailableError(NodeError):
    """The database does not answer."""

    status = 503


class DiskFullError(NodeError):
    """There was no room to write. What was stored before is unharmed."""

    status = 507


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause, and what to do")
    request_id: str | None = Field(default=None, description="As in the node's log")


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


def is_out_of_space(error: DBAPIError) -> bool:
    """SQLite reports a quota, and some writes to a full disk, as errors of input and output."""
    name = getattr(error.orig, "sqlite_errorname", "")
    full = name in ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE")
    return full or getattr(error.orig, "sqlstate", None) == _POSTGRES_DISK_FULL
