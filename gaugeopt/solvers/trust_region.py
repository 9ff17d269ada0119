"""Riemannian trust regions at a fixed rank, between rank-one updates."""

import math
from collections.abc import Callable

import numpy as np

from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers import steps
from gaugeopt.solvers.gcg import ConditionalGradient
from gaugeopt.solvers.manifold import QuotientModel
from reductions.arrays import Array

_MAX_STEPS, _MAX_PRODUCTS = 30, 200
_FORCING = 0.1
"""Conjugate gradients reduce the residual by at least this, and by more near a minimum."""
_ROUNDING = 1e-13


def truncated_cg(
    model: QuotientModel,
    precondition: Callable[[Array], Array],
    radius: float,
    reduction: float,
    expired: Callable[[], bool],
) -> tuple[Array, float, bool]:
    """Minimise the quadratic model within ``radius`` in the preconditioner's norm (Steihaug).

    Returns the step, the decrease that the model promises, and whether it reached the boundary.
    """
    step, residual, decrease = np.zeros(len(model.gradient)), model.gradient, 0.0
    direction = -precondition(residual)
    energy = first = direction_squared = -float(residual @ direction)
    step_squared = cross = 0.0
    for _ in range(_MAX_PRODUCTS):
        if not energy > reduction**2 * first or expired():
            break
        product = model.hessian(direction)
        curvature = float(direction @ product)
        room = math.sqrt(cross**2 + direction_squared * max(radius**2 - step_squared, 0.0))
        to_boundary = (room - cross) / direction_squared
        length = min(energy / curvature, to_boundary) if curvature > 0 else to_boundary
        step, decrease = (
            step + length * direction,
            decrease + length * (energy - length * curvature / 2),
        )
        if length == to_boundary:
            return step, decrease, True
        step_squared += length * (2 * cross + length * direction_squared)
        residual = residual + length * product
        scaled = precondition(residual)
        ratio, energy = float(residual @ scaled) / energy, float(residual @ scaled)
        cross = ratio * (cross + length * direction_squared)
        direction, direction_squared = (
            ratio * direction - scaled,
            energy + ratio**2 * direction_squared,
        )
    return step, decrease, False


class TrustRegion(ConditionalGradient):
    """The same outer loop, with one atom at a time and a second-order local search."""

    most_new_atoms = 1

    def _improve(self, evaluation: Evaluation, point: Point) -> Point:
        problem, expired = evaluation.problem, self._monitor.expired
        current = problem.evaluate(Point(problem.program.gauge.normalised(point.atoms), point.free))
        goal = radius = first = 0.0
        for _ in range(_MAX_STEPS):
            if expired():
                break
            model = QuotientModel(current)
            diagonal = model.diagonal(steps.free_diagonal(current, self._scales))

            def precondition(
                vector: Array, model: QuotientModel = model, diagonal: Array = diagonal
            ) -> Array:
                return model.horizontal(*model.split(vector / diagonal))

            norm = math.sqrt(max(float(model.gradient @ precondition(model.gradient)), 0.0))
            if not first:
                first, goal, radius = norm, self._schedule.reduction * norm, 4 * norm
            if norm <= goal or expired():
                break
            reduction = max(min(_FORCING, norm / first), goal / norm / 2)
            step, promised, at_boundary = truncated_cg(
                model, precondition, radius, reduction, expired
            )
            trial, noise = problem.evaluate(model.retracted(step)), _ROUNDING * abs(current.value)
            agreement = (current.value - trial.value + noise) / (promised + noise or 1.0)
            if not agreement > 0.25:
                radius = min(radius, math.sqrt(step @ (diagonal * step))) / 4
            elif agreement > 0.75 and at_boundary:
                radius *= 3
            if agreement > 0.1:
                current = trial if expired() else steps.drop_dead_atoms(trial)
        return current.point
