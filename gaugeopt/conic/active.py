"""Guessing which rows of a linear or quadratic program bind, from a solution near its own.

Each round makes the guessed rows equalities, solves the optimality conditions, and changes the rows
whose slack or multiplier has the wrong sign. A right guess gives the optimum to rounding. See
Hintermüller, Ito and Kunisch, "The Primal-Dual Active Set Strategy as a Semismooth Newton Method".
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram
from gaugeopt.conic.interior.sides import Pair
from reductions.arrays import Array
from reductions.rounding import EXACT, RECOMPUTED

_DAMPING = 1e-7
"""Lets any order of pivots serve, as its square is above rounding. Further steps take it out."""
_EVENINGS, _REFINEMENTS = 4, 8


class ActiveSets:
    """The conditions [[P, A'], [A, 0]] z = [-c, b] in even units, for any c and b."""

    def __init__(self, program: ConeProgram) -> None:
        self.program, A = program, program.A.tocoo()
        P = sp.coo_array((1, 1) if program.P is None else program.P)
        width, size = A.shape[1], sum(A.shape)
        rows = np.concatenate([P.row, A.col, width + A.row, np.arange(size)])
        cols = np.concatenate([P.col, width + A.row, A.col, np.arange(size)])
        values, self._units = (
            np.concatenate([P.data, A.data, A.data, np.zeros(size)]),
            np.ones(size),
        )
        for _ in range(_EVENINGS):
            np.maximum.at(peaks := np.zeros(size), rows, np.abs(values))
            factors = 1 / np.sqrt(np.where(peaks > 0, peaks, 1.0))
            values, self._units = values * factors[rows] * factors[cols], self._units * factors
        self._whole, is_upper = sp.coo_array((values, (rows, cols)), (size, size)), rows <= cols
        items = values[is_upper], (rows[is_upper], cols[is_upper])
        self._upper = sp.csc_matrix(items, (size, size))
        self._entries, self._signs = self._upper.data.copy(), np.sign(width - 0.5 - np.arange(size))
        self._factor: qdldl.Solver | None = None
        self._factored = np.zeros(0, bool)

    def _factorise(self, is_used: Array) -> None:
        """A row that is left out keeps its place, so that the ordering is found once."""
        if np.array_equal(is_used, self._factored):
            return
        upper = self._upper
        upper.data = self._entries * np.repeat(is_used, np.diff(upper.indptr))
        upper.data[upper.indptr[1:] - 1] += self._signs * np.where(is_used, _DAMPING, 1.0)
        if self._factor:
            self._factor.update(upper, upper=True)
        else:
            self._factor = qdldl.Solver(upper, upper=True)
        self._factored = is_used

    def _step(self, z: Array, goal: Array) -> float:
        assert self._factor
        z += (step := self._factor.solve((goal - self._whole @ z) * self._factored))
        return float(np.abs(step).max())

    def solve(self, program: ConeProgram, near: Pair, allowed: Callable[[], bool]) -> Pair | None:
        """Return the optimum, or None if the guesses repeat or no more rounds are ``allowed``."""
        width, units = len(near.x), self._units
        z, goal = np.append(near.x, near.y) / units, np.append(-program.c, program.b) * units
        is_signed = np.arange(len(z)) >= width + program.cones.zero
        y, s = z * is_signed, np.append(near.x, near.s) * units * is_signed
        is_used, seen = ~is_signed | (y * (s.max() or 1.0) > s * y.max()), set()
        while is_used.tobytes() not in seen and allowed():
            seen.add(is_used.tobytes())
            try:
                self._factorise(is_used)
            except RuntimeError:
                self._factor, self._factored = None, is_used[:0]
                return None
            z *= is_used
            last = np.inf
            for _ in range(_REFINEMENTS):
                length, slacks = self._step(z, goal), goal - self._whole @ z
                noise = _noise(z, width, RECOMPUTED)
                is_wrong = is_signed & np.where(is_used, z < -noise, slacks < -noise[0])
                if is_wrong.any() or length > last / 2 or length <= noise.min():
                    break
                last = length
            if not is_wrong.any():
                z[np.abs(z) <= _noise(z, width, EXACT)] = 0.0
                x, y = np.split(z * units, [width])
                return Pair(x, y, (program.b - program.A @ x) * ~is_used[width:])
            is_used = is_used ^ is_wrong
        return None


def _noise(z: Array, width: int, share: float) -> Array:
    """Return a share of the largest entry, in the point and in the multipliers."""
    peaks = [np.abs(part).max(initial=0.0) for part in (z[:width], z[width:])]
    return share * np.repeat(peaks, [width, len(z) - width])
