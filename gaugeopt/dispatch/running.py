"""Running a plan, and handing over to the other route when the first one falls short."""

import sys
from dataclasses import replace
from typing import Any

from gaugeopt.dispatch.conic import ConicState, solve_conic
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.planning import Plan, conic_obstacle, lacks_conic_form, recognise
from gaugeopt.options import Options
from reductions.describing import describe
from reductions.reduction import Reduction

_SMALL_SCS_ITERATIONS = 5_000
"""A small problem that SCS has not solved by now is likely to go faster on our own solvers."""
_MAX_RESCUE_ORDER = 600
"""SCS takes over from a stalled solve up to this order, where it needs minutes at most."""


def run(problem: Any, plan: Plan, options: Options, state: Any, started: float) -> Outcome:
    """Solve along a plan, starting from ``state`` if it suits the route. Nothing is written."""
    log = Log(options.verbose)
    if plan.route == "refused":
        assert plan.obstacle
        raise plan.obstacle
    log.say(f"gaugeopt: {plan.route} route, because {plan.reason}.")
    if plan.obstacle:
        log.say(plan.obstacle)
    if plan.route == "structured":
        assert plan.reduction
        outcome = run_structured(plan.reduction, options, state, started)
        can_rescue = plan.size.order <= _MAX_RESCUE_ORDER and conic_obstacle(plan.size) is None
        is_conic = not (lacks_conic_form(problem, plan.size) or options.restricts_factors)
        if outcome.stalled and options.algorithm == "auto" and can_rescue and is_conic:
            log.say("gaugeopt: the structured solver stalled, so SCS takes over.")
            return _better(outcome, solve_conic(problem, options, None, started))
        return outcome
    start = state if isinstance(state, ConicState) else None
    if options.algorithm == "scs" or plan.obstacle or plan.reduction:
        return solve_conic(problem, options, start, started)
    return _run_small(problem, options, start, started)


def _run_small(problem: Any, options: Options, start: ConicState | None, started: float) -> Outcome:
    """Try SCS briefly. Only if that falls short is the problem recognised."""
    outcome = solve_conic(problem, options, start, started, _SMALL_SCS_ITERATIONS)
    if outcome.result.status in ("optimal", "user_limit") or outcome.result.algorithm != "scs":
        return outcome
    if isinstance(reduction := recognise(problem), Reduction):
        Log(options.verbose).say("gaugeopt: SCS found no optimum, so the structured route checks.")
        structured = run_structured(reduction, options, None, started)
        if not structured.stalled:
            return structured
        outcome = _better(outcome, structured)
    if outcome.stalled:
        return _better(outcome, solve_conic(problem, options, None, started))
    return outcome


def run_structured(reduction: Reduction, options: Options, state: Any, started: float) -> Outcome:
    """Solve a recognised problem. The kernels are loaded here, on first use."""
    log = Log(options.verbose)
    if options.verbose:
        log.say(describe(reduction.model))
    if "gaugeopt.kernels.loops" not in sys.modules:
        log.say("Loading the kernels. The first time, compiling them takes a few seconds.")
    from gaugeopt.dispatch.structured import solve_structured

    return solve_structured(reduction, options, state, started)


def _better(first: Outcome, second: Outcome) -> Outcome:
    def error(outcome: Outcome) -> float:
        result = outcome.result
        is_settled = result.status in ("optimal", "infeasible", "unbounded")
        return 0.0 if is_settled else max(result.gap, result.residual)

    if error(second) < error(first):
        message = f"{first.result.algorithm} fell short. {second.result.message}"
        return replace(second, result=replace(second.result, message=message))
    return first
