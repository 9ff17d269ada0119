"""Limited-memory BFGS with a diagonal preconditioner.

SciPy's version has no preconditioner, and stops once values differ only by rounding, which is
well before a duality gap closes. This one then carries on from slopes alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrsv

from gaugeopt.kernels.products import matmul
from reductions.arrays import Array

Function = Callable[[Array], tuple[float, Array]]

_MEMORY = 8
_DECREASE, _FLATTENING = 1e-4, 0.9
"""The constants of the Wolfe conditions."""
_ROUNDING = 1e-13
"""Values that differ by less than this share are not told apart."""
_MIN_COSINE = 1e-10
"""A step and a gradient change that are closer to orthogonal say nothing of the curvature."""
_MAX_TRIALS = 25
_PATIENCE = 30
"""Iterations without a lower value or a shorter gradient, after which only rounding is left."""


@dataclass(frozen=True)
class Stop:
    """Stop once the gradient has shrunk by ``reduction``, after ``iterations``, or when told to."""

    reduction: float
    iterations: int
    halt: Callable[[Array], bool]


class _History:
    """The last steps and gradient changes, in the compact form of Byrd, Nocedal and Schnabel.

    They are kept in single precision, since memory traffic is most of their cost.
    """

    def __init__(self, length: int) -> None:
        self._vectors = np.zeros((2 * _MEMORY, length), np.float32)
        self._steps_changes, self._changes_changes = np.zeros((2, _MEMORY, _MEMORY))
        self._slots: list[int] = []
        self._products = np.zeros(2 * _MEMORY)
        self._pending = False

    def clear(self) -> None:
        self._slots, self._pending = [], False

    def __len__(self) -> int:
        return len(self._slots)

    def add(self, step: Array, change: Array) -> None:
        curvature, squares = float(step @ change), float(change @ change)
        if not (squares and curvature > _MIN_COSINE * math.sqrt(squares * float(step @ step))):
            return
        slot = self._slots.pop(0) if len(self._slots) == _MEMORY else len(self._slots)
        self._slots.append(slot)
        self._unit = 1 / math.sqrt(squares)
        np.multiply(step, self._unit, out=self._vectors[2 * slot], casting="same_kind")
        np.multiply(change, self._unit, out=self._vectors[2 * slot + 1], casting="same_kind")
        self._steps_changes[slot, slot], self._changes_changes[slot, slot] = (
            curvature / squares,
            1.0,
        )
        self._pending = True

    def direction(self, gradient: Array, norm: float) -> Array:
        """Return the quasi-Newton direction for ``gradient``, whose length is ``norm``."""
        if not self._slots:
            return -gradient
        slots, used = np.array(self._slots), 2 * len(self._slots)
        single = np.multiply(
            gradient, 1 / norm, out=np.empty(len(gradient), np.float32), casting="same_kind"
        )
        products = norm * matmul(self._vectors[:used], single).astype(float)
        if self._pending:
            # The newest change is this gradient less the last, whose products are at hand.
            new, old = slots[-1], slots[:-1]
            difference = self._unit * (products - self._products[:used])
            self._steps_changes[old, new] = difference[2 * old]
            self._changes_changes[old, new] = self._changes_changes[new, old] = difference[
                2 * old + 1
            ]
        self._products[:used], self._pending = products, False
        R, YY = self._steps_changes[slots][:, slots], self._changes_changes[slots][:, slots]
        gamma = R[-1, -1]
        p = dtrsv(R, products[2 * slots])
        q = dtrsv(R, R.diagonal() * p + gamma * (YY @ p - products[2 * slots + 1]), trans=1)
        weights = np.empty(used, np.float32)
        weights[2 * slots], weights[2 * slots + 1] = -q / norm, gamma * p / norm
        direction = np.multiply(matmul(self._vectors[:used].T, weights), norm, dtype=float)
        direction -= gamma * gradient
        return direction


def _line_search(
    function: Function, x: Array, direction: Array, value: float, slope: float, stop: Stop
) -> tuple[float, Array, float, Array] | None:
    """Return a step length that meets the Wolfe conditions, with its point, value and gradient."""
    low, low_slope, high, length, best = 0.0, slope, math.inf, 1.0, None
    for _ in range(_MAX_TRIALS):
        trial = x + direction if length == 1 else x + length * direction
        trial_value, gradient = function(trial)
        trial_slope, rise = float(gradient @ direction), trial_value - value
        by_slope = rise <= _ROUNDING * abs(value) and trial_slope <= -0.8 * slope
        if math.isfinite(trial_slope + rise) and (rise <= _DECREASE * length * slope or by_slope):
            best = length, trial, trial_value, gradient
            if trial_slope >= _FLATTENING * slope or stop.halt(trial):
                break
            low, low_slope = length, trial_slope
            length = min(4 * length, (length + high) / 2)
        elif stop.halt(x):
            break
        else:
            high = length
            share = low_slope / (low_slope - trial_slope) if trial_slope > 0 else 0.3
            length = low + (high - low) * min(max(share, 0.1), 0.7)
    return best


# Floating-point flags mean nothing here, so values are tested instead. A trial step may overflow,
# and so may single precision. OpenBLAS's AVX-512 sgemv also raises "invalid" on finite rows of
# length five, by adding up stale stack memory in lanes that it then discards.
@np.errstate(over="ignore", under="ignore", invalid="ignore")
def minimise(function: Function, start: Array, diagonal: Array, stop: Stop) -> tuple[Array, int]:
    """Return a point with a smaller gradient, and the number of iterations taken.

    It steps only to points with a finite value and slope, and drops a history that overflows.
    """
    scale = 1 / np.sqrt(diagonal)
    x, history = start, _History(len(start))
    value, raw = function(x)
    gradient = raw * scale
    norm = math.sqrt(gradient @ gradient)
    goal, records, idle = stop.reduction * norm, (value, norm), 0
    for iteration in range(stop.iterations):
        if not goal < norm < math.inf or idle > _PATIENCE or stop.halt(x):
            return x, iteration
        direction = history.direction(gradient, norm)
        slope = float(direction @ gradient)
        found = None
        if -math.inf < slope < 0:
            found = _line_search(function, x, direction * scale, value, slope, stop)
        if found is None:
            if not history:
                return x, iteration
            history.clear()
            continue
        length, x, value, raw = found
        previous, gradient = gradient, raw * scale
        history.add(direction if length == 1 else length * direction, gradient - previous)
        norm = math.sqrt(gradient @ gradient)
        # Leaving a saddle, the gradient grows before it shrinks.
        goal = max(goal, stop.reduction * norm)
        improved = value < records[0] - _ROUNDING * abs(value) or norm < records[1]
        records, idle = (min(value, records[0]), min(norm, records[1])), 0 if improved else idle + 1
    return x, stop.iterations
