"""The certificates that a program has no feasible point, or an unbounded direction.

Each is a vector whose products with the data must cancel. Every sum is judged against its own
summands, so that the certificate is exact once each coefficient moves in about its ninth digit.
What is only noise in the vector would fail that test, so it is first cut off at a few levels.
"""

from dataclasses import replace

import numpy as np

from gaugeopt.certificates.rows import summand_squares
from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Search
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense, Operand
from gaugeopt.program.program import Point, Term, affine_rows
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array, Matrix

REMOTE = 1e7
"""A point this many times larger than the data suggest counts as no point, as in cone solvers."""

CANCELLED = 1e-9
"""The share of its summands below which a sum counts as zero."""

_CLEAR = 1e-7
"""The share of its summands by which a sum must be positive to be more than that."""

_ON_A_FACE, _ROOT_MARGIN = 1e-7, 30.0
"""A ray often lies on a face of the PSD cone, which it nears slowly. It may miss by the first, but
a miss is worth its square root there, so the slope must beat that by the second."""

_CUTS = (0.0, 1e-9, 1e-6, 1e-3)
"""Shares of the largest entry, each in its own units, below which entries are set to zero."""

_DENSE_ORDER = 1_000
"""Up to this order, a dual matrix is also judged diagonal entry by diagonal entry."""


def farkas_certificate(
    evaluation: Evaluation, scales: Scales, search: Search
) -> list[Array] | None:
    """Return multipliers that prove a program of constraints alone to be infeasible, or None.

    Every feasible point has  y'offset - support(y) <= gauge(X) polar(-A*y) + |B'y|'|z|.  If the
    left side is positive and the right side cannot reach it, there is none.
    """
    terms = scales.program.terms
    worth = [np.abs(y) * scales.row_sizes(t) for t, y in zip(terms, evaluation.duals, strict=True)]
    largest, count = max((w.max() for w in worth), default=0.0), -1
    for cut in _CUTS:
        duals = [y * (w > cut * largest) for y, w in zip(evaluation.duals, worth, strict=True)]
        before, count = count, sum(map(np.count_nonzero, duals))
        if count != before and _separates(evaluation, duals, scales, search):
            return duals
    return None


def _separates(evaluation: Evaluation, duals: list[Array], scales: Scales, search: Search) -> bool:
    problem, point = evaluation.problem, evaluation.point
    program, gauge = problem.program, problem.program.gauge
    pairs = list(zip(program.terms, duals, strict=True))
    gradient, in_z = problem.adjoint(duals)
    gradient, _, fixed_value = extras.with_multipliers(gauge, gradient, point.atoms)
    parts = [fixed_value, *(float(y @ t.offset) - t.loss.conjugate(y) for t, y in pairs)]
    summands = abs(fixed_value) + sum(
        float(np.abs(y) @ np.abs(t.offset)) + abs(t.loss.conjugate(y)) for t, y in pairs
    )
    excess = sum(parts) - _CLEAR * summands
    excess -= REMOTE * float(np.abs(in_z) @ np.maximum(scales.free_units, np.abs(point.free)))
    columns = sum((t.free.squared.adjoint(y * y) for t, y in pairs if t.free), np.zeros(len(in_z)))
    if not excess > 0 or (np.abs(in_z) > CANCELLED * np.sqrt(columns)).any():
        return False
    reach = program.fixed_size or min(program.penalty.radius, program.size_bound)
    if not reach or not gauge.shape[0]:
        return True
    if reach == np.inf:
        reach = REMOTE * max(scales.size, point.size)
        is_checked = program.symmetric and gauge.shape[0] <= _DENSE_ORDER
        if is_checked and not _is_semidefinite(gradient, pairs):
            return False
    polar = gauge.polar(gradient, point.atoms, replace(search, previous=None))
    limit = excess / reach
    return polar.estimate < limit and polar.prove(0.9 * limit, True)[0] < limit


def _is_semidefinite(matrix: Matrix, pairs: list[tuple[Term, Array]]) -> bool:
    """Test a dual matrix in the units of its own summands."""
    parts = [t.operator.squared.adjoint(y * y) for t, y in pairs if t.operator]
    if not parts:
        return True
    matrix, summands = formed(matrix), np.sqrt(sum(formed(part).diagonal() for part in parts))
    used = summands > 0
    if matrix[~used].any():
        return False
    units = np.sqrt(summands[used])
    least = np.linalg.eigvalsh(matrix[np.ix_(used, used)] / units / units[:, None]).min(initial=0.0)
    return bool(least >= -CANCELLED * len(units))


def is_ray(point: Point, scales: Scales) -> bool:
    """Test whether a point of a recession program is a feasible direction of descent."""
    gauge = scales.program.gauge
    operand, free = gauge.operand(point.atoms), np.abs(point.free) / scales.free_units
    if isinstance(operand, Dense):
        shape = scales.gauge_profile[0] if scales.gauge_profile else 1.0
        shares = [np.abs(operand.X) / (scales.gauge_unit * np.sqrt(shape))]
        own = float(shares[0].max(initial=0.0))
    else:
        own = point.size / scales.size
        lengths = [np.linalg.norm(factor, axis=1, keepdims=True) for factor in operand]
        shares = [own * length / (length.max() or 1.0) for length in lengths]
    largest = max(own, free.max(initial=0.0))
    for cut in _CUTS if largest else ():
        fields = (
            field * (share > cut * largest) for field, share in zip(operand, shares, strict=True)
        )
        if _descends(
            type(operand)(*fields), point.free * (free > cut * largest), point.size, scales
        ):
            return True
    return False


def _descends(operand: Operand, free: Array, size: float, scales: Scales) -> bool:
    """``size`` is at least the gauge of the operand."""
    program = scales.program
    slopes, violation = [*(program.cost.free * free), program.penalty.slope * size], 0.0
    if program.cost.matrix is not None:
        slopes += np.sum(operand.pulled_back(program.cost.matrix)[0] * operand[0], axis=1).tolist()
    for term in program.terms:
        if term.nonsmooth:
            rows = affine_rows(term, operand, free)
            slopes.append(term.loss.value(rows))
            sizes = np.sqrt(summand_squares(term, operand, free)) + np.finfo(float).tiny
            with np.errstate(over="ignore"):
                violation = max(violation, term.nonsmooth.violation(rows, sizes))
    allowed, clear = CANCELLED, _CLEAR
    if program.symmetric:
        allowed, clear = _ON_A_FACE, max(_CLEAR, _ROOT_MARGIN * violation**0.5)
    return violation <= allowed and bool(np.sum(slopes) < -clear * np.abs(slopes).sum())


def is_remote(point: Point, scales: Scales, factor: float) -> bool:
    """Test whether a point is this many times larger than the data suggest."""
    is_far = point.free.size and (np.abs(point.free) > factor * scales.free_units).any()
    return bool(is_far) or point.size > factor * scales.size
