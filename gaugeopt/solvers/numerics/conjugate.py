"""Preconditioned conjugate gradients, for a long vector and a nearly quadratic function.

Each step evaluates one trial point. The slopes there and at the present point give the minimum
along the line, and the gradient at that minimum is interpolated. So on a quadratic the line search
is exact, at no further evaluation. That takes fewer steps than L-BFGS, and far less memory.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gaugeopt.kernels import descent, linear
from gaugeopt.solvers.numerics import lbfgs
from reductions.arrays import Array

_LONGEST = 3.0
"""The most trial steps that one move may be. Going beyond the trial magnifies earlier errors."""
_MAX_TRIALS = 5
_SHORT_SEARCH = 5
"""In so few steps, the stiffest directions may not have shown themselves."""


class _Descent:
    """The iterates in one precision, which overwrite ``x``. ``norm`` is the scaled gradient's."""

    def __init__(self, function: lbfgs.Function, start: Array, diagonal: Array, kind: type) -> None:
        self.x, self._trial, self._gradient, self._direction, self._scale = (
            linear.aligned(start.shape, np.dtype(kind)) for _ in range(5)
        )
        np.reciprocal(np.sqrt(diagonal, out=self._scale, dtype=kind), out=self._scale)
        self._function, self._rounding = function, lbfgs.rounding_of(self.x)
        self._length, self._shortest, self.is_halted = 1.0, math.inf, False
        self._restart(start)

    def _restart(self, point: Array) -> None:
        self._trial[:] = point
        self.value, raw = self._function(self._trial)
        self.x[:] = self._gradient[:] = self._direction[:] = 0
        self._move(raw, 1.0, 0.0)
        self._is_exact = True

    def _move(self, raw: Array, share: float, kept: float) -> None:
        vectors = self.x, self._trial, self._gradient, self._direction
        squares, self._slope = descent.turn(raw, self._scale, vectors, share, kept, self._length)
        self.norm = math.sqrt(squares)

    def advance(self, halt: Callable[[Array], bool]) -> bool:
        """Move along the direction and turn it, or return False."""
        for _ in range(_MAX_TRIALS):
            value, raw = self._function(self._trial)
            slope, rise = self._length * self._slope, value - self.value
            along, overlap, change = descent.secant(
                raw, self._scale, self._gradient, self._direction
            )
            bend = self._length * along
            share = min(-slope / bend, _LONGEST) if bend > 0 > slope else 1.0
            # The parabola is trusted if it misses the trial's value by less than it gains.
            allowed = self._rounding * abs(self.value) - share * slope / 2
            fits = abs(rise - slope - bend / 2) <= allowed
            if math.isfinite(bend + change + rise) and slope < 0 and (fits or rise < 0):
                share, kept, self.is_halted = share if fits else 1.0, 0.0, halt(self._trial)
                self.value = value + (share - 1) * (slope + (share + 1) * bend / 2)
                if bend > 0 < change:
                    kept = max(overlap + share * change, 0.0) / along
                    self._shortest = min(self._shortest, bend / change)
                self._length *= math.sqrt(share) if bend > 0 else _LONGEST
                self._move(raw, share, kept)
                self._is_exact = share == 1
                return True
            if halt(self.x):
                break
            self._length *= min(max(share, 0.1), 0.5)
            self._retreat()
        return False

    def _retreat(self) -> None:
        """Aim along the gradient. An interpolated one may be why the trial failed."""
        if self._is_exact:
            self._trial[:] = self.x
            self._direction[:] = 0
            self._move(self._scale, 0.0, 0.0)
        else:
            self._restart(self.x)

    def damped(self) -> Array:
        """Return the point after a gradient step that suits the stiffest direction seen."""
        if self._shortest < math.inf:
            move = np.multiply(self._gradient, self._scale, out=self._trial)
            linear.add_multiple(self.x, -self._shortest, move, self.x)
        return self.x


@np.errstate(over="ignore", under="ignore", invalid="ignore")
def minimise(
    function: lbfgs.Function, start: Array, diagonal: Array, stop: lbfgs.Stop
) -> tuple[Array, int]:
    """Do what `lbfgs.minimise` does, for a function that is finite and takes either precision.

    Single precision hands over to double when it fails, and that to L-BFGS. Long steps leave the
    stiffest directions ringing, which hardly changes the value but can make up most of a duality
    gap. So a search ends with a short step that damps them. The result has not been evaluated.
    """
    x, steps, goal = start, 0, 0.0
    for kind, floor in (np.float32, lbfgs.single_floor(start, diagonal)), (float, 0.0):
        if floor == math.inf:
            continue
        now, patience = _Descent(function, x, diagonal, kind), lbfgs.Patience()
        while now.norm < math.inf:
            if now.norm < floor and not steps:  # It may be only rounding, which must set no goal.
                break
            goal = max(goal, stop.reduction * now.norm)
            if now.is_halted:
                return now.x, steps
            if now.norm <= goal or steps >= stop.iterations:
                return now.damped() if steps > _SHORT_SEARCH else now.x, steps
            patience.note(now.value, now.norm)
            if now.norm <= floor or patience.is_spent or not now.advance(stop.halt):
                break
            x, steps = now.x, steps + 1
        if stop.halt(x):
            return x, steps
    rest = replace(stop, iterations=stop.iterations - steps)
    x, more = lbfgs.minimise(function, x, diagonal, rest)
    return x, steps + more
