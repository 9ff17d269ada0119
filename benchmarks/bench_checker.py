"""The share of a solve that goes into checking its answer."""

import time
from unittest import mock

import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark
from gaugeopt.dispatch.judging import Judge


def lasso(share):
    A, y = problems.sparse_regression(2000, 10_000, 1)
    return problems.lasso(A, y, share * np.abs(A.T @ y).max(), 1)


MODELS = {
    "ratings 6,000 x 3,700": lambda: problems.completion(*problems.rich_ratings(), 20.0),
    "max-cut of order 100,000": lambda: problems.max_cut(problems.random_graph(100_000, 5)),
    "l1 PSD completion of order 500": lambda: problems.psd_completion(
        500, problems.psd_outliers(500)[0], 5.0
    ),
    "lasso 2,000 x 10,000": lambda: lasso(0.01),
    "robust PCA 1000 x 1000": lambda: problems.robust_pca(problems.corrupted(1000, 10, 0.05)[0]),
    "exact completion 2000 x 2000": lambda: problems.masked_completion(2000, 5, 0.05, 0.0),
    "regression 5000 x 500 x 300": lambda: problems.regression(
        *problems.regression_data(5000, 500, 300, 10, 0.9)[:2], 300.0
    ),
}


def checked(problem):
    """Return a solve's result, and the seconds of it that the checker took."""
    verdict, spent = Judge._verdict, []

    def timed(*given):
        started = time.perf_counter()
        found = verdict(*given)
        spent.append(time.perf_counter() - started)
        return found

    with mock.patch.object(Judge, "_verdict", timed):
        return gaugeopt.solve(problem, warm_start=False), sum(spent)


@benchmark
def checker(arguments):
    for name, build in MODELS.items():
        problem = build()
        result, seconds = min((checked(problem) for _ in range(2)), key=lambda r: r[0].solve_time)
        share = seconds / result.solve_time
        text = f"{share:.0%} of {result.solve_time:.2g} s, evidence {result.evidence}"
        yield Figure(f"Checker, {name}", text, "10%", share <= 0.1)
