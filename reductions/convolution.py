"""Matrices that convolve each column with a kernel. They are applied, and not formed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse as sp

from reductions import memory
from reductions.arrays import Array, Matrix, dense, spans

_MOST_DIRECT = 200
"""Up to a kernel of this length, the sums themselves take less time than the FFT."""


@dataclass(frozen=True, eq=False)
class Convolution:
    """The Toeplitz matrix with ``kernel[start + i - j]`` at (i, j), or zero outside the kernel.

    A product takes O(n log n) for each column, and is exact to the rounding of its largest entry.
    """

    kernel: Array
    shape: tuple[int, int]
    start: int = 0

    @cached_property
    def T(self) -> Convolution:
        start = len(self.kernel) - 1 - self.start
        return replace(self, kernel=self.kernel[::-1], shape=self.shape[::-1], start=start)

    def power(self, exponent: int) -> Convolution:
        return replace(self, kernel=self.kernel**exponent)

    def __abs__(self) -> Convolution:
        return replace(self, kernel=np.abs(self.kernel))

    def _columns(self, rows: Array) -> tuple[Array, Array]:
        """Return the first column that each row reads, and how many."""
        first = np.maximum(self.start + rows - len(self.kernel) + 1, 0)
        return first, np.minimum(self.start + rows + 1, self.shape[1]) - first

    @property
    def row_counts(self) -> Array:
        return self._columns(np.arange(self.shape[0]))[1]

    @cached_property
    def size(self) -> int:
        """The number of entries in the band."""
        return int(self.row_counts.sum())

    def tocsr(self, rows: Array | None = None) -> Matrix:
        """List the matrix, or some of its rows."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        first, counts = self._columns(rows)
        memory.require_entries(counts.sum())
        item, cols = spans(first, counts)
        layout = self.kernel[self.start + rows[item] - cols], cols, np.append(0, np.cumsum(counts))
        matrix = sp.csr_array(layout, shape=(len(rows), self.shape[1]))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _spectrum(self) -> tuple[Array, int]:
        length = scipy.fft.next_fast_len(len(self.kernel) + self.shape[1] - 1, real=True)
        return scipy.fft.rfft(self.kernel, length)[:, None], length

    def __matmul__(self, block: Matrix) -> Array:
        block, kept = dense(block), slice(self.start, self.start + self.shape[0])
        if len(self.kernel) <= _MOST_DIRECT or not np.isfinite(block.sum()):
            return np.stack([np.convolve(self.kernel, column)[kept] for column in block.T], axis=1)
        spectrum, length = self._spectrum
        product = scipy.fft.irfft(spectrum * scipy.fft.rfft(block, length, 0), length, 0)[kept]
        # Sums of squares must not round to below zero.
        is_nonnegative = self.kernel.min() >= 0 and block.min() >= 0
        return np.asarray(np.maximum(product, 0.0) if is_nonnegative else product)


class RunningSum(Convolution):
    """A triangle of ones. A product takes O(n) for each column."""

    @staticmethod
    def of_length(length: int) -> RunningSum:
        return RunningSum(np.ones(length), (length, length))

    def __matmul__(self, block: Matrix) -> Array:
        order = slice(None, None, -1 if self.start else 1)
        return np.ascontiguousarray(np.cumsum(dense(block)[order], axis=0)[order])
