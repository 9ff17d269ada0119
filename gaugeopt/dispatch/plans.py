"""A plan: the attempts at a problem, in their order."""

import math
from dataclasses import dataclass, field, replace

from gaugeopt.dispatch.attempts import (
    PASSED,
    PROXIMAL,
    STAIRCASE,
    STRUCTURED,
    Attempt,
    Wishes,
    before_interior_points,
    cone_attempts,
    in_order,
    misfit,
)
from gaugeopt.dispatch.estimates import LOADING, OWN, ConeCosts, compile_seconds
from gaugeopt.dispatch.recalling import Recall
from gaugeopt.dispatch.synchronising import FixedBlocks
from gaugeopt.solvers.proximal.protocols import Composite
from reductions import memory
from reductions.errors import UnsupportedProblem
from reductions.inspection import Footprint
from reductions.reduction import Reduction

_SMALL_ORDER, _SMALL_COEFFICIENTS, _SMALL_NODES = 100, 60_000, 3_000
"""Up to these sizes, SCS finishes in about the time that it takes to load the kernels."""
SMALL_DECLARED_ORDER = 45
"""The limit for a PSD variable, on which SCS tends to need many more iterations."""
_MAX_AUTO_ORDER = 3_000
"""Past this order of a semidefinite block, one SCS iteration takes seconds and a solve, hours."""
RECOGNISED = "the problem is recognised and not small"
NO_TIME = "no solver could take a step within the time limit"


@dataclass(frozen=True, eq=False)
class Plan:
    """The ``attempts`` at a problem in their order, and the reason for the first.

    With none, the problem is refused for the ``obstacle``, or else the time limit has passed.
    ``reduction`` is None if the problem was not recognised, for the reason in ``obstacle``, or
    if recognition has not been needed yet. ``unfit`` says that no cone solver has enough memory.
    If the cone program ``is_listed``, it comes from the recognised model and not from CVXPY.
    """

    reason: str
    size: Footprint
    attempts: tuple[Attempt, ...] = ()
    reduction: Reduction | None = None
    obstacle: UnsupportedProblem | None = None
    recall: Recall = field(default_factory=Recall)
    wishes: Wishes = field(default_factory=Wishes)
    unfit: UnsupportedProblem | None = None
    is_listed: bool = False
    blocks: FixedBlocks | None = None
    composite: Composite | None = None

    @property
    def route(self) -> str:
        """Return "structured", "refused", "expired", or "scs" for all cone solvers."""
        if not self.attempts:
            return "refused" if self.obstacle else "expired"
        return "structured" if self._is_own(self.attempts[0]) else "scs"

    def _is_own(self, attempt: Attempt) -> bool:
        is_listed = attempt.solver in OWN and self.is_listed
        return is_listed or attempt.solver in (STRUCTURED, STAIRCASE, PROXIMAL)

    def ordered(self, cones: list[Attempt], seconds: float) -> "Plan":
        """Return the plan with these as its cone solvers."""
        others = {own.solver: replace(own, turn=math.inf) for own in self.attempts}
        attempts = [*cones, *filter(None, [others.get(STRUCTURED)])]
        if not self.wishes.may_load:
            attempts = [own for own in attempts if own.solver not in (STRUCTURED, *OWN)]
        later = in_order(attempts, self.wishes, seconds)
        if own := others.get(PROXIMAL):
            others[PROXIMAL] = before_interior_points(own, cones, seconds)
        leading = filter(None, map(others.get, (STAIRCASE, PROXIMAL, PASSED)))
        return replace(self, attempts=(*leading, *later))

    def knowing(self, costs: ConeCosts, seconds: float) -> "Plan":
        """Return the plan for these costs of the cone solvers, with so much time left."""
        is_made = self.recall.cones or self.is_listed
        is_in_time = is_made or compile_seconds(self.size) <= max(seconds, LOADING)
        cones = cone_attempts(costs, self.wishes, seconds) if is_in_time else []
        attempts = self.ordered(cones, seconds).attempts
        unfit = None if any(own.is_conic for own in attempts) else misfit(costs, self.wishes)
        if not attempts:
            unfit = unfit or (self.obstacle if self.reduction else None)
            return replace(
                self, attempts=(), reason=unfit.reason if unfit else NO_TIME, obstacle=unfit
            )
        reason = self.reason
        if self.reduction and not (is_small(self.size) or self.composite):
            is_first = self._is_own(attempts[0])
            reason = RECOGNISED if is_first else "a cone solver is expected to be quicker"
        return replace(self, attempts=attempts, reason=reason, unfit=unfit)


def conic_obstacle(size: Footprint, forced: bool = False) -> str | None:
    """Say why the cone program is too large for SCS, or return None."""
    if not memory.fits(size.bytes):
        have = memory.available_bytes()
        return f"SCS would need about {size.bytes / 1e9:,.1f} GB of the {have / 1e9:,.1f} GB here"
    if size.order > _MAX_AUTO_ORDER and not forced:
        return f'SCS would take hours on a cone of order {size.order:,} (algorithm="scs" insists)'
    return None


def is_small(size: Footprint) -> bool:
    """Test whether a cone solver would finish before the kernels load."""
    is_short = size.coefficients <= _SMALL_COEFFICIENTS and size.nodes <= _SMALL_NODES
    limit = SMALL_DECLARED_ORDER if size.declared_order == size.order else _SMALL_ORDER
    return is_short and size.joint_order <= limit and size.declared_order <= SMALL_DECLARED_ORDER
