"""Linear models with low-rank coefficients and an intercept."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn import utils

from gaugeopt.fitting.base import Estimator, Run
from gaugeopt.fitting.samples import Samples, moments
from gaugeopt.fitting.selection import SolvedFold
from reductions.arrays import Array

RowLoss = Callable[[Any, Array, Array], Any]
"""The weighted sum of losses, given the scores of some samples, their indices and their weights."""


class LinearModel(Estimator):
    def _fit_scores(
        self, run: Run, samples: Samples, groups: Array, width: int, row_loss: RowLoss, grid: Array
    ) -> tuple[Array, Array]:
        """Return the coefficients and the intercepts of so many scores, in the features' units."""
        A, weights = samples.X, samples.weights / samples.weights.sum()
        means, scales = moments(A, weights)
        scales = scales if self._standardizes else np.ones(len(scales))
        if sp.issparse(A):  # Centring would fill it, and the intercept does as well.
            A, means = A @ sp.diags_array(1 / scales), 0 * means
        else:
            A -= means
            A /= scales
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
        coefficients = self._solved(run, W, loss(weights), float(weight)).to_dense().T / scales
        return coefficients, b.value[0] - coefficients @ means

    def _scores(self, X: Any) -> Array:
        return np.asarray(self._inputs(X) @ self.coef_.T + self.intercept_)
