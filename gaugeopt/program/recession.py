"""The program whose optimum is negative exactly when another has an unbounded direction."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.gauges.protocols import Gauge
from gaugeopt.losses.building import build_loss
from gaugeopt.operators.maps import FreeMap, Operator, Whole
from gaugeopt.operators.matrices import formed
from gaugeopt.program.frame import Frame
from gaugeopt.program.program import Cost, Program, Term, joined
from gaugeopt.program.scales import Scales
from gaugeopt.program.scaling import weighted
from reductions import form, memory
from reductions.affine.expression import Affine
from reductions.arrays import Values
from reductions.curved import Curve, Maxima, PowerNorms
from reductions.form import (
    Concave,
    ConvexSet,
    Epigraphs,
    GroupNorms,
    Logistic,
    Loss,
    Nuclear,
    Penalty,
    Piecewise,
    Softmax,
)
from reductions.spectral import LogDet, Peak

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
    if cost.matrix is None and not cost.free.any() and not any(map(_may_fall, written)):
        return None
    if program.remote or any(isinstance(term.loss, Softmax | LogDet) for term in written):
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
        nothing = GroupGauge((0, 1), np.zeros(0, int), np.zeros(0))
        return Program(model, tuple(terms), slopes, nothing, Penalty(), program.spans)
    weights = [scales.objective / block.norm**2 for block in loose]
    is_ridge = in_balls or (len(loose) == 1 and not isinstance(loose[0].program.gauge, GroupGauge))
    if not is_ridge and not memory.fits(_BYTES_PER_ENTRY * program.gauge.shape[0]):
        return None
    norms = [] if is_ridge else list(map(_norm_of, loose, weights))

    def directions(j: int, own: Program) -> Program:
        maps: list[Operator | None] = [own.terms[k].operator for k in read]
        maps += [None] * bool(length)
        maps += [Whole(own.gauge.shape) if k == j else None for k in range(len(norms))]
        pairs = zip([*terms, *norms], maps, strict=True)
        ridge = weights[j] / 2 * (is_ridge and not in_balls)
        return replace(
            own,
            terms=tuple(replace(term, operator=operator) for term, operator in pairs),
            cost=replace(slopes, ridge=ridge, matrix=own.cost.matrix, norm=own.cost.norm),
            penalty=replace(own.penalty, radius=loose[j].size) if in_balls else own.penalty,
            gauge=_without_sums(own.gauge),
            frame=Frame(),
        )

    return weighted(joined([directions(j, b.program) for j, b in enumerate(loose)], model))


def _may_fall(term: form.Term) -> bool:
    """Test whether a term can have a negative slope far from the origin."""
    is_signed = isinstance(term.loss, Maxima) and np.isinf(term.loss.floors).any()
    is_level = isinstance(term.loss, Peak) and term.loss.is_signed
    return bool(is_signed or is_level) or term.tilt is not None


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
    written = form.Term(_slope(term.written.loss), term.written.argument, None, term.written.tilt)
    loss = build_loss(written, term.order)
    return Term(written, term.order, loss, None, term.free, np.zeros(len(term.offset)))


def _squares(curvature: Values, free: FreeMap | None, rows: int) -> Term:
    written, zeros = (
        form.Term(Piecewise("squares", curvature), Affine((rows,)), None),
        np.zeros(rows),
    )
    return Term(written, None, build_loss(written, None), None, free, zeros)


def _slope(loss: Loss) -> Loss:
    if isinstance(loss, Concave):
        slope = loss.weights * loss.profile.eta
        return Piecewise("l1", lower=-slope, upper=slope)
    if isinstance(loss, Curve) and loss.name == "log":
        return Piecewise("inequality", upper=loss.slopes)
    if isinstance(loss, Curve) and loss.name in ("exp", "hinged power"):
        return Piecewise("inequality", lower=0.0)
    if isinstance(loss, Maxima) and not loss.squares.any():
        floors = np.where(np.isinf(loss.floors), loss.floors, 0.0)
        return replace(loss, constants=0 * loss.constants, floors=floors)
    if isinstance(loss, PowerNorms | Peak) and not loss.is_constraint:
        return loss
    if isinstance(loss, Logistic):
        return Piecewise("hinge", lower=0.0, upper=loss.weights)
    if isinstance(loss, Piecewise):
        is_finite = np.isfinite(loss.lower).all() and np.isfinite(loss.upper).all()
        return Piecewise("hinge" if is_finite else "inequality", math.inf, loss.lower, loss.upper)
    if isinstance(loss, GroupNorms | Nuclear) and loss.penalty.is_linear:
        return loss
    if isinstance(loss, ConvexSet) and not (isinstance(loss, Epigraphs) and loss.squares.any()):
        return loss
    return Piecewise("equality")
