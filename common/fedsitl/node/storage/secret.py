"""The center's secret, and the private files of the state folder."""

import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from fedsitl.errors import ConfigError

_SECRET = "secret"
_SECRET_BYTES = 32


def private_file(path: Path) -> Path:
    """Create the file if need be, and see that only its owner can read it."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Closing a descriptor would drop this process's SQLite locks, so never open an old file.
        with suppress(FileExistsError):
            path.touch(mode=0o600, exist_ok=False)
        _keep_private(path)
    except OSError as error:
        raise ConfigError(
            f"The state folder {path.parent} cannot be written: {error.strerror}. "
            "Set FEDSITL_STATE_DIR to a folder that can."
        ) from None
    return path


def center_secret(state_dir: Path) -> bytes:
    """The random bytes behind this center's resampling and signatures, made on first use."""
    return stored_secret(state_dir) or store_secret(state_dir, secrets.token_bytes(_SECRET_BYTES))


def stored_secret(state_dir: Path) -> bytes | None:
    path = state_dir / _SECRET
    if not path.exists():
        return None
    _keep_private(path)
    with suppress(ValueError):
        secret = bytes.fromhex(path.read_text())
        if len(secret) == _SECRET_BYTES:
            return secret
    raise ConfigError(f"{path} is damaged. Restore it from a backup.")


def store_secret(state_dir: Path, secret: bytes) -> bytes:
    """Returns the secret that stands: this one, or one that was there first."""
    state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=state_dir) as draft:
        draft.write(secret.hex())
        draft.flush()
        os.fsync(draft.fileno())
        # A link appears whole or not at all, and never replaces another process's secret.
        with suppress(FileExistsError):
            os.link(draft.name, state_dir / _SECRET)
    return center_secret(state_dir)


def _keep_private(path: Path) -> None:
    """A copy or a volume's driver may have widened the permissions."""
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)
