"""The reasons to stop that no limit of the user's gives."""

from typing import Protocol

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.operators.blocks import each
from gaugeopt.program.scales import REMOTE, is_remote
from gaugeopt.solvers.control.monitor import Ending
from gaugeopt.solvers.workspace import Workspace
from reductions import memory
from reductions.lowrank import LowRank

_SUSPICIOUS = 1e4
"""An iterate this many times larger than the data suggest prompts the search for a ray."""

_PROOF_ATTEMPTS = 3

_BYTES_PER_UNKNOWN = 80
"""Working memory for each entry of factors that have grown threefold, as they may in one step."""

_RUNAWAY = Ending("user_limit", "The iterates grow without limit.", True)
_TOO_LARGE = Ending("user_limit", "Factors of a higher rank would not fit in memory.")
_HELD_BACK = Ending(
    "optimal_inaccurate",
    "The objective has settled at the rank cap, and a higher rank would do better.",
)


class Doubts(Protocol):
    """Settles whether the program has a solution. None means that nothing was proved."""

    def if_resisting(self) -> Ending | None:
        """Look into constraints that will not hold."""

    def if_running_away(self) -> Ending | None:
        """Look into iterates that keep growing."""

    def by_interior(self) -> "Doubts":
        """Return doubts that are settled by the interior-point method first."""


class Endings:
    """Decides at each check whether one solve is over."""

    def __init__(self, work: Workspace, doubts: Doubts) -> None:
        self._work, self._doubts, self._unproved = work, doubts, 0

    def at(self, check: Check, recorded: Ending | None) -> Ending | None:
        """Return the ending, given the monitor's own."""
        ending = recorded or self._without_solution(check) or self._without_progress(check)
        return self._explained(ending, check) if ending else None

    def _explained(self, ending: Ending, check: Check) -> Ending:
        """Look for a cause, where a solve gives up or its polish has left a violation."""
        polish = self._work.polish
        if (polish.is_spent or ending.stalled) and check.primal.residual > polish.goal:
            ending = self._doubts.if_resisting() or ending
        return (self._doubts.if_running_away() if ending.stalled else None) or ending

    def _without_solution(self, check: Check) -> Ending | None:
        work, point, primal = self._work, check.evaluation.point, check.primal
        is_far = is_remote(point, work.scales, _SUSPICIOUS)
        if is_far and (ending := self._doubts.if_running_away()):
            return ending
        if is_remote(point, work.scales, REMOTE**3):
            return _RUNAWAY
        matters = max(primal.residual, primal.rebate / check.magnitude) > work.options.tol
        is_open = matters or np.any(check.is_unsettled)
        is_resisting = is_open and work.schedule.lagrangian.is_resisting
        return self._doubts.if_resisting() if is_resisting else None

    def _without_progress(self, check: Check) -> Ending | None:
        work, point, gauge = self._work, check.evaluation.point, self._work.program.gauge
        count = work.schedule.search_size(point)[0]
        factored = [own for own in each(point.atoms) if isinstance(own, LowRank)]
        unknowns = sum((3 * X.rank + count) * sum(X.shape) for X in factored)
        if not memory.fits(
            work.mixing.memory(point) if work.mixing else _BYTES_PER_UNKNOWN * unknowns
        ):
            return _TOO_LARGE
        self._unproved += check.is_unproved
        if self._unproved >= _PROOF_ATTEMPTS and (reason := extras.looseness(gauge)):
            return Ending("optimal_inaccurate", reason)
        if self._is_held_back(check):
            work.tighten()
            return _HELD_BACK
        return None

    def _is_held_back(self, check: Check) -> bool:
        """Test whether the rank cap binds, and the point is stationary under it or barely moves."""
        schedule, tol = self._work.schedule, self._work.options.tol
        binds = schedule.is_capped(check) and check.inner_error > 3 * max(check.local_error, tol)
        if not binds or check.evaluation.problem.penalty.extra > 0:
            return False
        gain = self._work.monitor.recent_gain()
        return schedule.error(check) <= tol or gain <= tol * check.magnitude
