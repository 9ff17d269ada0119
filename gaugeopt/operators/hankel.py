"""Hankel matrices and their sums with matrices of low rank, applied by the FFT.

Blocks of vectors are held as rows, so that each transform reads contiguous memory. They are complex
where the mosaic is. The matrix with left and right vectors U and V is ``U.T @ V``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from gaugeopt.kernels.products import matmul
from reductions.arrays import Array
from reductions.atoms.hankel import windows
from reductions.hankel.mosaic import Mosaic
from reductions.rounding import EXACT

_BATCH = 1 << 16
"""Vectors are transformed about this many numbers at a time, so that they stay in cache."""


class HankelMap:
    """The map H from a real vector to its mosaic, with blocks of m x n."""

    def __init__(self, mosaic: Mosaic) -> None:
        self.mosaic, self.shape, self.dtype = mosaic, mosaic.shape, mosaic.spread.dtype
        self.is_complex = self.dtype.kind == "c"
        self._size = scipy.fft.next_fast_len(mosaic.length, real=not self.is_complex)
        self._collect = mosaic.spread.conj().T.tocsr()
        self.weights = mosaic.weights

    def _forward(self, sequences: Array) -> Array:
        transform = scipy.fft.fft if self.is_complex else scipy.fft.rfft
        return np.asarray(transform(sequences, self._size))

    def _backward(self, spectra: Array, length: int) -> Array:
        transform = scipy.fft.ifft if self.is_complex else scipy.fft.irfft
        return np.asarray(transform(spectra, self._size, overwrite_x=True)[..., :length])

    def _batches(self, count: int) -> list[slice]:
        step = _BATCH // (self._size * max(self.mosaic.grid)) + 1
        return [slice(start, start + step) for start in range(0, count, step)]

    def sequences(self, vector: Array) -> Array:
        """Return the sequence of each block, in an array of shape (*grid, m + n - 1)."""
        return np.asarray(self.mosaic.spread @ vector).reshape(*self.mosaic.grid, -1)

    def spectra(self, vector: Array) -> Array:
        return self._forward(self.sequences(vector))

    def correlated(self, spectra: Array, block: Array) -> Array:
        """Return ``block.conj() @ H(v).T``. With the grid's axes swapped, H(v) is transposed."""
        p, q = spectra.shape[:2]
        height = self.mosaic.length - block.shape[1] // q + 1
        images = np.empty((len(block), p, height), self.dtype)
        for part in self._batches(len(block)):
            own = self._forward(block[part].reshape(-1, q, block.shape[1] // q)).conj()
            total = spectra[:, 0] * own[:, :1]
            for b in range(1, q):
                total += spectra[:, b] * own[:, b : b + 1]
            images[part] = self._backward(total, height)
        return images.reshape(len(block), p * height)

    def adjoint(self, U: Array, V: Array) -> Array:
        """Return H*(U.T @ V): the sums along the antidiagonals, which are convolutions."""
        (p, q), (m, n) = self.mosaic.grid, self.mosaic.block
        total = self._forward(np.zeros((p, q, 1)))
        for part in self._batches(len(U)):
            left = self._forward(U[part].reshape(-1, p, 1, m))
            total += (left * self._forward(V[part].reshape(-1, 1, q, n))).sum(axis=0)
        return np.asarray(self._collect @ self._backward(total, self.mosaic.length).ravel()).real

    def random(self, rng: np.random.Generator, count: int) -> Array:
        """Return so many right vectors, with independent normal entries."""
        return rng.standard_normal((count, self.shape[1] * (1 + self.is_complex))).view(self.dtype)

    def at(self, vector: Array) -> HankelPlus:
        """Return H(vector)."""
        m, n = self.shape
        return HankelPlus(self, vector, np.zeros((0, m), self.dtype), np.zeros((0, n), self.dtype))


@dataclass(frozen=True, eq=False)
class HankelPlus:
    """The matrix ``H(vector) + left.T @ core @ right``, where a core of None is an identity."""

    map: HankelMap
    vector: Array
    left: Array
    right: Array
    core: Array | None = None

    @cached_property
    def _spectra(self) -> Array:
        return self.map.spectra(self.vector)

    def lefts(self, V: Array) -> Array:
        """Return ``V.conj() @ self.T``, which takes right singular vectors to left ones."""
        images = self.map.correlated(self._spectra, V)
        if len(self.left):
            weights = matmul(V.conj(), self.right.T)
            images += matmul(weights if self.core is None else weights @ self.core.T, self.left)
        return images

    def rights(self, U: Array) -> Array:
        """Return ``U.conj() @ self``, which takes left singular vectors to right ones."""
        images = self.map.correlated(self._spectra.swapaxes(0, 1), U)
        if len(self.left):
            weights = matmul(U.conj(), self.left.T)
            images += matmul(weights if self.core is None else weights @ self.core, self.right)
        return images

    @cached_property
    def _mixed(self) -> Array:
        return self.left if self.core is None else matmul(self.core.T, self.left)

    def with_sums(self, sums: Array) -> HankelPlus:
        """Return the nearest matrix M with H*(M) = ``sums``. Only the Hankel part changes."""
        vector = (sums - self.map.adjoint(self._mixed, self.right)) / self.map.weights
        return HankelPlus(self.map, vector, self._mixed, self.right)

    @property
    def rounding(self) -> float:
        """What its two parts, which may cancel, leave uncertain in its norm and in its sums."""
        factors = np.linalg.norm(self._mixed, axis=1) @ np.linalg.norm(self.right, axis=1)
        return EXACT * float(factors + np.sqrt(self.map.weights @ self.vector**2))

    def toarray(self) -> Array:
        (p, q), (m, n) = self.map.mosaic.grid, self.map.mosaic.block
        matrix, sequences = matmul(self._mixed.T, self.right), self.map.sequences(self.vector)
        for a, b in np.ndindex(p, q):
            matrix[a * m : (a + 1) * m, b * n : (b + 1) * n] += windows(sequences[a, b], m)
        return matrix
