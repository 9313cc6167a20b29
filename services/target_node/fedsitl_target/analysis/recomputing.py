"""Fitting a stored version again from its stored inputs, to confirm its numbers."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedsitl.errors import DocumentError
from fedsitl.exchange.documents.document import FORMAT_VERSION
from fedsitl.model.inference.resampling import Progress
from fedsitl.model.transfer.methods import METHODS
from fedsitl.node.errors import GoneError
from fedsitl.result import Result
from fedsitl_target.analysis.results import Results
from fedsitl_target.analysis.worker import Refitter

# Another processor rounds otherwise. That moves a number by far less than this part of its array.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Recomputed:
    stored: Result
    identical: bool
    differences: list[str]  # the places in the result that differ by more than rounding
    confirm_with: str | None = None  # the version to use, if its estimator is no longer here


def recompute(
    results: Results, refitter: Refitter, version: int | str, progress: Progress | None = None
) -> Recomputed:
    """Nothing is stored. The fit also checks each release against its digest and signature."""
    document, digest = results.stored(version)
    if hashlib.sha256(document).hexdigest() != digest:
        raise DocumentError("That result has changed since it was stored. Restore a backup.")
    stored = Result.from_json(document)
    origin, earlier = stored.provenance, stored.format_version < FORMAT_VERSION
    if not results.summary(stored.version or 0).recomputable:
        raise GoneError(
            f"Result {stored.version} is intact, but its cohort has been erased, so it can no "
            "longer be recomputed."
        )
    if earlier and METHODS[stored.method].is_smooth:
        return Recomputed(stored, False, [], origin.software_version)
    again = refitter.fit_again(stored, progress)
    # The paper's methods give the numbers that they always gave, with other words and more scores.
    skipped = {"version", "provenance"}
    if earlier:
        skipped |= {"format_version", "warnings", "validation"}
        skipped |= Result.model_fields.keys() - stored.model_fields_set
    old, new = (result.model_dump(mode="json", exclude=skipped) for result in (stored, again))
    return Recomputed(stored, old == new, list(_differences(old, new, "")))


def _differences(old: Any, new: Any, place: str) -> Iterator[str]:
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in old:
            yield from _differences(old[key], new[key], f"{place}.{key}".lstrip("."))
    elif isinstance(old, dict) and isinstance(new, dict):
        yield from (f"{place}.{key}".lstrip(".") for key in sorted(old.keys() ^ new.keys()))
    elif _are_records(old) and _are_records(new) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{place}.{index}")
    elif not _are_close(np.array(old), np.array(new)):
        yield place


def _are_records(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _are_close(old: np.ndarray[Any, Any], new: np.ndarray[Any, Any]) -> bool:
    numbers = old.dtype.kind == new.dtype.kind == "f" and old.shape == new.shape
    return numbers and bool(abs(old - new).max() <= _ROUNDING * abs(old).max(initial=1e-6))
