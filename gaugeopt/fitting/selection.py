"""Choosing the norm's weight on held-out data."""

import math
import time
from collections.abc import Iterator, Sequence
from itertools import chain, count
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed

from gaugeopt.options import Options
from gaugeopt.paths import Walk, follower_of, scorer_of
from gaugeopt.progress import Bar
from reductions.arrays import Array
from reductions.lowrank import LowRank, factorise

_DEEPEST = 1e-8
"""The share of the largest useful weight at which a grid ends for good."""
_RISE, _PATIENCE = 0.01, 3
"""The score has turned once so many points in a row rise, and are this share above the best."""
_FLAT = 1e-3
"""Scores within this share of each other are level."""
_FITTED = 0.01
"""A training loss below this share of the held-out one leaves nothing more to fit."""
_NEGLIGIBLE, _NEGLIGIBLE_LOG_LOSS = 1e-7, 1e-4
"""A held-out loss below this share of the first is as good as none. On separable classes the log
loss falls without end, towards weights too small for a solve to certify."""
_STEPS, _SETTLED = 30, 0.02
"""The most thresholding steps for one weight, and the share of the first at which they end."""
_GRAM_NOISE = 1e-7
"""A singular value below this share of the largest is rounding in a Gram matrix."""


class Losses(NamedTuple):
    """The mean loss of a fit on its own data, and on those held out."""

    training: float
    held_out: float


class Fold(Protocol):
    """The fits to one training part, at falling weights."""

    @property
    def largest(self) -> float:
        """The weight from which the fit is zero, or fits only the means."""

    def losses(self, weight: float, seconds: float | None) -> Losses: ...


class SolvedFold:
    """Each fit is a certified solve, and starts from the last ones."""

    def __init__(self, W: Any, fit: Any, scores: Sequence[Any], tol: float) -> None:
        """The objective is ``fit`` plus the weighted norm of W. ``scores`` give the `Losses`."""
        weight, self._W = cp.Parameter(nonneg=True), W
        problem = cp.Problem(cp.Minimize(fit + weight * cp.normNuc(W)))
        self._follower = follower_of(problem, weight, Options(tol=tol))
        self.largest, self._walk = self._follower.lambda_max(), Walk(self._follower, None, True)
        self._scorers = [scorer_of(problem, score) for score in scores]

    def losses(self, weight: float, seconds: float | None) -> Losses:
        self._follower.limit_time(seconds)
        self._result = self._walk.step(weight)
        return Losses(*(scorer(self._result) for scorer in self._scorers))

    def factors(self) -> LowRank:
        """Return the last fit."""
        return self._result.low_rank(self._W)


class ThresholdedFold:
    """Completion under squares by accelerated thresholding, through the smaller Gram matrix.

    It proves nothing, and on a small table costs a tenth of a certified solve.
    """

    def __init__(self, X: Array, kept: Array, held: Array) -> None:
        """``kept`` and ``held`` mark entries of X."""
        self._is_tall = X.shape[0] >= X.shape[1]
        X, kept, held = (own if self._is_tall else own.T for own in (X, kept, held))
        self._X, self._parts, self._fit = X, (kept, held), np.zeros(X.shape)
        known = np.where(kept, X, 0.0)
        self.largest = math.sqrt(max(np.linalg.eigvalsh(known.T @ known)[-1], 0.0))

    def losses(self, weight: float, seconds: float | None) -> Losses:
        ahead, first = self._fit, 0.0
        for step in range(_STEPS):
            filled = np.where(self._parts[0], self._X, ahead)
            squares, V = np.linalg.eigh(filled.T @ filled)
            fit = filled @ (V * (1 - weight / np.sqrt(np.maximum(squares, weight**2))) @ V.T)
            change, self._fit = fit - self._fit, fit
            ahead, size = fit + step / (step + 3) * change, float(np.linalg.norm(change))
            if size <= _SETTLED * (first := first or size):
                break
        errors = (self._fit - self._X) ** 2 / 2
        return Losses(*(float(errors[part].mean()) for part in self._parts))

    def factors(self) -> LowRank:
        """Return the last fit."""
        return factorise(self._fit if self._is_tall else self._fit.T, _GRAM_NOISE)


def _shares(grid: Array) -> Iterator[float]:
    """Yield a grid, and then go on at its last ratio."""
    further = (grid[-1] * (grid[-1] / grid[-2]) ** k for k in count(1))
    for share in chain(grid, further):
        if share < _DEEPEST:
            return
        yield float(share)


def _is_enough(found: list[Losses], planned: int, negligible: float) -> bool:
    """Test whether smaller weights can be left untried. A level stretch is no reason for that."""
    scores, best = np.array([own.held_out for own in found]), min(own.held_out for own in found)
    last = scores[-_PATIENCE - 1 :]
    if len(last) > _PATIENCE and (np.diff(last) > 0).all() and last[1] > (1 + _RISE) * best:
        return True
    is_level = len(scores) > 1 and scores[-1] > (1 - _FLAT) * scores[-2]
    if (is_level and found[-1].training < _FITTED * scores[-1]) or best <= negligible * scores[0]:
        return True
    return len(scores) >= planned and bool(scores[-1] > (1 + _FLAT) * best)


class Choice(NamedTuple):
    """A weight, its held-out loss, and whether the search came to its end in time."""

    weight: float
    loss: float
    is_complete: bool


def _in_time(fold: Fold, weight: float, deadline: float) -> Losses:
    if (seconds := deadline - time.perf_counter()) <= 0:
        return Losses(math.nan, math.nan)
    return fold.losses(weight, seconds if seconds < math.inf else None)


def chosen_weight(
    folds: Sequence[Fold], grid: Array, deadline: float, bar: Bar, is_log_loss: bool, pool: Parallel
) -> Choice:
    """Return the largest weight whose mean held-out loss is level with the best.

    ``grid`` holds falling shares of the largest useful weight. If the loss ``is_log_loss``, it
    returns the smallest one before that has clearly risen, since shrinkage costs accuracy first.
    """
    largest = max(fold.largest for fold in folds) or 1.0
    weights: list[float] = []
    found: list[Losses] = []
    for share in _shares(grid):
        each = pool(delayed(_in_time)(fold, largest * share, deadline) for fold in folds)
        if time.perf_counter() >= deadline:
            break
        weights.append(largest * share)
        found.append(Losses(*np.nan_to_num(np.mean(each, axis=0), nan=math.inf)))
        bar.total = max(bar.total, len(found) + 1)
        bar.advance(f"alpha {weights[-1]:.3g}  held-out loss {found[-1].held_out:.4g}")
        if _is_enough(found, len(grid), _NEGLIGIBLE_LOG_LOSS if is_log_loss else _NEGLIGIBLE):
            break
    is_complete, scores = time.perf_counter() < deadline, np.array([own.held_out for own in found])
    if not is_complete and (len(found) < 2 or scores.argmin() == len(found) - 1):
        # The best is still ahead, so the middle of the grid is a better guess than its start.
        return Choice(min([largest * float(grid[len(grid) // 3]), *weights]), math.inf, False)
    best = int(np.argmax(scores <= (1 + _FLAT) * scores.min()))
    if is_log_loss:
        best = int(np.flatnonzero(scores <= (1 + _RISE) * scores.min())[-1])
    return Choice(weights[best], scores[best], is_complete)
