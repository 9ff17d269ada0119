"""Improving the atoms and the free variables together, in a smooth chart."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gaugeopt.gauges import extras
from gaugeopt.gauges.cone import ConeChart
from gaugeopt.gauges.nuclear import FactorChart
from gaugeopt.gauges.protocols import Chart, CurvedChart
from gaugeopt.operators.operands import completed, kept_rows
from gaugeopt.program.program import Point
from gaugeopt.program.scales import REMOTE, Scales
from gaugeopt.program.smooth import Evaluation, SmoothProblem
from gaugeopt.solvers.control.growth import CROWD
from gaugeopt.solvers.control.step_choice import StepChoice
from gaugeopt.solvers.numerics import conjugate, lbfgs, newton
from gaugeopt.solvers.steps.edge import EdgeChart
from gaugeopt.solvers.steps.elimination import RegressionChart
from gaugeopt.solvers.steps.second_order import Hessians
from gaugeopt.solvers.steps.sparse_newton import SparseModel
from reductions.arrays import Array, Values

_LEAST_DIAGONAL = 1e-14
"""The share of the largest curvature that a coordinate without any is given."""
_CORRECTIONS, _CORRECTION_DAMPING = 40, 1e-14
"""The most steps in the rows alone, and their damping, which is just above the Hessian's rounding.
They end sooner once they stop shrinking."""

_LEAST_SINGLE = 2_000
"""With fewer unknowns, single precision saves nothing."""

_STIFF = 10.0
"""Beyond this ratio of curvature to price, an imbalance outlasts the other errors."""

_NEWTON_SHARE = 0.03
"""Newton's method is asked for this share of the gradient, since its last digits are cheap."""


def positive(diagonal: Array) -> Array:
    least = _LEAST_DIAGONAL * diagonal.max(initial=0.0) or 1.0
    return diagonal if diagonal.min(initial=least) >= least else np.maximum(diagonal, least)


def _followed_by(own: Array, free: Array) -> Array:
    return np.concatenate([own, free]) if free.size else own


def free_diagonal(evaluation: Evaluation, scales: Scales) -> Array:
    if not evaluation.point.free.size:
        return np.zeros(0)
    diagonal = evaluation.problem.free_curvature(evaluation.second_derivatives)
    if remote := evaluation.remote_in_free:
        diagonal = diagonal + remote.free_curvature
    return np.where(diagonal > 0, diagonal, scales.objective / scales.free_units**2)


class _Objective:
    """The value and the gradient in a chart, followed by the free variables, in either precision.

    If it ``is_fused``, the factors stay in single precision.
    """

    def __init__(self, problem: SmoothProblem, chart: Chart) -> None:
        self._problem, self._chart, self._split = problem, chart, len(chart.start)
        is_large = isinstance(chart, FactorChart | EdgeChart) and self._split >= _LEAST_SINGLE
        self.is_fused = is_large and problem.is_fused
        self._rebalance: Callable[[Array], None] | None = None
        self._last: tuple[Array | None, Values] = None, 0.0

    def keep_balanced(self, diagonal: Array, price: float) -> None:
        """Balance thin factors before each evaluation, if the loss is far stiffer than the price.

        Only the price resists growing U and shrinking V, so the steps would take long to undo that.
        """
        chart = self._chart
        is_thin = isinstance(chart, FactorChart) and chart.factors.U.shape[1] < CROWD
        if is_thin and diagonal[: self._split].min() > _STIFF * price > 0:
            self._rebalance = cast(FactorChart, chart).rebalance

    def __call__(self, x: Array) -> tuple[float, Array]:
        chart, problem = self._chart, self._problem
        own, z = x[: self._split], x[self._split :].astype(float, copy=False)
        if x.dtype == np.float32 and not self.is_fused:
            own, problem = own.astype(float), problem.rounded or problem
        if self._rebalance:
            self._rebalance(own)
        operand, size = chart.operand(own), chart.size(own)
        self._last = x, size
        value, parts, in_z = problem.gradients(operand, z)
        gradient = chart.gradient(own, parts, problem.penalty.price(size))
        value += problem.penalty.value(size)
        return value, np.concatenate([gradient, in_z], dtype=x.dtype) if in_z.size else gradient

    def size(self, x: Array) -> Values:
        if x is self._last[0]:
            return self._last[1]
        own = x[: self._split]
        return self._chart.size(own if self.is_fused else own.astype(float))


def local_search(
    evaluation: Evaluation,
    point: Point,
    scales: Scales,
    stop: lbfgs.Stop,
    rng: np.random.Generator,
    chart: Chart | None = None,
    choice: StepChoice | None = None,
) -> tuple[Point, int]:
    """Improve the atoms and the free variables together, by quasi-Newton steps in a chart.

    ``evaluation`` is near ``point``, and supplies the curvature. Also returns the step count.
    """
    gauge = evaluation.problem.program.gauge
    chart = chart or RegressionChart.of(evaluation.problem, point)
    curved = choice.newton_chart(point) if choice and not chart else None
    prices = np.maximum(evaluation.prices, 0.0)
    chart = curved or chart or extras.adapted_chart(gauge, point.atoms, evaluation.gradient, prices)
    problem, split = evaluation.problem.on_rows(chart.rows), len(chart.start)
    if (not split and not point.free.size) or stop.halt(chart.start):
        return point, 0

    function = _Objective(problem, chart)
    size_limit = 1e3 * np.maximum(REMOTE * scales.sizes, point.sizes)
    free_limit = 1e3 * np.maximum(REMOTE * scales.free_units, np.abs(point.free))

    def halt(x: Array) -> bool:
        size = function.size(x)
        is_far = len(x) > split and (np.abs(x[split:]) > free_limit).any()
        return stop.halt(x) or bool(is_far or np.greater(size, size_limit).any())

    start = _followed_by(chart.start, point.free)
    damping = extras.damping(gauge, evaluation.gradient, prices, rng)
    estimate = chart.diagonal(evaluation.curvature(chart.operand(chart.start), problem), damping)
    estimate = _followed_by(positive(estimate), free_diagonal(evaluation, scales))
    if choice and curved:
        limit = min(stop.iterations, choice.most_steps)
        exact = lbfgs.Stop(_NEWTON_SHARE * stop.reduction, limit, halt)
        models: Callable[[Array], newton.Quadratic]
        if choice.sparse and isinstance(curved, ConeChart):
            models = partial(
                SparseModel, choice.sparse, problem, curved, estimate, lambda: halt(start)
            )
        else:
            models = Hessians(problem, curved, estimate)
        x, steps = newton.minimise(function, models, start, 1 / np.sqrt(estimate), exact)
    elif function.is_fused and problem.program.is_smooth:
        function.keep_balanced(estimate, evaluation.price)
        x, steps = conjugate.minimise(function, start, estimate, replace(stop, halt=halt))
    else:
        takes_single = bool(function.is_fused or problem.rounded)
        x, steps = lbfgs.minimise(function, start, estimate, replace(stop, halt=halt), takes_single)
    x = x.astype(float, copy=False)
    if choice:
        choice.record(steps, point)
    return Point(chart.atoms(x[:split]), x[split:].copy()), steps


def past_rounding(evaluation: Evaluation, chart: CurvedChart, scales: Scales) -> Evaluation:
    """Return the gradient after a Newton step that is taken in the rows and not in the point.

    Beside a very large column, the gradient at the nearest floating-point minimum can still be
    far from the price. This one is not, and any gradient gives a valid bound.
    """
    whole, point = evaluation.problem, evaluation.point
    problem, operand = whole.on_rows(chart.rows), chart.operand(chart.start)
    own = chart.diagonal(evaluation.curvature(operand, problem), np.maximum(evaluation.prices, 0.0))
    diagonal = np.concatenate([positive(own), free_diagonal(evaluation, scales)])
    model = Hessians(problem, chart, diagonal)(np.concatenate([chart.start, point.free]))
    rows = [term.rows(whole.program.gauge.operand(point.atoms), point.free) for term in whole.terms]
    last = math.inf
    for _ in range(_CORRECTIONS):
        parts = completed(operand, operand.pulled_back(kept_rows(evaluation.gradient, chart.rows)))
        gradient = np.append(
            chart.gradient(chart.start, parts, evaluation.prices), evaluation.free_gradient
        )
        if (proposal := model.step(gradient, _CORRECTION_DAMPING)) is None:
            break
        if not (gain := -float(gradient @ proposal[0])) < 0.9 * last:
            break
        last = gain
        rows = [r + change for r, change in zip(rows, model.row_changes(proposal[0]), strict=True)]
        evaluation = whole.evaluate(point, [r.copy() for r in rows])
    return evaluation
