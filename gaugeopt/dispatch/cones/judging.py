"""Handing a cone solver's vectors to the checker, and its verdict back in the user's terms."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gaugeopt.checker import conic
from gaugeopt.checker.faces import smallest_face
from gaugeopt.checker.program import Side
from gaugeopt.checker.steps import Expired, at_once
from gaugeopt.checker.tangents import lower_side
from gaugeopt.checker.verdicts import TIGHTER, Verdict, cancelled, judged, zero_scale
from gaugeopt.dispatch.attempts import NAMES
from gaugeopt.dispatch.cones.compiling import Source
from gaugeopt.dispatch.cones.duals import Lifting
from gaugeopt.dispatch.cones.forms import Form
from gaugeopt.dispatch.cones.listed import Listed
from gaugeopt.dispatch.cones.solvers import Iterate
from gaugeopt.dispatch.outcome import Outcome, with_verdict, without_point
from gaugeopt.options import Options
from gaugeopt.result import COMPILED, LISTED, Proof, Result
from gaugeopt.solvers.control.allowance import NEEDED, OPTIONAL, Allowance, Share
from reductions import deadline
from reductions.arrays import Array, median

_ZERO_SHARE = 1e-4
"""An optimum of zero is judged against the lightest cost, at this share of an entry's unit."""
_REACH = 30.0
"""Once an answer has been refused, an optimum this near to zero needs only a zero's accuracy."""
_FAR = 10.0
"""No repair closes an estimated gap of this many times the tolerance."""
_READING = 3e-7
"""Seconds for each coefficient, for a verdict with no repair."""
_NOISE_SHARE = 0.1
"""A variable may be nothing but noise if it is worth less than this share of the tolerance."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """An iterate. If it comes from a tight solve, ``rougher`` gives that of a much looser one.

    If it ``is_hasty``, a more accurate one follows. ``inner`` gives iterates near it, for the lower
    and the upper side, that are likely to need no repair. ``share`` is the time for each repair.
    It ``is_steady`` if it kept its size while its error fell tenfold. ``prices`` tell better than
    its multipliers what a miss of each row is worth, where no point is inside the cones.
    If it ``is_exact``, it is likely to need no repair.
    """

    iterate: Iterate
    rougher: Callable[[], Iterate] | None
    is_hasty: bool = False
    inner: Callable[[], tuple[Iterate, Iterate] | None] | None = None
    share: Share = NEEDED
    is_steady: bool = False
    prices: Array | None = None
    is_exact: bool = False


class Judge:
    """The solvers and the checker both work on ``problem``, which is on its smallest ``face``."""

    def __init__(self, source: Source, form: Form, options: Options, started: float) -> None:
        self._source, self._tol, self.sense = source, options.tol, source.sense
        self._allowance = Allowance(started, options.time_limit)
        self._reach, self._has_resisted = 0.0, False
        self._ceiling: Side | None = None
        self._goes_on = not options.time_limit and options.max_iters is None
        self.form, self.face = form, smallest_face(form.program)
        self.problem = self.face.problem if self.face else form.program

    def allow_factors(self, may_factor: bool) -> None:
        """Say whether a repair has time for a sparse factorisation."""
        if may_factor != self.problem.may_factor:
            self.problem = replace(self.problem, may_factor=may_factor)

    @property
    def expired(self) -> Expired:
        """The clock of one more repair."""
        return self._allowance(NEEDED)

    @staticmethod
    def name(solver: str) -> str:
        return NAMES.get(solver, solver)

    def without_point(self, status: str, solver: str, message: str) -> Outcome:
        text = message.format(self.name(solver))
        return without_point(status, self._source.sense, solver.lower(), text, is_checked=True)

    def whole(self, y: Array) -> Array:
        return self.face.whole(y) if self.face else y

    def _proof(self, **parts: Array) -> Proof:
        return Proof(LISTED if isinstance(self.form, Listed) else COMPILED, parts)

    def infeasibility(self, iterate: Iterate, solver: str) -> Outcome:
        y = conic.farkas_certificate(self.problem, iterate.y, self.expired)
        status, message = "infeasible", "The dual values prove that no point meets the constraints."
        if y is None:
            status, message = (
                "infeasible_inaccurate",
                "{}'s Farkas certificate could not be made exact.",
            )
        proof = self._proof(low=(y := iterate.y if y is None else y))
        if self.face and np.isfinite(y).all():
            y = Lifting(self.face, y, 0 * self.problem.c).lifted(TIGHTER * self._tol)
        else:
            y = self.whole(y)
        duals = self.form.duals(y, True)
        return replace(self.without_point(status, solver, message), duals=duals, proof=proof)

    def is_ray(self, iterate: Iterate) -> bool:
        is_open = self._source.least == -math.inf
        return is_open and conic.is_ray(self.problem, iterate.x, iterate.s, self.expired)

    def point(self, proposal: Proposal, solver: str) -> Outcome:
        if (iterate := proposal.iterate).claim != "optimal":
            return self.without_point("solver_error", solver, "{} found no point.")
        source, problem, y = self._source, self.problem, iterate.y
        began = time.perf_counter()
        low, high, witnesses = self._sides(proposal)
        self._allowance.forget(time.perf_counter() - began)
        read = witnesses[0], self.whole(witnesses[1])
        answer = self.form.answer(*read)
        values, duals, exact = self.form.without(answer, self._faint(high, y))
        value = exact if exact < math.inf else high.number
        if source.is_everywhere_feasible and exact < math.inf:
            high = conic.evaluated_side(problem, high, y, value)
        if high.is_proved:
            self._ceiling = high
        elif (kept := self._ceiling) and abs(kept.number - value) <= _NOISE_SHARE * self._tol * abs(
            value
        ):
            # An earlier point is still feasible, and as good.
            high = replace(high, number=kept.number, is_proved=True, doubt=kept.doubt)
        is_steady = proposal.is_steady and conic.is_nearly_feasible(
            problem, high, TIGHTER * self._tol
        )
        verdict = self._verdict(value, low, high, None, is_steady)
        is_near = not verdict.is_optimal and verdict.gap <= self._tol
        if is_near and proposal.rougher and (old := proposal.rougher()).claim == "optimal":
            sides = (
                lower_side(problem, old.x, old.y, at_once),
                conic.upper_side(problem, old.x, old.s, old.y, at_once),
            )
            verdict = self._verdict(value, low, high, judged(sides[1].number, *sides, self._tol))
        self._reach = _REACH
        result = Result(
            "", 0.0, None, 0.0, high.miss, False, solver.lower(), 0, 0.0, (), "", values
        )
        return Outcome(
            with_verdict(result, verdict, source.sense),
            duals,
            iterate,
            is_doubtful=not high.is_proved,
            proof=self._proof(x=read[0], y=read[1], low=low.witness, high=high.witness),
        )

    def _sides(self, proposal: Proposal) -> tuple[Side, Side, tuple[Array, Array]]:
        """Return both, and the point and the multipliers for the user."""
        problem, iterate, source = self.problem, proposal.iterate, self._source
        x, y, s = iterate.x, iterate.y, iterate.s
        if not deadline.allows(_READING * problem.A.nnz):
            low, high = (
                Side(sign * math.inf, False, v, math.inf, math.inf) for sign, v in ((-1, y), (1, x))
            )
            return low, high, (x, y)
        # Repairing a point that is still far off would cost more than going on. Under a limit it
        # may be the last, and gets a brief try at a bound.
        is_far = not iterate.converged and self._is_far(iterate)
        low = high = Side(0.0, False)
        if not is_far and proposal.inner and (inner := proposal.inner()):
            low = lower_side(problem, inner[0].x, inner[0].y, self._allowance(OPTIONAL))
            high = conic.upper_side(problem, inner[1].x, inner[1].s, y, self._allowance(OPTIONAL))
        if not low.is_proved:
            expired = self._allowance(min(OPTIONAL, proposal.share) if is_far else proposal.share)
            low = lower_side(problem, x, y, at_once if is_far and self._goes_on else expired)
            y = low.witness
        if not high.is_proved:
            is_spared = is_far or source.is_everywhere_feasible
            # Beside a bound, a point that has resisted repair once is worth little more time.
            share = (
                min(OPTIONAL, proposal.share)
                if low.is_proved and self._has_resisted
                else proposal.share
            )
            expired = at_once if is_spared else self._allowance(share)
            prices = iterate.y if proposal.prices is None else proposal.prices
            high = conic.upper_side(problem, x, s, prices, expired)
            self._has_resisted |= not (high.is_proved or is_spared)
            x = high.witness
        else:
            high = replace(high, miss=conic.upper_side(problem, x, s, iterate.y, at_once).miss)
        return low, high, (x, y)

    def _is_far(self, iterate: Iterate) -> bool:
        x, y, s = iterate.x, iterate.y, iterate.s
        low = lower_side(self.problem, x, y, at_once)
        high = conic.upper_side(self.problem, x, s, y, at_once)
        return self._verdict(high.number, low, high, None).gap > _FAR * self._tol

    def _verdict(
        self, value: float, low: Side, high: Side, rougher: Verdict | None, is_steady: bool = False
    ) -> Verdict:
        """Take the bound that the objective's sign gives, if it is better or closes the gap."""
        least = replace(low, number=self._source.least, is_proved=True)
        near = self._reach * self._tol * (zero := self.zero())
        zero = zero_scale(zero, self.zero(1.0), cancelled(min(low.terms, high.terms), self._tol))
        rules = self._tol, zero, self._source.constant, rougher, is_steady, near
        plain, signed = (judged(value, own, high, *rules) for own in (low, least))
        is_better = low.is_proved and least.number > low.number
        return signed if is_better or (signed.is_optimal and not plain.is_optimal) else plain

    def zero(self, share: float = _ZERO_SHARE) -> float:
        """Return the least that any entry costs at this share of its unit."""
        problem, (unit, largest) = self.problem, self._units
        squares = np.zeros(0) if problem.P is None else problem.P.diagonal()
        paid = (own.loss for own in problem.cones.kept if not own.is_limited)
        worths = [loss.least_worth(unit, largest) for loss in paid]
        costs = unit * np.abs(np.append(problem.c, share * unit * squares))
        costs = np.append(costs[costs > 0], worths)
        return share * float(costs.min()) if len(costs) else 1.0

    @cached_property
    def _units(self) -> tuple[float, float]:
        """The constants' typical size, if that is below one, and their largest, if above."""
        constants = np.abs(self.problem.b[self.problem.b != 0])
        return (min(median(constants), 1.0) if len(constants) else 1.0), constants.max(initial=1.0)

    def _faint(self, high: Side, y: Array) -> Array:
        """Mark the variables that are worth next to nothing."""
        problem, x = self.problem, high.witness
        worth = np.abs(x) * (problem.program.matrix.absolute.adjoint(np.abs(y)) + np.abs(problem.c))
        return np.asarray(worth <= _NOISE_SHARE * self._tol * abs(high.number) / len(x))
