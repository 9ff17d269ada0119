"""The program whose optimum is negative exactly when another has an unbounded direction."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.protocols import Gauge
from gaugeopt.losses.building import build_loss
from gaugeopt.operators.maps import FreeMap, Operator, Whole
from gaugeopt.operators.matrices import formed
from gaugeopt.program.blocks import NOTHING
from gaugeopt.program.program import Cost, Program, Term, joined
from gaugeopt.program.scales import Scales
from gaugeopt.program.scaling import weighted
from reductions import form, memory
from reductions.affine.expression import Affine
from reductions.arrays import Values
from reductions.losses.entrywise import Piecewise

_BYTES_PER_ENTRY = 100
"""Working memory where the norm of several blocks has a row for each entry."""


def recession_program(scales: Scales, in_balls: bool = False) -> Program | None:
    """Return min f_inf(D) + |D|^2 / 2, where f_inf(D) is the objective's slope far along D.

    The norm is in the entries' own units, and its terms are the only smooth ones. Returns None if
    there can be no such direction, or if a slope has no place in the form. With ``in_balls``,
    a limit on each gauge replaces its share of the norm, which in a cone program has many rows.
    """
    program, cost = scales.program, scales.program.cost
    written = [term.written for term in program.terms]
    may_fall = any(term.loss.can_fall or term.tilt is not None for term in written)
    if cost.matrix is None and not cost.free.any() and not may_fall:
        return None
    if program.remote or not all(term.loss.recession() for term in written):
        return None
    loose = [block for block in scales.blocks if not _is_confined(block.program)]
    if not loose and not program.free_length:
        return None
    read = [
        k
        for k, term in enumerate(program.terms)
        if term.free or any(block.program.terms[k].operator for block in loose)
    ]
    terms = [_homogeneous(program.terms[k]) for k in read]
    if length := program.free_length:
        everything = FreeMap([(slice(0, length), Whole((length, 1)))], length)
        terms.append(_squares(scales.objective / scales.free_units**2, everything, length))
    model = replace(program.model, gauges=sum((b.program.model.gauges for b in loose), ()))
    slopes = Cost(0.0, None, 0.0, cost.free, 0.0)
    if not loose:
        return Program(model, tuple(terms), slopes, (NOTHING,), program.spans)
    weights = [scales.objective / block.norm**2 for block in loose]
    is_ridge = in_balls or (len(loose) == 1 and model.gauges[0].norm.is_factored)
    if not is_ridge and not memory.fits(_BYTES_PER_ENTRY * program.gauge.shape[0]):
        return None
    norms = [] if is_ridge else list(map(_norm_of, loose, weights))

    def directions(j: int, own: Program) -> Program:
        maps: list[Operator | None] = [own.terms[k].operator for k in read]
        maps += [None] * bool(length)
        maps += [Whole(own.gauge.shape) if k == j else None for k in range(len(norms))]
        pairs = zip([*terms, *norms], maps, strict=True)
        h = replace(own.penalty, radius=loose[j].size) if in_balls else own.penalty
        ridge = weights[j] / 2 * (is_ridge and not in_balls)
        return replace(
            own,
            terms=tuple(replace(term, operator=operator) for term, operator in pairs),
            cost=replace(slopes, ridge=ridge, matrix=own.cost.matrix, norm=own.cost.norm),
            origin=None,
        ).with_block(0, gauge=_without_sums(own.gauge), penalty=h, units=None)

    return weighted(joined([directions(j, b.program) for j, b in enumerate(loose)], model))


def _is_confined(block: Program) -> bool:
    """Test whether a block has no part in any ray."""
    is_limited = block.size_limit < math.inf or not block.gauge.shape[0]
    return bool(is_limited or block.cost.ridge or not block.penalty.is_linear)


def _without_sums(gauge: Gauge[Any]) -> Gauge[Any]:
    """Return the gauge of the directions, which are zero in the rows that have a fixed length."""
    if not isinstance(gauge, ConeGauge) or not gauge.sums:
        return gauge
    index = np.flatnonzero(gauge.sums.labels >= 0)
    return ConeGauge(gauge.shape, face=1.0 * (np.arange(gauge.shape[0])[:, None] == index))


def _norm_of(block: Scales, weight: float) -> Term:
    squares = formed(block.gauge_profile.as_matrix()).ravel() if block.gauge_profile else 1.0
    return _squares(weight / squares, None, math.prod(block.program.gauge.shape))


def _homogeneous(term: Term) -> Term:
    slope = term.written.loss.recession()
    assert slope
    written = form.Term(slope, term.written.argument, None, term.written.tilt)
    loss = build_loss(written, term.order)
    return Term(written, term.order, loss, None, term.free, np.zeros(len(term.offset)))


def _squares(curvature: Values, free: FreeMap | None, rows: int) -> Term:
    written, zeros = (
        form.Term(Piecewise("squares", curvature), Affine((rows,)), None),
        np.zeros(rows),
    )
    return Term(written, None, build_loss(written, None), None, free, zeros)
