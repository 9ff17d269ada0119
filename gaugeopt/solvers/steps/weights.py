"""Choosing the atoms' weights afresh, without turning the atoms."""

import numpy as np
import scipy.optimize

from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation, SmoothProblem
from gaugeopt.solvers.numerics import lbfgs
from gaugeopt.solvers.steps.atoms import atom_curvature
from gaugeopt.solvers.steps.local import free_diagonal, positive
from gaugeopt.solvers.workspace import Workspace
from reductions.arrays import Array

_ITERATIONS = 300


def best_multiples(
    work: Workspace, problem: SmoothProblem, parts: list[Atoms], free: Array
) -> Point:
    """Minimise over a nonnegative multiple of each part, and over the free variables."""
    gauge = work.program.gauge

    def point_at(x: Array) -> Point:
        first, second = (gauge.reweighted(p, a * p.s) for p, a in zip(parts, x, strict=False))
        return Point(gauge.joined(first, second), x[2:])

    def function(x: Array) -> tuple[float, Array]:
        at = problem.evaluate(point_at(x))
        size = sum(a * p.s.sum() for p, a in zip(parts, x, strict=False))
        price = problem.penalty.price(size)
        slopes = [(price - gauge.alignment(at.gradient, p)) @ p.s for p in parts]
        value = at.value - problem.penalty.value(at.point.size) + problem.penalty.value(size)
        return value, np.concatenate([slopes, at.free_gradient])

    start = np.concatenate([[1.0, 0.0], free])
    at = problem.evaluate(point_at(start))
    curvature = [atom_curvature(at, p) @ p.s**2 for p in parts]
    return point_at(_minimise(work, function, start, np.array(curvature), at))


def best_weights(work: Workspace, problem: SmoothProblem, point: Point) -> Point:
    """Minimise over the weight of every atom, and over the free variables."""
    gauge, count = work.program.gauge, point.rank
    if (not count and not point.free.size) or work.monitor.expired():
        return point

    def point_at(x: Array) -> Point:
        return Point(gauge.reweighted(point.atoms, x[:count]), x[count:])

    def function(x: Array) -> tuple[float, Array]:
        at = problem.evaluate(point_at(x))
        slopes = at.price - gauge.alignment(at.gradient, point.atoms)
        return at.value, np.concatenate([slopes, at.free_gradient])

    at, start = problem.evaluate(point), np.concatenate([point.atoms.s, point.free])
    return point_at(_minimise(work, function, start, atom_curvature(at, point.atoms), at))


def _minimise(
    work: Workspace, function: lbfgs.Function, start: Array, curvature: Array, at: Evaluation
) -> Array:
    """Minimise over nonnegative weights, which have this curvature, and free variables."""
    diagonal = np.concatenate([positive(curvature), free_diagonal(at, work.scales)])
    scale, (value, gradient) = 1 / np.sqrt(diagonal), function(start)
    # In these units the first step is about one, and lowers the value by about one.
    unit = (
        float(np.linalg.norm(scale * np.where((start > 0) | (gradient < 0), gradient, 0.0))) or 1.0
    )
    scale *= unit

    best = 0.0, 0 * start

    def scaled(x: Array) -> tuple[float, Array]:
        nonlocal best
        if work.monitor.expired():
            raise TimeoutError
        trial, slopes = function(start + scale * x)
        best = (trial - value, x.copy()) if trial - value < best[0] else best
        return (trial - value) / unit**2, slopes * scale / unit**2

    lower = np.where(np.arange(len(start)) < len(curvature), -start / scale, -np.inf)
    settings = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 0.0, "gtol": 1e-3}
    box = scipy.optimize.Bounds(lower)
    try:
        found = scipy.optimize.minimize(
            scaled, 0 * start, jac=True, method="L-BFGS-B", bounds=box, options=settings
        ).x
    except TimeoutError:
        found = best[1]
    return np.asarray(np.where(found <= lower, 0.0, start + scale * found))
