"""How far dense steps go between checks, each of which costs as much as several of them."""

import math

from gaugeopt.certificates.certifier import Check

_STEPS = 100
"""The most steps in a round."""
_CHECK = 4
"""A check takes about as long as so many steps."""
_AIM = 0.7
"""A round aims at this share of the tolerance, so that one check is usually the last."""
_LEAST_FALL, _MOST_FALL = 0.7, 1e-3
"""The limits on the share of the steps' own error that the next round is to leave."""
_SLOW = 0.7
"""A round that misses its goal, and leaves this share of the least error so far, is slow."""
_PATIENCE = 3
"""So many slow rounds in a row make another back end the better bet."""
_MARGIN = 0.3
"""The share of the tolerance given up to make the dual point strictly feasible."""


class Rounds:
    """The steps have an error of their own, which falls in proportion to the certificate's.

    Attributes
    ----------
    goal : float
        The steps' error at which the next check should pass.
    discount : float
        What to take off the gauge's price, where a bound needs a margin.
    was_late : bool
        Whether the time limit ended the round.
    """

    steps = _STEPS

    def __init__(self, tol: float) -> None:
        self._tol, self.goal, self.discount = tol, _AIM * tol, 0.0
        self._error, self._least, self._slow = math.inf, math.inf, 0
        self._left, self._step_seconds, self.was_late = math.inf, math.inf, False

    @property
    def is_slow(self) -> bool:
        return self._slow > 0

    @property
    def is_hopeless(self) -> bool:
        return self._slow >= _PATIENCE

    def is_late(self, seconds_left: float) -> bool:
        """Test, once after each step, whether the time limit leaves room only for a check."""
        if seconds_left < math.inf:
            self._step_seconds = min(self._step_seconds, self._left - seconds_left)
            self._left, known = seconds_left, self._step_seconds < math.inf
            self.was_late = seconds_left <= (_CHECK * self._step_seconds if known else 0.0)
        return self.was_late

    def note(self, error: float, check: Check) -> None:
        """Take in the steps' error at the end of a round, and the check there."""
        found = max(check.error, check.primal.residual, check.gap if check.gap < math.inf else 0.0)
        self._slow = 0 if found < _SLOW * self._least else self._slow + 1
        self._error, self._least = error, min(found, self._least)
        self.aim(_AIM * self._tol / found if found else _LEAST_FALL)
        at = check.evaluation
        if check.needs_margin and not self.discount and (size := at.point.size):
            self.discount = min(_MARGIN * self._tol * check.magnitude / size, 0.1 * at.price)

    def aim(self, share: float) -> None:
        """Set the next round to leave this share of the error."""
        if self._error < math.inf:
            self.goal = self._error * min(max(share, _MOST_FALL), _LEAST_FALL)
