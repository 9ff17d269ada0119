"""When a solve moves between factors and dense matrices."""

import math

from gaugeopt.certificates.certifier import Check
from gaugeopt.operators.blocks import each
from gaugeopt.solvers.costs import spectral as costs

_NEAR = 1e-3
"""A solve with an error below this ends sooner where it is."""
_CLEARLY, _BURSTS = 1.5, 3
"""A rank that is only just high may be the last, so the factors go at this many times that. They
do not wait if it has grown in so many separate bursts, which shows a long spectrum."""
_WINDOW, _SLOW = 3, 0.3
"""They also go if so many iterations at a high rank leave this share of the error."""
_LOW = 0.5
"""The factors take over again where even the rank over this share would not be high."""
_MOST_VISITS = 2
"""A rank that hovers about the limit must not keep the solve moving to and fro."""


class Density:
    """Watches the rank of one solve, which goes dense at most twice, and not after a stall."""

    def __init__(self) -> None:
        self._visits, self._rank, self._bursts = 0, math.inf, 0
        self._errors: list[float] = []

    def reason_to_leave_factors(self, check: Check, is_growing: bool) -> str | None:
        """Say why dense steps should take over. Atoms that are about to enter count too."""
        if self._visits >= _MOST_VISITS or check.error < _NEAR or not check.polar:
            return None
        at, candidates = check.evaluation, check.polar.candidates
        program = at.problem.program
        self._bursts += at.point.rank > self._rank and not is_growing
        self._rank = at.point.rank
        ranks = [len(own.s) for own in each(at.point.atoms)]
        is_settled = not is_growing and costs.suits(program.model, ranks)
        self._errors = [*self._errors, check.error] if is_settled else []
        if len(self._errors) <= _WINDOW or check.error < _SLOW * self._errors[-1 - _WINDOW]:
            is_long = self._bursts >= _BURSTS
            entering = candidates.s > at.price if is_growing or is_long else 0 * candidates.s
            new = each(program.gauge.reweighted(candidates, 1.0 * entering))
            ranks = [rank + len(own.s) for rank, own in zip(ranks, new, strict=True)]
            if not costs.suits(program.model, [r / (1 if is_long else _CLEARLY) for r in ranks]):
                return None
        self._visits, self._errors = self._visits + 1, []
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
