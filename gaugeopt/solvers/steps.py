"""The moves of conditional gradient: add atoms, improve them locally, and drop dead ones."""

from dataclasses import replace

import numpy as np

from gaugeopt.certificates.rays import REMOTE
from gaugeopt.gauges.protocols import Atoms, Chart, CurvedChart
from gaugeopt.operators.matrices import formed
from gaugeopt.program.program import Point
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers import lbfgs, newton
from gaugeopt.solvers.elimination import EliminatingChart, RegressionChart
from gaugeopt.solvers.second_order import Hessians
from gaugeopt.solvers.step_choice import StepChoice
from reductions.arrays import Array

_BACKTRACKS = 12
_FAINT = 0.01
_LEAST_DIAGONAL = 1e-14
"""The share of the largest curvature that a coordinate without any is given."""
_CORRECTIONS, _CORRECTION_DAMPING = 3, 1e-14
"""Steps in the rows alone, and their damping, which is just above the Hessian's rounding."""

_NEWTON_SHARE, _NEWTON_STEPS = 0.03, 50
"""Newton's method is asked for this share of the gradient, since its last digits are cheap."""

_ROUNDING = 1e-13


def atom_curvature(evaluation: Evaluation, atoms: Atoms) -> Array:
    """Return the second derivative in each atom's weight."""
    gauge = evaluation.problem.program.gauge
    parts = evaluation.curvature(gauge.unit_operand(atoms))
    return gauge.atom_curvature(atoms, parts)


def add_atoms(evaluation: Evaluation, candidates: Atoms, scales: Scales) -> Point:
    """Add the candidates that beat the price, each at its own Newton step, and backtrack."""
    problem, point, gauge = evaluation.problem, evaluation.point, evaluation.problem.program.gauge
    gains = gauge.reweighted(
        candidates, gauge.alignment(evaluation.gradient, candidates) - evaluation.price
    )
    if not len(gains.s):
        return point
    longest = 10 * max(point.size, scales.size) if gauge.fixed_size is None else 0.03 * point.size
    weights = gains.s / np.maximum(atom_curvature(evaluation, gains), gains.s.sum() / longest)
    for _ in range(_BACKTRACKS):
        atoms = gauge.joined(point.atoms, gauge.reweighted(gains, weights))
        trial = Point(atoms if gauge.keeps_form else gauge.normalised(atoms), point.free)
        promised, rise = float(gains.s @ weights), problem.value(trial) - evaluation.value
        if rise <= _ROUNDING * abs(evaluation.value) - 0.1 * promised:
            return trial
        if promised <= _ROUNDING * abs(evaluation.value):
            return trial
        weights = weights * max(promised / (2 * (promised + rise)), 0.02)
    return point


def drop_dead_atoms(evaluation: Evaluation) -> Evaluation:
    """Remove the atoms whose own Newton step would take their weight below zero."""
    problem, point, gauge = evaluation.problem, evaluation.point, evaluation.problem.program.gauge
    losses, weights = evaluation.price - evaluation.alignment, point.atoms.s
    if not (losses > 0).any():
        return evaluation
    dead = (losses > 0) & (weights * atom_curvature(evaluation, point.atoms) <= losses)
    if gauge.fixed_size is not None:
        dead &= weights < 1e-6 * weights.max()
    for _ in range(3):
        if not dead.any():
            break
        atoms = gauge.reweighted(point.atoms, np.where(dead, 0.0, weights))
        atoms = atoms if gauge.keeps_form else gauge.normalised(atoms)
        trial = problem.evaluate(Point(atoms, point.free))
        if trial.value <= evaluation.value + _ROUNDING * abs(evaluation.value):
            return trial
        dead &= weights < np.median(weights[dead])
    return evaluation


def without_faint_atoms(evaluation: Evaluation) -> Point:
    """Remove the atoms that are shrinking, and tiny both in weight and in their effect on the loss.

    The value may rise. Other atoms bend to fit such an atom in, so that it fails the test of a
    dead one and lingers.
    """
    (atoms, free), gauge = evaluation.point, evaluation.problem.program.gauge
    faint = (atoms.s < _FAINT * atoms.s.max(initial=0.0)) & (
        evaluation.alignment < evaluation.price
    )
    if faint.any():
        effects = atoms.s * np.sqrt(atom_curvature(evaluation, atoms))
        faint &= effects <= _FAINT * effects.max()
    return Point(gauge.reweighted(atoms, np.where(faint, 0.0, atoms.s)), free)


def positive(diagonal: Array) -> Array:
    return np.maximum(diagonal, _LEAST_DIAGONAL * diagonal.max(initial=0.0) or 1.0)


def free_diagonal(evaluation: Evaluation, scales: Scales) -> Array:
    if not evaluation.point.free.size:
        return np.zeros(0)
    diagonal = evaluation.problem.free_curvature(evaluation.second_derivatives)
    return np.where(diagonal > 0, diagonal, scales.objective / scales.free_units**2)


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
    chart = (
        curved
        or chart
        or EliminatingChart.of(evaluation.problem, point)
        or gauge.chart(point.atoms)
    )
    hold = chart.hold if isinstance(chart, EliminatingChart) else lambda free: None
    hold(point.free)
    problem, split = evaluation.problem.on_rows(chart.rows), len(chart.start)
    if (not split and not point.free.size) or stop.halt(chart.start):
        return point, 0

    def function(x: Array) -> tuple[float, Array]:
        hold(x[split:])
        operand, size = chart.operand(x[:split]), chart.size(x[:split])
        value, parts, in_z = problem.gradients(operand, x[split:])
        gradient = chart.gradient(x[:split], parts, problem.penalty.price(size))
        value += problem.penalty.value(size)
        return value, np.concatenate([gradient, in_z]) if in_z.size else gradient

    size_limit = 1e3 * max(REMOTE * scales.size, point.size)
    free_limit = 1e3 * np.maximum(REMOTE * scales.free_units, np.abs(point.free))

    def halt(x: Array) -> bool:
        runs_away = chart.size(x[:split]) > size_limit or (np.abs(x[split:]) > free_limit).any()
        return stop.halt(x) or bool(runs_away)

    curvature = evaluation.curvature(chart.operand(chart.start), problem)
    damping = gauge.damping(evaluation.gradient, max(evaluation.price, 0.0), rng)
    diagonal = [positive(chart.diagonal(curvature, damping)), free_diagonal(evaluation, scales)]
    start = np.concatenate([chart.start, point.free])
    estimate = np.concatenate(diagonal)
    if curved:
        exact = lbfgs.Stop(
            _NEWTON_SHARE * stop.reduction, min(stop.iterations, _NEWTON_STEPS), halt
        )
        models = Hessians(problem, curved, estimate)
        x, steps = newton.minimise(function, models, start, 1 / np.sqrt(estimate), exact)
    else:
        x, steps = lbfgs.minimise(function, start, estimate, replace(stop, halt=halt))
    if choice:
        choice.record(steps)
    hold(x[split:])
    return Point(chart.atoms(x[:split]), x[split:].copy()), steps


def past_rounding(evaluation: Evaluation, chart: CurvedChart, scales: Scales) -> Evaluation:
    """Return the gradient after a Newton step that is taken in the rows and not in the point.

    Beside a very large column, the gradient at the nearest floating-point minimum can still be
    far from the price. This one is not, and any gradient gives a valid bound.
    """
    whole, point = evaluation.problem, evaluation.point
    problem, operand = whole.on_rows(chart.rows), chart.operand(chart.start)
    own = chart.diagonal(evaluation.curvature(operand, problem), max(evaluation.price, 0.0))
    diagonal = np.concatenate([positive(own), free_diagonal(evaluation, scales)])
    model = Hessians(problem, chart, diagonal)(np.concatenate([chart.start, point.free]))
    rows = [term.rows(whole.program.gauge.operand(point.atoms), point.free) for term in whole.terms]
    for _ in range(_CORRECTIONS):
        matrix = formed(evaluation.gradient)
        parts = operand.pulled_back(matrix if chart.rows is None else matrix[chart.rows])
        gradient = np.append(
            chart.gradient(chart.start, parts, evaluation.price), evaluation.free_gradient
        )
        if (proposal := model.step(gradient, _CORRECTION_DAMPING)) is None:
            break
        rows = [r + change for r, change in zip(rows, model.row_changes(proposal[0]), strict=True)]
        evaluation = whole.evaluate(point, [r.copy() for r in rows])
    return evaluation
