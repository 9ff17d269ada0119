"""Riemannian trust regions at a fixed rank, between rank-one updates."""

import math
from functools import partial

from gaugeopt.gauges import extras
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.algorithms.gcg import ConditionalGradient
from gaugeopt.solvers.numerics.truncated_cg import truncated_cg
from gaugeopt.solvers.steps.atoms import drop_dead_atoms
from gaugeopt.solvers.steps.local import free_diagonal
from gaugeopt.solvers.steps.manifold import QuotientModel
from reductions.arrays import Array
from reductions.rounding import SUMMED

_MAX_STEPS = 30
_FORCING = 0.1
"""Conjugate gradients reduce the residual by at least this, and by more near a minimum."""


def _preconditioned(model: QuotientModel, diagonal: Array, vector: Array) -> Array:
    return model.horizontal(*model.split(vector / diagonal))


class TrustRegions(ConditionalGradient):
    """The loop of conditional gradient, with one atom at a time and a second-order local search."""

    most_new_atoms = 1

    def improved(self, evaluation: Evaluation, point: Point) -> tuple[Point, int]:
        problem, expired = evaluation.problem, self.work.monitor.expired
        current = problem.evaluate(
            Point(extras.normalised(problem.program.gauge, point.atoms), point.free)
        )
        goal = radius = first = 0.0
        for _ in range(_MAX_STEPS):
            if expired():
                break
            model = QuotientModel(current)
            diagonal = model.diagonal(free_diagonal(current, self.work.scales))
            precondition = partial(_preconditioned, model, diagonal)
            norm = math.sqrt(max(float(model.gradient @ precondition(model.gradient)), 0.0))
            if not first:
                first, goal, radius = norm, self.schedule.effort.reduction * norm, 4 * norm
            if norm <= goal or expired():
                break
            reduction = max(min(_FORCING, norm / first), goal / norm / 2)
            step, promised, at_boundary = truncated_cg(
                model.gradient, model.hessian, precondition, radius, reduction, expired
            )
            trial, noise = problem.evaluate(model.retracted(step)), SUMMED * abs(current.value)
            agreement = (current.value - trial.value + noise) / (promised + noise or 1.0)
            if not agreement > 0.25:
                radius = min(radius, math.sqrt(step @ (diagonal * step))) / 4
            elif agreement > 0.75 and at_boundary:
                radius *= 3
            if agreement > 0.1:
                current = trial if expired() else drop_dead_atoms(trial)
        return current.point, 0
