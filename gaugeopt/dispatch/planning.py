"""Deciding which solvers get a problem, and in what order."""

import math
import sys
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp

from gaugeopt.checker.sparse import can_be_listed
from gaugeopt.checker.written import Written
from gaugeopt.dispatch.attempts import (
    PASSED,
    PROXIMAL,
    STAIRCASE,
    STRUCTURED,
    Attempt,
    Wishes,
    cone_attempts,
)
from gaugeopt.dispatch.composing import composite_of, is_penalised, may_be_composite
from gaugeopt.dispatch.estimates import (
    INTERIOR,
    LOADING,
    OWN,
    QICS,
    SPLITTING,
    ConeCosts,
    Cost,
    compile_seconds,
    listed_cost,
    listed_costs,
    proximal_cost,
    structured_cost,
)
from gaugeopt.dispatch.plans import RECOGNISED, SMALL_DECLARED_ORDER, Plan, conic_obstacle, is_small
from gaugeopt.dispatch.recalling import recall_of
from gaugeopt.dispatch.synchronising import FixedBlocks
from gaugeopt.options import Options
from gaugeopt.solvers.costs import interior, spectral
from gaugeopt.solvers.costs.choice import Choice, choose, is_followed
from gaugeopt.solvers.requirements import algorithm_obstacle
from gaugeopt.solvers.starts import WarmStart
from reductions import deadline, memory
from reductions.affine.folding import known_value
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.atoms.robust import RobustLoss
from reductions.errors import UnsupportedProblem
from reductions.form import Model
from reductions.hankel.mosaic import has_hankel_norm
from reductions.hankel.reading import with_hankel_norm
from reductions.inspection import Footprint, footprint, is_discrete, multiview_atoms
from reductions.recognition.semidefinite import skew_part
from reductions.reduction import Reduction, reduce, require_dcp

_KERNEL_BYTES = 5e8
"""The address space that LLVM and the kernels take."""
_INTERIOR_POINTS = "conic.interior.stepping"
_LOW_RANK, _PROJECTED, _SLIGHT = 10.0, 5.0, 10.0
"""The factors' estimate is for this rank, or for one in so many of the order. They need so many
times as long beside a matrix inequality, and on matrices that are too small for them."""
_AUTO = 'Use algorithm="auto", which lets CVXPY choose a solver.'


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
            cause = "SCS takes no rank, nonnegative, concave loss, third view, oracle or Dask data"
            return _refused(found, UnsupportedProblem(cause))
    elif options.algorithm != "auto" or not is_conic:
        found = _with_structure(problem, found, options, started)
        allowed = (options.algorithm,) if options.algorithm in OWN else (INTERIOR, SPLITTING)
        found = replace(found, wishes=replace(found.wishes, allowed=(*allowed, QICS)))
        return _with_listing(found, options, started) if found.wishes.yields else found
    elif is_small(size) and not options.callback and cp.quantum_rel_entr not in size.kinds:
        found = _for_small(problem, found, options, started)
    else:
        found = _with_structure(problem, found, options, started)
        if found.route == "expired" and not found.wishes.yields:
            return found
    return _with_cones(problem, found, options, started)


def _with_structure(problem: Any, found: Plan, options: Options, started: float) -> Plan:
    """Return the plan with the attempts of the structured route, if that can apply."""
    size, recall = found.size, found.recall
    end = started + (math.inf if is_small(size) else options.time_limit or math.inf)
    try:
        with deadline.until(end):
            reduction = recall.reduction(problem) if _is_free(options) else None
            read = reduction or recognise(
                problem, not options.restricts_factors, _is_free(options), True
            )
            recall.was_read, recall.structured = True, None
            if isinstance(read, UnsupportedProblem):
                return _refused(found, read)
            may_list = size.has_spectra and not options.restricts_factors
            found = replace(
                found, reduction=read, is_listed=bool(may_list and can_be_listed(read.written))
            )
            direct = _as_composite(found, options) or _without_rewritings(found, options, end)
            return direct or _with_back_ends(found, read.rewritten(), options)
    except deadline.OutOfTime:
        return replace(found, reason="the time limit passed during recognition", reduction=None)
    except UnsupportedProblem as obstacle:
        return _refused(replace(found, reduction=None, is_listed=False), obstacle)


def _as_composite(found: Plan, options: Options) -> Plan | None:
    """Start with proximal steps, where only those give all the zeros, or need no kernels."""
    assert found.reduction
    written, parts, reason = found.reduction.written, None, found.reason
    if _is_free(options) and _is_open(options):
        parts, reason = composite_of(written, options.algorithm == "auto" and is_small(found.size))
    found.recall.is_composite = bool(parts)
    if not (parts and memory.fits((own := proximal_cost(written, parts.work)).bytes)):
        return None
    cost = structured_cost(written, Choice("gcg", ""))
    attempts = Attempt(PROXIMAL, own.of(1), own.bytes), Attempt(STRUCTURED, cost.of(1), cost.bytes)
    reason = reason if options.algorithm == "auto" else found.reason
    return replace(found, reason=reason, attempts=attempts, composite=parts)


def _without_rewritings(found: Plan, options: Options, end: float) -> Plan | None:
    """Let them wait where the model fixes blocks, or is unlikely to suit factors."""
    if not (found.reduction and found.is_listed) or options.callback:
        return None
    written, reason = (
        found.reduction.written,
        RECOGNISED if options.algorithm == "auto" else found.reason,
    )
    if options.algorithm == SPLITTING or (written.is_only_listed and _is_free(options)):
        return replace(found, reason=reason, wishes=Wishes(yields=True))
    if not (_is_free(options) and _is_open(options)):
        return None
    is_slight = max(term.loss.side for term in written.terms) <= SMALL_DECLARED_ORDER
    blocks = None if is_slight else FixedBlocks.of(written)
    doubt = _SLIGHT if is_slight else 1.0 if blocks else _rank_doubt(written)
    if not blocks and (doubt < _SLIGHT or options.algorithm != "auto"):
        return None
    cost = structured_cost(written, Choice("interior" if is_slight else "gcg", ""))
    attempts = [Attempt(STRUCTURED, cost.of(1), cost.bytes, doubt=doubt)]
    if blocks:
        own = blocks.cost
        if not (
            own.setup <= min(cost.of(1), max(end - time.perf_counter(), LOADING))
            and memory.fits(own.bytes)
        ):
            return None
        attempts.insert(0, Attempt(STAIRCASE, own.of(1), own.bytes))
    return replace(
        found, reason=reason, attempts=tuple(attempts), wishes=Wishes(yields=True), blocks=blocks
    )


def _with_back_ends(found: Plan, read: Reduction, options: Options) -> Plan:
    size, found = found.size, replace(found, reduction=read)
    yields = found.is_listed and _suits_interior_points(read.model, options)
    if reason := algorithm_obstacle(read.model, options):
        return _refused(replace(found, wishes=Wishes(yields=yields)), UnsupportedProblem(reason))
    cost = structured_cost(read.model, choice := choose(read.model, options))
    is_projected = any(term.loss.symmetric_order for term in read.model.terms)
    doubt = math.inf if choice.first != "gcg" else _PROJECTED if is_projected else 1.0
    doubt = max(doubt, _rank_doubt(read.written)) if yields else 1.0
    found.recall.structured = None if has_hankel_norm(read.model) else cost
    reason = found.reason
    if options.algorithm == "auto":
        reason = "SCS cannot take its options or its loss" if is_small(size) else RECOGNISED
    attempt = Attempt(STRUCTURED, 0.0 if options.callback else cost.of(1), cost.bytes, doubt=doubt)
    is_steady = bool(options.callback) or (
        doubt == 1 and _is_steady(read.model, size, choice.first)
    )
    return replace(
        found, reason=reason, attempts=(attempt,), wishes=Wishes(is_steady=is_steady, yields=yields)
    )


def _rank_doubt(written: Model) -> float:
    """Return how many times their estimate the factors may need, for the rank that may come.

    With m equalities that can be sqrt(2 m). Those with data are left out, as such data tend to come
    from a matrix of low rank.
    """
    rows = (term.argument for term in written.terms if term.loss.name == "equality")
    count = sum(max(own.size - len(own.nonzeros()[0]), 0) for own in rows if not skew_part(own))
    rank, order = math.sqrt(2 * count), max(term.loss.side for term in written.terms)
    return max(rank / _LOW_RANK, 1.0) if rank > order / _LOW_RANK else 1.0


def _suits_interior_points(model: Model, options: Options) -> bool:
    """Test for constraints that factors cannot hold, and for options that leave the choice open."""
    if not _is_open(options) or (options.algorithm != "auto" and interior.costs_little(model)):
        return False
    has_limits = any(term.is_constraint and not term.loss.is_spectral for term in model.terms)
    has_limits = has_limits or not model.gauges
    return options.algorithm == "interior" or (_is_free(options) and has_limits)


def _is_open(options: Options) -> bool:
    """Test that the user neither follows the iterates nor gives factors to start from."""
    start = getattr(options.warm_start, "_start", None)
    return not (is_followed(options) or isinstance(start, WarmStart))


def _with_listing(found: Plan, options: Options, started: float) -> Plan:
    """Add our own cone solvers. What cone solvers cost shows only once the matrices are split."""
    assert found.reduction
    cost = listed_cost(Written.of(found.reduction.written).model, found.reduction.model)
    wishes = replace(found.wishes, loading=0.0)
    seconds = started + (options.time_limit or math.inf) - time.perf_counter()
    first = INTERIOR if INTERIOR in wishes.allowed else SPLITTING
    listing = [Attempt(first, cost.of(1), cost.bytes, cost)] * memory.fits(cost.bytes)
    if first == INTERIOR:
        listing += cone_attempts(listed_costs(found.reduction.written), wishes, seconds)
    return replace(found, wishes=wishes).ordered(listing, seconds)


def _for_small(problem: Any, found: Plan, options: Options, started: float) -> Plan:
    """Leave recognition until the problem has been solved before, or loaded kernels suit it.

    The kernels are worth loading once all its solves would have paid for that.
    """
    recall, reason = (
        found.recall,
        "the problem is small, so a cone solver is quickest",
    )
    may_list = found.size.has_spectra and are_kernels_loaded(_INTERIOR_POINTS)
    if may_list and not (options.solver or options.settings or problem.parameters()):
        # Listing a model takes less time than CVXPY's compilation.
        with suppress(ValueError):  # An infinite constant is for that compilation to judge.
            if (listed := _with_structure(problem, found, options, started)).wishes.yields:
                reason = "the problem is recognised, and the kernels are loaded"
                return replace(listed, reason=reason)
    is_new = not recall.was_read or recall.is_composite
    is_open = (
        is_new
        and may_be_composite(problem, found.size)
        and not (options.solver or options.settings)
    )
    if is_open and (read := _with_structure(problem, found, options, started)).composite:
        return read
    is_due = bool(recall.solves) or (are_kernels_loaded() and is_penalised(problem, found.size))
    if is_due and not recall.was_read:
        _with_structure(problem, found, options, started)
    if recall.was_read and not recall.structured:
        return replace(found, reason=reason)
    cost = recall.structured or Cost(0.0, 0.0, found.size.bytes)
    is_free = is_due and are_kernels_loaded()
    seconds = cost.of(1) + (0.0 if is_free else LOADING / (1 + recall.solves))
    # With Parameters, a cone solver's first answer also gives later solves their active set.
    wishes = Wishes(is_steady=bool(recall.solves) or (is_due and not problem.parameters()))
    return replace(
        found, reason=reason, attempts=(Attempt(STRUCTURED, seconds, cost.bytes),), wishes=wishes
    )


def are_kernels_loaded(module: str = "dispatch.structured") -> bool:
    return f"gaugeopt.{module}" in sys.modules


def _with_cones(problem: Any, found: Plan, options: Options, started: float) -> Plan:
    size, recall, obstacle = found.size, found.recall, found.obstacle
    is_forced = options.algorithm == "scs" or bool(options.mode)
    if not found.wishes.yields and (too_large := conic_obstacle(size, is_forced)):
        if found.attempts:
            return found
        if obstacle is None:
            return _refused(found, UnsupportedProblem(too_large, remedy='Use algorithm="auto".'))
        reason = f"{too_large}, and the structured route is blocked. {obstacle.reason}"
        return _refused(found, UnsupportedProblem(reason, obstacle.expression, obstacle.remedy))
    found = replace(found, reason="the problem is not recognised") if obstacle else found
    costs = recall.cones or ConeCosts.foreseen(size)
    passed = Attempt(PASSED, compile_seconds(size) + costs[cp.SCS].of(1), size.bytes)
    if is_discrete(problem):
        return replace(found, reason="it has integer variables", attempts=(passed,))
    if options.mode or not problem.variables():
        return replace(found, attempts=(passed,))
    named = options.solver or (cp.SCS if options.settings or is_forced else None)
    is_other = named not in (None, cp.SCS, cp.CLARABEL)
    named = cp.SCS if is_other and is_forced else named
    is_loaded = are_kernels_loaded(_INTERIOR_POINTS)
    wishes = replace(
        found.wishes,
        named=named,
        allowed=(str(named),) if is_forced else found.wishes.allowed,
        may_load=are_kernels_loaded() or memory.is_addressable(_KERNEL_BYTES),
        loading=0.0 if is_loaded else LOADING / (1 + recall.solves),
        is_patient=bool(named or options.max_iters) or not is_small(size),
        warmth={own: share for own, share in recall.warmth.items() if named in (None, own)},
    )
    seconds = started + (options.time_limit or math.inf) - time.perf_counter()
    found = replace(found, wishes=wishes)
    found = (
        _with_listing(found, options, started) if wishes.yields else found.knowing(costs, seconds)
    )
    if is_other:
        place = int(found.route == "structured" and not is_small(size))
        return replace(found, attempts=(*found.attempts[:place], passed, *found.attempts[place:]))
    if found.route == "structured" and is_small(size) and not found.reduction:
        again = _with_structure(problem, found, options, started)
        reason = "the kernels are loaded, or it is solved often enough to pay for that"
        return replace(found, reason=reason, reduction=again.reduction)
    return found


def _is_free(options: Options) -> bool:
    """Test whether the options leave the back end open."""
    return options.algorithm in ("auto", "structured") and not options.restricts_factors


def recognise(
    problem: Any, allows_blocks: bool = True, allows_hankel: bool = False, may_wait: bool = False
) -> Reduction | UnsupportedProblem:
    """Return the problem's reduction, or what stands in its way."""
    try:
        if allows_hankel:
            return with_hankel_norm(lambda: reduce(problem, allows_blocks, may_wait))
        return reduce(problem, allows_blocks, may_wait)
    except UnsupportedProblem as obstacle:
        return obstacle


def lacks_conic_form(problem: Any, size: Footprint) -> bool:
    if multiview_norm in size.kinds and not all(
        atom.views.is_exact for atom in multiview_atoms(problem)
    ):
        return True
    return any(issubclass(kind, RobustLoss | remote_loss | atomic_norm) for kind in size.kinds)


def _is_steady(model: Model, size: Footprint, first: str) -> bool:
    """Test whether the structured route can be trusted to end, or at least to beat the others.

    On kinks without a spectral norm, as in total variation, it may take any number of passes.
    """
    has_norm = bool(model.gauges) or spectral.has_spectral_function(model)
    is_smooth = all(term.is_smooth for term in model.terms)
    return is_smooth or first == "interior" or (has_norm and bool(size.orders))


def _refused(found: Plan, obstacle: UnsupportedProblem) -> Plan:
    return replace(found, reason=obstacle.reason, attempts=(), obstacle=obstacle)
