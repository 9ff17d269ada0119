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


class Pattern:
    """The positions of some entries of an m x n matrix, sorted by row. They may repeat."""

    def __init__(self, shape: tuple[int, int], pointers: Array, cols: Array) -> None:
        self.shape, self.size = shape, len(cols)
        self.pointers, self.cols = pointers.astype(np.uint64), _unsigned(cols)
        self._splits: dict[int, list[int]] = {}

    @staticmethod
    def sorting(shape: tuple[int, int], rows: Array, cols: Array) -> tuple[Pattern, Array | None]:
        """Return the pattern, and the order in which it lists the entries, or None if as given."""
        pointers = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
        if (rows[1:] >= rows[:-1]).all():
            return Pattern(shape, pointers, cols), None
        order = np.empty(len(rows), np.int64)
        loops.order_by_row(_unsigned(rows), pointers.astype(np.uint64), order)
        return Pattern(shape, pointers, cols[order]), order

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


def _sum_of_last(shares: list[Any]) -> Array:
    """Add up the private buffer that each thread had as its last argument."""
    total: Array = shares[0][1][-1]
    for _, arguments in shares[1:]:
        total += arguments[-1]
    return total
