"""Array types and index arithmetic shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or SciPy sparse array."""
Values: TypeAlias = Any
"""One number for each row of a term, or a single float that stands for all of them."""
Shape: TypeAlias = tuple[int, ...]

DENSE_SPEEDUP = 15.0
"""The multiply-adds of a dense product in the time of one pass over a number."""

LISTED_ROWS = 4_000_000
"""A term that a solver holds in factors is listed for the checker up to this size."""
MAX_DENSE_ENTRIES = 50_000_000
"""The largest result stored densely: 400 MB. Larger ones stay factored or sparse."""


def dense(matrix: Any) -> Array:
    """Return a dense, sparse or factored matrix as a NumPy array."""
    if hasattr(matrix, "to_dense"):
        return np.asarray(matrix.to_dense())
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def stored(matrix: Matrix) -> Array:
    """Return the numbers that a dense or sparse matrix, or a convolution, stores."""
    return np.asarray(matrix.data if sp.issparse(matrix) else getattr(matrix, "kernel", matrix))


def all_finite(values: Array) -> bool:
    """Test for NaN and infinity, in one pass and without a temporary when there is none."""
    with np.errstate(all="ignore"):
        if values.size and not any(values.strides):
            return bool(np.isfinite(values.flat[0]))
        # BLAS would leave its threads spinning, on the cores that the solve is about to need.
        is_plain = values.flags.forc and values.dtype == float
        if is_plain and np.isfinite(np.einsum("i->", values.ravel(order="K"))):
            return True
        return bool(np.isfinite(values).all())


def take(values: Values, which: Array) -> Values:
    """Index per-row values; a single float stays as it is."""
    return values[which] if np.ndim(values) else values


def collapsed(values: Values) -> Values:
    """Return a single float when all ``values`` are equal, and ``values`` otherwise."""
    if np.size(values) and not any(np.asarray(values).strides):
        return float(np.asarray(values).flat[0])
    flat = np.ravel(values)
    return float(flat[0]) if flat.size and (flat == flat[0]).all() else values


def counting(length: int) -> Array:
    """Return 0, 1, ..., length - 1, in half the memory where that fits."""
    return np.arange(length, dtype=np.int32 if length < 2**31 else np.int64)


def is_increasing(positions: Array) -> bool:
    """Test whether positions are sorted and free of repeats."""
    return bool((positions[1:] > positions[:-1]).all())


def is_range(positions: Array, size: int) -> bool:
    """Test whether positions are exactly 0, 1, ..., size - 1."""
    return len(positions) == size and is_increasing(positions)


def distinct(positions: Array) -> tuple[Array, Array]:
    """Return the sorted distinct positions, and where each input falls among them."""
    if is_increasing(positions):
        return positions, np.arange(len(positions))
    if 0 <= positions.min() <= positions.max() < len(positions):  # A table then saves the sort.
        is_used = np.bincount(positions) > 0
        return np.flatnonzero(is_used).astype(positions.dtype), (is_used.cumsum() - 1)[positions]
    return np.unique(positions, return_inverse=True)


def spans(starts: Array, counts: Array) -> tuple[Array, Array]:
    """List every range ``starts[k] : starts[k] + counts[k]``, as pairs (k, member)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    first = np.cumsum(counts) - counts
    return owner, np.arange(len(owner)) + (starts - first)[owner]


def join(left: Array, right: Array) -> tuple[Array, Array]:
    """Return all index pairs (a, b) with ``left[a] == right[b]``, ordered by b."""
    if not len(left):
        return np.zeros(0, int), np.zeros(0, int)
    if is_increasing(left):
        if np.array_equal(left, right):
            return (np.arange(len(left)),) * 2
        slot = np.minimum(np.searchsorted(left, right), len(left) - 1)
        found = np.flatnonzero(left[slot] == right)
        return slot[found], found
    order = np.argsort(left, kind="stable")
    ordered = left[order]
    starts = np.searchsorted(ordered, right)
    found, slot = spans(starts, np.searchsorted(ordered, right, side="right") - starts)
    return order[slot], found


def accumulate(positions: Array, values: Array, size: int) -> Array:
    """Return the vector of length ``size`` with ``values`` summed at ``positions``."""
    return np.bincount(positions, values, size).astype(float, copy=False)


def median(values: Array) -> float:
    """Return that of some numbers, in a fifth of the time that NumPy's takes on few."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.partition(values, middle)[middle].sum()) / 2
