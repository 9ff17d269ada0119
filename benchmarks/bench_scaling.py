"""Growth with the data, overheads, start-up, and sharing a machine."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import (
    Figure,
    benchmark,
    fastest,
    isolated,
    peak_gigabytes,
    summary,
    timed,
    within_memory,
)
from gaugeopt import solving
from gaugeopt.dispatch import structured
from gaugeopt.kernels.pattern import Pattern, sorting_order

KEEPING_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
"""With these, glibc never returns memory to the system."""


def uniform_ratings(count, solves=1):
    """Return the fastest of some solves, each on a newly built problem."""
    gaugeopt.solve(problems.masked_completion(100, 3, 0.5, 0.1, 1.0))
    side, before = count // 100, peak_gigabytes()
    rows, cols, values, _ = problems.noisy_entries(side, side, 10, count, 0.5)
    build = lambda: problems.completion((side, side), rows, cols, values, 15.0)  # noqa: E731
    runs = (summary(gaugeopt.solve(build())) for _ in range(solves))
    return min(runs, key=lambda run: run["seconds"]) | {"before": before}


def first_touch():
    """Return how much longer a gigabyte takes to fill for the first time than for the second."""
    block = np.empty(10**9, np.uint8)
    first, second = (timed(lambda: block.fill(1))[0] for _ in range(2))
    return {"seconds": first - second}


def one_pass(count):
    """Return the least time of a fused pass over such entries, in the order that a solve uses."""
    rng, shape = np.random.default_rng(0), (count // 100,) * 2
    rows, cols = problems.distinct_entries(rng, *shape, count)
    order = sorting_order(shape, rows, cols)
    rows, cols = (rows, cols) if order is None else (rows[order], cols[order])
    pattern, loss = Pattern.of_sorted(shape, rows, cols), (1, rng.normal(size=count), 1, -9, 9)
    U, V = rng.standard_normal((2, shape[0], 10), np.float32)
    return fastest(lambda: pattern.fused_piecewise(loss, U, V), 30)[0]


def time_growth(small, large):
    factor = large["seconds"] / small["seconds"]
    return factor, f"{factor:.1f}x ({small['seconds']:.2f} s to {large['seconds']:.2f} s)"


@benchmark
def growth(arguments):
    touch = isolated(first_touch)
    rounds = [[isolated(uniform_ratings, count) for count in (10**6, 10**7)] for _ in range(7)]
    sides = [sorted(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]
    # On a shared machine, only a short solve can fall wholly within a quiet spell.
    for name, place in ("best", 0), ("median", len(rounds) // 2):
        small, large = (runs[place] for runs in sides)
        factor, text = time_growth(small, large)
        is_met = factor <= 12 and large["optimal"]
        yield Figure(f"Time, 1e6 to 1e7 entries at rank 10, {name}", text, "at most 12x", is_met)
    kept = (isolated(uniform_ratings, n, 4, environment=KEEPING_MEMORY) for n in (10**6, 10**7))
    yield Figure("The same, in memory that the process has used before", time_growth(*kept)[1])
    yield Figure("The wait for new memory", f"{touch['seconds']:.2f} s a gigabyte")
    short, long = one_pass(10**6), one_pass(10**7)
    text = f"{long / short:.1f}x ({short * 1e3:.1f} ms to {long * 1e3:.1f} ms)"
    yield Figure("One fused pass, the same", text)
    sizes = [run["GB"] - run["before"] for run in (small, large)]
    text = f"{sizes[1] / sizes[0]:.1f}x ({sizes[0]:.2f} GB to {sizes[1]:.2f} GB above start-up)"
    yield Figure(
        "Memory, 1e6 to 1e7 entries at rank 10", text, "at most 11x", sizes[1] <= 11 * sizes[0]
    )


def netflix_sized():
    # The weight is above the noise's spectral norm, and well below the signal's singular values.
    problem = problems.completion(*problems.skewed_ratings(10**8, shape=(480_000, 18_000)), 600.0)
    return summary(gaugeopt.solve(problem, tol=1e-3))


@benchmark
def netflix(arguments):
    yield within_memory("480,000 x 18,000, 1e8 entries, to 1e-3", isolated(netflix_sized), 8)


@benchmark
def overhead(arguments):
    spent = []

    def watched(function):
        def call(*args):
            seconds, outcome = timed(lambda: function(*args))
            spent.append(seconds)
            return outcome

        return call

    rows, cols, values, _ = problems.noisy_entries(50_000, 50_000, 5, 4_000_000, 0.1)
    cases = {
        "50,000 x 50,000": ((50_000, 50_000), rows, cols, values, 3.0),
        "MovieLens": (*problems.movielens(), 12.0),
    }
    stages = [(solving, "plan"), (solving, "publish"), (structured, "outcome_of")]
    originals = [getattr(*stage) for stage in stages]
    try:
        for stage, function in zip(stages, originals, strict=True):
            setattr(*stage, watched(function))
        for name, case in cases.items():
            spent.clear()
            share = 1 / gaugeopt.solve(problems.completion(*case)).solve_time * sum(spent)
            yield Figure(
                f"Recognition and write-back, {name}", f"{share:.1%}", "under 10%", share < 0.1
            )
    finally:
        for stage, function in zip(stages, originals, strict=True):
            setattr(*stage, function)


def import_seconds(module):
    script = f"import cvxpy, time; t = time.time(); import {module}; print(time.time() - t)"
    return float(subprocess.check_output([sys.executable, "-c", script]))


@benchmark
def start_up(arguments):
    seconds = min(import_seconds("gaugeopt") for _ in range(3))
    yield Figure("import gaugeopt, after cvxpy", f"{seconds:.2f} s", "0.2 s", seconds < 0.2)


@benchmark
def small_problems(arguments):
    cases = {
        f"completion {n} x {n}": lambda n=n: problems.masked_completion(n, 2, 0.6, 0.1, 1.0)
        for n in (8, 20, 50)
    }
    cases["robust PCA 20 x 20"] = lambda: problems.robust_pca(problems.corrupted(20, 2, 0.05)[0])
    cases["lasso 40 x 200"] = lambda: problems.lasso(
        *problems.sparse_regression(40, 200, 1), 30.0, 1
    )
    ratios = {}
    for name, build in cases.items():
        fresh = iter([build() for _ in range(14)])
        plain = fastest(lambda f=fresh: next(f).solve(solver=cp.SCS), 7)[0]
        ratios[name] = fastest(lambda f=fresh: next(f).solve(method="gaugeopt"), 7)[0] / plain
    text = "; ".join(f"{name} {factor:.2f}x" for name, factor in ratios.items())
    yield Figure(
        "Small problems, time over plain SCS's", text, "at most 1.3x", max(ratios.values()) <= 1.3
    )


def repeated_solves():
    data = problems.movielens()
    times = [gaugeopt.solve(problems.completion(*data, 15.0)).solve_time for _ in range(6)]
    return {"seconds": float(np.median(times[1:]))}


@benchmark
def two_at_once(arguments):
    alone = isolated(repeated_solves)["seconds"]
    with ThreadPoolExecutor(2) as pool:
        together = max(run["seconds"] for run in pool.map(isolated, [repeated_solves] * 2))
    yield Figure(
        "Two processes solving at once",
        f"{together / alone:.1f}x one alone",
        "at most 3x",
        together <= 3 * alone,
    )
