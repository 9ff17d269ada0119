"""Filling a tall table from the covariance of its columns.

A nuclear norm predicts a missing entry as if the covariance were the square root of the true one,
which costs accuracy where columns are nearly collinear. Here the covariance of a completed table is
refined by expectation-maximisation, and entries are filled with their conditional means.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from reductions.arrays import Array, accumulate

_WIDEST, _ROWS_PER_COLUMN = 256, 2
"""A wider table costs too much, and a shorter one cannot determine its covariance."""
_MOST_HOLES = 64
"""Each row inverts a matrix of the order of its holes, in every step."""
_ROWS_USED = 40, 5000
"""A long table is sampled, to the first times its columns or to the second, whichever is more."""
_STEPS, _SETTLED = 15, 2e-3
_BATCH_NUMBERS = 1 << 21


def suits(missing: Array) -> bool:
    """Test a table by where its holes are."""
    (count, width), cost = missing.shape, np.mean(missing.sum(axis=1).astype(float) ** 3)
    return bool(1 < width <= min(_WIDEST, count / _ROWS_PER_COLUMN) and cost <= _MOST_HOLES**3)


def _batches(missing: Array) -> Iterator[tuple[Array, Array]]:
    """Yield rows that miss equally many entries, with the columns of those."""
    counts = missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for own in np.array_split(rows, len(rows) * count**2 // _BATCH_NUMBERS + 1):
            yield own[:, None], np.nonzero(missing[own])[1].reshape(len(own), count)


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    @staticmethod
    def of(filled: Array, weights: Array, spread: Array | float = 0.0) -> Gaussian:
        """Return a full table's, with one more sample's worth of variance in every column."""
        mean = weights @ filled / weights.sum()
        scatter = (filled - mean).T * weights @ (filled - mean) + spread
        prior = np.where(scatter.diagonal() > 0, scatter.diagonal(), 1.0) / len(filled)
        return Gaussian(mean, (scatter + np.diag(prior)) / (weights.sum() * (1 + 1 / len(filled))))

    def filled(self, X: Array) -> Array:
        return self._expected(X, _batches(np.isnan(X)), np.zeros(len(X)))[0]

    def _expected(
        self, X: Array, batches: Iterable[tuple[Array, Array]], weights: Array
    ) -> tuple[Array, Array]:
        """Return the conditional means, and the weighted sum of the conditional covariances."""
        precision, width = np.linalg.inv(self.covariance), X.shape[1]
        centred, spread = np.nan_to_num(X - self.mean), np.zeros(width**2)
        pulls = centred @ precision
        for rows, cols in batches:
            cells = cols[:, :, None] * width + cols[:, None, :]
            inverses = np.linalg.inv(precision.take(cells))
            centred[rows, cols] = -(inverses @ pulls[rows, cols][..., None])[..., 0]
            spread += accumulate(cells.ravel(), (inverses * weights[rows, None]).ravel(), width**2)
        return centred + self.mean, spread.reshape(width, width)


def refined(X: Array, start: Array, weights: Array, expired: Callable[[], bool]) -> Gaussian:
    """Return the Gaussian of shuffled rows with NaN, given a guess at their entries."""
    used = slice(max(_ROWS_USED[0] * X.shape[1], _ROWS_USED[1]))
    # A column that is seldom seen keeps all its rows.
    is_rare = (~np.isnan(X[used])).sum(axis=0) < _ROWS_USED[0]
    is_used = np.asarray((~np.isnan(X[:, is_rare])).any(axis=1))
    is_used[used] = True
    X, start, weights = X[is_used], start[is_used], weights[is_used]
    model, batches = (
        Gaussian.of(np.where(np.isnan(X), start, X), weights),
        list(_batches(np.isnan(X))),
    )
    for _ in range(_STEPS):
        if expired():
            break
        filled, spread = model._expected(X, batches, weights)
        last, model = model, Gaussian.of(filled, weights, spread)
        roots = np.sqrt(model.covariance.diagonal())
        if np.abs((model.covariance - last.covariance) / roots / roots[:, None]).max() < _SETTLED:
            break
    return model
