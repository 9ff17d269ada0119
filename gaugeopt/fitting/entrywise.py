"""Low-rank models of a table's entries, whose right factor carries over to new rows."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from sklearn import base, utils
from sklearn.utils.validation import validate_data

from gaugeopt.fitting.base import Estimator, Run
from gaugeopt.fitting.samples import Samples, held_out, usable_folds
from gaugeopt.fitting.selection import Choice, Fold, SolvedFold, ThresholdedFold
from reductions import memory
from reductions.arrays import Array, Matrix, dense
from reductions.atoms.entries import entries
from reductions.lowrank import LowRank

_BATCH_NUMBERS = 1 << 22
_DOMINATED, _FINEST = 20.0, 1e-11
"""An objective this many times its ordinary entries tightens the tolerance, down to the second."""
_SMALL_TABLE = 3e7
"""Up to this many multiply-adds, a table's Gram matrix costs less than a step of the solver."""


@dataclass(frozen=True, eq=False)
class Table:
    """Rows with NaN, under squares or l1. Weights count as repeats of a row.

    The nuclear norm of repeated rows is that of one row times the root of their number. So the
    variable is the fit with its rows scaled that way.
    """

    X: Array
    weights: Array
    is_robust: bool

    @cached_property
    def variable(self) -> Any:
        return cp.Variable(self.X.shape)

    @cached_property
    def roots(self) -> Array:
        return np.asarray(np.sqrt(self.weights)[:, None])

    @cached_property
    def seen(self) -> Array:
        return np.asarray(~np.isnan(self.X))

    def loss(self, shares: Array) -> Any:
        """Return the loss of the entries at which an array holds its one nonzero number."""
        scaled, (rows, cols) = self.roots * self.X, np.nonzero(shares)
        is_whole = len(rows) == self.X.size
        errors = (
            self.variable - scaled
            if is_whole
            else entries(self.variable, rows, cols) - scaled[rows, cols]
        )
        if not self.is_robust:
            return float(shares.max()) / 2 * cp.sum_squares(errors)
        if (self.weights != 1).any():
            errors = cp.multiply(self.roots if is_whole else self.roots[rows, 0], errors)
        return float(shares.max()) * cp.norm1(errors)

    def detail(self, weight: float) -> float:
        """Return the share of the objective that its ordinary entries account for, or else one.

        A large mean or one wild entry would otherwise hide them all within the tolerance.
        """
        if not self.is_robust:
            return 1.0
        medians = np.nanmedian(np.where(self.seen.any(axis=0), self.X, 0.0), axis=0)
        spread, total = np.nan_to_num(np.abs(self.X - medians)), self.weights.sum()
        if not spread.any():
            return 1.0
        whole = (self.weights @ spread).sum() + weight * np.sqrt(total) * np.linalg.norm(medians)
        ordinary = np.median(spread[spread > 0]) * total * self.X.shape[1]
        return float(min(_DOMINATED * ordinary / whole, 1.0))

    def held_out(self, share: float, rng: np.random.RandomState) -> Array:
        """Mark a random share of each column's entries."""
        cols, held = np.nonzero(self.seen)[1], np.zeros(self.X.shape, bool)
        for fold in usable_folds(held_out(cols, share, 1, rng), np.ones(len(cols)), cols):
            held[self.seen] = fold > 0
        return held

    def fold(self, held: Array, tol: float) -> Fold:
        kept = self.seen & ~held
        if not self.is_robust and self.X.size * min(self.X.shape) <= _SMALL_TABLE:
            return ThresholdedFold(self.roots * self.X, kept, held)
        return SolvedFold(self.variable, self.loss, 1.0 * kept, 1.0 * held, tol)


class RowModel(base.OneToOneFeatureMixin, base.TransformerMixin, Estimator):
    def _table(self, X: Any, reset: bool) -> Array:
        checks: dict[str, Any] = {"ensure_all_finite": "allow-nan"}
        checked: Matrix = (
            validate_data(self, X, dtype=np.float64, accept_sparse="csr", **checks)
            if reset
            else self._inputs(X, **checks)
        )
        memory.require(8.0 * checked.shape[0] * checked.shape[1], "A dense copy of the table")
        return dense(checked)

    def _samples(self, X: Array, sample_weight: Any, fate: str) -> Samples:
        """``fate`` says what becomes of a column without an observation."""
        samples = Samples.of(X, None, sample_weight)
        if (is_empty := np.isnan(samples.X).all(axis=0)).all():
            raise ValueError("The data hold no observed value.")
        if is_empty.any():
            names = getattr(self, "feature_names_in_", np.arange(len(is_empty)))[is_empty].tolist()
            message = f"The columns {names} have no observed value to impute from, so {fate}."
            warnings.warn(message, stacklevel=3)
        return samples

    def _validated(self, run: Run, table: Table, held: Array, grid: Array) -> Choice:
        """Choose the weight. That for all the entries is larger, by the root of their number."""
        if not held.any():
            size = np.linalg.norm(np.nan_to_num(table.roots * table.X)) or 1.0
            return Choice(size * grid[len(grid) // 2], np.inf, True)
        choice = self._chosen(run, [partial(table.fold, held, self._path_tol)], grid)
        return choice._replace(weight=choice.weight / (1 - held.sum() / table.seen.sum()) ** 0.5)

    def _fit_table(self, run: Run, table: Table, slots: Array, weight: float) -> LowRank:
        """Return the fit of the table's rows. ``result_`` gets that of the rows as given."""
        tol = max(self.tol * table.detail(weight), min(self.tol, _FINEST))
        found = self._solved(run, table.variable, table.loss(1.0 * table.seen), weight, tol)
        self.components_, self.singular_values_ = found.V.T, found.s
        own = LowRank(found.U / table.roots, found.s, found.V)
        given = LowRank(own.U[slots] * (slots >= 0)[:, None], own.s, own.V)
        self.result_ = replace(self.result_, _values={table.variable.id: given}, _start=None)
        return own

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
