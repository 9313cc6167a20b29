"""The folder in which a node keeps what is its own."""

import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from fedsitl.errors import ConfigError

_SECRET_BYTES = 32


def private_file(state_dir: Path, name: str) -> Path:
    """A file in the state folder, created if need be so that only its owner can read it."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Closing a descriptor would drop this process's SQLite locks, so never open an old file.
        with suppress(FileExistsError):
            (state_dir / name).touch(mode=0o600, exist_ok=False)
    except OSError as error:
        raise ConfigError(
            f"The state folder {state_dir} cannot be written: {error.strerror}. "
            "Set FEDSITL_STATE_DIR to a folder that can."
        ) from None
    return state_dir / name


def center_secret(state_dir: Path) -> bytes:
    """The random bytes behind this center's resampling and signatures, made on first use."""
    path = state_dir / "secret"
    if not path.exists():
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=state_dir) as draft:
            draft.write(secrets.token_hex(_SECRET_BYTES))
            draft.flush()
            os.fsync(draft.fileno())
            # A link appears whole or not at all, and never replaces another process's secret.
            with suppress(FileExistsError):
                os.link(draft.name, path)
    with suppress(ValueError):
        secret = bytes.fromhex(path.read_text())
        if len(secret) == _SECRET_BYTES:
            return secret
    raise ConfigError(f"{path} is damaged. Restore it from a backup.")
