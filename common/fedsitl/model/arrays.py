"""The array types used throughout, and the checks that admit a caller's arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fedsitl.errors import DataError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def floats(values: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    """`values` as numbers of the given shape, in which None stands for any length."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a rectangular array of numbers. Convert it.") from None
    if array.shape != shape and (
        array.ndim != len(shape)
        or any(
            wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
    ):
        expected = " × ".join("any" if length is None else str(length) for length in shape)
        raise DataError(f"{name} has shape {array.shape}. Give it the shape {expected}.")
    return array


def finite_floats(values: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    array = floats(values, name, shape)
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(array))[0].tolist()
        raise DataError(
            f"{name} has a missing or infinite value, first at index {first}. "
            "Correct it or leave that patient out."
        )
    return array


def event_flags(values: ArrayLike, patients: int, name: str = "event") -> Flags:
    if isinstance(values, np.ndarray) and values.dtype == bool and values.shape == (patients,):
        return values
    codes = finite_floats(values, name, (patients,))
    flags = codes == 1
    if (codes != flags).any():
        raise DataError(f"{name} must hold only 0 and 1, or False and True. Recode it so.")
    return flags


def kronecker(outer: Floats, inner: Floats) -> Floats:
    """Of two matrices. `np.kron` takes ten times as long over small ones."""
    product = outer[:, None, :, None] * inner[None, :, None, :]
    return product.reshape(len(outer) * len(inner), outer.shape[1] * inner.shape[1])
