"""Fitting new rows to a solved model, with its columns held fixed.

Write the low-rank part as P Q', with P = U sqrt(s) and Q = V sqrt(s). Under squares, each row of
the solution, with its effect a, minimises

    sum over its observations of (a + p'q_j + the rest - y_j)^2 + ridge |p|^2 + effect_ridge a^2,

so a new row is a small ridge regression. The two weights need not be told: they are the ratios that
make the solved rows stationary.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.tables.values import Parts
from reductions.arrays import Array

_MISMATCH = 0.2
"""The share of the residuals' pull that ridges may leave unexplained, if the loss was squares."""
_EXACT = 1e-3
"""Residuals below this share of the low-rank part are those of an exact fit."""
_LEAST_RIDGE = 1e-10
"""A share of the mean curvature, which picks the shortest of several exact fits."""


class Ridges(NamedTuple):
    """The weights on a row's factor and on its effect, and whether they explain the solution."""

    factor: float
    effect: float
    explain_fit: bool


def ridges_of(parts: Parts, rows: Array, cols: Array, values: Array) -> Ridges:
    """Return the weights at which a model is closest to stationary, for its own observations."""
    constant, a, b, factors = parts
    low_rank = factors.entries(rows, cols)
    residuals = values - constant - a[rows] - b[cols] - low_rank
    R, roots = sp.csr_array((residuals, (rows, cols)), factors.shape), np.sqrt(factors.s)
    pairs = [(R @ (factors.V * roots), factors.U * roots), (R.sum(axis=1), a)]
    factor, effect = (max(np.vdot(pull, x) / (np.vdot(x, x) or 1.0), 0.0) for pull, x in pairs)
    (pull, P), is_exact = pairs[0], np.linalg.norm(residuals) <= _EXACT * np.linalg.norm(low_rank)
    is_stationary = np.linalg.norm(pull - factor * P) <= _MISMATCH * np.linalg.norm(pull)
    return Ridges(float(factor), float(effect), bool(is_exact or is_stationary))


def with_new_rows(parts: Parts, ridges: Ridges, seen: sp.coo_array) -> tuple[Array, Array]:
    """Return the effects and the rows of U for new rows with these observations."""
    constant, a, b, factors = parts
    roots, has_effects = np.sqrt(factors.s), bool(a.any())
    weights = np.append(np.full(factors.rank, ridges.factor), ridges.effect)
    fitted, order = np.zeros((seen.shape[0], len(weights))), np.argsort(seen.row, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(seen.row[order])) + 1) if seen.nnz else ():
        cols = seen.col[own]
        Q = np.column_stack([factors.V[cols] * roots, np.full(len(cols), float(has_effects))])
        gram, targets = Q.T @ Q, seen.data[own] - constant - b[cols]
        # The effect's column has other units than the factor's, and so a floor of its own.
        curvatures = gram.diagonal()
        typical = np.append(np.full(factors.rank, curvatures[:-1].sum() or 1.0), len(cols))
        gram += np.diag(np.maximum(weights, _LEAST_RIDGE * typical))
        fitted[seen.row[own[0]]] = np.linalg.solve(gram, Q.T @ targets)
    return fitted[:, -1], fitted[:, :-1] / roots
