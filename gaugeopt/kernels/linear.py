"""Threaded passes over long vectors, in single or double precision. Their sums are in double."""

import math
from collections.abc import Callable, Iterator
from operator import mul
from typing import Any

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.kernels.emitting import (
    DOUBLE,
    Lanes,
    Memory,
    Value,
    Variable,
    chunks,
    least,
    span,
    sums,
    where,
)
from gaugeopt.kernels.native import Kernel
from reductions.arrays import Array, accumulate

_BLOCK = 16_384
"""So many numbers stay in the second-level cache, and are a stream long enough to prefetch."""
LANES, _LINE = 16, 64
_ROWS = 4
"""Rows that are read side by side, since one stream does not fill the memory bus."""
_AHEAD = 48
"""A scattered read is asked for this many reads early."""
_SHORT = 20_000
"""NumPy is as quick on fewer numbers than this."""


def aligned(shape: tuple[int, ...], kind: np.dtype[Any]) -> Array:
    """Return an empty array that starts on a cache line, if it is large enough to matter."""
    if (size := math.prod(shape)) < _SHORT:
        return np.empty(shape, kind)
    room = np.empty(size + _LINE, kind)
    first = -room.ctypes.data % _LINE // room.itemsize
    return room[first : first + size].reshape(shape)


def blocks(first: Value, last: Value) -> Iterator[Callable[[], Iterator[Lanes]]]:
    """Loop over blocks, and yield what loops over one."""
    for start in span(first, last, _BLOCK):
        stop = least(start + _BLOCK, last)
        yield lambda start=start, stop=stop: chunks(start, stop, LANES)  # type: ignore[misc]


def ranges_of(vector: Array, passes: int) -> list[tuple[int, int]]:
    return threads.ranges(vector.size, vector.size * passes / 2)


def summed(kernel: Kernel, vector: Array, passes: int, *arguments: Any) -> float:
    """Run a kernel on ranges of a vector, given how many such it reads or writes."""
    return sum(
        threads.together([kernel.job(*own, *arguments) for own in ranges_of(vector, passes)])
    )


@Kernel
def _squares(first: Value, last: Value, x: Memory) -> Value:
    total = Variable()
    for block in blocks(first, last):
        own = x.zeros(LANES)
        for k in block():
            own += x[k] * x[k]
        total += own.sum()
    return total


def squared_length(x: Array) -> float:
    if x.dtype != np.float32:
        return float(x @ x)
    return summed(_squares, x, 1, x)


@Kernel
def _add_multiple(
    first: Value, last: Value, y: Memory, factor: Value, x: Memory, out: Memory
) -> None:
    for k in chunks(first, last, LANES):
        out[k] = y[k] + factor.to(x.element) * x[k]


def add_multiple(y: Array, factor: float, x: Array, out: Array) -> None:
    """Write y + factor x to a contiguous array of their shape."""
    if out.size < _SHORT:
        np.add(y, factor * x, out=out)
        return
    flat = y.ravel(), float(factor), x.ravel(), out.reshape(-1)
    summed(_add_multiple, out, 3, *flat)


@Kernel
def _take(first: Value, last: Value, x: Memory, order: Memory, out: Memory) -> None:
    for k in span(first, last):
        x.prefetch(order[least(k + _AHEAD, last - 1)])
        out[k] = x[order[k]]


def _is_long_index(index: Array) -> bool:
    is_fit = index.ndim == 1 and index.dtype in (np.uint32, np.int64) and index.flags.c_contiguous
    return is_fit and len(index) >= _BLOCK * LANES


def taken(x: Array, index: Array) -> Array:
    """Return ``x[index]``. The indices are not checked, and none is negative."""
    is_fit = x.ndim == 1 and x.itemsize in (4, 8) and x.flags.c_contiguous
    if not (_is_long_index(index) and is_fit):
        return x.take(index, axis=0)
    out, word = np.empty(len(index), x.dtype), f"u{x.itemsize}"
    summed(_take, out, 2 * LANES, x.view(word), index, out.view(word))
    return out


@Kernel
def _copy_columns(first: Value, last: Value, x: Memory, columns: Memory, out: Memory) -> None:
    for top in span(0, x.shape[0], x.lanes):
        rows = [least(top + a, x.shape[0] - 1) for a in range(x.lanes)]
        for k in span(first, last):
            later = columns[least(k + _AHEAD // x.lanes, last - 1)]
            for i in rows:
                x.row(i).prefetch(later)
                out.row(k)[i] = x.row(i)[columns[k]]


def copy_columns(matrix: Array, columns: Array, out: Array) -> None:
    """Write ``matrix[:, columns].T`` to contiguous rows. The indices are not checked."""
    if out.size < _SHORT or not (matrix.flags.c_contiguous and matrix.dtype == out.dtype == float):
        out[:] = matrix.T[columns]
        return
    given = matrix, np.ascontiguousarray(columns, np.int64), out
    ranges = threads.ranges(len(columns), out.size * LANES)
    threads.together([_copy_columns.job(*own, *given) for own in ranges])


@Kernel
def _accumulate(first: Value, last: Value, index: Memory, x: Memory, out: Memory) -> None:
    for k in span(first, last):
        out[index[k]] += x[k]


def accumulated(index: Array, x: Array, size: int) -> Array:
    """Return the adjoint of `taken` from a vector of this size."""
    if size == 1:
        return x.sum(dtype=float, keepdims=True)
    is_fit = x.shape == index.shape and x.dtype == float and x.flags.c_contiguous
    if not (_is_long_index(index) and is_fit and size < len(x)):
        return accumulate(index, x, size)
    ranges = ranges_of(x, LANES)
    shares = np.zeros((len(ranges), size))
    pairs = zip(ranges, shares, strict=True)
    threads.together([_accumulate.job(*own, index, x, share) for own, share in pairs])
    return np.asarray(shares.sum(axis=0))


@Kernel
def _cross_squares(first: Value, last: Value, x: Memory, across: Memory, down: Memory) -> None:
    for i in span(first, last, _ROWS):
        rows = [x.row(least(i + a, last - 1)) for a in range(_ROWS)]
        counts = [where(i + a < last, Value(DOUBLE(1)), 0) for a in range(_ROWS)]
        totals = [x.zeros() for _ in rows]
        for k in chunks(0, x.shape[1], x.lanes):
            squares = [row[k] * row[k] for row in rows]
            for total, square in zip(totals, squares, strict=True):
                total += square
            down[k] += sum(map(mul, counts, squares))
        across[Lanes.before(i, last, _ROWS)] = sums(totals)


def squared_lengths(matrix: Array) -> tuple[Array, Array]:
    """Return those of the rows and those of the columns, from one pass."""
    if not matrix.flags.c_contiguous and matrix.flags.f_contiguous:
        return squared_lengths(matrix.T)[::-1]
    matrix, ranges = np.ascontiguousarray(matrix, float), threads.ranges(len(matrix), matrix.size)
    rows, shares = np.empty(len(matrix)), np.zeros((len(ranges), matrix.shape[1]))
    pairs = zip(ranges, shares, strict=True)
    threads.together([_cross_squares.job(*own, matrix, rows, share) for own, share in pairs])
    return rows, shares.sum(axis=0)
