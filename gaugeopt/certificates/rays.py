"""The certificate that a program has no feasible point, and the sign that it may be unbounded."""

from dataclasses import replace

import numpy as np

from gaugeopt.gauges.protocols import Search
from gaugeopt.program.program import Point
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation

REMOTE = 1e7
"""A point this many times larger than the data suggest counts as no point, as in cone solvers."""
_CLEAR = 1e-6
"""The share of its summands by which a sum must be positive to be more than rounding."""


def proves_infeasible(evaluation: Evaluation, scales: Scales, search: Search) -> bool:
    """Test whether the constraints' multipliers y are a Farkas certificate.

    Every feasible point has  y'offset - support(y) <= gauge(X) polar(-A*y) + |B'y|'|z|.  If the
    left side is positive and the right side cannot reach it, there is none.
    """
    problem, point = evaluation.problem, evaluation.point
    program, gauge = problem.program, problem.program.gauge
    pairs = list(zip(program.terms, evaluation.duals, strict=True))
    duals = [y if term.written.is_constraint else np.zeros(len(y)) for term, y in pairs]
    summands = [
        part
        for term, y in pairs
        if term.written.is_constraint
        for part in (float(y @ term.offset), -term.loss.conjugate(y))
    ]
    gradient, in_z = problem.adjoint(duals)
    gradient, _, fixed_value = gauge.with_multipliers(gradient, point.atoms)
    excess = sum(summands) + fixed_value - _CLEAR * sum(map(abs, [*summands, fixed_value]))
    excess -= REMOTE * float(np.abs(in_z) @ np.maximum(scales.free_units, np.abs(point.free)))
    if not excess > 0:
        return False
    reach = gauge.fixed_size or min(program.penalty.radius, program.size_bound)
    reach = min(reach, REMOTE * max(scales.size, point.size))
    if not reach:
        return True
    polar = gauge.polar(gradient, point.atoms, replace(search, previous=None))
    return (
        polar.estimate < excess / reach
        and polar.prove(0.9 * excess / reach, True)[0] < excess / reach
    )


def is_remote(point: Point, scales: Scales, factor: float) -> bool:
    """Test whether a point is this many times larger than the data suggest."""
    is_far = point.free.size and (np.abs(point.free) > factor * scales.free_units).any()
    return bool(is_far) or point.size > factor * scales.size
