"""The stiffness of each copy in a splitting.

A step moves the rows and the multipliers together, and is slow on whichever has further to go. So
the stiffness follows the ratio of their recent movements, as the primal weight does in Applegate
and others, "Practical Large-Scale Linear Programming using Primal-Dual Hybrid Gradient".
"""

import math

import numpy as np

from reductions.arrays import Array

_FIRST_RUNS = (2, 2, 3)
"""Steps before the first changes, while the stiffness may be far off."""
_PACE = 1.1
"""Each change waits until the runs have grown by this factor, so that the steps converge."""
_MOST_CHANGE, _DAMPING = 10.0, 0.7
"""One change is this power of the ratio, and at most this factor."""
_CLEAR = 2.0
"""A check that asks for this factor, or its inverse, is clear about the direction."""
_MOST_TILT, _MOST_DRIFT = 10.0, 1e12
"""How far one copy may move from the rest, and all of them from their first stiffness."""


class Balance:
    """Decides when the stiffnesses of so many copies change, and by how much."""

    def __init__(self, count: int) -> None:
        self._runs, self._due = 0, 1.0
        self._tilts, self._drift = np.zeros(count), 0.0
        self._lean = 0.0

    @property
    def run(self) -> int | None:
        """The length of the next run, if it is to be short."""
        return _FIRST_RUNS[self._runs] if self._runs < len(_FIRST_RUNS) else None

    def is_due(self) -> bool:
        """Count a run, and test whether a change follows it."""
        self._runs += 1
        if is_due := self._runs >= self._due:
            self._due = math.floor(_PACE * self._runs)
        return is_due

    def lean(self, factor: float) -> None:
        """Note the change that a check asks for. Until the next, a clear one is not undone."""
        self._lean = math.log(factor)

    def factors(self, moves: Array) -> Array:
        """Return the changes, given how far each copy's rows and multipliers have moved."""
        common = _change(*np.linalg.norm(moves, axis=0))
        is_opposed = common * self._lean < 0 and abs(self._lean) > math.log(_CLEAR)
        drift = np.clip(
            self._drift + common * (not is_opposed), -math.log(_MOST_DRIFT), math.log(_MOST_DRIFT)
        )
        own = np.array([_change(*pair) for pair in moves]) - common
        tilts = np.clip(self._tilts + own / 2, -math.log(_MOST_TILT), math.log(_MOST_TILT))
        factors = np.exp(drift - self._drift + tilts - self._tilts)
        self._drift, self._tilts = drift, tilts
        return np.asarray(factors)


def _change(in_rows: float, in_multipliers: float) -> float:
    """Return the logarithm of the factor that these movements call for."""
    limit = math.log(_MOST_CHANGE)
    if not (in_rows and in_multipliers):
        return limit * float(np.sign(in_multipliers - in_rows))
    return float(np.clip(_DAMPING * (math.log(in_multipliers) - math.log(in_rows)), -limit, limit))
