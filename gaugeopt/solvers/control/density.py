"""When a solve moves between factors and dense matrices."""

import math

from gaugeopt.certificates.certifier import Check
from gaugeopt.operators.blocks import each
from gaugeopt.solvers.costs import spectral as costs

_NEAR = 1e-3
"""A solve with an error below this ends sooner where it is."""
_SLOW, _CLEARLY = 0.5, 1.5
"""At a rank that is only just high, the factors stay while each iteration leaves less than this
share of the error. At this many times that rank, they go at once."""
_LOW = 0.5
"""The factors take over again where even the rank over this share would not be high."""
_MOST_VISITS = 2


class Density:
    """Watches the rank of one solve, which goes dense at most twice, and not after a stall."""

    def __init__(self) -> None:
        self._visits, self._error = 0, math.inf

    def reason_to_leave_factors(self, check: Check, is_growing: bool) -> str | None:
        """Say why dense steps should take over. Atoms that are about to enter count too."""
        at, last, self._error = check.evaluation, self._error, check.error
        if self._visits >= _MOST_VISITS or check.error < _NEAR or not check.polar:
            return None
        program, candidates = at.problem.program, check.polar.candidates
        ranks = [len(own.s) for own in each(at.point.atoms)]
        is_slow = check.error > _SLOW * last and not (is_growing or at.problem.penalty.extra > 0)
        if not (is_slow and costs.suits(program.model, ranks)):
            entering = each(program.gauge.reweighted(candidates, 1.0 * (candidates.s > at.price)))
            ranks = [r + is_growing * len(new.s) for r, new in zip(ranks, entering, strict=True)]
            if not costs.suits(program.model, [rank / _CLEARLY for rank in ranks]):
                return None
        self._visits += 1
        return f"the rank has reached {max(ranks):,}"

    def reason_to_leave_dense(self, check: Check, is_stalled: bool) -> str | None:
        """Say why the factors should take over."""
        if is_stalled:
            self._visits = _MOST_VISITS
            return "the dense steps make little progress"
        model, atoms = check.evaluation.problem.program.model, each(check.evaluation.point.atoms)
        ranks = [len(own.s) for own in atoms]
        if check.error < _NEAR or costs.needs_dense(model):
            return None
        return None if costs.suits(model, [r / _LOW for r in ranks]) else "the rank is low"
