"""Newton's method with Levenberg's damping, for convex models of a function with kinks.

A stiff constraint makes a narrow valley, and a chart bends it. The steps therefore follow a
parabola, as in Transtrum and Sethna's geodesic acceleration, and the line search looks for the
minimum itself, so that a step that meets a new constraint ends with that constraint active.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gaugeopt.solvers.numerics.lbfgs import Function, Stop
from reductions.arrays import Array, Values
from reductions.rounding import FACTORED

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e-15, 1e3
"""Shares of the Hessian's diagonal. The least is about its rounding."""

FLOOR = 1e-3
"""The share of its estimated curvature by which a coordinate without any is damped."""

_FLAT_AT_ONCE, _FLAT = 0.7, 0.3
"""The share of the first slope that a full step may leave, and that ends any further search."""

_MAX_TRIALS, _FAINT_TRIALS = 30, 4

_FAINT = 1e-11
"""A step that promises less than this share of the value is judged by slopes, and briefly."""


_PATIENCE = 2
"""Steps without a lower value or a shorter gradient, after which only rounding is left."""


class Quadratic(Protocol):
    """A convex second-order model at one point."""

    def step(self, gradient: Array, damping: float) -> tuple[Array, Values] | None:
        """Return the step and its second-order correction, or None if more damping is due."""


class _Sample(NamedTuple):
    """The value and the slope at a length t along the path."""

    t: float
    value: float
    slope: float


def _line_search(
    function: Function, x: Array, step: Array, bend: Values, first: _Sample, stop: Stop
) -> tuple[float, Array, float, Array] | None:
    """Minimise along x + t step + t^2 bend. Return t, and the point, value and gradient."""
    low, high, t, best = first, None, 1.0, None
    noise, is_faint = FACTORED * abs(first.value), -first.slope < _FAINT * abs(first.value)
    for trial in range(_FAINT_TRIALS if is_faint else _MAX_TRIALS):
        point = x + t * step + t * t * bend
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient = function(point)
            slope = float(gradient @ (step + 2 * t * bend))
        if is_faint:
            value = first.value + t * (first.slope + slope) / 2
        is_lower = value <= (best[2] if best else first.value) + noise * (not is_faint)
        if is_lower:
            best = t, point, value, gradient
        flat = (_FLAT if trial else _FLAT_AT_ONCE) * -first.slope
        if (is_lower and abs(slope) <= flat) or stop.halt(point if is_lower else x):
            break
        if is_lower and slope < 0:
            low = _Sample(t, value, slope)
        else:
            high = _Sample(t, value, slope)
        if high is None:
            t *= 3
        elif high.t - low.t <= 1e-9 * high.t:
            break
        else:
            t = low.t + (high.t - low.t) * _share_of_bracket(low, high, trial)
    return best


def _share_of_bracket(low: _Sample, high: _Sample, trial: int) -> float:
    """Guess where the minimum is, if the path is straight up to a kink and a parabola after it."""
    width, turn = high.t - low.t, high.slope - low.slope
    rise = high.value - low.value - low.slope * width
    if not (0 < high.slope < math.inf and 0 < rise < math.inf):
        return 0.2
    share = 1 - 2 * (rise / turn) * (high.slope / turn) / width
    if rise > 0.75 * turn * width:  # It is straight after the kink too, so the tangents meet there.
        share = 1 - rise / turn / width
    if trial and not low.t and rise > -100 * low.slope * width:
        share = min(share, 0.1)  # A high power, far past its minimum, looks like a near wall.
    return min(max(share, 1e-6 if not low.t else 0.05), 0.999 if trial < 3 else 0.9)


def minimise(
    function: Function, model: Callable[[Array], Quadratic], start: Array, scale: Array, stop: Stop
) -> tuple[Array, int]:
    """Return a point with a smaller gradient, and the number of steps taken.

    The gradient must shrink both when multiplied by ``scale`` and in the Hessian's own metric,
    which sees the flat directions that the first misses.
    """
    x, damping, idle = start, _FIRST_DAMPING, 0
    value, gradient = function(x)
    goals, records = np.zeros(2), (value, math.inf)
    for iteration in range(stop.iterations):
        norm = float(np.linalg.norm(scale * gradient))
        improved = value < records[0] - FACTORED * abs(value) or norm < 0.5 * records[1]
        records, idle = (min(value, records[0]), min(norm, records[1])), 0 if improved else idle + 1
        if not 0 < norm < math.inf or idle >= _PATIENCE or stop.halt(x):
            return x, iteration
        quadratic = model(x)
        while (proposal := quadratic.step(gradient, damping)) is None:
            if damping > _MOST_DAMPING:
                return x, iteration
            damping *= 30
        step, bend = proposal
        slope = float(step @ gradient)
        norms = np.array([norm, math.sqrt(max(-slope, 0.0))])
        if not slope < 0 or (norms <= goals).all():
            return x, iteration
        goals = np.maximum(goals, stop.reduction * norms)
        found = _line_search(function, x, step, bend, _Sample(0.0, value, slope), stop)
        length = 0.0
        if found:
            length, x, value, gradient = found
        factor = 0.01 if length > 0.7 else 0.3 if length > 0.03 else 3 if length else 1e3
        damping = max(damping * factor, _LEAST_DAMPING)
    return x, stop.iterations
