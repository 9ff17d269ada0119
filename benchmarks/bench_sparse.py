"""Semidefinite problems with sparse data: split into cliques, or with fixed diagonal blocks."""

import tracemalloc
from functools import partial

import cvxpy as cp
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark, fastest, ours, ratio, timed
from reductions.reduction import reduce


def allocated(build):
    """Return the most bytes that a solve holds at once."""
    problem = build()
    tracemalloc.start()
    gaugeopt.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@benchmark
def banded(arguments):
    builds = [partial(problems.banded_inequality, order) for order in (1_000, 10_000)]
    times = [ours(build)[0] for build in builds]
    peer = min(timed(partial(builds[0]().solve, solver=cp.CLARABEL))[0] for _ in range(3))
    yield ratio("Banded inequality of order 1,000", times[0], "Clarabel", peer, 2)
    sizes = [allocated(build) / 1e6 for build in builds]
    for name, (small, large), unit in ("time", times, "s"), ("memory", sizes, "MB"):
        text = f"{large / small:.1f}x ({small:.3g} and {large:.3g} {unit})"
        yield Figure(f"Ten times the order, {name}", text, "15x", large <= 15 * small)


@benchmark
def poses(arguments):
    """The time without recognition, in sparse factorisations of the shifted cost."""
    for count, dimension in (1_000, 2), (2_500, 3):
        seconds, result, problem = ours(partial(problems.pose_graph, count, dimension))
        seconds -= fastest(partial(reduce, problem, may_wait=True))[0]
        cost = problem.objective.expr.constants()[0].value
        shifted = sp.csc_array(cost + 1e-6 * sp.eye_array(cost.shape[0]))
        factors = seconds / fastest(partial(splu, shifted))[0]
        text = f"{factors:.0f} factorisations ({seconds:.2g} s), {result.evidence}"
        name = f"{count:,} poses in {dimension} dimensions"
        yield Figure(name, text, "100", result.certified and factors <= 100)
