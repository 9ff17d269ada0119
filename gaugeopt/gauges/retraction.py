"""Taking any factor W to a factor U that keeps to a face, and has given sums on its diagonal.

U is W - N C with each set of rows rescaled, for the C at which N'U = 0. That C minimises a convex
function, and for unit rows that add up to zero it is the geometric median of W's rows.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.operators.explicit import compact
from reductions.arrays import Array, Matrix, dense
from reductions.losses.matrices import DiagonalSums

_NEWTON_STEPS, _HALVINGS, _ON_THE_FACE = 30, 20, 1e-13
_DAMPING = 1e-10
"""Rows that lie along one line leave the median free to move along it."""


def row_dots(A: Array, B: Array) -> Array:
    return np.asarray(np.einsum("ik,ik->i", A, B))


class Rescaling:
    """``factor`` is the given one, with each set of its rows brought to its sum."""

    def __init__(self, sums: DiagonalSums, W: Array) -> None:
        self._sums, self._W = sums, W
        self._squares = np.maximum(sums.added(row_dots(W, W)), np.finfo(float).tiny * sums.totals)
        self._ratios = sums.spread(np.sqrt(sums.totals / self._squares), 1.0)[:, None]
        self.potential = float(np.sqrt(sums.totals) @ np.sqrt(self._squares))

    @cached_property
    def factor(self) -> Array:
        return np.asarray(self._W * self._ratios)

    def derivative(self, D: Array) -> Array:
        """Apply the derivative, which is symmetric."""
        sums, W = self._sums, self._W
        result = W * sums.spread(sums.added(row_dots(D, W)) / -self._squares)[:, None]
        result += D
        result *= self._ratios
        return np.asarray(result)

    def matrix(self) -> Matrix:
        """Return the derivative in the entries, row by row."""
        sums, (n, rank) = self._sums, self._W.shape
        labels = np.repeat(sums.labels, rank)
        index, weights = (
            np.flatnonzero(labels >= 0),
            np.sqrt(self._ratios[:, 0] * sums.spread(1 / self._squares)),
        )
        values = (self._W * weights[:, None]).ravel()[index]
        radial = sp.csr_array((values, (labels[index], index)), (len(sums.totals), n * rank))
        return compact(sp.diags_array(np.repeat(self._ratios, rank)) - radial.T @ radial)

    def along(self, N: Array) -> Array:
        """Return the derivative between the changes N C, for the entries of C."""
        sums, W, scaled = self._sums, self._W, N * self._ratios
        if len(sums.totals) == 1:
            pulls = (N.T @ W).reshape(1, -1)
        else:
            pulls = (N * W)[np.argsort(sums.labels)]  # Then N has one column, and each set one row.
        weights = np.sqrt(sums.totals) / self._squares**1.5
        return np.asarray(np.kron(N.T @ scaled, np.eye(W.shape[1])) - pulls.T * weights @ pulls)


class Retraction:
    """The map at one W. Where no U is near, which takes a long step, ``factor`` is NaN."""

    def __init__(self, sums: DiagonalSums | None, face: Array | None, W: Array) -> None:
        self._face = face
        W = W if face is None else W - face @ (face.T @ W)
        self._rescaling = None if sums is None else Rescaling(sums, W)
        self.factor = self._rescaling.factor if self._rescaling else W
        if sums is not None and face is not None:
            self.factor = self._centred(sums, face, W)

    def _centred(self, sums: DiagonalSums, N: Array, W: Array) -> Array:
        size = np.sqrt(sums.totals.sum())
        for _ in range(_NEWTON_STEPS):
            before = self._rescaling
            assert before
            if (miss := np.linalg.norm(off := N.T @ before.factor)) <= _ON_THE_FACE * size:
                return before.factor
            step = N @ self._solved(off)
            for _ in range(_HALVINGS):
                trial = Rescaling(sums, W - step)
                if (
                    trial.potential < before.potential
                    or np.linalg.norm(N.T @ trial.factor) < miss / 2
                ):
                    break
                step = step / 2
            else:
                break
            W, self._rescaling = W - step, trial
        return np.full(W.shape, np.nan)

    def _solved(self, C: Array) -> Array:
        assert self._rescaling and self._face is not None
        matrix = self._rescaling.along(self._face)
        matrix.flat[:: len(matrix) + 1] += _DAMPING * np.abs(matrix.diagonal()).max() or 1.0
        return np.linalg.solve(matrix, C.ravel()).reshape(C.shape)

    def across(self, D: Array) -> Array:
        """Return the part N C of a change, or of a gradient, that the face takes out."""
        N = self._face
        if N is None:
            return np.zeros(D.shape)
        return N @ (
            self._solved(N.T @ self._rescaling.derivative(D)) if self._rescaling else N.T @ D
        )

    def derivative(self, D: Array) -> Array:
        """Apply the derivative, which is symmetric."""
        D = D if self._face is None else D - self.across(D)
        return self._rescaling.derivative(D) if self._rescaling else D

    def matrix(self) -> Matrix:
        """Return the derivative in the entries, row by row."""
        size, rank = self.factor.size, self.factor.shape[1]
        own = self._rescaling.matrix() if self._rescaling else np.eye(size)
        if self._face is None:
            return own
        across = (N := np.kron(self._face, np.eye(rank))).T @ own
        return np.asarray(
            dense(own) - across.T @ np.linalg.pinv(across @ N, _DAMPING, True) @ across
        )
