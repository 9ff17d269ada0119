"""The objective and the infeasibility at a point, in the program as it was written."""

from dataclasses import dataclass

import numpy as np

from gaugeopt.losses import penalty
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array, dense

_REBATE_FACTOR = 2.5
"""Where no strictly feasible point exists, the optimum moves with the square root of the
violation, which is twice the first-order effect. The rest is margin."""


@dataclass(frozen=True, eq=False)
class Primal:
    """A point's value and relative infeasibility ``residual``.

    For each term and then for the gauge's ball, ``violations`` holds its infeasibility and
    ``slacks`` holds |f(r) + f*(y) - y'r|, which is zero when y is a subgradient at r. ``rebate``
    is what the violations are worth: to first order, how far the value may be below the optimum.
    """

    value: float
    violations: Array
    slacks: Array
    rebate: float

    @property
    def residual(self) -> float:
        return float(self.violations.max())


def primal_of(evaluation: Evaluation, scales: Scales) -> Primal:
    """Evaluate the program itself at the point where its smooth stand-in was evaluated."""
    problem, point = evaluation.problem, evaluation.point
    program, h, size = problem.program, problem.program.penalty, point.size
    value, rebate, written_size = evaluation.cost, 0.0, size
    value += evaluation.remote.value if evaluation.remote else 0.0
    violations, slacks = np.zeros((2, len(program.terms) + 1))
    for k, (term, smooth) in enumerate(zip(program.terms, problem.terms, strict=True)):
        r, y = evaluation.rows[k], evaluation.duals[k]
        if not term.nonsmooth:
            value += evaluation.losses[k]
            continue
        r = r - (smooth.offset - term.offset)
        own = term.loss.value(r)
        slack = own + term.loss.conjugate(y) - float(y @ r)
        value, slacks[k] = value + own, abs(slack)
        if program.model.gauge and term.written.key == program.model.gauge.tie:
            stand_in = dense(program.gauge.value(point.atoms))
            written_size = program.gauge.measure(
                stand_in + term.as_written(r).reshape(stand_in.shape)
            )
            slacks[k] += abs(written_size - size) * evaluation.price
        elif term.written.is_constraint:
            violations[k] = term.nonsmooth.violation(r, scales.row_sizes_at(term, point))
            rebate += _REBATE_FACTOR * max(-slack, 0.0)
    if h.radius < np.inf:
        violations[-1] = max(written_size - h.radius, 0.0) / (h.radius or scales.size)
        slacks[-1] = problem.penalty.ball_price(size) * abs(size - h.radius)
        rebate += slacks[-1] * (size > h.radius)
    return Primal(value + penalty.value(h, written_size), violations, slacks, rebate)
