"""When a solve moves between factors and dense matrices."""

import math

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.nuclear import NuclearGauge
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.blocks import each
from gaugeopt.solvers.costs import spectral as costs

_CLEARLY, _BURSTS = 1.5, 3
"""A rank that is only just high may be the last, so the factors go at this many times that. They
do not wait if it has grown in so many separate bursts, which shows a long spectrum."""
_FAR, _PROBES = 2.0, 4
"""This multiple of the price is far above it. So many random vectors give the gradient's norm."""
_LOW = 0.5
"""The factors take over again where even the rank over this share would not be high."""
_MOST_VISITS = 2
"""A rank that hovers about the limit must not keep the solve moving to and fro."""


def _foreseen_rank(check: Check) -> float:
    """Estimate the rank from a gradient whose typical singular value is far above the price.

    Most of it must then go, which takes as many atoms as its stable rank. Sampling inflates that.
    """
    at, program = check.evaluation, check.evaluation.problem.program
    if not (check.polar and isinstance(program.gauge, NuclearGauge) and program.penalty.is_linear):
        return 0.0
    m, n = program.gauge.shape
    probes = np.random.default_rng(0).standard_normal((n, _PROBES))
    squares = float(np.sum(matmul(at.gradient, probes) ** 2)) / _PROBES
    if squares <= min(m, n) * (_FAR * program.penalty.slope) ** 2:
        return 0.0
    seen = min(max((len(term.offset) for term in program.terms), default=0) / (m * n), 1.0)
    return seen * squares / check.polar.estimate**2


class Density:
    """Watches the rank of one solve, which goes dense at most twice, and not after a stall."""

    def __init__(self) -> None:
        self._visits, self._rank, self._bursts = 0, math.inf, 0

    def reason_to_leave_factors(self, check: Check, is_growing: bool) -> str | None:
        """Say why dense steps should take over. Atoms that are about to enter count too."""
        if self._visits >= _MOST_VISITS or not check.polar:
            return None
        at, candidates = check.evaluation, check.polar.candidates
        program = at.problem.program
        self._bursts += at.point.rank > self._rank and not is_growing
        self._rank = at.point.rank
        ranks = [len(own.s) for own in each(at.point.atoms)]
        is_long = self._bursts >= _BURSTS
        if is_growing or is_long:
            new = each(program.gauge.reweighted(candidates, 1.0 * (candidates.s > at.price)))
            ranks = [rank + len(own.s) for rank, own in zip(ranks, new, strict=True)]
        if costs.suits(program.model, [r / (1 if is_long else _CLEARLY) for r in ranks]):
            reason = f"the rank has reached {max(ranks):,}"
        elif is_growing and costs.suits(program.model, [_foreseen_rank(check)] * len(ranks)):
            reason = "the gradient shows that the rank will be high"
        else:
            return None
        self._visits += 1
        return reason

    def reason_to_leave_dense(self, check: Check, is_stalled: bool) -> str | None:
        """Say why the factors should take over."""
        if is_stalled:
            self._visits = _MOST_VISITS
            return "the dense steps make little progress"
        model, atoms = check.evaluation.problem.program.model, each(check.evaluation.point.atoms)
        ranks = [len(own.s) for own in atoms]
        if costs.needs_dense(model):
            return None
        return None if costs.suits(model, [r / _LOW for r in ranks]) else "the rank is low"
