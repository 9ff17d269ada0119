"""The objective and the infeasibility at a point, in the program as it was written."""

from dataclasses import dataclass

import numpy as np

from gaugeopt.certificates.rows import RowSizes
from gaugeopt.gauges.extras import Measuring
from gaugeopt.losses import penalty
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
    ``zero_size`` is what the gap is measured against where the optimum may be zero.
    """

    value: float
    violations: Array
    slacks: Array
    rebate: float
    zero_size: float

    @property
    def residual(self) -> float:
        return float(self.violations.max())


def _zero_size(parts: Array, resolutions: Array) -> float:
    """Return a size beside which the value is negligible only if it is so part by part.

    Either the parts cancel, or each is negligible beside its own resolution. So a term with large
    data does not excuse another's value.
    """
    sizes = np.abs(parts)
    total, used = float(sizes.sum()), sizes > 0
    with np.errstate(over="ignore"):
        worst = (resolutions[used] * (total / sizes[used])).min(initial=resolutions.sum())
    return total + float(worst)


def primal_of(evaluation: Evaluation, rows: RowSizes) -> Primal:
    """Evaluate the program itself at the point where its smooth stand-in was evaluated."""
    problem, point, scales = evaluation.problem, evaluation.point, rows.scales
    program, h, size = problem.program, problem.program.penalty, point.size
    rebate, written_size = 0.0, size
    values = np.array(evaluation.losses[: len(program.terms)])
    violations, slacks = np.zeros((2, len(program.terms) + 1))
    for k, (term, smooth) in enumerate(zip(program.terms, problem.terms, strict=True)):
        if not term.nonsmooth:
            continue
        r, y = evaluation.rows[k] - (smooth.offset - term.offset), evaluation.duals[k]
        values[k] = term.loss.value(r)
        slack = values[k] + term.loss.conjugate(y) - float(y @ r)
        slacks[k] = abs(slack)
        if program.model.gauge and term.written.key == program.model.gauge.tie:
            assert isinstance(program.gauge, Measuring)
            stand_in = dense(program.gauge.value(point.atoms))
            written_size = program.gauge.measure(
                stand_in + term.as_written(r).reshape(stand_in.shape)
            )
            slacks[k] += abs(written_size - size) * evaluation.price
        elif term.written.is_constraint:
            violations[k] = term.nonsmooth.violation(r, rows.at(term, point))
            rebate += _REBATE_FACTOR * max(-slack, 0.0)
    if h.radius < np.inf:
        violations[-1] = max(written_size - h.radius, 0.0) / (h.radius or scales.size)
        slacks[-1] = problem.penalty.ball_price(size) * abs(size - h.radius)
        rebate += slacks[-1] * (size > h.radius)
    remote, gauge = (
        evaluation.remote.value if evaluation.remote else 0.0,
        penalty.value(h, written_size),
    )
    parts = np.append(values, [remote, evaluation.cost - program.cost.constant, gauge])
    value = float(values.sum()) + remote + evaluation.cost + gauge
    zero_size = _zero_size(parts, scales.resolutions) or scales.objective
    return Primal(value, violations, slacks, float(rebate), zero_size)
