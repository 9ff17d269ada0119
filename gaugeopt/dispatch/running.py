"""Running a plan, and handing over to the next solver when one falls short."""

import math
import warnings
from dataclasses import replace
from typing import Any

from gaugeopt.dispatch.attempting import Attempting
from gaugeopt.dispatch.auditing import audited, no_worse_than_zero
from gaugeopt.dispatch.cones.fidelity import as_written
from gaugeopt.dispatch.defaults import plain_cvxpy
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, better, without_point
from gaugeopt.dispatch.plans import NO_TIME, Plan
from gaugeopt.options import Options
from reductions import deadline
from reductions.arrays import dense
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.connectivity import disconnection
from reductions.inspection import Footprint, multiview_atoms
from reductions.lowrank import factorise
from reductions.reduction import Reduction
from reductions.views import ViewAtoms
from reductions.writeback import holding

_VIEW_CUTOFF = 0.1
"""A cone solver's atoms of the multiview norm are noise below this share of the tolerance."""


def run(problem: Any, plan: Plan, options: Options, state: Any, started: float) -> Outcome:
    """Solve along a plan, starting from ``state`` if it suits the route. Nothing is written."""
    log = Log(options.verbose)
    if plan.route == "refused":
        assert plan.obstacle
        raise plan.obstacle
    if plan.route == "expired":
        return _out_of_time(plan.reason)
    log.say(f"gaugeopt: {plan.route.replace('scs', 'cone')} route, because {plan.reason}.")
    if plan.obstacle:
        log.say(plan.obstacle)
    attempting, outcomes = Attempting(problem, plan, options, state, started), []
    with deadline.waits_until(started + (options.time_limit or math.inf)), plain_cvxpy():
        for answer in attempting.outcomes():
            # An answer that has stalled, or that fails the audit, brings on the next solver.
            outcomes.append(outcome := audited(problem, answer, options))
            if not outcome.stalled:
                break
            log.say(f"gaugeopt: {outcome.result.algorithm} fell short.")
    plan.recall.solves += 1
    last = attempting.plan
    if not outcomes and (refusal := last.unfit if last.attempts else last.obstacle):
        raise refusal
    if not outcomes:
        return _out_of_time(NO_TIME)
    outcome = _chosen(outcomes)
    if outcome.is_compiled and outcome.result.evidence != "solver":
        outcome = as_written(problem, plan.size, outcome, options.tol)
    if outcome.result.status == "unbounded" and outcome.is_conic:
        may_read = plan.size.declared_order and options.algorithm == "auto"
        return _with_cause(outcome, attempting.reduction if may_read else None)
    if outcome.result.status == "user_limit" and remote_loss not in plan.size.kinds:
        outcome = no_worse_than_zero(problem, outcome, options)
    return _with_views(problem, plan.size, outcome, options.tol)


def _out_of_time(reason: str) -> Outcome:
    return without_point("user_limit", 1, "none", f"{reason[0].upper()}{reason[1:]}.")


def _chosen(outcomes: list[Outcome]) -> Outcome:
    """Return the best of the solvers' outcomes, with the reason that the last one ended."""
    best, last = outcomes[0], outcomes[-1]
    for outcome in outcomes[1:]:
        best = better(best, outcome)
    result, first = best.result, outcomes[0].result.algorithm
    if best is not last and last.result.status == "user_limit" and not last.stalled:
        value = result.value if result._values else math.nan
        result = replace(result, status="user_limit", value=value, message=last.result.message)
    elif result.algorithm != first:
        result = replace(result, message=f"{first} fell short. {result.message}")
    return replace(best, result=result, interrupted=last.interrupted)


def _with_cause(outcome: Outcome, reduction: Reduction | None) -> Outcome:
    """Name a disconnected graph that is behind a cone solver's claim of unboundedness."""
    if not reduction or not (cause := disconnection(reduction.model)):
        return outcome
    warnings.warn(f"The problem is unbounded. {cause}", stacklevel=2)
    message = f"{cause} {outcome.result.message}"
    return replace(outcome, result=replace(outcome.result, message=message))


def _with_views(problem: Any, size: Footprint, outcome: Outcome, tol: float) -> Outcome:
    """Add the dictionaries of the multiview norm to a cone solver's answer."""
    result = outcome.result
    if multiview_norm not in size.kinds or not outcome.is_conic or not result._values:
        return outcome
    if len(atoms := multiview_atoms(problem)) != 1:
        return outcome
    with holding(problem, result._values):
        matrix = factorise(dense(atoms[0].args[0].value), tol * _VIEW_CUTOFF)
    found = atoms[0].views.balanced(matrix.U * matrix.s, matrix.V)
    views = ViewAtoms(found.U, found.s, found.V, atoms[0].views)
    return replace(outcome, result=replace(result, _views=views))
