"""Singular values of a dense matrix, by way of the Gram matrix of its shorter side.

That is many times faster than a decomposition of the matrix itself, but squares the condition.
"""

from collections.abc import Callable

import numpy as np

from reductions.arrays import Array
from reductions.lowrank import LowRank, thin_svd
from reductions.rounding import EPSILON

_RESOLVED = 1e-4
"""Values below this share of the largest are found again from a Gram matrix of their own."""
_NEGLIGIBLE = 1e-11


def _spectrum(wide: Array) -> tuple[Array, Array]:
    squares, vectors = np.linalg.eigh(wide @ wide.T)
    return np.sqrt(np.maximum(squares[::-1], 0.0)), vectors[:, ::-1]


def _refined(wide: Array) -> tuple[Array, Array]:
    """Return the values to about 1e-12 of the largest, and the left vectors."""
    values, vectors = _spectrum(wide)
    if (small := values < _RESOLVED * values[0]).any():
        values[small], turn = _spectrum(vectors[:, small].T @ wide)
        vectors[:, small] = vectors[:, small] @ turn
    return values, vectors


def _wide(matrix: Array) -> Array:
    return matrix.T if len(matrix) > matrix.shape[1] else matrix


def nuclear_norm(matrix: Array) -> float:
    return float(_refined(_wide(matrix))[0].sum())


def spectral_norm(matrix: Array) -> float:
    wide = _wide(matrix)
    return float(np.sqrt(max(np.linalg.eigvalsh(wide @ wide.T)[-1], 0.0)))


def decomposed(matrix: Array) -> LowRank:
    """Return the singular value decomposition. Small values have less orthogonal vectors."""
    if not matrix.size:
        return LowRank(matrix[:, :0], np.zeros(0), matrix.T[:, :0])
    wide = _wide(matrix)
    values, vectors = _refined(wide)
    order = np.argsort(-values)[: np.count_nonzero(values > _NEGLIGIBLE * values.max())]
    values, vectors = values[order], np.ascontiguousarray(vectors[:, order])
    found = LowRank(vectors, values, wide.T @ (vectors / values))
    return found if wide is matrix else found.T


def shrunk(matrix: Array, shrink: Callable[[Array], Array], precision: float) -> Array:
    """Shrink the singular values. What is taken off has at least this relative ``precision``."""
    wide = _wide(matrix)
    values, vectors = _spectrum(wide)
    targets = shrink(values)
    if not (removed := (values - targets).max()):
        return matrix
    if EPSILON * values[0] ** 2 > precision * removed**2:
        left, values, right = thin_svd(matrix)
        return np.asarray((left * shrink(values)) @ right)
    kept = targets > 0
    vectors, scaled = vectors[:, kept], vectors[:, kept] * (targets[kept] / values[kept])
    if 2 * kept.sum() > len(wide):
        mix = scaled @ vectors.T
        return np.asarray(mix @ matrix if wide is matrix else matrix @ mix)
    return np.asarray(
        scaled @ (vectors.T @ matrix) if wide is matrix else matrix @ vectors @ scaled.T
    )
