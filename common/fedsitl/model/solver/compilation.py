"""How the solver's functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from fedsitl.model.solver.cache import MachineCode

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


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
