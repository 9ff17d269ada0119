"""The program whose optimum is negative exactly when another has an unbounded direction."""

import math
from dataclasses import replace

import numpy as np

from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.losses.building import build_loss
from gaugeopt.operators.maps import FreeMap, Operator, Whole
from gaugeopt.program.frame import Frame
from gaugeopt.program.program import Cost, Program, Term
from gaugeopt.program.scales import Scales
from reductions import form
from reductions.affine.expression import Affine
from reductions.arrays import Values
from reductions.form import (
    Concave,
    GroupNorms,
    Logistic,
    Loss,
    Nuclear,
    Penalty,
    Piecewise,
    Softmax,
)


def recession_program(scales: Scales) -> Program | None:
    """Return min f_inf(D) + |D|^2 / 2, where f_inf(D) is the objective's slope far along D.

    The norm is in the entries' own units, and its terms are the only smooth ones. Returns None if
    there can be no such direction, or if a slope has no place in the form.
    """
    program, cost, gauge = scales.program, scales.program.cost, scales.program.gauge
    written = [term.written for term in program.terms]
    if cost.matrix is None and not cost.free.any() and all(term.tilt is None for term in written):
        return None
    if program.remote or any(isinstance(term.loss, Softmax) for term in written):
        return None
    is_confined = bool(
        program.fixed_size is not None
        or program.size_bound < math.inf
        or not program.penalty.is_linear
        or cost.ridge
        or not gauge.shape[0]
    )
    terms = [
        _homogeneous(term, None if is_confined else term.operator)
        for term in program.terms
        if term.free or (term.operator and not is_confined)
    ]
    if length := program.free_length:
        everything = FreeMap([(slice(0, length), Whole((length, 1)))], length)
        terms.append(_squares(scales.objective / scales.free_units**2, None, everything, length))
    slopes = Cost(0.0, None, 0.0, cost.free, 0.0)
    if is_confined:
        nothing = GroupGauge((0, 1), np.zeros(0, int), np.zeros(0))
        alone = Program(
            replace(program.model, gauges=()),
            tuple(terms),
            slopes,
            nothing,
            Penalty(),
            program.spans,
        )
        return alone if length else None
    slopes, weight = (
        replace(slopes, matrix=cost.matrix, norm=cost.norm),
        scales.objective / scales.norm**2,
    )
    if isinstance(gauge, GroupGauge):
        squares = scales.gauge_profile[0].ravel() if scales.gauge_profile else 1.0
        terms.append(_squares(weight / squares, Whole(gauge.shape), None, len(gauge.labels)))
    else:
        slopes = replace(slopes, ridge=weight / 2)
    return replace(program, terms=tuple(terms), cost=slopes, frame=Frame())


def _homogeneous(term: Term, operator: Operator | None) -> Term:
    written = form.Term(_slope(term.written.loss), term.written.argument, None, term.written.tilt)
    loss = build_loss(written, term.order)
    return Term(written, term.order, loss, operator, term.free, np.zeros(len(term.offset)))


def _squares(curvature: Values, operator: Operator | None, free: FreeMap | None, rows: int) -> Term:
    written, zeros = (
        form.Term(Piecewise("squares", curvature), Affine((rows,)), None),
        np.zeros(rows),
    )
    return Term(written, None, build_loss(written, None), operator, free, zeros)


def _slope(loss: Loss) -> Loss:
    if isinstance(loss, Concave):
        slope = loss.weights * loss.profile.eta
        return Piecewise("l1", lower=-slope, upper=slope)
    if isinstance(loss, Logistic):
        return Piecewise("hinge", lower=0.0, upper=loss.weights)
    if isinstance(loss, Piecewise):
        is_finite = np.isfinite(loss.lower).all() and np.isfinite(loss.upper).all()
        return Piecewise("hinge" if is_finite else "inequality", math.inf, loss.lower, loss.upper)
    if isinstance(loss, GroupNorms | Nuclear) and loss.penalty.is_linear:
        return loss
    return Piecewise("equality")
