"""Threaded passes over long vectors, in single or double precision. Their sums are in double."""

import math
from collections.abc import Callable, Iterator
from operator import mul
from typing import Any

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.kernels.emitting import (
    DOUBLE,
    SINGLE,
    Lanes,
    Memory,
    Value,
    Variable,
    chunks,
    least,
    span,
    sums,
    when,
    where,
)
from gaugeopt.kernels.native import Kernel
from reductions.arrays import Array, accumulate

_BLOCK = 16_384
"""So many numbers stay in the second-level cache, and are a stream long enough to prefetch."""
_LANES, _LINE = 16, 64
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


def _blocks(first: Value, last: Value) -> Iterator[Callable[[], Iterator[Lanes]]]:
    """Loop over blocks, and yield what loops over one."""
    for start in span(first, last, _BLOCK):
        stop = least(start + _BLOCK, last)
        yield lambda start=start, stop=stop: chunks(start, stop, _LANES)  # type: ignore[misc]


def _ranges(vector: Array, passes: int) -> list[tuple[int, int]]:
    return threads.ranges(vector.size, vector.size * passes / 2)


def _summed(kernel: Kernel, vector: Array, passes: int, *arguments: Any) -> float:
    """Run a kernel on ranges of a vector, given how many such it reads or writes."""
    return sum(threads.together([kernel.job(*own, *arguments) for own in _ranges(vector, passes)]))


@Kernel
def _squares(first: Value, last: Value, x: Memory) -> Value:
    total = Variable()
    for block in _blocks(first, last):
        own = x.zeros(_LANES)
        for k in block():
            own += x[k] * x[k]
        total += own.sum()
    return total


def squared_length(x: Array) -> float:
    if x.dtype != np.float32:
        return float(x @ x)
    return _summed(_squares, x, 1, x)


@Kernel
def _add_multiple(
    first: Value, last: Value, y: Memory, factor: Value, x: Memory, out: Memory
) -> None:
    for k in chunks(first, last, _LANES):
        out[k] = y[k] + factor.to(x.element) * x[k]


def add_multiple(y: Array, factor: float, x: Array, out: Array) -> None:
    """Write y + factor x to a contiguous array of their shape."""
    if out.size < _SHORT:
        np.add(y, factor * x, out=out)
        return
    flat = y.ravel(), float(factor), x.ravel(), out.reshape(-1)
    _summed(_add_multiple, out, 3, *flat)


@Kernel
def _take(first: Value, last: Value, x: Memory, order: Memory, out: Memory) -> None:
    for k in span(first, last):
        x.prefetch(order[least(k + _AHEAD, last - 1)])
        out[k] = x[order[k]]


def _is_long_index(index: Array) -> bool:
    is_fit = index.ndim == 1 and index.dtype in (np.uint32, np.int64) and index.flags.c_contiguous
    return is_fit and len(index) >= _BLOCK * _LANES


def taken(x: Array, index: Array) -> Array:
    """Return ``x[index]``. The indices are not checked, and none is negative."""
    is_fit = x.ndim == 1 and x.itemsize in (4, 8) and x.flags.c_contiguous
    if not (_is_long_index(index) and is_fit):
        return x.take(index, axis=0)
    out, word = np.empty(len(index), x.dtype), f"u{x.itemsize}"
    _summed(_take, out, 2 * _LANES, x.view(word), index, out.view(word))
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
    if not (matrix.flags.c_contiguous and matrix.dtype == out.dtype == float):
        out[:] = matrix.T[columns]
        return
    given = matrix, np.ascontiguousarray(columns, np.int64), out
    ranges = threads.ranges(len(columns), out.size * _LANES)
    threads.together([_copy_columns.job(*own, *given) for own in ranges])


@Kernel
def _accumulate(first: Value, last: Value, index: Memory, x: Memory, out: Memory) -> None:
    for k in span(first, last):
        out[index[k]] += x[k]


def accumulated(index: Array, x: Array, size: int) -> Array:
    """Return the adjoint of `taken` from a vector of this size."""
    is_fit = x.shape == index.shape and x.dtype == float and x.flags.c_contiguous
    if not (_is_long_index(index) and is_fit and size < len(x)):
        return accumulate(index, x, size)
    ranges = _ranges(x, _LANES)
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


@Kernel
def _step(
    first: Value,
    last: Value,
    vectors: Memory,
    weights: Memory,
    share: Value,
    gradient: Memory,
    direction: Memory,
    x: Memory,
    length: Value,
    scale: Memory,
    trial: Memory,
) -> Value:
    slope = Variable()
    for block in _blocks(first, last):
        for k in block():
            direction[k] = share.to(gradient.element) * gradient[k]
        for j in span(0, weights.shape[0]):
            weight, vector = weights[j].to(SINGLE), vectors.row(j)
            with when(abs(weight) > 0):
                for k in block():
                    direction[k] += weight * vector[k]
        own = gradient.zeros(_LANES)
        for k in block():
            own += gradient[k] * direction[k]
            trial[k] = x[k] + length.to(x.element) * scale[k] * direction[k]
        slope += own.sum()
    return slope


def step(
    vectors: Array,
    weights: Array,
    share: float,
    gradient: Array,
    direction: Array,
    move: tuple[Array, float, Array],
) -> tuple[float, Array]:
    """Write ``weights @ vectors + share * gradient`` to a direction d, in single precision.

    With ``move`` as (x, length, scale), return d'gradient and x + length scale d. A vector with no
    weight is not read.
    """
    trial = aligned(move[0].shape, move[0].dtype)
    given = vectors, weights, share, gradient, direction, *move, trial
    return _summed(_step, trial, len(weights) + 5, *given), trial


@Kernel
def _absorb(
    first: Value,
    last: Value,
    raw: Memory,
    scale: Memory,
    previous: Memory,
    gradient: Memory,
    unit: Value,
    direction: Memory,
    change: Memory,
    vectors: Memory,
    found: Memory,
) -> None:
    count = vectors.shape[0]
    for block in _blocks(first, last):
        totals = [gradient.zeros(_LANES) for _ in range(4)]
        for k in block():
            gradient[k] = g = raw[k] * scale[k]
            change[k] = y = (g - previous[k]) * unit.to(gradient.element)
            s = direction[k].to(gradient.element)
            for total, product in zip(totals, (g * g, s * y, y * y, s * s), strict=True):
                total += product
        for place, total in enumerate(totals):
            found[count + place] += total.sum()
        for j in span(0, count):
            total, vector = gradient.zeros(_LANES), vectors.row(j)
            for k in block():
                total += vector[k] * gradient[k]
            found[j] += total.sum()


def absorb(
    raw: Array,
    scale: Array,
    previous: Array,
    gradient: Array,
    unit: float,
    vectors: Array,
    row: int,
) -> Array:
    """Write g = raw scale to ``gradient``, and y = unit (g - previous) to the vector after a row s.

    Returns each vector's product with g, followed by g'g, s'y, y'y and s's.
    """
    given = (
        np.ascontiguousarray(raw),
        scale,
        previous,
        gradient,
        unit,
        vectors[row],
        vectors[row + 1],
    )
    ranges = _ranges(raw, len(vectors) + 5)
    found = np.zeros((len(ranges), len(vectors) + 4))
    threads.together([_absorb.job(*own, *given, vectors, found[k]) for k, own in enumerate(ranges)])
    return np.asarray(found.sum(axis=0))
