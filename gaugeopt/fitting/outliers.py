"""Telling outliers from the small errors that a solve leaves where its fit should be exact."""

import numpy as np

from reductions.arrays import Array
from reductions.rounding import EPSILON

_SHRINK, _STEPS = 0.7, 100
"""The threshold falls by this factor in each step, which is slower than the errors do."""
_KEPT = 0.9
"""With fewer than this share of the exact entries left, the data are noisy."""


def _threshold(errors: Array, weights: Array, total: float) -> float:
    """Return the largest of the smallest errors that add up to a total, by their rows' weights."""
    sizes = np.abs(errors).ravel()
    order = np.argsort(sizes)
    sums = np.cumsum(sizes[order] * weights[order // errors.shape[1]])
    count = np.searchsorted(sums, total, "right")
    return float(sizes[order[count - 1]]) if count else 0.0


def separated(X: Array, fit: Array, V: Array, weights: Array, slack: float) -> tuple[Array, Array]:
    """Return a low-rank part, and outliers with exact zeros. NaN in X is never an outlier.

    ``fit`` has the row space V, and its errors where it should be exact add up to at most
    ``slack``. Without noise, alternating projections take those errors down to rounding.
    """
    errors = np.nan_to_num(X - fit)
    threshold = _threshold(errors, weights, slack)
    is_exact = np.abs(errors) <= threshold
    rough = fit, np.where(is_exact, 0.0, errors)
    least = _KEPT * (is_exact.sum() - (missing := np.isnan(X).sum())) + missing
    rounding = 4 * EPSILON * np.sqrt(X.shape[1]) * np.abs(fit).max()
    for _ in range(_STEPS):
        if is_exact.sum() < least:
            break
        if np.abs(errors).max(where=is_exact, initial=0.0) <= rounding:
            return fit, np.where(is_exact, 0.0, errors)
        cleaned = fit + is_exact * errors
        U = np.linalg.qr(cleaned @ V)[0]
        V = np.linalg.qr((coefficients := U.T @ cleaned).T)[0]
        fit, threshold = U @ coefficients, max(_SHRINK * threshold, rounding)
        errors = np.nan_to_num(X - fit, copy=False)
        is_exact = np.abs(errors) <= threshold
    return rough
