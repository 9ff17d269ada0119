"""How far dense steps go between checks, each of which costs as much as several of them."""

import math

from gaugeopt.certificates.certifier import Check

_FIRST_STEPS, _STEPS = 100, 50
"""The most steps in a round. Most solves end within the first."""
_CHECK = 4
"""A check takes about as long as so many steps."""
_AIM = 0.7
"""A round aims at this share of the tolerance, so that one check is usually the last."""
_LEAST_FALL, _MOST_FALL = 0.7, 1e-3
"""The limits on the share of the steps' own error that the next round is to leave."""
_SLOW, _PATIENCE = 0.7, 6
"""A round is slow if it leaves this share of the least error so far. After so many in a row,
another back end is the better bet."""
_MOST_LEAN = 10.0
"""One check changes the stiffness by at most this factor."""
_MARGIN = 0.3
"""The share of the tolerance given up to make the dual point strictly feasible."""


class Rounds:
    """The steps have an error of their own, which falls about as the certificate's does.

    Attributes
    ----------
    goal, steps : float, int
        The steps' error at which the next check should pass, and the most steps to take.
    lean : float
        A factor on the stiffness. More makes the point feasible sooner, and less the multipliers.
    discount : float
        What to take off the gauge's price, where a bound needs a margin.
    was_late : bool
        Whether the time limit ended the round.
    """

    def __init__(self, tol: float) -> None:
        self._tol, self.discount, self.was_late = tol, 0.0, False
        self._left = self._step_seconds = math.inf
        self.restart()

    def restart(self) -> None:
        """Forget the progress, for steps of another kind."""
        self.goal, self.steps, self.lean = _AIM * self._tol, _FIRST_STEPS, 1.0
        self._error, self._least, self._slow = math.inf, math.inf, 0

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
            self._left, is_known = seconds_left, self._step_seconds < math.inf
            self.was_late = seconds_left <= (_CHECK * self._step_seconds if is_known else 0.0)
        return self.was_late

    def note(self, error: float, check: Check) -> None:
        """Take in the steps' error at the end of a round, and the check there."""
        at, residual = check.evaluation, check.primal.residual
        found = max(check.error, residual, check.gap if check.gap < math.inf else 0.0)
        self._slow = 0 if found < _SLOW * self._least else self._slow + 1
        self._error, self._least, self.steps = error, min(found, self._least), _STEPS
        self.aim(_AIM * self._tol / found if found else _LEAST_FALL)
        if check.needs_margin and not self.discount and at.point.size:
            self.discount = min(
                _MARGIN * self._tol * check.magnitude / at.point.size, at.price / 10
            )
        self.lean = 1.0
        if check.polar and not check.is_done and 0 < found < math.inf:
            in_dual = max(check.polar.estimate - at.price, 0.0) * at.point.size / check.magnitude
            least = found / _MOST_LEAN**2
            self.lean = math.sqrt(
                max(residual, found - in_dual, least) / min(max(in_dual, least), found)
            )

    def aim(self, share: float) -> None:
        """Set the next round to leave this share of the error."""
        if self._error < math.inf:
            self.goal = self._error * min(max(share, _MOST_FALL), _LEAST_FALL)
