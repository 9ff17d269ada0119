"""How long the checker may spend on a repair, which need not succeed."""

import math
import time

from gaugeopt.checker.steps import Expired

Share = tuple[float, float]
"""A share of the solve's time so far, and the least in seconds of processor time."""
NEEDED, OPTIONAL = (1.0, 0.25), (0.05, 0.1)
"""For a repair without which the answer needs a much tighter solve, and for any other."""
BRIEF = 0.05, 0.01
"""For a point that its solver has moved onto its equations, if that could be done at all."""
SEARCHING = 0.1, 0.25
"""For each of the many points that a search for a ray may offer."""
_LEAST_SHARE = 0.05
_GRACE, _LEAST_GRACE = 0.05, 0.05
"""Past a time limit, repairs still get this share of it, or so many seconds."""


class Allowance:
    """Hands out the clocks of one route's repairs. Each that runs out halves the later ones."""

    def __init__(self, started: float, time_limit: float | None) -> None:
        limit = time_limit or math.inf
        self._started, self._deadline = started, started + limit + max(_GRACE * limit, _LEAST_GRACE)
        self._spent: set[float] = set()

    def forget(self, seconds: float) -> None:
        """Leave a repair's time out of the solve's, or failures would earn ever longer ones."""
        self._started += seconds

    def __call__(self, share: Share) -> Expired:
        seconds = max(share[0] * (time.perf_counter() - self._started), share[1])
        end = time.thread_time() + seconds * max(0.5 ** len(self._spent), _LEAST_SHARE)

        def expired(ahead: float = 0.0) -> bool:
            if (now := time.thread_time()) > end and share > OPTIONAL:
                self._spent.add(end)
            return now + ahead > end or time.perf_counter() + ahead > self._deadline

        return expired
