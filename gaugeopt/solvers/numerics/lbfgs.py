"""Limited-memory BFGS with a diagonal preconditioner.

SciPy's version has no preconditioner, and stops once values differ only by rounding, which is
well before a duality gap closes. This one then carries on from slopes alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from gaugeopt.kernels import descent, linear
from reductions.arrays import Array
from reductions.rounding import SUMMED

Function = Callable[[Array], tuple[float, Array]]

_MEMORY = 8
_DECREASE, _FLATTENING = 1e-4, 0.9
"""The constants of the Wolfe conditions."""
_SINGLE_ROUNDING = 1e-6
"""In single precision, values that differ by less than this share are not told apart."""
_SINGLE_FLOOR = 3e-7
"""Single precision ends where the scaled gradient is this share of the scaled point."""
_SINGLE_RANGE = 1e10
"""Numbers within this factor of one leave single precision room for their products."""
_MIN_COSINE = 1e-10
"""A step and a gradient change that are closer to orthogonal say nothing of the curvature."""
_MAX_TRIALS, _SINGLE_TRIALS = 25, 6
_PATIENCE = 30
"""Iterations without a lower value or a shorter gradient, after which only rounding is left."""


@dataclass(frozen=True)
class Stop:
    """Stop once the gradient has shrunk by ``reduction``, after ``iterations``, or when told to."""

    reduction: float
    iterations: int
    halt: Callable[[Array], bool]


class Patience:
    """Notes the least value and gradient so far, and is spent once neither falls any more."""

    def __init__(self) -> None:
        self._value, self._norm, self._idle = math.inf, math.inf, 0

    def note(self, value: float, norm: float) -> None:
        improved = value < self._value - SUMMED * abs(value) or norm < self._norm
        self._value, self._norm = min(value, self._value), min(norm, self._norm)
        self._idle = 0 if improved else self._idle + 1

    def give_up(self) -> None:
        self._idle = _PATIENCE + 1

    @property
    def is_spent(self) -> bool:
        return self._idle > _PATIENCE


def rounding_of(x: Array) -> float:
    """Return the share of a value that is only rounding, in the precision of x."""
    return _SINGLE_ROUNDING if x.dtype == np.float32 else SUMMED


class _History:
    """The last steps and gradient changes, in the compact form of Byrd, Nocedal and Schnabel.

    They are kept in single precision, since memory traffic is most of their cost. Slot k has the
    ``vectors`` 2k and 2k + 1. Times their ``units``, these are a pair whose change has length one.
    The ``spare`` slot takes the step that is being tried.
    """

    def __init__(self, length: int) -> None:
        slots = _MEMORY + 1
        self._vectors = np.empty((2 * slots, length), np.float32)
        self._steps_changes, self._changes_changes = np.zeros((2, slots, slots))
        self._units, self._products = np.zeros((2, 2 * slots))
        self.clear()

    def clear(self) -> None:
        self._slots: list[int] = []
        self.spare = 0

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def vectors(self) -> Array:
        return self._vectors[: 2 * max([self.spare, *self._slots]) + 2]

    def add(self, sums: Array, step_unit: float, change_unit: float) -> None:
        """Take in what `descent.absorb` found, and keep the spare slot if it shows curvature."""
        products, (_, curvature, squares, step_squares) = sums[:-4], sums[-4:].tolist()
        new, old, used = self.spare, np.array(self._slots, int), len(products)
        before, self._products[:used] = self._products[:used].copy(), products
        if not math.inf > curvature > _MIN_COSINE * math.sqrt(squares * step_squares) > 0:
            return
        root = math.sqrt(squares)
        self._units[2 * new : 2 * new + 2] = step_unit / change_unit / root, 1 / root
        # The newest change is this gradient less the last, whose products are at hand.
        difference = (products - before) * self._units[:used] / (change_unit * root)
        self._steps_changes[old, new] = difference[2 * old]
        self._changes_changes[old, new] = self._changes_changes[new, old] = difference[2 * old + 1]
        self._steps_changes[new, new] = curvature / squares * step_unit / change_unit
        self._changes_changes[new, new] = 1.0
        self._slots.append(new)
        self.spare = self._slots.pop(0) if len(self._slots) > _MEMORY else len(self._slots)

    def direction(self) -> tuple[Array, float]:
        """Return the quasi-Newton direction, as weights of the vectors and of the gradient."""
        weights = np.zeros(len(self.vectors))
        if not self._slots:
            return weights, -1.0
        slots, products = np.array(self._slots), self._products * self._units
        R, YY = self._steps_changes[slots][:, slots], self._changes_changes[slots][:, slots]
        gamma = R[-1, -1]
        p = dtrsv(R, products[2 * slots])
        q = dtrsv(R, R.diagonal() * p + gamma * (YY @ p - products[2 * slots + 1]), trans=1)
        weights[2 * slots], weights[2 * slots + 1] = -q, gamma * p
        return weights * self._units[: len(weights)], -float(gamma)


class _Trial(NamedTuple):
    length: float
    x: Array
    value: float
    raw: Array


class _Descent:
    """The iterates in the precision of the first. ``norm`` is that of the scaled gradient."""

    def __init__(self, function: Function, x: Array, diagonal: Array, history: _History) -> None:
        self._function, self._history = function, history
        self._is_single, self._scale = x.dtype == np.float32, np.sqrt(diagonal, dtype=x.dtype)
        np.reciprocal(self._scale, out=self._scale)
        self._rounding = rounding_of(x)
        self.x, (self.value, raw) = x, function(x)
        self._gradient, self._next = np.multiply(raw, self._scale, dtype=x.dtype), np.empty_like(x)
        self.norm = math.sqrt(linear.squared_length(self._gradient))
        history.clear()

    def advance(self, halt: Callable[[Array], bool]) -> bool:
        """Take a step that meets the Wolfe conditions, or return False."""
        history, (weights, share) = self._history, self._history.direction()
        unit = max(float(np.abs(weights).max()), -share * self.norm)
        if not 0 < unit < math.inf:
            return False
        move, row = (self.x, unit, self._scale), 2 * history.spare
        given = history.vectors, weights / unit, share / unit, self._gradient, history.vectors[row]
        slope, first = descent.step(*given, move)
        if not -math.inf < slope < 0 or not (
            found := self._line_search(first, unit, unit * slope, halt)
        ):
            return False
        trial, sums = found
        history.add(sums, trial.length * unit, self.norm)
        self.x, self.value, self.norm = trial.x, trial.value, math.sqrt(sums[-4])
        self._gradient, self._next = self._next, self._gradient
        return True

    def _absorbed(self, trial: _Trial) -> Array:
        history, gradients = self._history, (self._gradient, self._next)
        return descent.absorb(
            trial.raw, self._scale, *gradients, 1 / self.norm, history.vectors, 2 * history.spare
        )

    def _line_search(
        self, x: Array, unit: float, slope: float, halt: Callable[[Array], bool]
    ) -> tuple[_Trial, Array] | None:
        """Search from a first point, which is ``unit`` times the spare direction away."""
        low, low_slope, high, length, best = 0.0, slope, math.inf, 1.0, None
        row = 2 * self._history.spare
        for count in range(_SINGLE_TRIALS if self._is_single else _MAX_TRIALS):
            if count:
                x = self.x + length * unit * self._scale * self._history.vectors[row]
            sums = self._absorbed(trial := _Trial(length, x, *self._function(x)))
            trial_slope, rise = unit * float(sums[row]), trial.value - self.value
            by_slope = rise <= self._rounding * abs(self.value) and trial_slope <= -0.8 * slope
            is_finite = math.isfinite(trial_slope + rise)
            if is_finite and (rise <= _DECREASE * length * slope or by_slope):
                best = trial
                if trial_slope >= _FLATTENING * slope or halt(x):
                    return best, sums
                low, low_slope = length, trial_slope
                length = min(4 * length, (length + high) / 2)
            elif halt(self.x):
                break
            else:
                high = length
                share = low_slope / (low_slope - trial_slope) if trial_slope > 0 else 0.3
                length = low + (high - low) * min(max(share, 0.1), 0.7)
        return best and (best, self._absorbed(best))


def single_floor(start: Array, diagonal: Array) -> float:
    """Return the least gradient that single precision can reach, or infinity if it cannot start."""
    sizes = max(start.max(), -start.min()), np.sqrt(diagonal.min()), np.sqrt(diagonal.max())
    if not all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes):
        return math.inf
    floor = _SINGLE_FLOOR * math.sqrt(np.einsum("i,i,i", start, start, diagonal))
    # The gradient is squared as well, and one that underflows would pass for a minimum.
    return floor if 1 / _SINGLE_RANGE < floor < _SINGLE_RANGE else math.inf


# Floating-point flags mean nothing here, so values are tested instead. A trial step may overflow,
# and so may single precision.
@np.errstate(over="ignore", under="ignore", invalid="ignore")
def minimise(
    function: Function,
    start: Array,
    diagonal: Array,
    stop: Stop,
    takes_single: bool = False,
) -> tuple[Array, int]:
    """Return a point with a smaller gradient, and the number of iterations taken.

    It steps only to points with a finite value and slope, and drops a history that overflows.
    If the function ``takes_single`` precision, it gets that for as long as it makes progress, and
    the result may be in it too.
    """
    history = _History(len(start))
    floor = single_floor(start, diagonal) if takes_single else math.inf
    x = np.ascontiguousarray(start, np.float32 if floor < math.inf else float)
    now, goal, patience = _Descent(function, x, diagonal, history), 0.0, Patience()
    for iteration in range(stop.iterations):
        is_stuck = patience.is_spent or not floor < now.norm < math.inf
        if floor < math.inf and is_stuck and not now.norm <= goal:
            x, floor, patience = now.x if iteration else start, math.inf, Patience()
            now = _Descent(function, np.ascontiguousarray(x, float), diagonal, history)
        # Leaving a saddle, the gradient grows before it shrinks.
        goal = max(goal, stop.reduction * now.norm)
        if not goal < now.norm < math.inf or patience.is_spent or stop.halt(now.x):
            return now.x, iteration
        patience.note(now.value, now.norm)
        if now.advance(stop.halt):
            continue
        if floor < math.inf:
            patience.give_up()
        elif not history:
            return now.x, iteration
        history.clear()
    return now.x, stop.iterations
