"""Putting the solvers in order, by what each is expected to cost.

Some are steady: Clarabel on any problem, and the structured route on those that suit it. The others
may take any number of iterations, so they go first only for a turn that is short beside that time.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.estimates import ConeCosts, Cost
from reductions import memory
from reductions.errors import UnsupportedProblem

STRUCTURED, PASSED = "structured", "passed"
"""Our own solvers, and CVXPY's interface to a named solver or to the one that it would choose."""
_CLARABEL_STEPS, _SCS_STEPS, _WARM_STEPS = 18, 300, 80
"""The iterations that are hoped for, the last from the solution at other Parameter values."""
_SHARE = 0.3
"""A turn before a steady solver's lasts this share of its time. A warm start earns the whole."""
_MOST_SECONDS = 3_600.0
"""No solver takes over from another if it is expected to need longer."""
_RESCUE_SECONDS = 100.0
"""The same, once the factors have stalled on a problem that suits them."""
_TINY, _QUICK, _LAST_SCS_TURN = 2e-3, 1.0, 0.3
"""Where Clarabel fails in the first time, the structured route seldom gains after the second.
Where it fails in the second, SCS seldom gains after the third."""
_PLAIN_RUNS = 2
_THREAD_BYTES = 1.5e8
"""The address space of a thread and of BLAS's buffers, which all but a tiny solve take."""


@dataclass(frozen=True)
class Attempt:
    """One solver's go, with its expected ``seconds`` and ``bytes``. It ends with its ``turn``."""

    solver: str
    seconds: float
    bytes: float
    cost: Cost | None = None
    turn: float = math.inf
    is_factored: bool = True

    @property
    def is_conic(self) -> bool:
        return self.solver in (cp.SCS, cp.CLARABEL)

    def __str__(self) -> str:
        names = {STRUCTURED: "the structured route", PASSED: "a solver through CVXPY"}
        name = names.get(self.solver) or {cp.SCS: "SCS", cp.CLARABEL: "Clarabel"}[self.solver]
        text = f"{name}{' without a factorisation' * (not self.is_factored)}: "
        text += f"about {self.seconds:.2g} s and {math.ceil(self.bytes / 1e6):,} MB"
        return text + f", for at most {self.turn:.2g} s" * (self.turn < math.inf)


@dataclass(frozen=True)
class Wishes:
    """What the options and the earlier solves of a problem ask of the order.

    ``named`` is the cone solver that goes first, and with ``is_only`` alone. If the structured
    route ``is_steady``, it needs no turn. ``warmth`` is zero without a start for SCS,
    and one with it, until SCS stalls from such starts.
    """

    named: Any = None
    is_only: bool = False
    is_steady: bool = False
    is_patient: bool = False
    warmth: float = 0.0


def _needed(cost: Cost) -> float:
    return cost.bytes + _THREAD_BYTES * (cost.of(_CLARABEL_STEPS) > _TINY)


def misfit(costs: ConeCosts, wishes: Wishes) -> UnsupportedProblem | None:
    """Return the refusal, if the most frugal of the allowed cone solvers cannot fit."""
    is_clarabel = wishes.is_only and wishes.named == cp.CLARABEL
    size = _needed(costs.clarabel if is_clarabel else costs.unfactored_scs)
    return None if memory.fits(size) else memory.refusal(size, "The cone solver")


def cone_attempts(costs: ConeCosts, wishes: Wishes, seconds: float) -> list[Attempt]:
    """Return the cone solvers that fit in memory, and can take a step in the time that is left."""

    def is_possible(cost: Cost) -> bool:
        return memory.fits(_needed(cost)) and cost.of(1) <= max(seconds, _QUICK)

    found = []
    is_factored = is_possible(costs.scs)
    if is_possible(cost := costs.scs if is_factored else costs.unfactored_scs):
        hoped = cost.of(_SCS_STEPS)
        hoped = min(hoped, _WARM_STEPS * cost.step / wishes.warmth) if wishes.warmth else hoped
        found.append(Attempt(cp.SCS, hoped, cost.bytes, cost, is_factored=is_factored))
    # The blocks alone may rule Clarabel out, which spares their analysis.
    least = replace(costs, program=None).clarabel if costs.program else costs.clarabel
    is_wanted = wishes.named == cp.CLARABEL or least.of(_CLARABEL_STEPS) <= _MOST_SECONDS
    if is_wanted and is_possible(least) and is_possible(cost := costs.clarabel):
        hoped = cost.of(_CLARABEL_STEPS) + costs.repair_seconds
        found.append(Attempt(cp.CLARABEL, hoped, cost.bytes, cost))
    return found


def in_order(
    cones: list[Attempt], structured: Attempt | None, wishes: Wishes, seconds: float
) -> list[Attempt]:
    """Return the attempts as they are to run, each after the ones before it have fallen short."""
    if wishes.is_only:
        return [own for own in cones if own.solver == wishes.named]
    share = 1.0 if wishes.warmth else _SHARE
    if structured and wishes.is_steady:
        turn, cones = (
            share * structured.seconds,
            [own for own in cones if own.seconds <= _RESCUE_SECONDS],
        )
        rest = in_order(cones, None, wishes, seconds)
        early = [replace(own, turn=min(turn, own.turn)) for own in rest if own.seconds <= turn]
        return [*early[:2], structured, *rest]
    clarabel = next((own for own in cones if own.solver == cp.CLARABEL), None)
    others = [own for own in (*cones, structured) if own and own is not clarabel]
    others.sort(key=lambda own: (own.solver != wishes.named, own.seconds))
    if clarabel and wishes.named == cp.CLARABEL:
        seconds = math.inf
    if not clarabel:
        turns = [replace(own, turn=others[-1].seconds) for own in others[:-1]]
        return [*turns, *others[::-1]]
    turn = share * clarabel.seconds
    if clarabel.seconds > seconds:
        # It would not end in time, so the others share what there is.
        return [
            *(replace(own, turn=seconds / len(others)) for own in others[:-1]),
            *others[-1:],
            clarabel,
        ]
    early = [
        replace(own, turn=max(turn, own.seconds))
        for own in others
        if wishes.named != cp.CLARABEL and (own.seconds <= turn or own.solver == wishes.named)
    ]
    # Nor does one hold up the next for longer than that would take.
    early[:-1] = [
        replace(own, turn=min(own.turn, max(own.seconds, after.seconds)))
        for own, after in itertools.pairwise(early)
    ]
    late = {own.solver: own for own in others}
    if cp.SCS in late and clarabel.seconds < _QUICK and not wishes.is_patient:
        late[cp.SCS] = replace(late[cp.SCS], turn=_LAST_SCS_TURN)
    if not structured:
        return [*early, clarabel, *late.values()]
    del late[STRUCTURED]
    if clarabel.seconds < _TINY:
        return [*early, clarabel, replace(structured, turn=_QUICK), *late.values()]
    # Its restarts in other coordinates may take long, so the structured route interrupts them.
    plain = replace(clarabel, turn=max(_PLAIN_RUNS * clarabel.seconds, _QUICK))
    return [*early, plain, structured, clarabel, *late.values()]
