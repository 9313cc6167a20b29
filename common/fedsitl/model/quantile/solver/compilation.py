"""How the solver is compiled, and where its machine code is kept between runs.

Numba's cache notices a change only in the file of the outermost function, and by itself will not
read from a folder that it cannot write, such as a container's image. So it is told which folder to
use, through its setting CACHE_LOCATOR_CLASSES, and that folder is named after all that matters.
"""

import hashlib
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, cast

import numba
from filelock import FileLock
from llvmlite import binding

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# Without numba's runtime no references are counted, which would cost more than a small pivot.
_INNER = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_SOURCES = Path(__file__).parent
_LONGEST_WAIT_SECONDS = 300
_FIRST_CALL = threading.Lock()


def step(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing."""
    return cast(F, numba.njit(function, **_OPTIONS, **_INNER))


def entry(function: F) -> F:
    """Compile a function that Python calls: kept on disk, and run without the GIL."""
    return cast(F, Entry(function))


class Entry:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self.compiled is None:
            with _FIRST_CALL, _our_locator():
                signature = tuple(map(numba.typeof, arguments))
                self.compiled = self.compiled or self._load(signature) or self._compile(signature)
        return self.compiled(*arguments)

    @property
    def is_kept(self) -> bool:
        """Whether its machine code is on disk."""
        return any(map(os.path.exists, (folder / "ready" for folder in self._folders())))

    def _load(self, signature: tuple[Any, ...]) -> Any:
        """From the first folder that has the code."""
        for folder in self._folders():
            with suppress(Exception):  # a file that is unreadable or cut short means compiling anew
                if (folder / "ready").exists():
                    return self._dispatcher(signature, folder)
        return None

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        """Into the first folder that takes it. Processes that start together wait for the first."""
        _announce()
        for folder in self._folders():
            # The folder may be read-only, full or without locks.
            with suppress(OSError, NotImplementedError):
                folder.parent.mkdir(parents=True, exist_ok=True)
                with FileLock(f"{folder}.lock", timeout=_LONGEST_WAIT_SECONDS):
                    if loaded := self._load(signature):
                        return loaded
                    shutil.rmtree(folder, ignore_errors=True)
                    folder.mkdir()
                    compiled = self._dispatcher(signature, folder)
                    (folder / "ready").touch()
                    return compiled
        logging.getLogger("fedsitl").warning(
            "The compiled solver cannot be kept. Set NUMBA_CACHE_DIR to a writable folder."
        )
        return self._dispatcher(signature, None)

    def _dispatcher(self, signature: tuple[Any, ...], folder: Path | None) -> Any:
        Locator.chosen = str(folder)
        options = {"nogil": True, "no_cfunc_wrapper": True, "cache": folder is not None}
        return numba.njit([signature], **_OPTIONS, **options)(self._function)

    def _folders(self) -> Iterator[Path]:
        return (root / f"fedsitl-{_key()}" / self._function.__name__ for root in _roots())


class Locator:
    """What numba asks of a cache's place."""

    chosen: ClassVar[str] = ""

    def __init__(self) -> None:
        self._folder = self.chosen

    @classmethod
    def from_function(cls, *_: object) -> Self:
        return cls()

    def get_cache_path(self) -> str:
        return self._folder

    def ensure_cache_path(self) -> None:
        """It has been made by then."""

    def get_source_stamp(self) -> str:
        return _key()

    def get_disambiguator(self) -> str:
        return "0"


@contextmanager
def _our_locator() -> Iterator[None]:
    """Only while ours compile, so that other code's cache stays where it is."""
    numba.config.reload_config()  # now, or a changed variable would make numba undo the setting
    before = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{Locator.__name__}"
    try:
        yield
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = before


def _roots() -> Iterator[Path]:
    """One that the user names, the install itself, the user's cache, a private temporary one."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _SOURCES / "__pycache__"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    with suppress(OSError, AttributeError):  # no temporary folder, or no user ids
        private = Path(tempfile.gettempdir()) / f"fedsitl-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # the files are code
            yield private


@cache
def _key() -> str:
    """Of the solver's sources, the compiler and the processor."""
    features = ""
    with suppress(RuntimeError):  # LLVM cannot tell them on every system
        features = binding.get_host_cpu_features().flatten()
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    machine = sys.version, numba.__version__, chosen, binding.get_host_cpu_name(), features
    sources = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.py")))
    return hashlib.sha256(sources + repr(machine).encode()).hexdigest()[:16]


@cache
def _announce() -> None:
    logging.getLogger("fedsitl").warning(
        "Compiling the solver for this processor. That takes up to a minute, and is done once."
    )
