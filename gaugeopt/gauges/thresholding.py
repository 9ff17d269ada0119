"""Thresholding the singular values of one matrix after another, each near the last.

The work is on the smaller Gram matrix, in single precision where that is good enough. What is
computed is the part that the threshold takes off, which is small beside the matrix.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.gauges.protocols import Decomposition
from gaugeopt.gauges.shrinking import LEAST_SINGLE, SINGLE_NOISE, lowered, outer
from gaugeopt.kernels import perturbation
from gaugeopt.kernels.products import matmul
from gaugeopt.losses import singular
from gaugeopt.operators.eigen import Eigen
from reductions.arrays import Array
from reductions.lowrank import LowRank

_SINGLE_RANGE, _DOUBLE_RANGE = 25.0, 1e3
"""A Gram matrix takes singular values up to this many times the threshold. Its rounding is then
below 1e-4 of the threshold in single precision, and 1e-9 in double."""
_MOST_LEADING = 0.2
"""Past this share of the values, lowering them costs what single precision saves."""
_POWER_STEPS = 4
_MOST_ASPECT = 3.0
"""For a longer matrix than this, products cost more than the eigenvectors that they would save."""
_SECOND_ORDER = 2.0
"""The error of a first-order step, over drift^2 / (threshold sqrt(side)), as measured."""
_DRIFT_PER_SLACK = 10.0
"""A matrix is expected to have moved by this many times the error that is allowed."""


@dataclass(frozen=True, eq=False)
class _Triples:
    """A singular value decomposition."""

    whole: LowRank
    weights = 1.0

    @property
    def sizes(self) -> Array:
        return self.whole.s

    def atoms(self, targets: Array) -> LowRank:
        kept = targets > 0
        U, V = (factor.compress(kept, axis=1) for factor in (self.whole.U, self.whole.V))
        return LowRank(U, targets[kept], V)

    def matrix(self, targets: Array) -> Array:
        return self.atoms(targets).to_dense()


class SingularShrinker:
    """Chooses the cheapest way that is exact enough, from what the last matrix left behind.

    Attributes
    ----------
    threshold : float
        The last one.
    leading : ndarray
        The left vectors whose values were far above it.
    base : _Gram or None
        The last decomposition, whose basis may serve again, and the ``drift`` from it since.
    """

    metric = 1.0

    def __init__(self, shape: tuple[int, int]) -> None:
        self.side, self._is_squat = min(shape), max(shape) <= _MOST_ASPECT * min(shape)
        self.threshold, self.leading = 0.0, np.zeros((self.side, 0))
        self.suits_single, self.drift = self.side >= LEAST_SINGLE, 0.0
        self.base: _Gram | None = None

    def decomposed(self, matrix: Array, level: float, slack: float) -> Decomposition:
        if not slack:
            return _Triples(singular.decomposed(matrix))
        scale = self.threshold * math.sqrt(self.side)
        reach = math.sqrt(slack * scale / _SECOND_ORDER) if scale else 0.0
        is_near = self.drift + _DRIFT_PER_SLACK * slack < reach
        may_turn = self.side >= LEAST_SINGLE and self._is_squat and is_near
        if self.base and may_turn and SINGLE_NOISE * np.linalg.norm(matrix) < slack:
            turned = _Turned(self, matrix, self.base.basis)
            if (drift := turned.drift(max(level, self.threshold))) < reach:
                self.drift = drift
                return turned
        is_single = self.suits_single and SINGLE_NOISE * _SINGLE_RANGE * scale < slack
        self.base, self.drift = _Gram(self, matrix, level, slack, is_single), 0.0
        return self.base


class _Wide:
    """What the decompositions of a matrix with its shorter side first have in common."""

    weights = 1.0
    sizes: Array

    def __init__(self, owner: SingularShrinker, matrix: Array) -> None:
        self._owner, self._is_tall = owner, len(matrix) > matrix.shape[1]
        self._wide = matrix.T if self._is_tall else matrix

    def _product(self, left: Array, right: Array) -> Array:
        """Multiply to a wide matrix that lies in memory as the given one does."""
        return matmul(right.T, left.T).T if self._is_tall else matmul(left, right)

    def _less(self, removed: Array, unit: float) -> Array:
        found = np.multiply(removed, -unit, dtype=float)
        found += self._wide
        return np.asarray(found.T if self._is_tall else found)

    def matrix(self, targets: Array) -> Array:
        raise NotImplementedError

    def atoms(self, targets: Array) -> LowRank:
        return singular.decomposed(self.matrix(targets))


class _Gram(_Wide):
    """The eigenvalues of the Gram matrix, which squares the range of the singular values.

    Values far above the threshold are first lowered, which does not change what is taken off.
    Their vectors follow the matrix by power steps, of which one is usually enough.
    """

    def __init__(
        self, owner: SingularShrinker, matrix: Array, level: float, slack: float, single: bool
    ) -> None:
        super().__init__(owner, matrix)
        self._range = _SINGLE_RANGE if single else _DOUBLE_RANGE
        wide, excess = self._lower(self._range * max(level, owner.threshold), slack)
        self._lowered, self._unit = lowered(wide, single)
        self._eigen = Eigen(matmul(self._lowered, self._lowered.T))
        self._values = self._unit * np.sqrt(np.maximum(self._eigen.values, 0.0))
        self.sizes = self._values.copy()
        self.sizes[len(self.sizes) - len(excess) :] += excess[::-1]
        self._is_plain = not (single or excess.any())

    def _lower(self, cap: float, slack: float) -> tuple[Array, Array]:
        """Return the matrix with its leading values lowered to about a cap, and by how much."""
        wide, left = self._wide, self._owner.leading
        if not left.size:
            return wide, np.zeros(0)
        right = matmul(wide.T, left)
        for _ in range(_POWER_STEPS):
            last, left = left, np.linalg.qr(matmul(wide, right))[0]
            right, values, turn = np.linalg.svd(matmul(wide.T, left), full_matrices=False)
            left, ratios = left @ turn.T, np.maximum(values / cap, 1.0)
            # The lowered values keep their order, and so do their vectors.
            excess = cap * (ratios - 1 - np.log(ratios) / 4)
            if np.linalg.norm((left - last @ (last.T @ left)) * excess) < self._range * slack:
                break
        lower = self._product(left * -excess, right.T)
        lower += wide
        return lower, excess

    @cached_property
    def basis(self) -> Array:
        """All the left vectors, in single precision."""
        return self._eigen.vectors(np.ones(len(self.sizes), bool)).astype(np.float32)

    def matrix(self, targets: Array) -> Array:
        kept, cuts = targets > 0, self.sizes - targets
        vectors = self._eigen.vectors(kept)
        ratios = np.maximum(1 - cuts[kept] / self._values[kept], 0.0)
        self._remember(vectors, self.sizes[kept], float(cuts.max()))
        if 2 * len(ratios) > len(vectors):
            mix = -outer(vectors, ratios)
            mix.flat[:: len(mix) + 1] += 1
            return self._less(self._product(mix, self._lowered), self._unit)
        scaled = vectors * ratios.astype(vectors.dtype)
        found = self._product(scaled, matmul(vectors.T, self._lowered))
        if self._is_plain:
            return found.T if self._is_tall else found
        return self._less(np.subtract(self._lowered, found, out=found), self._unit)

    def _remember(self, vectors: Array, sizes: Array, threshold: float) -> None:
        owner, ratios = self._owner, sizes / threshold if threshold else 0 * sizes
        is_few = bool(np.count_nonzero(ratios > _SINGLE_RANGE) <= _MOST_LEADING * owner.side)
        owner.threshold, owner.suits_single = threshold, is_few and owner.side >= LEAST_SINGLE
        is_leading = ratios > (self._range if owner.suits_single else _DOUBLE_RANGE)
        owner.leading = vectors[:, is_leading].astype(float)


class _Turned(_Wide):
    """The Gram matrix in an earlier basis, where it is nearly diagonal, so that products will do.

    A function of it then follows from divided differences: see Higham, "Functions of Matrices".
    """

    def __init__(self, owner: SingularShrinker, matrix: Array, basis: Array) -> None:
        super().__init__(owner, matrix)
        single, self._unit = lowered(self._wide, True)
        self._basis, self._turned = basis, matmul(basis.T, single)
        self._gram = matmul(self._turned, self._turned.T)
        self._squares = self._gram.diagonal().copy()
        self.sizes = self._unit * np.sqrt(self._squares, dtype=float)

    def _lengths(self, threshold: float) -> Array:
        return np.asarray(np.maximum(self.sizes, threshold) / self._unit, np.float32)

    def drift(self, threshold: float) -> float:
        """Return about how far the matrix is from one that the basis would suit exactly."""
        squared = perturbation.squared_drift(self._gram, self._lengths(threshold))
        return self._unit * math.sqrt(2 * squared)

    def matrix(self, targets: Array) -> Array:
        self._owner.threshold = threshold = float((self.sizes - targets).max())
        if not (threshold and targets.any()):
            return self._less(self._wide, float(bool(threshold)))
        lengths, level = self._lengths(threshold), threshold / self._unit
        perturbation.clip_ratios(self._gram, self._squares, lengths, level)
        return self._less(self._product(matmul(self._basis, self._gram), self._turned), self._unit)
