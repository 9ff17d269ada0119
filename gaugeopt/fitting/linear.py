"""Linear models with low-rank coefficients."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn import base, utils

from gaugeopt.fitting import rough
from gaugeopt.fitting.base import Estimator, Run
from gaugeopt.fitting.samples import Samples, Split, moments
from gaugeopt.fitting.selection import Fold, SolvedFold
from gaugeopt.fitting.targets import Targets
from reductions.arrays import Array, Matrix, dense
from reductions.rounding import EXACT

_WIDEST, _SPARE_SAMPLES, _COLLINEAR = 1000, 20, 1e-12
"""Least squares estimates the noise from at most so many features, and so many more samples."""
_LEAST_NOISE = 0.1
"""A target with less noise than this share of its deviation would crowd out the others."""


def standardising(X: Matrix, weights: Array, is_centred: bool) -> tuple[Array, Array]:
    """Return each column's centre and deviation. An uncentred constant has its size for one."""
    means, scales = moments(X, weights)
    if is_centred:
        return means, scales
    sizes = np.where(np.isfinite(scales), scales, np.abs(means))
    return np.zeros(len(means)), np.where(sizes > 0, sizes, np.inf)


def _pull_beside_means(part: rough.Part) -> float:
    """Return the weight from which a fit with intercepts would use no feature."""
    A, targets, weights = part
    scores = np.tile(targets.intercepts(weights), (len(weights), 1))
    return float(np.linalg.norm(A.T @ targets.evaluated(scores, weights).gradient, 2))


@dataclass(frozen=True, eq=False)
class Design:
    """The samples' features as ``A = (X - means) / scales``, and weights that add up to one."""

    A: Matrix
    means: Array
    scales: Array
    weights: Array
    has_intercept: bool

    @staticmethod
    def of(A: Matrix, weights: Array, is_scaled: bool, has_intercept: bool) -> "Design":
        """The features are overwritten. A sparse column is centred only if it is full."""
        weights = weights / weights.sum()
        means, scales = standardising(A, weights, has_intercept)
        scales = scales if is_scaled else np.ones(len(scales))
        if sp.issparse(A):
            means = means * (np.bincount(A.indices, minlength=len(means)) == len(weights))
            A.data = (A.data - means[A.indices]) / scales[A.indices]
        else:
            A -= means
            A /= scales
        return Design(A, means, scales, weights, has_intercept)

    def variables(self, width: int) -> tuple[Any, Any]:
        """Return new coefficients for so many scores, and intercepts, which may be held at zero."""
        b = cp.Variable((1, width)) if self.has_intercept else cp.Constant(np.zeros((1, width)))
        return cp.Variable((len(self.scales), width)), b

    def fold(self, targets: Targets, split: Split, tol: float) -> Fold:
        rows = [np.flatnonzero(own) for own in split]
        kept, held = (
            rough.Part(self.A[k], own, weights[k] / weights.sum())
            for k, own, weights in zip(rows, targets.parts(*rows), split, strict=True)
        )
        fold: rough.RoughFold | SolvedFold
        if rough.suits(len(self.scales), targets.width):
            fold = rough.RoughFold(kept, held, self.has_intercept)
        else:
            W, b = self.variables(kept.targets.width)
            losses = [own.targets.expression(own.A @ W + b, own.weights) for own in (kept, held)]
            fold = SolvedFold(W, losses[0], losses, tol)
        # Large means would set the scale of the weights, and of a loss that counts as none.
        if not self.has_intercept and (pull := _pull_beside_means(kept)) > EXACT * fold.largest:
            fold.largest = min(pull, fold.largest)
        return fold

    def unexplained(self, Y: Array) -> Array:
        """Return the deviation that least squares leaves of each standardised target, or ones."""
        count, width = self.A.shape
        if width > min(_WIDEST, count - _SPARE_SAMPLES):
            return np.ones(Y.shape[1])
        weighted = sp.diags_array(self.weights) @ self.A
        centre, pulls = self.weights @ self.A, weighted.T @ (Y - self.weights @ Y)
        gram = dense(weighted.T @ self.A) - np.outer(centre, centre)
        explained = np.sum(pulls * np.linalg.lstsq(gram, pulls, _COLLINEAR)[0], axis=0)
        return np.asarray(np.sqrt(np.maximum(1 - explained, _LEAST_NOISE**2)))


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(Estimator):
    fit_intercept: bool = True

    def _design(self, samples: Samples, weights: Array) -> Design:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        return Design.of(samples.X, weights, self._standardizes, bool(self.fit_intercept))

    def _random_splits(self, samples: Samples, strata: Array) -> list[Split]:
        rng = utils.check_random_state(self.random_state)
        return samples.folds(strata, self.validation_fraction, rng) if self._validates else []

    def _fit_scores(
        self, run: Run, design: Design, targets: Targets, splits: list[Split], grid: Array
    ) -> tuple[Array, Array]:
        """Return the coefficients and the intercepts, in the features' units."""
        weight = self.alpha
        if weight is None:
            usable = (own for own in map(targets.usable, splits) if all(map(np.any, own)))
            makers = [partial(design.fold, targets, own, self._path_tol) for own in usable]
            choice = self._chosen(run, makers, grid)
            weight = choice.weight if choice else grid[len(grid) // 2]
        (W, b), weight, start = design.variables(targets.width), float(weight), {}
        # Squares are solved too quickly to gain from a start.
        if base.is_classifier(self) and rough.suits(*W.shape):
            whole = rough.Part(design.A, targets, design.weights)
            guess, intercepts = rough.RoughFit(whole, design.has_intercept).at(
                weight, run.rough_deadline
            )
            start = {W.id: guess} | {own.id: intercepts[None] for own in b.variables()}
        fit = targets.expression(design.A @ W + b, design.weights)
        found = self._solved(run, W, fit, weight, self.tol, start).to_dense().T / design.scales
        return found, b.value[0] - found @ design.means

    def _scores(self, X: Any) -> Array:
        return np.asarray(self._inputs(X) @ self.coef_.T + self.intercept_)
