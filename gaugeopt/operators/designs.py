"""A dense design matrix of which a sparse solution uses only a few columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.kernels.linear import copy_columns, squared_lengths
from gaugeopt.kernels.products import matmul
from reductions.arrays import Array
from reductions.rounding import EPSILON

NARROW = 0.4
"""The share of the columns below which it pays to work on a copy of them."""
_KEPT_COLUMNS, _DEPENDENT = 8, 1e-8
"""So many earlier residuals are kept. A direction that is this faint among them is not used."""
_EPSILON = 2 * EPSILON


class Design:
    """A matrix that keeps a contiguous copy of each column that has been used."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self._slots = np.full(matrix.shape[1], -1)
        # Pages are committed only as columns are written.
        self._store, self._count = np.empty(matrix.shape[::-1]), 0
        self._passes: list[tuple[Array, Array]] = []

    @cached_property
    def squared_lengths(self) -> tuple[Array, Array]:
        """Those of the rows, and those of the columns."""
        return squared_lengths(self.matrix)

    def _locate(self, columns: Array) -> Array:
        new = columns[self._slots[columns] < 0]
        if len(new):
            end = self._count + len(new)
            copy_columns(self.matrix, new, self._store[self._count : end])
            self._slots[new], self._count = np.arange(self._count, end), end
        return self._slots[columns]

    def columns(self, columns: Array) -> Array:
        """Return ``matrix[:, columns]``, for distinct columns."""
        return self._store[self._locate(columns)].T

    def correlations(self, columns: Array, block: Array) -> Array:
        """Return ``matrix[:, columns].T @ block``."""
        slots = self._locate(columns)
        return matmul(self._store[: self._count], block)[slots]

    def all_correlations(self, block: Array) -> Array:
        """Return ``matrix.T @ block``, and keep it for `enclosed_correlations`."""
        if self._passes and np.array_equal(block, self._passes[-1][0]):
            return self._passes[-1][1].copy()
        found = matmul(self.matrix.T, block)
        if block.ndim == 2 and block.dtype == float and block.shape[1] <= _KEPT_COLUMNS:
            kept = self._passes[::-1][: _KEPT_COLUMNS // max(block.shape[1], 1) - 1][::-1]
            self._passes = [*kept, (block.copy(), found.copy())]
        return found

    def enclosed_correlations(self, block: Array) -> tuple[Array, Array] | None:
        """Return estimates of the same without a pass, and bounds on their errors.

        The block is split into a combination of earlier ones, whose correlations are known, and a
        remainder, whose correlation with a column is at most the product of their lengths.
        """
        if not self._passes or not np.isfinite(block).all():
            return None
        blocks, known = map(np.hstack, zip(*self._passes, strict=True))
        if not np.isfinite(known).all():
            return None
        mix = np.linalg.lstsq(blocks, block, _DEPENDENT)[0]
        rest, whole = (np.linalg.norm(own, axis=0) for own in (block - blocks @ mix, block))
        rounding = len(block) * _EPSILON * (whole + np.linalg.norm(blocks, axis=0) @ np.abs(mix))
        return known @ mix, np.outer(np.sqrt(self.squared_lengths[1]), rest + rounding)

    def __matmul__(self, block: Array) -> Array:
        used = np.flatnonzero(block.any(axis=1))
        if len(used) > NARROW * len(block):
            return matmul(self.matrix, block)
        slots = self._locate(used)
        compact = np.zeros((self._count, block.shape[1]))
        compact[slots] = block[used]
        return matmul(self._store[: self._count].T, compact)

    @property
    def T(self) -> TransposedDesign:
        return TransposedDesign(self)


@dataclass(frozen=True, eq=False)
class TransposedDesign:
    T: Design

    def __matmul__(self, block: Array) -> Array:
        return self.T.all_correlations(block)
