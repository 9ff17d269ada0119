"""One PSD cone's share of the Schur complement: <A_i, W A_j W> for the rows' matrices A."""

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.standard import triangle
from gaugeopt.kernels.deferred import stars
from gaugeopt.kernels.products import matmul
from reductions.arrays import Array, Matrix

_CHUNK = 1 << 18
"""Numbers that are worked on at a time, so that they stay in cache."""
_DENSE_SPEEDUP = 20.0
"""The multiply-adds of a dense product that take as long as one of a sparse product."""
_PAIR = 3.0
"""What a pair of stars costs, in multiply-adds of a sparse product."""


def _for_products(matrix: sp.csr_array) -> Matrix:
    is_full = _DENSE_SPEEDUP * matrix.nnz > matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_full else matrix


class Congruence:
    """The rows of one cone, each a `Triangle`.

    A row is split into stars, which each hold entries of one row of its matrix and their mirror
    images. Most rows have one or two. One with many is multiplied out in full.
    """

    def __init__(self, rows: sp.csr_array, order: int) -> None:
        self._triangle = own = triangle(order)
        listing = rows.tocoo()
        owner, (i, j) = listing.row.astype(np.int64), (own.rows[listing.col], own.cols[listing.col])
        _, slots = np.unique(
            np.concatenate([owner * order + i, owner * order + j]), return_inverse=True
        )
        degrees = np.bincount(slots)[slots].reshape(2, -1)
        centre, tip = np.where(degrees[0] >= degrees[1], (i, j), (j, i))
        keys, star = np.unique(owner * order + centre, return_inverse=True)
        counts = np.bincount(keys // order, minlength=rows.shape[0])
        in_full = (
            2 * order**3 + min(_DENSE_SPEEDUP * rows.nnz, np.prod(rows.shape))
        ) / _DENSE_SPEEDUP
        is_full = counts * (_PAIR + order / _DENSE_SPEEDUP / 2) * len(keys) / 2 > in_full
        values = listing.data * np.where(i == j, 0.5, 0.5**0.5)
        kept = ~is_full[keys // order]
        self._tips = _for_products(sp.csr_array((values, (star, tip)), (len(keys), order))[kept])
        self._owners, self._centres = (a.astype(np.uint32) for a in np.divmod(keys[kept], order))
        self._full, self._rows = np.flatnonzero(is_full), _for_products(rows)
        self._matrices = own.unpacked(rows[self._full].toarray())
        self._counted = np.where(is_full, 0.5, 1.0)[:, None]

    def add_half(self, W: Array, out: Array) -> None:
        """Add a matrix that gives the share when its transpose is added."""
        self._add_stars(W, out)
        order, step = len(W), 8 * _CHUNK // W.size + 1
        for k in range(0, len(self._full), step):
            matrices = self._matrices[k : k + step]
            once = matmul(matrices.reshape(-1, order), W).reshape(matrices.shape).swapaxes(1, 2)
            twice = matmul(once.reshape(-1, order), W).reshape(matrices.shape)
            products = matmul(self._rows, self._triangle.packed(twice).T)
            out[:, self._full[k : k + step]] += self._counted * products

    def _add_stars(self, W: Array, out: Array) -> None:
        count, W = len(self._centres), 2**0.5 * W  # The kernel's products are of degree two in W.
        images = np.ascontiguousarray(matmul(self._tips, W))
        reach, step = np.ascontiguousarray(images.T), max(_CHUNK // max(count, 1), 64)
        for k in range(0, count, step):
            own, tips = images[k : k + step], self._tips[k:] if k else self._tips
            mutual = np.ascontiguousarray(matmul(own, tips.T))
            stars.add_products(k, self._centres, self._owners, W, reach, own, mutual, out)
