"""When to update the multipliers."""

from dataclasses import dataclass

from gaugeopt.solvers.control.standing import Standing

_INNER_SLACK = 30.0
"""Multipliers wait an iteration if the smooth problem's error is this many times their own."""


@dataclass
class Timing:
    """Multipliers wait for the rank, and at most one iteration for the local search."""

    _waited: bool = False

    def is_due(self, at: Standing, tol: float) -> bool:
        # Multipliers taken before the rank is found keep a trace of the missing atoms.
        if at.is_full or at.extra > 0:
            return False
        self._waited = not self._waited and at.inner > max(_INNER_SLACK * at.outer, 0.2 * tol)
        return not self._waited
