"""Linear models with low-rank coefficients and an intercept."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn import utils

from gaugeopt.fitting.base import Estimator, Run
from gaugeopt.fitting.samples import Samples, moments
from gaugeopt.fitting.selection import SolvedFold
from reductions.arrays import Array, Matrix, dense

_WIDEST, _SPARE_SAMPLES, _COLLINEAR = 1000, 20, 1e-12
"""Least squares estimates the noise from at most so many features, and so many more samples."""
_LEAST_NOISE = 0.1
"""A target with less noise than this share of its deviation would crowd out the others."""

RowLoss = Callable[[Any, Array, Array], Any]
"""The weighted sum of losses, given the scores of some samples, their indices and their weights."""


@dataclass(frozen=True, eq=False)
class Design:
    """The samples' features as ``A = (X - means) / scales``, and weights that add up to one."""

    samples: Samples
    A: Matrix
    means: Array
    scales: Array
    weights: Array

    @staticmethod
    def of(samples: Samples, is_scaled: bool) -> "Design":
        """The features are overwritten. A sparse column is centred only if it is full."""
        A, weights = samples.X, samples.weights / samples.weights.sum()
        means, scales = moments(A, weights)
        scales = scales if is_scaled else np.ones(len(scales))
        if sp.issparse(A):
            means = means * (np.bincount(A.indices, minlength=len(means)) == len(weights))
            A.data = (A.data - means[A.indices]) / scales[A.indices]
            return Design(samples, A, means, scales, weights)
        A -= means
        A /= scales
        return Design(samples, A, means, scales, weights)

    def unexplained(self, Y: Array) -> Array:
        """Return the deviation that least squares leaves of each standardised target, or ones."""
        count, width = self.A.shape
        if width > min(_WIDEST, count - _SPARE_SAMPLES):
            return np.ones(Y.shape[1])
        weighted, centre = sp.diags_array(self.weights) @ self.A, self.weights @ self.A
        gram, pulls = dense(weighted.T @ self.A) - np.outer(centre, centre), weighted.T @ Y
        explained = np.sum(pulls * np.linalg.lstsq(gram, pulls, _COLLINEAR)[0], axis=0)
        return np.asarray(np.sqrt(np.maximum(1 - explained, _LEAST_NOISE**2)))


class LinearModel(Estimator):
    def _fit_scores(
        self, run: Run, design: Design, groups: Array, width: int, row_loss: RowLoss, grid: Array
    ) -> tuple[Array, Array]:
        """Return the coefficients and the intercepts of so many scores, in the features' units."""
        samples, A, scales = design.samples, design.A, design.scales
        W, b = cp.Variable((len(scales), width)), cp.Variable((1, width))

        def loss(shares: Array) -> Any:
            rows = np.flatnonzero(shares)
            return row_loss(
                (A if len(rows) == len(shares) else A[rows]) @ W + b, rows, shares[rows]
            )

        def fold(held: Array) -> SolvedFold:
            kept = np.maximum(samples.weights - held, 0.0)
            return SolvedFold(W, loss, kept / kept.sum(), held, self._path_tol)

        weight = self.alpha
        if weight is None:
            rng = utils.check_random_state(self.random_state)
            parts = samples.folds(groups, self.validation_fraction, rng)
            makers = [partial(fold, held) for held in parts]
            weight = self._chosen(run, makers, grid).weight if parts else grid[len(grid) // 2]
        coefficients = (
            self._solved(run, W, loss(design.weights), float(weight), self.tol).to_dense().T
            / scales
        )
        return coefficients, b.value[0] - coefficients @ design.means

    def _scores(self, X: Any) -> Array:
        return np.asarray(self._inputs(X) @ self.coef_.T + self.intercept_)
