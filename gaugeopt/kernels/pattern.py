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


def sorting_order(count: int, rows: Array) -> Array | None:
    """Return the stable order that sorts indices below ``count``, or None if they are sorted."""
    if (rows[1:] >= rows[:-1]).all():
        return None
    order = np.empty(len(rows), np.uint32)
    loops.order_by_row(_unsigned(rows), _pointers(count, rows), order)
    return order


class Pattern:
    """The positions of some entries of an m x n matrix, sorted by row. They may repeat."""

    def __init__(self, shape: tuple[int, int], pointers: Array, cols: Array) -> None:
        self.shape, self.size = shape, len(cols)
        self.pointers, self.cols = pointers.astype(np.uint64), _unsigned(cols)
        self._splits: dict[int, list[int]] = {}
        self._short_work: dict[int, Array] = {}

    @staticmethod
    def of_sorted(shape: tuple[int, int], rows: Array, cols: Array) -> Pattern:
        """Return the pattern of entries whose rows do not decrease."""
        return Pattern(shape, _pointers(shape[0], rows), cols)

    @cached_property
    def cells(self) -> Array:
        """The flat position of each entry."""
        counts = np.diff(self.pointers).astype(np.int64)
        return np.repeat(np.arange(self.shape[0]) * self.shape[1], counts) + self.cols

    def _run(self, loop: Any, work: int, arguments: Callable[[], tuple[Any, ...]]) -> list[Any]:
        """Run a loop on ranges of rows with equal numbers of entries, since real data is skewed.

        Each thread calls ``arguments`` for itself. Returns each thread's result and arguments.
        """
        parts = threads.parts_for(self.size * (work + _COST_OF_AN_ENTRY))
        if parts not in self._splits:
            inner = np.searchsorted(self.pointers, np.arange(1, parts) * (self.size / parts))
            self._splits[parts] = [0, *inner.tolist(), self.shape[0]]
        split = self._splits[parts]

        def task(part: int) -> tuple[Any, tuple[Any, ...]]:
            own = arguments()
            return loop(split[part], split[part + 1], self.pointers, self.cols, *own), own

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

        ``parameters`` are the weights, offset and curvature of a sum of squares.
        """
        if longest not in self._short_work:
            counts = np.diff(self.pointers).astype(float)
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
