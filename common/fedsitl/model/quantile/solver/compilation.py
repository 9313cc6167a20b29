"""How the solver is compiled, and where its machine code is kept between runs.

Numba's own cache falls short twice. It notices a change only in the file of the outermost function,
and it will not read from a folder that it cannot write, such as a container's image.
"""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

_SOURCES = Path(__file__).parent
_LONGEST_WAIT_SECONDS = 300


def step(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing.

    Without numba's runtime no references are counted, which would cost more than a small pivot.
    """
    options = {
        "_nrt": False,
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(F, numba.njit(function, **_OPTIONS, **options))


def entry(function: F) -> F:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    compiled = numba.njit(function, **_OPTIONS, nogil=True, no_cfunc_wrapper=True)
    compiled._cache = MachineCode(function)
    return cast(F, compiled)


class MachineCode(caching.NullCache):  # type: ignore[misc]
    """Loads from the first folder that has the code, and saves to the first that takes it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._turn = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None has numba compile. Processes that start together wait for the first to do so."""
        if loaded := self._load(signature, context):
            return loaded
        _announce()
        for folder in _folders():
            with suppress(OSError, NotImplementedError):  # read-only, without locks, or timed out
                lock = folder / f"{self._function.__name__}.lock"
                self._turn.enter_context(FileLock(lock, timeout=_LONGEST_WAIT_SECONDS))
                break
        if loaded := self._load(signature, context):
            self._turn.close()
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with self._turn:
            for folder in _folders():
                with suppress(OSError):
                    return _save(_cache_in(folder, self._function), signature, compiled)
        logging.getLogger("fedsitl").warning(
            "The compiled solver cannot be kept. Set NUMBA_CACHE_DIR to a writable folder."
        )

    def _load(self, signature: Any, context: Any) -> Any:
        for folder in _folders():
            # A file that is unreadable or cut short only means compiling again.
            with suppress(Exception):
                if loaded := _cache_in(folder, self._function).load_overload(signature, context):
                    return loaded
        return None


def _save(store: Any, signature: Any, compiled: Any) -> None:
    try:
        store.save_overload(signature, compiled)
    except Exception:
        store.flush()  # its index may be damaged
        store.save_overload(signature, compiled)


def _folders() -> Iterator[Path]:
    """One that the user names, the install itself, the user's cache, a private temporary one."""
    name = f"fedsitl-{_stamp()[:16]}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / name
    yield _SOURCES / "__pycache__"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / name
    with suppress(OSError, AttributeError):  # no temporary folder, or no user ids
        private = Path(tempfile.gettempdir()) / f"{name}-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # the files are code
            yield private


def _cache_in(folder: Path, function: Callable[..., Any]) -> Any:
    class Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
        @classmethod
        def from_function(cls, *place: Any) -> "Locator":
            return cls(*place)

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return _stamp()

    files = type("Files", (caching.CompileResultCacheImpl,), {"_locator_classes": [Locator]})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": files})(function)


@cache
def _stamp() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()


@cache
def _announce() -> None:
    logging.getLogger("fedsitl").warning(
        "Compiling the solver for this machine. This takes about half a minute, once per install."
    )
