"""`solve`, and its registration as a CVXPY solve method."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from cvxpy.error import SolverError
from cvxpy.problems.problem import SolverStats

from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.planning import plan
from gaugeopt.dispatch.running import run
from gaugeopt.options import Options, Progress, require_known
from gaugeopt.result import Result
from reductions import writeback
from reductions.inspection import variable_names


def solve(
    problem: Any,
    *,
    algorithm: str = "auto",
    tol: float = 1e-4,
    max_iters: int | None = None,
    time_limit: float | None = None,
    rank: int | None = None,
    warm_start: bool | Result = True,
    seed: int = 0,
    verbose: bool = False,
    callback: Callable[[Progress], object] | None = None,
    nonnegative: bool = False,
    variant: str = "local",
) -> Result:
    """Solve a CVXPY problem, and set its status, value, variables and dual values.

    ``problem.solve(method="gaugeopt", ...)`` does the same. It returns the value, and leaves
    the `Result` in ``problem.solver_stats.extra_stats``.

    Parameters
    ----------
    problem : cvxpy.Problem
    algorithm : str
        "auto" sends small and unrecognised problems to SCS, and others to our own solvers.
        "structured" is the best of ours and never a cone solver. "scs", "gcg", "r1d",
        "trust-region" and "mm" name one.
    tol : float
        The relative gap and relative infeasibility that earn the status "optimal".
    max_iters : int, optional
        A limit on the iterations, as `Result.iterations` counts them.
    time_limit : float, optional
        A limit in seconds, from the start of the call.
    rank : int, optional
        A cap on the rank. Where it binds, the problem is not convex, and the status is
        "optimal_inaccurate".
    warm_start : bool or Result
        Whether to start from this problem's last solution, or the result to start from.
    seed : int
        Seeds the random vectors. Global random state is not touched.
    verbose : bool
        Whether to print the route and the progress.
    callback : callable, optional
        Called with each iterate's `Progress`. A true return value stops the solve.
    nonnegative : bool
        Whether to keep the factor X of a PSD variable X X' entrywise nonnegative, which is not
        a convex constraint.
    variant : str
        What "gcg" does after adding an atom: a "local" search on the factors, the plain
        "boosting" step, or the totally "corrective" one.

    Returns
    -------
    Result
        A limit, the callback or Ctrl-C gives the status "user_limit" and the best point so far.

    Raises
    ------
    UnsupportedProblem
        If the algorithm cannot apply, or the problem is unrecognised and too large for SCS.
    ValueError, TypeError, cvxpy.error.DCPError, cvxpy.error.ParameterError
        For bad data or options. After any error the variables are as they were.
    """
    started = time.perf_counter()
    options = Options(
        algorithm,
        tol,
        max_iters,
        time_limit,
        rank,
        warm_start,
        seed,
        verbose,
        callback,
        nonnegative,
        variant,
    )
    route = plan(problem, options)
    state = first_state(problem, warm_start)
    result = publish(problem, run(problem, route, options, state, started), started)
    Log(verbose).say(result)
    return result


def first_state(problem: Any, warm_start: bool | Result) -> Any:
    """Return what the ``warm_start`` option says to start from, or None."""
    if isinstance(warm_start, Result):
        return warm_start._start
    return writeback.remembered(problem) if warm_start else None


def publish(problem: Any, outcome: Outcome, started: float) -> Result:
    """Write an outcome to the problem, and return its result with the time filled in."""
    result = outcome.result
    if result.status == "solver_error":
        raise SolverError(f"{result.algorithm} failed. {result.message}")
    stats = SolverStats("gaugeopt", num_iters=result.iterations)
    values = {**result._values, **outcome.projected}
    writeback.write(problem, result.status, result.value, values, outcome.duals, stats)
    writeback.remember(problem, outcome.state)
    stats.solve_time = time.perf_counter() - started
    stats.extra_stats = result = replace(
        result, solve_time=stats.solve_time, _names=variable_names(problem)
    )
    return result


def solve_method(problem: Any, *positional: Any, **options: Any) -> float:
    """Run `solve` for ``problem.solve(method="gaugeopt")``."""
    if positional:
        raise TypeError(f'method="gaugeopt" takes its options by name, not {positional[0]!r}.')
    require_known(options)
    return solve(problem, **options).value
