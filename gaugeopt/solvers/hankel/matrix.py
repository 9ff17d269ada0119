"""The matrix side of a step: thresholding a state Z that is Hankel plus low rank.

A step splits Z into its proximal point X and the multiplier over the stiffness, and then adds a
multiple of H(v) - X. So Z is a Hankel matrix less a sum of past X, whose spans hardly differ. That
sum is truncated at a share of the step, which disturbs the next iterate and no certificate.
"""

import math

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.losses import penalty
from gaugeopt.operators.hankel import HankelMap, HankelPlus
from reductions.arrays import Array
from reductions.losses.base import Penalty

_SPARE, _SPARE_SHARE = 8, 0.25
"""Vectors that are followed below the threshold: at least so many, or this share of the rank."""
_TRUNCATION = 0.1
"""The share of a step's length below which a direction leaves the part of low rank."""
_GROWTH = 1.3
"""The bases are compressed whenever they have grown by this factor."""
_DEPENDENT, _WELL_CONDITIONED = 1e-14, 1e-2
"""Shares of a Gram matrix's largest eigenvalue: rounding, and what needs no second pass."""


def _orthonormal(block: Array, least: float = 0.0) -> Array:
    """Return a basis of the directions in which the rows extend further than ``least``."""
    while len(block):
        squares, turn = np.linalg.eigh(matmul(block, block.conj().T))
        kept = squares > max(least**2, _DEPENDENT * squares[-1])
        block, least = matmul((turn[:, kept] / np.sqrt(squares[kept])).conj().T, block), 0.0
        if not kept.any() or squares[kept][0] > _WELL_CONDITIONED * squares[-1]:
            break
    return block


def _outside(block: Array, basis: Array) -> tuple[Array, Array]:
    """Return the rows' coefficients in an orthonormal basis, and what is left of them."""
    weights = matmul(block.conj(), basis.T).conj()
    return weights, block - matmul(weights, basis)


def _extension(basis: Array, rest: Array, least: float) -> Array:
    """Return further rows for a basis, from a block that is nearly orthogonal to it."""
    return _orthonormal(_outside(_orthonormal(rest, least), basis)[1], 0.5)


class MatrixCopy:
    """The state Z, and after `shrink` its proximal point X = U.T diag(``s``) ``right``.

    Attributes
    ----------
    block : ndarray
        The leading right singular vectors of Z. They get one subspace iteration in each step.
    price : float
        The spectral norm of the multiplier, if the block holds all values above the threshold.
    """

    def __init__(self, H: HankelMap, h: Penalty, start: Array, rng: np.random.Generator) -> None:
        self._map, self._h, self._rng = H, h, rng
        zero = H.at(start)
        self._left, self._right, self._core = zero.left, zero.right, np.zeros((0, 0), H.dtype)
        self._sums, self._low_sums, self._compressed = H.weights * start, np.zeros(len(start)), 0
        self.block, self.s, self.price = zero.right, np.zeros(0), h.slope
        self._U, self._shrunk_sums = zero.left, self._low_sums

    @property
    def right(self) -> Array:
        return self.block[: len(self.s)]

    @property
    def _state(self) -> HankelPlus:
        vector = (self._sums - self._low_sums) / self._map.weights
        return HankelPlus(self._map, vector, self._left, self._right, self._core)

    @property
    def _width(self) -> int:
        rank = len(self.s)
        return min(rank + max(_SPARE, int(_SPARE_SHARE * rank)), *self._map.shape)

    def follow(self, block: Array) -> None:
        """Add right vectors that may belong to large singular values."""
        new = _extension(self.block, _outside(block, self.block)[1], _DEPENDENT**0.5)
        self.block = np.vstack([self.block, new])

    def shrink(self, stiffness: float) -> None:
        """Find X, from one more subspace iteration."""
        if len(self.block) < self._width:
            self.follow(self._map.random(self._rng, self._width - len(self.block)))
        Z = self._state
        U = Z.lefts(self.block)
        lengths = np.linalg.norm(U, axis=1)
        U = _orthonormal(U[lengths > 0] / lengths[lengths > 0, None])
        B = Z.rights(U)
        squares, turn = np.linalg.eigh(matmul(B, B.conj().T))
        kept = np.flatnonzero(squares > _DEPENDENT * squares.max(initial=0.0))[::-1]
        values, turn = np.sqrt(squares[kept]), turn[:, kept]
        shrunk = penalty.shrunk(self._h, values, 1.0, stiffness) if len(values) else values
        self.s = shrunk[shrunk > 0]
        self.price = stiffness * (values[0] - self.s[0]) if len(self.s) else self._h.slope
        self.block = matmul((turn / values)[:, : self._width].conj().T, B)
        self._U = matmul(turn[:, : len(self.s)].T, U)
        self._shrunk_sums = self._map.adjoint(self.s[:, None] * self._U, self.right)

    @property
    def target(self) -> Array:
        """The vector whose Hankel matrix is nearest to the reflection 2 X - Z."""
        return np.asarray((2 * self._shrunk_sums - self._sums) / self._map.weights)

    def sums(self, stiffness: float) -> Array:
        """Return H* of the multiplier."""
        return stiffness * (self._sums - self._shrunk_sums)

    def multiplier(self, stiffness: float) -> HankelPlus:
        """Return ``stiffness`` times Z - X."""
        left = np.vstack([matmul(self._core.T, self._left), -self.s[:, None] * self._U])
        right = np.vstack([self._right, self.right])
        return HankelPlus(self._map, stiffness * self._state.vector, stiffness * left, right)

    def _distance(self, vector: Array) -> float:
        """Return |H(vector) - X|, or the part of it that is Hankel where the rest is rounding."""
        weights, squares = self._map.weights, float(self.s @ self.s)
        nearest = self._shrunk_sums / weights
        across = max(squares - float(nearest @ self._shrunk_sums) - _DEPENDENT * squares, 0.0)
        return math.sqrt(weights @ (vector - nearest) ** 2 + across)

    def advance(self, vector: Array, relaxation: float, softening: float) -> None:
        """Set Z to X + softening (Z - X) + relaxation (H(vector) - X)."""
        share, least = 1 - softening - relaxation, _TRUNCATION * self._distance(vector)
        self._sums = softening * self._sums + share * self._shrunk_sums
        self._sums += relaxation * self._map.weights * vector
        self._left, in_left, U = self._absorbed(self._left, self._U, least)
        self._right, in_right, V = self._absorbed(self._right, self.right, least)
        core = (in_left.T * (share * self.s)) @ in_right
        core[: self._core.shape[0], : self._core.shape[1]] += softening * self._core
        self._core = core
        if max(core.shape) > _GROWTH * self._compressed + _SPARE:
            self._compress(least)
        else:
            added = self._map.adjoint(self.s[:, None] * U, V)
            self._low_sums = softening * self._low_sums + share * added

    def _absorbed(self, basis: Array, block: Array, least: float) -> tuple[Array, Array, Array]:
        """Return a basis that nearly spans one side of X, and that side's coordinates and image."""
        weights, rest = _outside(block, basis)
        new = _extension(basis, self.s[:, None] * rest, least)
        further, rest = _outside(rest, new)
        return np.vstack([basis, new]), np.hstack([weights, further]), block - rest

    def _compress(self, least: float) -> None:
        U, values, V = np.linalg.svd(self._core, full_matrices=False)
        self._compressed = rank = int(np.count_nonzero(values > least))
        self._left, self._right = matmul(U[:, :rank].T, self._left), matmul(V[:rank], self._right)
        self._core = np.diag(values[:rank]).astype(self._map.dtype)
        self._low_sums = self._map.adjoint(values[:rank, None] * self._left, self._right)
