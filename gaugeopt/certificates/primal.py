"""The objective and the infeasibility at a point, in the program as it was written."""

from dataclasses import dataclass

import numpy as np

from gaugeopt.certificates.rows import RowSizes
from gaugeopt.gauges.extras import Measuring
from gaugeopt.losses import penalty
from gaugeopt.operators.blocks import each
from gaugeopt.program.program import Term
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array, dense
from reductions.rounding import EPSILON, SUMMED

_REBATE_FACTOR = 2.5
"""Where no strictly feasible point exists, the optimum moves with the square root of the
violation, which is twice the first-order effect. The rest is margin."""

_MOVING = 0.3
"""A multiplier that changes by this share of itself says little of what a violation is worth."""


@dataclass(frozen=True, eq=False)
class Primal:
    """A point's value and relative infeasibility ``residual``.

    For each term and then for each penalty's ball, ``violations`` holds its infeasibility and
    ``slacks`` holds |f(r) + f*(y) - y'r|, which is zero when y is a subgradient at r. ``rebate``
    is how far the value may be below the optimum, by rounding and to first order by violations.
    ``zero_size`` is what the gap is measured against where the optimum may be zero. It rests on a
    guess at the solution's size, except for the part that the losses give, ``loss_size``.
    ``is_moving`` marks the constraints whose multiplier is still far from its last value.
    """

    value: float
    violations: Array
    slacks: Array
    rebate: float
    zero_size: float
    loss_size: float
    is_moving: Array

    @property
    def residual(self) -> float:
        return float(self.violations.max())


def _zero_size(parts: Array, resolutions: Array, most: float) -> float:
    """Return a size beside which the value is negligible only if it is so part by part.

    Either the parts cancel, or each is negligible beside its own resolution. So a term with large
    data does not excuse another's value. Parts that cancel count up to the ``most`` that the data
    suggest, since a point that runs away makes them as large as it likes.
    """
    sizes = np.abs(parts)
    total, used = float(sizes.sum()), sizes > 0
    with np.errstate(over="ignore"):
        worst = (resolutions[used] * (total / sizes[used])).min(initial=resolutions.sum())
    return min(total, most) + float(worst)


def _worth_of_broken_rows(term: Term, r: Array, y: Array) -> float:
    """Leave out an inequality's slack rows, whose multipliers would hide what the others gain."""
    if term.written.loss.name != "inequality" or term.written.tilt is not None:
        return 0.0
    return float(np.maximum(y * r, 0.0).sum())


def primal_of(evaluation: Evaluation, rows: RowSizes) -> Primal:
    """Evaluate the program itself at the point where its smooth stand-in was evaluated."""
    problem, point, scales = evaluation.problem, evaluation.point, rows.scales
    program, rebate, count = problem.program, 0.0, len(problem.terms)
    sizes, ties = np.atleast_1d(point.sizes), {g.tie: j for j, g in enumerate(program.model.gauges)}
    written = sizes.copy()
    values = np.array(evaluation.losses[: len(program.terms)])
    violations, slacks = np.zeros((2, count + len(program.penalties)))
    is_moving = np.zeros(len(slacks), dtype=bool)
    for k, (term, smooth) in enumerate(zip(program.terms, problem.terms, strict=True)):
        if not term.nonsmooth:
            continue
        r, y = evaluation.rows[k] - (smooth.offset - term.offset), evaluation.duals[k]
        values[k] = term.loss.value(r)
        slack = values[k] + term.loss.conjugate(y) - float(y @ r)
        slacks[k] = abs(slack)
        if (j := ties.get(term.written.key)) is not None:
            gauge = each(program.gauge)[j]
            stand_in = dense(gauge.value(each(point.atoms)[j]))
            assert isinstance(gauge, Measuring)
            written[j] = gauge.measure(stand_in + term.as_written(r).reshape(stand_in.shape))
            slacks[k] += abs(written[j] - sizes[j]) * np.atleast_1d(evaluation.prices)[j]
        elif term.written.is_constraint:
            violations[k] = term.nonsmooth.violation(r, rows.at(term, point))
            rebate += max(_REBATE_FACTOR * -slack, _worth_of_broken_rows(term, r, y))
            step = 0.0 if smooth.multiplier is None else np.linalg.norm(y - smooth.multiplier)
            if violations[k] and step > _MOVING * np.linalg.norm(y):
                is_moving[k] = violations[k] > SUMMED and (
                    program.origin is None
                    or term.nonsmooth.violation(r, rows.written(term, point)) > SUMMED
                )
    priced, prices = 0.0, np.atleast_1d(problem.penalty.ball_price(point.sizes))
    for j, (h, row) in enumerate(zip(program.penalties, program.mixing, strict=True)):
        size, written_size = float(row @ sizes), float(row @ written)
        priced += penalty.value(h, written_size)
        if h.radius < np.inf:
            excess = max(written_size - h.radius, 0.0)
            violations[count + j] = excess / (h.radius or row @ scales.sizes)
            slacks[count + j] = prices[j] * abs(size - h.radius)
            rebate += slacks[count + j] * (size > h.radius)
    remote = evaluation.remote.value if evaluation.remote else 0.0
    parts = np.append(values, [remote, evaluation.cost - program.cost.constant, priced])
    value = float(values.sum()) + remote + evaluation.cost + priced
    zero_size = _zero_size(parts, scales.resolutions, scales.objective) or scales.objective
    rebate += EPSILON * float(np.abs(parts).sum())
    loss_size = float(scales.resolutions[:-2].sum())
    return Primal(value, violations, slacks, float(rebate), zero_size, loss_size, is_moving)
