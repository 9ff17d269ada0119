"""Coordinates in which a cone solver does better than in those that the user wrote.

Each change maps every cone onto itself, so the program stays the same one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.dispatch.cones.solvers import Iterate
from reductions.arrays import Array
from reductions.losses.domains import triangle, unpacked
from reductions.rounding import EPSILON, EXACT

_REWEIGHTINGS, _FITTING_STEPS = 3, 60
"""The fit of the logarithms is made robust in so many rounds, each of so many LSQR steps."""
_CONSTANT_WEIGHT = 0.1
_APART = 1e-3
"""A unit column this close to the span of the others is replaced by what it adds to them."""
_REPEATED = 1e-13
"""An equality this close to the span of the others is left to the checker."""
_MOST_WORK = 4e9
"""The most products that go into a dense factorisation, or a solver's step on a dense program."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """x = origin + cols x', s' = rows s, and the objective is multiplied by ``cost``."""

    origin: Array
    cols: Any
    rows: Any
    cost: float

    def applied(self, problem: ConeProgram) -> ConeProgram:
        P, T, slope = problem.P, self.cols, problem.c
        if P is not None:
            slope, P = slope + P @ self.origin, self.cost * (T.T @ P @ T)
        A, b = (
            sp.csr_array(self.rows @ problem.A @ T),
            self.rows @ (problem.b - problem.A @ self.origin),
        )
        return ConeProgram(P, self.cost * (T.T @ slope), 0.0, A, b, problem.cones)

    def undone(self, iterate: Iterate, zero: int) -> Iterate:
        """Map an iterate back. The first ``zero`` rows are equalities, which have no slack."""
        x = self.cols @ iterate.x + (0.0 if iterate.claim == "unbounded" else self.origin)
        s, inner = 0 * iterate.s, slice(zero, None)
        if zero < len(s):
            s[inner] = sp.linalg.spsolve(sp.csc_array(self.rows)[inner, inner], iterate.s[inner])
        return replace(iterate, x=x, y=self.rows.T @ iterate.y / self.cost, s=s)


def _symmetries(cones: Cones) -> Any:
    """Return the map from free logarithms to those of row factors that keep the cones."""
    count = cones.starts[-1]
    places = np.tile(np.arange(count), 2), np.concatenate(cones.partners)
    return sp.csr_array((np.full(2 * count, 0.5), places), (count, count))


def _within_cones(cones: Cones, sizes: Array) -> Array:
    """Return sizes of the rows that keep the cones, and are at least about these."""
    sizes = sizes.copy()
    if len(cones.lengths):
        peaks = np.repeat(np.maximum.reduceat(sizes, cones.starts[:-1]), cones.lengths)
        sizes[cones.linear :] = peaks
    return sizes


def by_data(problem: ConeProgram) -> Coordinates:
    """Bring all coefficients as near to one as units can, in the sense of their logarithms.

    The result does not depend on the units that were given. See Curtis and Reid, "On the Automatic
    Scaling of Matrices for Gaussian Elimination".
    """
    (count, width), cones, A = problem.A.shape, problem.cones, problem.A.tocoo()
    symmetries, columns = _symmetries(cones), sp.eye_array(width, format="csr")
    priced = np.flatnonzero(problem.c)
    squared = np.zeros(0, int) if problem.P is None else np.flatnonzero(problem.P.diagonal())
    given = np.flatnonzero(problem.b)
    parts = [symmetries[A.row], columns[A.col]], [None, columns[priced]], [symmetries[given], None]
    design = sp.block_array(parts, format="csr")
    logs = np.log(np.abs(np.concatenate([A.data, problem.c[priced], problem.b[given]])) + 1e-300)
    # A constant may be a remote limit, so it decides only what the coefficients leave open.
    trust = np.append(np.ones(len(logs) - len(given)), np.full(len(given), _CONSTANT_WEIGHT))
    fit, weights = np.zeros(count + width), trust
    for _ in range(_REWEIGHTINGS if len(logs) else 0):
        lengths = np.sqrt(np.maximum(design.power(2).T @ weights**2, EPSILON))
        scaled = sp.diags_array(weights) @ design @ sp.diags_array(1 / lengths)
        fit += lsqr(scaled, -weights * (logs + design @ fit), iter_lim=_FITTING_STEPS)[0] / lengths
        weights = trust / np.sqrt(1 + np.abs(logs + design @ fit))
    rows, cols = np.exp(symmetries @ fit[:count]), np.exp(fit[count:])
    peaks = np.zeros(count)
    np.maximum.at(peaks, A.row, np.abs(A.data) * rows[A.row] * cols[A.col])
    peaks = _within_cones(cones, peaks)
    rows /= np.where(peaks > 0, peaks, 1.0)
    # A limit may be far from binding, so equalities say best how large the solution is.
    constants = np.abs(rows * problem.b)
    named = constants[: cones.zero] if constants[: cones.zero].any() else constants
    size = float(np.quantile(named[named > 0], 0.4, method="lower")) if named.any() else 1.0
    rows, cols = (
        rows
        / size
        / np.maximum(_within_cones(cones, constants / size), 1.0)
        ** (np.arange(count) >= cones.zero),
        cols * size,
    )
    costs = np.abs(problem.c * cols)[priced]
    if len(squared):
        costs = np.append(costs, (problem.P.diagonal() * cols**2)[squared])
    cost = 1 / float(np.median(costs)) if len(costs) else 1.0
    return _apart(
        problem, Coordinates(np.zeros(width), sp.diags_array(cols), sp.diags_array(rows), cost)
    )


def is_dense_affordable(problem: ConeProgram) -> bool:
    count, width = problem.A.shape
    return float(count + width) * width**2 <= _MOST_WORK


def _pivoted(matrix: Array) -> tuple[Array, Array, Array]:
    """Return R and the order of a QR factorisation of the unit columns, and their lengths."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    R, order = scipy.linalg.qr(matrix / lengths, mode="r", pivoting=True, check_finite=False)
    return R, order, lengths


def _separating(matrix: Array) -> Any:
    """Return T, so that the columns of ``matrix @ T`` are well apart or zero to rounding."""
    R, order, lengths = _pivoted(matrix)
    pivots = np.abs(R.diagonal())
    clear, rank = int(np.sum(pivots > _APART)), int(np.sum(pivots > EXACT))
    whole = np.eye(len(lengths))
    whole[:rank] = R[:rank]
    T = np.eye(len(lengths))
    T[:, clear:] = scipy.linalg.solve_triangular(whole, T[:, clear:], check_finite=False)
    return sp.csr_array(T[np.argsort(order)] / lengths[:, None])


def _apart(problem: ConeProgram, given: Coordinates) -> Coordinates:
    """Also pull nearly dependent columns apart, and nearly dependent equalities."""
    if not is_dense_affordable(problem):
        return given
    scaled, zero = given.applied(problem), problem.cones.zero
    A = scaled.A.toarray()
    if not np.isfinite(A).all():
        return given
    is_kept = np.ones(len(A), bool)
    if zero > 1:
        # Pulling the columns apart would magnify what repeated equalities differ by.
        equalities = np.column_stack([A[:zero], scaled.b[:zero]]).T
        R, order = _pivoted(equalities)[:2]
        is_kept[order[int(np.sum(np.abs(R.diagonal()) > _REPEATED)) :]] = False
        A[~is_kept] = 0.0
    if scaled.P is not None:
        values, vectors = np.linalg.eigh(scaled.P.toarray())
        A = np.vstack([A, (vectors * np.sqrt(np.maximum(values, 0.0))).T])
    T, rows = _separating(A), sp.diags_array(1.0 * is_kept) @ given.rows
    if 1 < zero <= 2 * len(problem.c):
        mixing = _separating((A[:zero] @ T).T).T
        rows = sp.block_diag([mixing, sp.eye_array(len(problem.b) - zero)], format="csr") @ rows
    return replace(given, cols=given.cols @ T, rows=rows)


def around(problem: ConeProgram, near: Iterate, given: Coordinates) -> Coordinates | None:
    """Return coordinates in which an interior point is where a solver starts, or None.

    This is the scaling of Nesterov and Todd. A solver then goes on from that point, with all of its
    digits free for what is left to do.
    """
    cones, s, y = problem.cones, near.s, near.y
    inner = slice(cones.zero, None)
    degree = cones.nonneg + len(cones.rotated) + sum(cones.psd) + 3 * (cones.exp + len(cones.power))
    mean = float(s[inner] @ y[inner]) / max(degree, 1)
    if not (mean > 0 and np.isfinite(near.x).all()):
        return None
    linear = slice(cones.zero, cones.linear)
    parts = [
        given.rows.tocsr()[: cones.zero, : cones.zero],
        sp.diags_array(np.sqrt(y[linear] / s[linear] / mean)),
    ]
    is_dense = (
        is_dense_affordable(problem)
        and float(cones.lengths @ cones.lengths) * len(problem.c) <= _MOST_WORK
    )
    orders = dict(zip(range(len(cones.rotated), len(cones.lengths)), cones.psd, strict=False))
    try:
        for k, span in enumerate(map(slice, cones.starts, cones.starts[1:])):
            if k in orders and is_dense:
                part = _congruence(s[span], y[span], orders[k])
            elif k < len(cones.rotated) and is_dense:
                part = _boost(s[span], y[span])
            else:
                part = sp.eye_array(span.stop - span.start) * np.sqrt(
                    np.linalg.norm(y[span]) / np.linalg.norm(s[span])
                )
            parts.append(part / np.sqrt(mean))
    except np.linalg.LinAlgError:
        return None
    rows = sp.block_diag(parts, format="csr")
    if not np.isfinite(rows.data).all():
        return None
    moved = sp.csr_array(rows @ problem.A)
    squares = moved[inner].power(2).sum(axis=0) + (
        0.0 if problem.P is None else problem.P.diagonal() / mean
    )
    fallback = np.sqrt(given.cols.power(2).sum(axis=1))
    cols = np.where(squares > 0, 1 / np.sqrt(np.where(squares > 0, squares, 1.0)), fallback)
    lengths = np.sqrt((moved[: cones.zero] @ sp.diags_array(cols)).power(2).sum(axis=1))
    evened = np.append(1 / np.where(lengths > 0, lengths, 1.0), np.ones(len(s) - cones.zero))
    return _apart(
        problem, Coordinates(near.x, sp.diags_array(cols), sp.diags_array(evened) @ rows, 1 / mean)
    )


def _congruence(s: Array, y: Array, order: int) -> Array:
    """Return the map S -> T S T' on packed matrices, after which S equals the multiplier."""
    L, M = (np.linalg.cholesky(unpacked(own, order)[0]) for own in (s, y))
    U, values, _ = np.linalg.svd(M.T @ L)
    T, (rows, cols, factors) = (M @ U / np.sqrt(values)).T, triangle(order)
    products = T[rows][:, rows] * T[cols][:, cols] + T[rows][:, cols] * T[cols][:, rows]
    return np.asarray(products * np.outer(factors, factors) / 2)


def _boost(s: Array, y: Array) -> Array:
    """Return the same for a rotated cone, after evening out u and v."""
    k = (s[1] * y[0] / (s[0] * y[1])) ** 0.25
    turn, back = np.eye(len(s)), np.eye(len(s))
    turn[:2, :2], back[:2, :2] = np.array([[k, 1 / k], [k, -1 / k]]) / 2, [[1, 1], [1, -1]]
    p, q = turn @ s, np.append([y[0] / k + y[1] * k, y[0] / k - y[1] * k], y[2:])
    sizes = np.sqrt([s[0] * s[1] - s[2:] @ s[2:], 4 * y[0] * y[1] - y[2:] @ y[2:]])
    p, q, signs = p / sizes[0], q / sizes[1], np.append(1.0, -np.ones(len(s) - 1))
    w = (q + signs * p) / np.sqrt(2 * (1 + p @ q))
    v = (w + (signs > 0)) / np.sqrt(2 * (w[0] + 1))
    return np.asarray(
        np.sqrt(sizes[1] / sizes[0]) * back @ (2 * np.outer(v, v) - np.diag(signs)) @ turn
    )
