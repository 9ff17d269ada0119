"""What a problem keeps from one solve to the next, while its Parameters change."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from gaugeopt.dispatch.cones.solvers import Workspaces
from gaugeopt.dispatch.estimates import ACTIVE, ConeCosts, Cost
from reductions.adapter.state import note, set_note
from reductions.errors import UnsupportedProblem
from reductions.hankel.mosaic import has_hankel_norm
from reductions.inspection import Footprint
from reductions.parametric import Family, family_of, has_limited_variables
from reductions.reduction import Reduction


@dataclass(eq=False)
class Recall:
    """Nothing here is trusted for an answer, which is checked and audited at the new values.

    Attributes
    ----------
    stalls : dict
        How much more often each solver fell short from a warm start than not.
    structured : Cost or None
        That of the structured route, once the problem ``was_read`` and if it is recognised.
    """

    solves: int = 0
    stalls: dict[str, int] = field(default_factory=lambda: {cp.SCS: 0, ACTIVE: 0})
    size: Footprint | None = None
    cones: ConeCosts | None = None
    was_read: bool = False
    is_composite: bool = False
    structured: Cost | None = None
    workspaces: Workspaces = field(default_factory=Workspaces)
    _families: list[Family | None] = field(default_factory=list)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of the problem starts afresh."""
        return Recall, ()

    @property
    def warmth(self) -> dict[str, float]:
        is_warm = self.solves and self.cones
        return {solver: 0.5**count for solver, count in self.stalls.items() if is_warm}

    def note(self, solver: str, has_stalled: bool) -> None:
        if solver in self.warmth:
            self.stalls[solver] = max(self.stalls[solver] + (1 if has_stalled else -1), 0)

    def reduction(self, problem: Any) -> Reduction | None:
        """Return it without reading the problem again, if only a norm's weight has changed."""
        parameters = problem.parameters()
        if not (self.structured and len(parameters) == 1 and parameters[0].size == 1):
            return None
        (parameter,) = parameters
        if parameter.is_complex() or not (value := float(np.ravel(parameter.value)[0])) > 0:
            return None
        if not self._families:
            is_plain = not has_limited_variables(problem)
            try:
                found = family_of(problem, parameter) if is_plain else None
            except UnsupportedProblem:
                found = None
            model = found.reduction.model if found else None
            is_fit = model and not (model.contradiction or has_hankel_norm(model))
            self._families.append(found if is_fit else None)
        (family,) = self._families
        return family.at(value) if family and family.covers(value) else None


def recall_of(problem: Any, is_wanted: bool) -> Recall:
    """Return the problem's own, or a new one if it has no Parameters or the solve starts cold."""
    if not (is_wanted and problem.parameters()):
        return Recall()
    set_note(problem, "recall", recall := note(problem, "recall") or Recall())
    return recall
