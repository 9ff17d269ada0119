"""The certificates that a program has no feasible point, or an unbounded direction.

Each is a vector whose products with the data must cancel. Every sum is judged against its own
summands, so that the certificate is exact once each coefficient moves in about its ninth digit.
What is only noise in the vector would fail that test, so it is first cut off at a few levels.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.certificates import slack
from gaugeopt.certificates.rows import ROUNDING, summand_squares
from gaugeopt.gauges import extras
from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.protocols import Atoms, Search
from gaugeopt.losses.semidefinite import SemidefiniteLoss
from gaugeopt.operators.blocks import each
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense, Factors, Operands
from gaugeopt.program.pairing import is_paired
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
        if cut and any(isinstance(term.loss, SemidefiniteLoss) for term in terms):
            duals = [_leading(term, y, cut) for term, y in zip(terms, duals, strict=True)]
            if _separates(evaluation, duals, scales, search):
                return duals
    return None


def _leading(term: Term, y: Array, cut: float) -> Array:
    """Cut off a matrix inequality's multiplier in its eigenvalues, which are at most zero."""
    if not isinstance(term.loss, SemidefiniteLoss):
        return y
    values, vectors = np.linalg.eigh(y.reshape(-1, term.loss.order, term.loss.order))
    kept = np.where(values < cut * values.min(), values, 0.0)
    return np.asarray((vectors * kept[:, None]) @ vectors.mT).ravel()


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
    excess -= ROUNDING * sum(float(np.abs(y) @ np.abs(program.written_offset(t))) for t, y in pairs)
    # An interior point grows with its multipliers, and says nothing of where a feasible one is.
    trust = float(not is_paired(evaluation))
    excess -= REMOTE * float(
        np.abs(in_z) @ np.maximum(scales.free_units, trust * np.abs(point.free))
    )
    columns = sum((t.free.squared.adjoint(y * y) for t, y in pairs if t.free), np.zeros(len(in_z)))
    if not excess > 0 or (np.abs(in_z) > CANCELLED * np.sqrt(columns)).any():
        return False
    blocks = list(zip(scales.blocks, each(gradient), each(point.atoms), strict=True))
    return _is_out_of_reach(blocks, duals, excess, replace(search, previous=None), trust)


def _is_out_of_reach(
    blocks: list[tuple[Scales, Matrix, Atoms]],
    duals: list[Array],
    excess: float,
    search: Search[Any],
    trust: float,
) -> bool:
    """Test whether the blocks' gauges times their polars must add up to less than ``excess``."""
    polars, reaches, spent = [], [], [0.0, 0.0]
    for scales, gradient, atoms in blocks:
        program, reach = scales.program, scales.program.size_limit
        if not reach or not program.gauge.shape[0]:
            continue
        if reach == np.inf:
            reach = REMOTE * max(scales.size, trust * atoms.s.sum())
            is_checked = program.symmetric and program.gauge.shape[0] <= slack.DENSE_ORDER
            if is_checked and not _is_semidefinite(
                gradient, list(zip(program.terms, duals, strict=True))
            ):
                return False
        polars.append(polar := program.gauge.polar(gradient, atoms, search))
        reaches.append(reach)
        own, model = max(polar.estimate, 0.0) * reach, program.model
        if model.gauge and model.gauge.share and reach == model.budget / model.gauge.share:
            spent[1] = max(spent[1], own)  # The budget goes to one block at best.
        else:
            spent[0] += own
    room = (excess - sum(spent)) / max(len(polars), 1)
    limits = [
        max(polar.estimate, 0.0) + room / reach
        for polar, reach in zip(polars, reaches, strict=True)
    ]
    return room > 0 and all(
        polar.prove(limit - 0.1 * room / reach, True)[0] < limit
        for polar, limit, reach in zip(polars, limits, reaches, strict=True)
    )


def _is_semidefinite(matrix: Matrix, pairs: list[tuple[Term, Array]]) -> bool:
    """Test a dual matrix in the units of its own summands."""
    if not any(term.operator for term, _ in pairs):
        return True
    matrix = formed(matrix)
    parts = slack.summands(len(matrix), ((term, y * y) for term, y in pairs))
    # The matrix also holds any fixed sum's share.
    summands = np.maximum(parts.diagonal(), np.abs(matrix.diagonal()))
    used = summands > 0
    if (np.abs(matrix) > CANCELLED * (parts + parts.T) / 2)[~used].any():
        return False
    least = slack.least_eigenvalue(matrix[np.ix_(used, used)], summands[used])
    return bool(least >= -CANCELLED * used.sum())


def is_ray(point: Point, scales: Scales) -> bool:
    """Test whether a point of a recession program is a feasible direction of descent."""
    operands = each(scales.program.gauge.operand(point.atoms))
    sizes, free = np.atleast_1d(point.sizes), np.abs(point.free) / scales.free_units
    shares = list(map(_shares, operands, sizes, scales.blocks))
    largest = max(free.max(initial=0.0), *(part.max(initial=0.0) for own in shares for part in own))
    for cut in _CUTS if largest else ():
        kept = [
            type(own)(
                *(field * (part > cut * largest) for field, part in zip(own, parts, strict=True))
            )
            for own, parts in zip(operands, shares, strict=True)
        ]
        if _descends(kept, point.free * (free > cut * largest), sizes, scales):
            return True
    return False


def _shares(operand: Dense | Factors, size: float, scales: Scales) -> list[Array]:
    """Return how large each entry, or each row of a factor, is in its own units."""
    if isinstance(operand, Dense):
        shape = scales.gauge_profile[0] if scales.gauge_profile else 1.0
        return [np.abs(operand.X) / (scales.gauge_unit * np.sqrt(shape))]
    lengths = [np.linalg.norm(factor, axis=1, keepdims=True) for factor in operand]
    return [size / scales.size * length / (length.max() or 1.0) for length in lengths]


def _descends(operands: list[Dense | Factors], free: Array, sizes: Array, scales: Scales) -> bool:
    """``sizes`` are at least the gauges of the operands."""
    program = scales.program
    slopes, violation, cancelled = list(program.cost.free * free), 0.0, 0.0
    for block, own, size in zip(program.blocks, operands, sizes, strict=True):
        slopes.append(block.penalty.slope * size)
        if isinstance(block.gauge, ConeGauge) and (face := block.gauge.face) is not None:
            off, summands = np.sum((face.T @ own[0]) ** 2), np.sum(face.T**2 @ own[0] ** 2)
            violation = max(violation, off / summands if off > ROUNDING**2 * size else 0.0)
        if block.cost.matrix is not None:
            pull = own.pulled_back(block.cost.matrix)[0]
            slopes += np.sum(pull * own[0], axis=1).tolist()
            if isinstance(own, Factors):  # An entry's products may cancel, here as in a row.
                cancelled += np.linalg.norm(pull, axis=1) @ np.linalg.norm(own.U, axis=1)
    operand = Operands(tuple(operands)) if program.members else operands[0]
    for term in program.terms:
        if term.nonsmooth:
            rows = affine_rows(term, operand, free)
            slopes.append(term.loss.value(rows))
            summands = np.sqrt(summand_squares(term, operands, free)) + np.finfo(float).tiny
            with np.errstate(over="ignore"):
                violation = max(violation, term.nonsmooth.violation(rows, summands))
    allowed, clear = CANCELLED, _CLEAR
    if any(block.symmetric for block in program.blocks):
        allowed, clear = _ON_A_FACE, max(_CLEAR, _ROOT_MARGIN * violation**0.5)
    return violation <= allowed and bool(
        np.sum(slopes) < -clear * max(np.abs(slopes).sum(), cancelled)
    )


def is_remote(point: Point, scales: Scales, factor: float) -> bool:
    """Test whether a point is this many times larger than the data suggest."""
    is_far = point.free.size and (np.abs(point.free) > factor * scales.free_units).any()
    return bool(is_far) or bool(np.any(point.sizes > factor * scales.sizes))
