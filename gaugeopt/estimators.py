"""scikit-learn estimators, each a CVXPY model handed to the same solver.

All four take the same parameters.

alpha : float, optional
    The nuclear norm's weight. By default it is chosen along the path, on held-out data.
validation_fraction : float
    The share of the samples, or of the entries, that is held out for that choice.
tol : float
    The relative gap of the final solve.
random_state : int, RandomState or None
    Seeds the held-out split.

After ``fit``, ``alpha_`` is the weight used, ``rank_`` the rank, and ``result_`` the `Result`.
"""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy.special import softmax

from gaugeopt.extras import optional
from gaugeopt.paths import lambda_max, path
from gaugeopt.solving import AccuracyWarning, solve
from gaugeopt.tables import observations
from reductions.arrays import Array
from reductions.atoms.entries import entries
from reductions.lowrank import LowRank

optional("sklearn", "sklearn")

from sklearn import base, exceptions, utils  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer", "RobustPCA", "TraceNormClassifier", "TraceNormRegressor"]

_GRID = np.geomspace(1, 1e-3, 25)
"""The weights that validation tries, as shares of the largest useful one."""
_PATH_TOLERANCE = 1e-3
_REWEIGHTINGS, _FLOOR = 50, 1e-6
"""Reweighted least squares for l1 rows: its steps, and the share of a row that counts as exact."""
_BATCH_NUMBERS = 1 << 22

Loss = Callable[[Array], Any]
"""A CVXPY loss on the samples, or entries, that a boolean mask picks."""


class _PathEstimator(base.BaseEstimator):
    def __init__(
        self,
        alpha: float | None = None,
        *,
        validation_fraction: float = 0.2,
        tol: float = 1e-4,
        random_state: Any = 0,
    ) -> None:
        self.alpha, self.validation_fraction = alpha, validation_fraction
        self.tol, self.random_state = tol, random_state

    def _solve(self, W: Any, loss: Loss, is_held: Array, growth: float = 0.0) -> LowRank:
        """Choose the weight if need be, and minimise the loss on all the data plus the norm.

        The best weight is taken to grow as the amount of data to the power ``growth``.
        """
        if self.alpha is not None and not (
            isinstance(self.alpha, numbers.Real) and 0 < float(self.alpha) < np.inf
        ):
            raise ValueError(f"alpha must be a positive number or None, not {self.alpha!r}.")
        weight = cp.Parameter(nonneg=True, value=self.alpha)
        if self.alpha is None:
            problem = cp.Problem(cp.Minimize(loss(~is_held) + weight * cp.normNuc(W)))
            grid = (lambda_max(problem, weight) or 1.0) * _GRID
            if is_held.any():
                tol = max(self.tol, _PATH_TOLERANCE)
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    found = path(problem, weight, grid, score=loss(is_held), tol=tol)
                weight.value = found.best_value / np.mean(~is_held) ** growth
            else:
                weight.value = grid[len(grid) // 2]
        problem = cp.Problem(
            cp.Minimize(loss(np.ones(len(is_held), bool)) + weight * cp.normNuc(W))
        )
        # scikit-learn's users filter its own category of warning.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            self.result_ = solve(problem, algorithm="structured", tol=self.tol)
        if not self.result_.certified:
            warnings.warn(self.result_.message, exceptions.ConvergenceWarning, stacklevel=3)
        factors = self.result_.low_rank(W)
        self.alpha_, self.rank_ = float(weight.value), factors.rank
        return factors

    def _held_out(self, groups: Array) -> Array:
        """Pick a share of each group at random, and always leave one of each for training."""
        if (
            not isinstance(self.validation_fraction, numbers.Real)
            or not 0 < self.validation_fraction < 1
        ):
            raise ValueError(
                f"validation_fraction must be between 0 and 1, not {self.validation_fraction!r}."
            )
        order = np.lexsort(
            (utils.check_random_state(self.random_state).random(len(groups)), groups)
        )
        counts = np.bincount(groups)
        place = np.empty(len(groups), int)
        place[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.asarray(
            place < np.minimum(np.ceil(self.validation_fraction * counts), counts - 1)[groups]
        )

    def _inputs(self, X: Any, **checks: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, reset=False, dtype=np.float64, **checks))


class _RowModel(base.OneToOneFeatureMixin, base.TransformerMixin, _PathEstimator):
    """A low-rank model of the entries, whose right factor carries over to new rows."""

    def _fit_entries(self, X: Array, entry_loss: Callable[[Any], Any]) -> LowRank:
        seen, L = observations(X), cp.Variable(X.shape)

        def loss(picked: Array) -> Any:
            if picked.sum() == X.size:
                return entry_loss(L - X)
            return entry_loss(
                entries(L, seen.rows[picked], seen.cols[picked]) - seen.values[picked]
            )

        factors = self._solve(L, loss, self._held_out(seen.cols), growth=0.5)
        self.components_, self.singular_values_ = factors.V.T, factors.s
        return factors

    def _fitted_rows(self, X: Array, weights: Array) -> Array:
        """Return V u for each row's minimum of sum(weights (x - V u)^2) + alpha |u|^2."""
        V, fitted = self.components_.T * np.sqrt(self.singular_values_), np.zeros(X.shape)
        for rows in utils.gen_batches(len(X), _BATCH_NUMBERS // max(V.size, 1) + 1):
            weighted = weights[rows, None, :] * V.T
            codes = np.linalg.solve(
                weighted @ V + self.alpha_ * np.eye(self.rank_), weighted @ X[rows, :, None]
            )
            fitted[rows] = codes[..., 0] @ V.T
        return fitted


class LowRankImputer(_RowModel):
    """Fill NaN from column means plus a low-rank matrix. Observed entries are left as they are.

    It minimises ``sum of squared errors / 2 + alpha |L|_*``. A new row is completed by ridge
    regression on the fitted components. A column with no observation is filled with zero.

    Attributes
    ----------
    mean_ : ndarray, shape (features,)
    components_ : ndarray, shape (rank, features)
    singular_values_ : ndarray, shape (rank,)
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        self.mean_ = np.nansum(X, axis=0) / np.maximum(np.sum(~np.isnan(X), axis=0), 1)
        self._fit_entries(X - self.mean_, lambda r: cp.sum_squares(r) / 2)
        return self

    def transform(self, X: Any) -> Array:
        X = self._inputs(X, ensure_all_finite="allow-nan")
        seen = ~np.isnan(X)
        return np.where(
            seen, X, self.mean_ + self._fitted_rows(np.where(seen, X - self.mean_, 0.0), seen)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class RobustPCA(_RowModel):
    """Split the data into a low-rank and a sparse part. ``transform`` returns rows' low-rank part.

    It minimises ``|X - L|_1 + alpha |L|_*``. The textbook weight is ``sqrt(max(X.shape))``.

    Attributes
    ----------
    low_rank_, sparse_ : ndarray, shape (samples, features)
    components_ : ndarray, shape (rank, features)
    singular_values_ : ndarray, shape (rank,)
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=np.float64)
        self.low_rank_ = self._fit_entries(X, cp.norm1).to_dense()
        self.sparse_ = X - self.low_rank_
        return self

    def transform(self, X: Any) -> Array:
        X = self._inputs(X)
        fitted, size = np.zeros(X.shape), np.abs(X).mean(axis=1, keepdims=True) + 1e-100
        for step in range(_REWEIGHTINGS):
            floor = size * _FLOOR ** min(2 * step / _REWEIGHTINGS, 1)
            fitted = self._fitted_rows(X, 1 / np.maximum(np.abs(X - fitted), floor))
        return fitted


class TraceNormRegressor(base.MultiOutputMixin, base.RegressorMixin, _PathEstimator):
    """Multi-output regression with low-rank coefficients, and an intercept.

    It minimises ``|X W + b - Y|^2 / (2 samples) + alpha |W|_*``.

    Attributes
    ----------
    coef_ : ndarray, shape (targets, features), or (features,) for one-dimensional targets
    intercept_ : ndarray, shape (targets,), or float
    """

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        Y = y.reshape(len(y), -1).astype(float)
        A, B, W = X - X.mean(axis=0), Y - Y.mean(axis=0), cp.Variable((X.shape[1], Y.shape[1]))

        def loss(picked: Array) -> Any:
            return cp.sum_squares(A[picked] @ W - B[picked]) / (2 * picked.sum())

        coefficients = self._solve(W, loss, self._held_out(np.zeros(len(X), int))).to_dense().T
        self.coef_ = coefficients if y.ndim > 1 else coefficients[0]
        self.intercept_ = y.astype(float).mean(axis=0) - self.coef_ @ X.mean(axis=0)
        return self

    def predict(self, X: Any) -> Array:
        return np.asarray(self._inputs(X) @ self.coef_.T + self.intercept_)


class TraceNormClassifier(base.ClassifierMixin, _PathEstimator):
    """Multinomial logistic regression with low-rank weights, and intercepts.

    It minimises ``mean log loss + alpha |W|_*``.

    Attributes
    ----------
    classes_ : ndarray, shape (classes,)
    coef_ : ndarray, shape (classes, features)
    intercept_ : ndarray, shape (classes,)
    """

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("The data hold only one class, and a classifier needs two or more.")
        A, W, b = (
            X - X.mean(axis=0),
            cp.Variable((X.shape[1], len(self.classes_))),
            cp.Variable((1, len(self.classes_))),
        )

        def loss(picked: Array) -> Any:
            scores = A[picked] @ W + b
            return cp.mean(
                cp.log_sum_exp(scores, axis=1)
                - entries(scores, np.arange(picked.sum()), labels[picked])
            )

        self.coef_ = self._solve(W, loss, self._held_out(labels)).to_dense().T
        self.intercept_ = b.value[0] - self.coef_ @ X.mean(axis=0)
        return self

    def _scores(self, X: Any) -> Array:
        return np.asarray(self._inputs(X) @ self.coef_.T + self.intercept_)

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        return np.asarray(softmax(self._scores(X), axis=1))

    def predict(self, X: Any) -> Array:
        best = self._scores(X).argmax(axis=1)
        return np.asarray(self.classes_[best])
