"""When a solve moves between factors and dense matrices."""

from gaugeopt.certificates.certifier import Check
from gaugeopt.operators.blocks import each
from gaugeopt.solvers.costs import spectral as costs

_NEAR = 1e-3
"""A solve with an error below this ends sooner where it is."""
_LOW = 0.5
"""The factors take over again where even the rank over this share would not be high."""
_MOST_VISITS = 2


class Density:
    """Watches the rank of one solve, which goes dense at most twice, and not after a stall."""

    def __init__(self) -> None:
        self._visits = 0

    def reason_to_leave_factors(self, check: Check, is_growing: bool) -> str | None:
        """Say why dense steps should take over. Atoms that are about to enter count too."""
        if self._visits >= _MOST_VISITS or check.error < _NEAR or not check.polar:
            return None
        at, candidates = check.evaluation, check.polar.candidates
        program = at.problem.program
        entering = program.gauge.reweighted(candidates, 1.0 * (candidates.s > at.price))
        pairs = zip(each(at.point.atoms), each(entering), strict=True)
        ranks = [len(own.s) + is_growing * len(new.s) for own, new in pairs]
        if not costs.suits(program.model, ranks):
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
