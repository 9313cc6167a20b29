"""The mathematics: arrays in, arrays out. Nothing here knows a file, a database or HTTP.

Each package builds on those before it: `design`, `quantile`, `inference`, `evaluation`, `transfer`.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedsitl.model.quantile.path import fit_path

__all__ = ["fit_path"]


def __getattr__(name: str) -> Any:
    # Reading a study or a release needs bases and arrays, and should not wait for numba.
    if name == "fit_path":
        from fedsitl.model.quantile.path import fit_path

        return fit_path
    raise AttributeError(f"module 'fedsitl.model' has no attribute {name!r}")
