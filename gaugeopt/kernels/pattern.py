"""A set of matrix entries in compressed rows, with the threaded passes over it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gaugeopt.kernels import loops, threads
from reductions.arrays import Array, Values

_COST_OF_AN_ENTRY = 4
"""The fixed cost of visiting an entry, in multiply-adds."""
_BAND = 8_000
"""Columns whose rows of a thin factor and of its gradient stay in cache together."""
_SHORTEST_RUN = 10
"""A band must leave a typical row this many entries, to pay for one more visit to each row."""


def parameter(values: Values) -> Array:
    """Return per-entry values, or one value for all entries, as the loops take them."""
    return np.ascontiguousarray(values, dtype=float).reshape(-1)


def _unsigned(index: Array) -> Array:
    index = np.ascontiguousarray(index)
    return index.view(np.uint32) if index.dtype == np.int32 else index.astype(np.uint32)


def _pointers(count: int, rows: Array) -> Array:
    pointers = np.zeros(count + 1, np.uint64)
    loops.count_by_row(_unsigned(rows), pointers[1:])
    return np.cumsum(pointers)


def _is_sorted(keys: Array) -> bool:
    return bool((keys[1:] >= keys[:-1]).all())


def _banded(shape: tuple[int, int], rows: Array, cols: Array) -> tuple[int, Array]:
    """Return a number of bands of columns, and each entry's row with the bands stacked."""
    bands = shape[1] // _BAND
    if bands > 2:
        bands = min(bands, int(np.median(np.diff(_pointers(shape[0], rows)))) // _SHORTEST_RUN)
    if bands <= 2:
        return 1, rows
    keys = _unsigned(cols) // np.uint32(-(-shape[1] // bands))
    keys *= np.uint32(shape[0])
    keys += _unsigned(rows)
    return bands, keys


def sorting_order(shape: tuple[int, int], rows: Array, cols: Array) -> Array | None:
    """Return the stable order in which the kernels run fastest, or None if this is it."""
    bands, keys = _banded(shape, rows, cols)
    if _is_sorted(keys):
        return None
    order = np.empty(len(keys), np.uint32)
    loops.order_by_row(_unsigned(keys), _pointers(bands * shape[0], keys), order)
    return order


class Pattern:
    """The positions of some entries of an m x n matrix. They may repeat.

    They are sorted by row, within each of ``bands`` ranges of columns. ``pointers`` covers the m
    rows of the first band, then those of the next. A pass takes one band at a time, so that its
    jumps among the columns stay in cache.
    """

    def __init__(self, shape: tuple[int, int], pointers: Array, cols: Array) -> None:
        self.shape, self.size, self.bands = shape, len(cols), (len(pointers) - 1) // shape[0]
        self.pointers, self.cols = pointers.astype(np.uint64), _unsigned(cols)
        self._splits: dict[int, list[int]] = {}
        self._short_work: dict[int, Array] = {}

    @staticmethod
    def if_sorted(shape: tuple[int, int], rows: Array, cols: Array) -> Pattern | None:
        """Return the pattern of entries that are sorted by row, or by `sorting_order`."""
        bands, keys = (1, rows) if _is_sorted(rows) else _banded(shape, rows, cols)
        if not _is_sorted(keys):
            return None
        return Pattern(shape, _pointers(bands * shape[0], keys), cols)

    @staticmethod
    def of_sorted(shape: tuple[int, int], rows: Array, cols: Array) -> Pattern:
        pattern = Pattern.if_sorted(shape, rows, cols)
        assert pattern
        return pattern

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row."""
        return np.asarray(np.diff(self.pointers).reshape(self.bands, -1).sum(axis=0), np.int64)

    @cached_property
    def cells(self) -> Array:
        """The flat position of each entry."""
        starts = np.tile(np.arange(self.shape[0]) * self.shape[1], self.bands)
        return np.repeat(starts, np.diff(self.pointers).astype(np.int64)) + self.cols

    def _run(self, loop: Any, work: int, arguments: Callable[[], tuple[Any, ...]]) -> list[Any]:
        """Run a loop on ranges of rows with equal numbers of entries, since real data is skewed.

        Each thread calls ``arguments`` for itself. Returns each thread's result and arguments.
        """
        parts = threads.parts_for(self.size * (work + _COST_OF_AN_ENTRY))
        if parts not in self._splits:
            shares = np.arange(1, parts) * (self.size / parts)
            inner = np.searchsorted(np.cumsum(self.counts), shares) + 1
            self._splits[parts] = [0, *inner.tolist(), self.shape[0]]
        split, m = self._splits[parts], self.shape[0]

        def task(part: int) -> tuple[Any, tuple[Any, ...]]:
            own, total = arguments(), 0.0
            for band in range(self.bands):
                pointers = self.pointers[band * m :]
                total += loop(split[part], split[part + 1], pointers, self.cols, *own) or 0.0
            return total, own

        return threads.run(task, parts)

    def sample(self, U: Array, V: Array) -> Array:
        """Return the entries of U V'."""
        if not U.shape[1]:
            return np.zeros(self.size)
        operands = np.ascontiguousarray(U), np.ascontiguousarray(V), np.empty(self.size)
        self._run(loops.sample, U.shape[1], lambda: operands)
        return operands[2]

    def multiply(self, values: Array, V: Array) -> Array:
        """Return Y V, where Y holds ``values`` at the entries."""
        operands = values, np.ascontiguousarray(V), np.zeros((self.shape[0], V.shape[1]))
        if V.shape[1]:
            self._run(loops.multiply, V.shape[1], lambda: operands)
        return operands[2]

    def multiply_transposed(self, values: Array, U: Array) -> Array:
        """Return Y' U, where Y holds ``values`` at the entries."""
        U, shape = np.ascontiguousarray(U), (self.shape[1], U.shape[1])
        if not U.shape[1]:
            return np.zeros(shape)
        shares = self._run(
            loops.multiply_transposed, shape[1], lambda: (values, U, np.zeros(shape))
        )
        return _sum_of_last(shares)

    def fused_piecewise(
        self, parameters: tuple[Array, ...], U: Array, V: Array
    ) -> tuple[float, Array, Array]:
        """Return a piecewise loss of the entries of U V', with its gradients, in one pass.

        ``parameters`` are the weights, offset, curvature, lower and upper bounds. The rank is
        from 1 to `vectors.MAX_FUSED_WIDTH`.
        """
        U, V, gradient_U = np.ascontiguousarray(U), np.ascontiguousarray(V), np.zeros(U.shape)
        shares = self._run(
            loops.fused_piecewise,
            3 * U.shape[1],
            lambda: (*parameters, U, V, gradient_U, np.zeros(V.shape)),
        )
        return sum(value for value, _ in shares), gradient_U, _sum_of_last(shares)

    def solve_short_rows(
        self, parameters: tuple[Array, ...], price: float, V: Array, longest: int, U: Array
    ) -> None:
        """Overwrite each row of U that has at most ``longest`` entries with its ridge solution.

        ``parameters`` are the weights, offset and curvature of a sum of squares. There is one band.
        """
        if longest not in self._short_work:
            counts = self.counts.astype(float)
            self._short_work[longest] = np.cumsum(np.where(counts <= longest, (counts + 3) ** 2, 0))
        work = self._short_work[longest]
        parts = threads.parts_for(work[-1] * V.shape[1])
        split = [0, *np.searchsorted(work, np.arange(1, parts) * work[-1] / parts), len(work)]

        def task(part: int) -> None:
            span, scratch = (
                split[part : part + 2],
                (np.empty((longest, longest)), np.empty(longest)),
            )
            loops.solve_short_rows(
                *span, self.pointers, self.cols, *parameters, price, V, *scratch, U
            )

        threads.run(task, parts)


def _sum_of_last(shares: list[Any]) -> Array:
    """Add up the private buffer that each thread had as its last argument."""
    total: Array = shares[0][1][-1]
    for _, arguments in shares[1:]:
        total += arguments[-1]
    return total
