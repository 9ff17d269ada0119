"""Putting the solvers in order, by what each is expected to cost.

Some are steady: interior points on any problem, and the structured route on those that suit it. The
others may take any number of iterations, so they go first for a turn that is short beside that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.estimates import (
    ACTIVE,
    INTERIOR,
    LOADING,
    OWN,
    QICS,
    SPLITTING,
    ConeCosts,
    Cost,
)
from reductions import memory
from reductions.errors import UnsupportedProblem

STRUCTURED, PASSED = "structured", "passed"
"""Our back ends, and CVXPY's interface to a named solver or to the one that it would choose."""
STAIRCASE, PROXIMAL = "staircase", "proximal"
NAMES = {
    STAIRCASE: "Newton steps on a factor with fixed blocks",
    PROXIMAL: "proximal gradient steps",
    STRUCTURED: "the structured route",
    PASSED: "a solver through CVXPY",
    INTERIOR: "gaugeopt's interior-point method",
    SPLITTING: "gaugeopt's splitting method",
    ACTIVE: "gaugeopt's active-set method",
    QICS: "QICS",
    cp.SCS: "SCS",
    cp.CLARABEL: "Clarabel",
}
_STEPS = {cp.CLARABEL: 18, INTERIOR: 20, QICS: 20, SPLITTING: 200, cp.SCS: 300, ACTIVE: 3}
_STEADY = cp.CLARABEL, INTERIOR, QICS
_WARM_STEPS = 80
"""The iterations that are hoped for, and SCS's from the solution at other Parameter values."""
_SHARE = 0.3
"""A turn before a steady solver's lasts this share of its time. A warm start earns the whole."""
_TRIAL = 4.0
"""The factors and the splitting each first get this many times what the slower is hoped to need."""
_MOST_SECONDS = 3_600.0
"""No solver takes over from another if it is expected to need longer."""
_RESCUE_SECONDS = 100.0
"""The same, once the factors have stalled on a problem that suits them."""
_TINY, _QUICK, _LAST_SCS_TURN = 2e-3, 1.0, 0.3
"""Where a steady solver fails in the first time, no other is likely to gain after the second.
Where one fails in the second, SCS seldom gains after the third."""
_PLAIN_RUNS = 2
_LEAST_TURN = 0.5
"""Exact zeros are worth so many seconds of proximal steps, however quick another solver is."""
_THREAD_BYTES = 1.5e8
"""The address space of a thread and of BLAS's buffers, which all but a tiny solve take."""


@dataclass(frozen=True)
class Attempt:
    """One solver's go, with its expected ``seconds`` and ``bytes``. It ends with its ``turn``.

    When turns are given, it is taken to need ``doubt`` times as long as is hoped.
    """

    solver: str
    seconds: float
    bytes: float
    cost: Cost | None = None
    turn: float = math.inf
    is_factored: bool = True
    doubt: float = 1.0

    @property
    def feared(self) -> float:
        return self.seconds * self.doubt if self.seconds else 0.0

    @property
    def is_conic(self) -> bool:
        return self.solver in _STEPS

    def is_spent_by(self, done: Sequence["Attempt"]) -> bool:
        """Test whether its solver has had this turn, or a longer one."""
        return any(own.solver == self.solver and own.turn >= self.turn for own in done)

    def __str__(self) -> str:
        text = f"{NAMES[self.solver]}{' without a factorisation' * (not self.is_factored)}: "
        text += f"about {self.seconds:.2g} s and {math.ceil(self.bytes / 1e6):,} MB"
        return text + f", for at most {self.turn:.2g} s" * (self.turn < math.inf)


@dataclass(frozen=True)
class Wishes:
    """What the options, the model and the earlier solves of a problem ask of the order.

    Attributes
    ----------
    named : str or None
        The cone solver that goes before the others, of those that are ``allowed``.
    is_steady : bool
        Whether the structured route needs no turn. It ``yields`` that to our interior points.
    warmth : mapping
        For each solver that has a start, one, until it falls short from such starts.
    loading : float
        Seconds until our interior points can start, if the process ``may_load`` any kernels.
    """

    named: Any = None
    allowed: tuple[str, ...] = tuple(_STEPS)
    is_steady: bool = False
    yields: bool = False
    is_patient: bool = False
    warmth: Mapping[str, float] = field(default_factory=dict)
    loading: float = LOADING
    may_load: bool = True


def _needed(cost: Cost) -> float:
    return cost.bytes + _THREAD_BYTES * (cost.of(_STEPS[cp.CLARABEL]) > _TINY)


def misfit(costs: ConeCosts, wishes: Wishes) -> UnsupportedProblem | None:
    """Return the refusal, if the most frugal of the allowed cone solvers cannot fit."""
    solvers = (own for own in wishes.allowed if own in costs.solvers and own != ACTIVE)
    frugal = (costs.unfactored_scs if own == cp.SCS else costs[own] for own in solvers)
    size = min(map(_needed, frugal), default=0.0)
    return None if memory.fits(size) else memory.refusal(size, "The cone solver")


def cone_attempts(costs: ConeCosts, wishes: Wishes, seconds: float) -> list[Attempt]:
    """Return the cone solvers that fit in memory, and can take a step in the time that is left."""

    def is_possible(cost: Cost) -> bool:
        return memory.fits(_needed(cost)) and cost.of(1) <= max(seconds, _QUICK)

    found = []
    for solver in (own for own in wishes.allowed if own in costs.solvers):
        is_factored = solver != cp.SCS or is_possible(costs[solver])
        hoped = (cost := costs[solver] if is_factored else costs.unfactored_scs).of(_STEPS[solver])
        if warmth := wishes.warmth.get(solver):
            hoped = (
                hoped / warmth if solver == ACTIVE else min(hoped, _WARM_STEPS * cost.step / warmth)
            )
        elif solver == ACTIVE:
            continue
        hoped += costs.repair_seconds(solver) + wishes.loading * (solver in OWN)
        if is_possible(cost) and (
            solver in (cp.SCS, SPLITTING, wishes.named) or hoped <= _MOST_SECONDS
        ):
            found.append(Attempt(solver, hoped, cost.bytes, cost, is_factored=is_factored))
    return found


def _anchor(ranked: list[Attempt], wishes: Wishes, seconds: float) -> Attempt | None:
    """Return the steady attempt that the others are measured by."""
    by_name = {own.solver: own for own in ranked}
    steady = [own for own in ranked if own.solver in _STEADY]
    steady = [own for own in steady if own.seconds <= seconds or own.solver == wishes.named]
    if wishes.yields and by_name.get(INTERIOR) in steady:
        return by_name[INTERIOR]
    return (wishes.is_steady and by_name.get(STRUCTURED)) or next(iter(steady), None)


def before_interior_points(first: Attempt, cones: list[Attempt], seconds: float) -> Attempt:
    """Give a turn to steps that crawl in mixed units, if interior points could follow in time."""
    steady = min((own.seconds for own in cones if own.solver in _STEADY), default=math.inf)
    if steady > seconds / 2:
        return first
    return replace(first, turn=min(max(_TRIAL * steady, _LEAST_TURN), seconds / 2))


def in_order(attempts: list[Attempt], wishes: Wishes, seconds: float) -> list[Attempt]:
    """Return the attempts as they are to run, each after the ones before it have fallen short."""
    ranked = sorted(attempts, key=lambda own: (own.solver != wishes.named, own.seconds))
    names = [own.solver for own in ranked]
    if SPLITTING in names and cp.SCS in names[names.index(SPLITTING) :]:
        # Where our splitting falls short, so does SCS as a rule.
        scs = ranked.pop(names.index(cp.SCS))
        return [*in_order(ranked, wishes, seconds), replace(scs, turn=_last_turn(ranked, wishes))]
    anchor = _anchor(ranked, wishes, seconds)
    ordered = _around(anchor, ranked, wishes, seconds)
    if wishes.yields and SPLITTING in names:
        ordered = [*_trials(anchor, ranked, seconds), *ordered]
    return _without_repeats(ordered)


def _trials(anchor: Attempt | None, ranked: list[Attempt], seconds: float) -> list[Attempt]:
    """Only a try shows whether a rank is low, so our two hopeful methods alternate."""
    most = anchor.seconds * (_SHARE if anchor.is_conic else 1.0) if anchor else math.inf
    ours = [own for own in ranked if own.solver in (SPLITTING, STRUCTURED) and own is not anchor]
    ours = [own for own in ours if own.feared <= min(most, _MOST_SECONDS)]
    ours.sort(key=lambda own: own.feared)
    short = min(_TRIAL * max((own.feared for own in ours), default=0.0), most, 2 * seconds / 3)
    return [replace(own, turn=turn) for turn in (short, most)[-len(ours) :] for own in ours]


def _around(
    anchor: Attempt | None, ranked: list[Attempt], wishes: Wishes, seconds: float
) -> list[Attempt]:
    if not anchor:
        hopeful = [own for own in ranked if own.solver in (cp.SCS, SPLITTING, STRUCTURED)]
        turn = (
            seconds / max(len(hopeful), 1)
            if seconds < math.inf
            else max((own.seconds for own in hopeful), default=0.0)
        )
        return [
            *(replace(own, turn=turn) for own in hopeful[:-1]),
            *hopeful[::-1],
            *(own for own in ranked if own not in hopeful),
        ]
    others = [own for own in ranked if own is not anchor]
    if anchor.solver == STRUCTURED:
        others = [own for own in others if own.seconds <= _RESCUE_SECONDS]
    is_own = anchor.solver == STRUCTURED or (anchor.solver == INTERIOR and wishes.yields)
    early = _early(anchor, others, wishes, None if is_own else wishes.named)
    doubts = {own.solver: own.doubt for own in others}
    if anchor.solver == INTERIOR:  # Where it falls short, another cone solver is no safer.
        others = [replace(own, doubt=1.0) for own in others]
    late = [replace(own, doubt=doubts[own.solver]) for own in in_order(others, wishes, seconds)]
    if anchor.seconds < _QUICK and anchor.is_conic and not wishes.is_patient:
        turns = dict.fromkeys((cp.SCS, SPLITTING), _LAST_SCS_TURN)
        turns[STRUCTURED] = _QUICK if anchor.seconds < _TINY else math.inf
        late = [replace(own, turn=min(own.turn, turns.get(own.solver, math.inf))) for own in late]
    if anchor.solver == cp.CLARABEL and (
        sooner := [own for own in late if own.solver not in (cp.SCS, ACTIVE)]
    ):
        # Its restarts in other coordinates may take long, so they wait for our own methods.
        plain = replace(anchor, turn=max(_PLAIN_RUNS * anchor.seconds, _QUICK))
        late = [plain, *sooner, anchor, *late]
    return [*early, *late] if anchor in late else [*early, anchor, *late]


def _last_turn(others: list[Attempt], wishes: Wishes) -> float:
    is_quick = any(own.solver in (cp.CLARABEL, INTERIOR) and own.seconds < _QUICK for own in others)
    return _LAST_SCS_TURN if is_quick and not wishes.is_patient else math.inf


def _without_repeats(attempts: list[Attempt]) -> list[Attempt]:
    return [own for k, own in enumerate(attempts) if not own.is_spent_by(attempts[:k])]


def _early(anchor: Attempt, others: list[Attempt], wishes: Wishes, named: Any) -> list[Attempt]:
    """Give turns to those that may be much quicker. None lasts longer than the next would."""
    turn = (1.0 if wishes.warmth else _SHARE) * anchor.seconds
    early = [
        own
        for own in others
        if own.solver == named or (own.feared <= turn and anchor.solver != named)
    ]
    turns = [min(turn, after.seconds) for after in early[1:]] + [turn]
    return [
        replace(own, turn=max(most, own.seconds)) for own, most in zip(early, turns, strict=False)
    ]
