"""The default solve against plain CVXPY, on models that a cone solver suits, and on re-solves."""

import time

import cvxpy as cp
import numpy as np

from benchmarks import problems
from benchmarks.harness import Figure, benchmark

OVERHEAD, ALLOWANCE = 1.25, 0.003
"""A solve may take this many times CVXPY's time, plus so many seconds."""


def trend(n):
    x, y = cp.Variable(n), np.cumsum(np.random.default_rng(1).normal(size=n)) / 100
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 20 * cp.norm1(cp.diff(x, 2))))


def picture(side):
    rng, U = np.random.default_rng(1), cp.Variable((side, side))
    noisy = np.tri(side) + 0.2 * rng.normal(size=U.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(U - noisy) + 0.3 * cp.tv(U)))


def lasso(rows, columns):
    A, y = problems.sparse_regression(rows, columns, 1)
    weight = cp.Parameter(nonneg=True, value=0.3 * np.abs(A.T @ y).max())
    x = cp.Variable(columns)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + weight * cp.norm1(x)))


def portfolio(assets):
    rng, w = np.random.default_rng(1), cp.Variable(assets)
    returns = cp.Parameter(assets, value=rng.normal(size=assets) / 20)
    risk = cp.sum_squares(rng.normal(size=(15, assets)) / 10 @ w) + cp.sum_squares(w) / 10
    return cp.Problem(cp.Maximize(returns @ w - 3 * risk), [cp.sum(w) == 1, w >= 0])


def seconds(problem, **options):
    start = time.perf_counter()
    problem.solve(**options)
    if problem.status != "optimal":
        raise RuntimeError(f"The solve ended {problem.status}.")
    return time.perf_counter() - start


def swept(problem, **options):
    (parameter,), rng, times = problem.parameters(), np.random.default_rng(0), []
    first = parameter.value
    for _ in range(30):
        parameter.value = first * rng.uniform(0.8, 1.2, np.shape(first))
        times.append(seconds(problem, **options))
    return float(np.median(times))


def compared(name, ours, theirs):
    text = f"{ours / theirs:.2f}x ({1e3 * ours:.1f} ms; CVXPY {1e3 * theirs:.1f} ms)"
    return Figure(name, text, f"{OVERHEAD}x and 3 ms", ours <= OVERHEAD * theirs + ALLOWANCE)


@benchmark
def plan(arguments):
    """CVXPY gets Clarabel for the single solves, which is its best on them."""
    seconds(lasso(100, 300), method="gaugeopt", algorithm="structured")
    for model, size in (trend, 2_000), (trend, 20_000), (picture, 50), (picture, 150):
        ours = min(seconds(model(size), method="gaugeopt") for _ in range(2))
        theirs = min(seconds(model(size), solver=cp.CLARABEL) for _ in range(2))
        yield compared(f"{model.__name__} {size:,}", ours, theirs)
    for model, sizes in (lasso, (150, 300)), (portfolio, (300,)):
        ours, theirs = swept(model(*sizes), method="gaugeopt"), swept(model(*sizes))
        yield compared(f"{model.__name__} {sizes}, re-solved", ours, theirs)
