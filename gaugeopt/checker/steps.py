"""The least step that solves linearised equations. It is tested, and so need not be trusted."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.checker.maps import Map, Product
from reductions.arrays import Array, dense
from reductions.rounding import EPSILON, RECOMPUTED, ratio

_QUICK, _MOST_ENTRIES = 0.01, 4e7
"""Dense algebra comes first up to so many seconds, and last up to so many entries."""
_REDUCTION, _ENOUGH = 1e-7, 1e-3
"""Iteration aims at the first share of the residual. A method that reaches the second will do."""
_ITERATIONS, _FEW_ITERATIONS, _PATIENCE = 400, 25, 25
"""The most with a factor and without, and the most in a row that fail to halve the residual."""
_PIVOTING = 15.0
"""A pivoted QR takes this many times as long as the normal equations."""
_CALL = 2e7
"""The products that could be done while an operator gives one of its rows."""
_PRODUCT, _ENTRY = 3e-11, 3e-8
"""About the seconds that dense algebra takes for each product, and for each entry."""
_HARMLESS = 2.5
"""A miss of this multiple of its noise needs no more steps."""
_DAMPING = 1e-11
"""Keeps the preconditioner definite, and leaves it five digits where that is all that does."""
_FEW_EQUATIONS = 3_000
"""Up to this many, the normal equations are factored as a dense matrix."""
_SPARSE = 0.02
"""With this share of their entries or fewer in the equations, a sparse factor is quicker."""
_PROBES = 6
"""Random steps that show the length of each equation's row, to a factor of two."""


class Expired(Protocol):
    def __call__(self, ahead: float = 0.0) -> bool:
        """Test whether the time for a repair is over, or will be in so many seconds."""


def at_once(ahead: float = 0.0) -> bool:
    """Leave no time for a repair."""
    return True


class Metric(Protocol):
    """The change in a vector for a step, whose length is the step's cost."""

    @property
    def scales(self) -> Array:
        """About how far each entry moves for a step of length one."""

    def change(self, step: Array) -> Array:
        """Apply the map."""

    def step(self, pulls: Array) -> Array:
        """Apply its adjoint along the last axis."""


@dataclass
class Factors:
    """Whether a large sparse factor is affordable, and the last factor of one repair."""

    may_be_sparse: bool
    last: Product | None = None


def least_step(
    J: Map, metric: Metric, residual: Array, noise: Array, factors: Factors, expired: Expired
) -> Array:
    """Return about the shortest step with ``J @ change + residual`` within ``noise`` of zero."""
    count, width = J.shape[0], len(metric.step(np.zeros(J.shape[1])))
    work = float(count) * width * min(count, width) + _CALL * count * len(J.operators)
    seconds = _PRODUCT * work + _ENTRY * count * width
    if seconds <= _QUICK and not expired(seconds):
        return _dense(J, metric, residual, noise, may_pivot=True)
    for inverse, most in _preconditioners(J, metric, factors, expired):
        step, share = _iterated(J, metric, residual, noise, inverse, most, expired)
        if share <= _ENOUGH:
            return step
    if count * width > _MOST_ENTRIES or expired(seconds):
        return step
    return _dense(J, metric, residual, noise, may_pivot=not expired(_PIVOTING * seconds))


def _dense(J: Map, metric: Metric, residual: Array, noise: Array, may_pivot: bool) -> Array:
    count, width = J.shape
    B = np.bincount(J.rows * width + J.cols, J.values, count * width).reshape(J.shape).astype(float)
    for own in J.operators:
        B[own.rows, own.cols] += [own.adjoint(e) for e in np.eye(own.rows.stop - own.rows.start)]
    B = metric.step(B)
    lengths = np.linalg.norm(B, axis=1)
    B, goal = B[lengths > 0] / lengths[lengths > 0, None], -(residual / lengths)[lengths > 0]
    if not (B.size and np.isfinite(B).all() and np.isfinite(goal).all()):
        return np.zeros(B.shape[1])
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(B @ B.T, tol=_DAMPING)
    kept = order[:rank] - 1
    step = scipy.linalg.lapack.dpotrs(factor[:rank, :rank], goal[kept])[0] @ B[kept]
    room = np.maximum(
        _HARMLESS**2 * (noise / lengths)[lengths > 0], _ENOUGH**2 * np.linalg.norm(goal)
    )
    # Normal equations lose the directions in which rows agree to six digits, and QR does not. Those
    # in which they agree almost to rounding cost the most, so they are first left out.
    for least in (RECOMPUTED, 4 * EPSILON) if may_pivot else ():
        if (np.abs(B @ step - goal) > room).any():
            step = scipy.linalg.lstsq(B, goal, least, check_finite=False, lapack_driver="gelsy")[0]
    return np.asarray(step)


def _preconditioners(
    J: Map, metric: Metric, factors: Factors, expired: Expired
) -> Iterator[tuple[Product, int]]:
    """Yield the normal equations' diagonal, and then their factor with the metric as a diagonal."""
    count, values = J.shape[0], J.values * metric.scales[J.cols]
    squares = np.bincount(J.rows, values**2, count).astype(float)
    rng = np.random.default_rng(0)
    for own in J.operators:
        scales = metric.scales[own.cols]
        images = (own.apply(scales * rng.standard_normal(len(scales))) for _ in range(_PROBES))
        squares[own.rows] += sum(map(np.square, images)) / _PROBES
    weights = ratio(1.0, np.sqrt(squares))
    is_few = count <= _FEW_EQUATIONS
    is_sparse = factors.may_be_sparse and len(values) <= _SPARSE * count**2
    if factors.last:
        yield factors.last, _FEW_ITERATIONS
    has_factor = not J.operators and (is_few or factors.may_be_sparse)
    yield (lambda r: weights**2 * r), _FEW_ITERATIONS if has_factor else _ITERATIONS
    if not has_factor or expired(
        _ENTRY * len(values) + _PRODUCT * count**3 * (is_few and not is_sparse)
    ):
        return
    values *= weights[J.rows]
    with suppress(RuntimeError, np.linalg.LinAlgError):
        solve = (_normal_factor if is_few and not is_sparse else _augmented_factor)(J, values)
        factors.last = lambda r: weights * solve(weights * r)
        yield factors.last, _ITERATIONS


def _normal_factor(J: Map, values: Array) -> Product:
    B = sp.csr_array((values, (J.rows, J.cols)), J.shape)
    is_dense = np.sum(np.bincount(J.cols) ** 2.0) * _ENTRY > _PRODUCT * J.shape[0] ** 2 * J.shape[1]
    B = B.toarray() if is_dense else B
    factor = scipy.linalg.cho_factor(
        dense(B @ B.T) + _DAMPING * np.eye(J.shape[0]), check_finite=False
    )
    return lambda r: np.asarray(scipy.linalg.cho_solve(factor, r, check_finite=False))


def _augmented_factor(J: Map, values: Array) -> Product:
    (count, width), diagonal = J.shape, np.arange(sum(J.shape))
    items = np.concatenate([values, np.ones(width), np.full(count, -_DAMPING)])
    places = np.append(J.cols, diagonal), np.append(width + J.rows, diagonal)
    factors = qdldl.Solver(sp.csc_matrix((items, places)), upper=True)
    return lambda r: np.asarray(-factors.solve(np.append(np.zeros(width), r))[width:])


def _iterated(
    J: Map,
    metric: Metric,
    residual: Array,
    noise: Array,
    inverse: Product,
    most: int,
    expired: Expired,
) -> tuple[Array, float]:
    """Run Craig's conjugate gradients. Return the best step, and the share of the residual left."""
    left, sizes = -residual, ratio(1.0, noise)

    def excess(misses: Array) -> float:
        return float(np.linalg.norm(np.maximum(np.abs(misses) * sizes - _HARMLESS, 0.0)))

    first = least = excess(left) or 1.0
    best = step = direction = 0 * metric.step(np.zeros(J.shape[1]))
    previous, record, last = np.inf, first, _PATIENCE
    for count in range(most):
        product = float(left @ (pull := inverse(left)))
        direction = metric.step(J.adjoint(pull)) + product / previous * direction
        if not (product > 0 and (length := float(direction @ direction)) > 0) or expired():
            break
        step, previous = step + product / length * direction, product
        left = left - product / length * (J @ metric.change(direction))
        if (error := excess(left)) < least:
            best, least = step, error
        if error < record / 2:
            record, last = error, count + (_PATIENCE if error > _ENOUGH * first else 3)
        if count > last:
            break
        if error <= _REDUCTION * first:
            return step, 0.0
    return best, least / first
