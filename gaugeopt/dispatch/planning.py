"""Deciding which solvers get a problem, and in what order."""

import math
import sys
import time
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.attempts import (
    PASSED,
    STRUCTURED,
    Attempt,
    Wishes,
    cone_attempts,
    in_order,
    misfit,
)
from gaugeopt.dispatch.estimates import LOADING, ConeCosts, Cost, compile_seconds, structured_cost
from gaugeopt.dispatch.recalling import Recall, recall_of
from gaugeopt.options import Options
from gaugeopt.solvers.costs import spectral
from gaugeopt.solvers.costs.choice import choose
from gaugeopt.solvers.requirements import algorithm_obstacle
from reductions import deadline, memory
from reductions.affine.folding import known_value
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.atoms.robust import RobustLoss
from reductions.errors import UnsupportedProblem
from reductions.form import Model
from reductions.hankel.mosaic import has_hankel_norm
from reductions.hankel.reading import with_hankel_norm
from reductions.inspection import Footprint, footprint, is_discrete, multiview_atoms
from reductions.reduction import Reduction, reduce, require_dcp

_SMALL_ORDER, _SMALL_COEFFICIENTS, _SMALL_NODES = 100, 60_000, 3_000
"""Up to these sizes, SCS finishes in about the time that it takes to load the kernels."""
_SMALL_DECLARED_ORDER = 45
"""The limit for a PSD variable, on which SCS tends to need many more iterations."""
_MAX_AUTO_ORDER = 3_000
"""Past this order of a semidefinite block, one SCS iteration takes seconds and a solve, hours."""
_KERNEL_BYTES = 5e8
"""The address space that LLVM and the kernels take."""
_RECOGNISED = "the problem is recognised and not small"
NO_TIME = "no solver could take a step within the time limit"
_AUTO = 'Use algorithm="auto", which lets CVXPY choose a solver.'


@dataclass(frozen=True, eq=False)
class Plan:
    """The ``attempts`` at a problem in their order, and the reason for the first.

    With none, the problem is refused for the ``obstacle``, or else the time limit has passed.
    ``reduction`` is None if the problem was not recognised, for the reason in ``obstacle``, or
    if recognition has not been needed yet. ``unfit`` says that no cone solver has enough memory.
    """

    reason: str
    size: Footprint
    attempts: tuple[Attempt, ...] = ()
    reduction: Reduction | None = None
    obstacle: UnsupportedProblem | None = None
    recall: Recall = field(default_factory=Recall)
    wishes: Wishes = field(default_factory=Wishes)
    unfit: UnsupportedProblem | None = None

    @property
    def route(self) -> str:
        """Return "structured", "refused", "expired", or "scs" for all cone solvers."""
        if not self.attempts:
            return "refused" if self.obstacle else "expired"
        return "structured" if self.attempts[0].solver == STRUCTURED else "scs"

    def knowing(self, costs: ConeCosts, seconds: float) -> "Plan":
        """Return the plan for these costs of the cone solvers, with so much time left."""
        others = {own.solver: replace(own, turn=math.inf) for own in self.attempts}
        structured, cones = others.get(STRUCTURED), cone_attempts(costs, self.wishes, seconds)
        if not (are_kernels_loaded() or memory.is_addressable(_KERNEL_BYTES)):
            structured = None
        if compile_seconds(self.size) > max(seconds, LOADING) and not self.recall.cones:
            cones = []
        attempts = (
            *filter(None, [others.get(PASSED)]),
            *in_order(cones, structured, self.wishes, seconds),
        )
        unfit = None if any(own.is_conic for own in attempts) else misfit(costs, self.wishes)
        if not attempts:
            return replace(
                self, attempts=(), reason=unfit.reason if unfit else NO_TIME, obstacle=unfit
            )
        reason = self.reason
        if self.reduction and not is_small(self.size):
            is_first = attempts[0].solver == STRUCTURED
            reason = _RECOGNISED if is_first else "a cone solver is expected to be quicker"
        return replace(self, attempts=attempts, reason=reason, unfit=unfit)


def plan(problem: Any, options: Options, started: float | None = None) -> Plan:
    """Check a problem and list the attempts at it. For a refused one, ``obstacle`` is the error.

    The time limit runs from ``started``, or from now.
    """
    started = time.perf_counter() if started is None else started
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy.Problem, not {type(problem).__name__}.")
    recall = recall_of(problem, bool(options.warm_start))
    size = recall.size = recall.size or footprint(problem)
    if not options.mode:
        require_dcp(problem)
    for parameter in problem.parameters():
        if parameter.value is None:
            known_value(parameter)
    is_conic = not (options.restricts_factors or lacks_conic_form(problem, size))
    found = Plan("it was asked for", size, recall=recall)
    if options.mode:
        if options.algorithm not in ("auto", "scs") or options.restricts_factors:
            cause = f"The structured route does not take {options.mode.split()[0]}=True"
            return _refused(found, UnsupportedProblem(cause, remedy=_AUTO))
        found = replace(found, reason="only CVXPY does this kind of solve")
    elif options.algorithm == "scs":
        if options.solver in (None, cp.SCS) and is_discrete(problem):
            return _refused(
                found, UnsupportedProblem("SCS cannot take integer variables", remedy=_AUTO)
            )
        if not is_conic:
            cause = "SCS takes no rank, nonnegative, concave loss, third view or Dask data"
            return _refused(found, UnsupportedProblem(cause))
    elif options.algorithm != "auto" or not is_conic:
        return _with_structure(problem, found, options, started)
    elif is_small(size) and not options.callback:
        found = _for_small(problem, found, options, started)
    else:
        found = _with_structure(problem, found, options, started)
        if found.route == "expired":
            return found
    return _with_cones(problem, found, options, started)


def _with_structure(problem: Any, found: Plan, options: Options, started: float) -> Plan:
    """Return the plan with the structured route as its one attempt, if that can apply."""
    size, recall = found.size, found.recall
    seconds = math.inf if is_small(size) else options.time_limit or math.inf
    try:
        with deadline.until(started + seconds):
            reduction = recall.reduction(problem) if _is_free(options) else None
            read = reduction or recognise(problem, not options.restricts_factors, _is_free(options))
    except deadline.OutOfTime:
        return replace(found, reason="the time limit passed during recognition")
    recall.was_read, recall.structured = True, None
    if isinstance(read, UnsupportedProblem):
        return _refused(found, read)
    if reason := algorithm_obstacle(read.model, options):
        return _refused(replace(found, reduction=read), UnsupportedProblem(reason))
    cost = structured_cost(read.model, choice := choose(read.model, options))
    recall.structured = None if has_hankel_norm(read.model) else cost
    reason = found.reason
    if options.algorithm == "auto":
        reason = _RECOGNISED
        reason = "SCS cannot take its options or its loss" if is_small(size) else reason
    attempt = Attempt(STRUCTURED, 0.0 if options.callback else cost.of(1), cost.bytes)
    wishes = Wishes(is_steady=bool(options.callback) or _is_steady(read.model, size, choice.first))
    return replace(found, reason=reason, attempts=(attempt,), reduction=read, wishes=wishes)


def _for_small(problem: Any, found: Plan, options: Options, started: float) -> Plan:
    """Leave recognition for later, until the problem has been solved before.

    The kernels are then worth loading once all its solves would have paid for that.
    """
    recall, reason = (
        found.recall,
        "the problem is small, so a cone solver ends before the kernels load",
    )
    if recall.solves and not recall.was_read:
        _with_structure(problem, found, options, started)
    if recall.was_read and not recall.structured:
        return replace(found, reason=reason)
    cost = recall.structured or Cost(0.0, 0.0, found.size.bytes)
    is_free = recall.solves and are_kernels_loaded()
    seconds = cost.of(1) + (0.0 if is_free else LOADING / (1 + recall.solves))
    wishes = Wishes(is_steady=bool(recall.solves))
    return replace(
        found, reason=reason, attempts=(Attempt(STRUCTURED, seconds, cost.bytes),), wishes=wishes
    )


def are_kernels_loaded() -> bool:
    return "gaugeopt.dispatch.structured" in sys.modules


def _with_cones(problem: Any, found: Plan, options: Options, started: float) -> Plan:
    size, recall, obstacle = found.size, found.recall, found.obstacle
    is_forced = options.algorithm == "scs" or bool(options.mode)
    if too_large := conic_obstacle(size, is_forced):
        if found.attempts:
            return found
        if obstacle is None:
            return _refused(found, UnsupportedProblem(too_large, remedy='Use algorithm="auto".'))
        reason = f"{too_large}, and the structured route is blocked. {obstacle.reason}"
        return _refused(found, UnsupportedProblem(reason, obstacle.expression, obstacle.remedy))
    found = replace(found, reason="the problem is not recognised") if obstacle else found
    costs = recall.cones or ConeCosts.foreseen(size)
    passed = Attempt(PASSED, compile_seconds(size) + costs.scs.of(1), size.bytes)
    if options.mode or not problem.variables() or is_discrete(problem):
        return replace(found, attempts=(passed,))
    named = options.solver or (cp.SCS if options.settings or is_forced else None)
    is_other = named not in (None, cp.SCS, cp.CLARABEL)
    wishes = replace(
        found.wishes,
        named=cp.SCS if is_other and is_forced else named,
        is_only=is_forced,
        is_patient=bool(named or options.max_iters) or not is_small(size),
        warmth=0.5**recall.stalls * bool(recall.solves and recall.cones),
    )
    seconds = started + (options.time_limit or math.inf) - time.perf_counter()
    found = replace(found, wishes=wishes).knowing(costs, seconds)
    if is_other:
        place = int(found.route == "structured" and not is_small(size))
        return replace(found, attempts=(*found.attempts[:place], passed, *found.attempts[place:]))
    if found.route == "structured" and is_small(size) and not found.reduction:
        again = _with_structure(problem, found, options, started)
        reason = "it is solved often enough for the structured route to be quicker"
        return replace(found, reason=reason, reduction=again.reduction)
    return found


def _is_free(options: Options) -> bool:
    """Test whether the options leave the back end open."""
    return options.algorithm in ("auto", "structured") and not options.restricts_factors


def recognise(
    problem: Any, allows_blocks: bool = True, allows_hankel: bool = False
) -> Reduction | UnsupportedProblem:
    """Return the problem's reduction, or what stands in its way."""
    try:
        if allows_hankel:
            return with_hankel_norm(lambda: reduce(problem, allows_blocks))
        return reduce(problem, allows_blocks)
    except UnsupportedProblem as obstacle:
        return obstacle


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
    limit = _SMALL_DECLARED_ORDER if size.declared_order == size.order else _SMALL_ORDER
    return is_short and size.joint_order <= limit and size.declared_order <= _SMALL_DECLARED_ORDER


def lacks_conic_form(problem: Any, size: Footprint) -> bool:
    if multiview_norm in size.kinds and not all(
        atom.views.is_exact for atom in multiview_atoms(problem)
    ):
        return True
    return any(issubclass(kind, RobustLoss | remote_loss) for kind in size.kinds)


def _is_steady(model: Model, size: Footprint, first: str) -> bool:
    """Test whether the structured route can be trusted to end, or at least to beat the others.

    On kinks without a spectral norm, as in total variation, it may take any number of passes.
    """
    has_norm = bool(model.gauges) or spectral.has_spectral_function(model)
    is_smooth = all(term.is_smooth for term in model.terms)
    return is_smooth or first == "interior" or (has_norm and bool(size.orders))


def _refused(found: Plan, obstacle: UnsupportedProblem) -> Plan:
    return replace(found, reason=obstacle.reason, attempts=(), obstacle=obstacle)
