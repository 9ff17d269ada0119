"""Sums of norms on one variable, against the specialist for each."""

from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_sample_image

from benchmarks.harness import Figure, benchmark, fastest, ours, ratio

NEAR = 1e-6
TOLERANCES = 10.0 ** -np.arange(1, 9, 0.5)


def versus(name, build, peer_name, fit, factor):
    """The peer runs at its loosest tolerance that comes near our value."""
    seconds, result, problem = ours(build)
    for tol in TOLERANCES:
        problem.variables()[0].value = fit(tol)
        if problem.objective.value <= result.value * (1 + NEAR):
            break
    return ratio(name, seconds, peer_name, fastest(partial(fit, tol))[0], factor)


def regression(n=1_000, p=10_000):
    rng = np.random.default_rng(2)
    A = np.asfortranarray(rng.normal(size=(n, p)) + 0.3 * rng.normal(size=(n, 1)))
    y = A[:, :120:2] @ rng.normal(size=60) + rng.normal(size=n)
    return A, y, np.abs(A.T @ y).max() / n


def penalised(A, y, penalty):
    b = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ b - y) / (2 * len(y)) + penalty(b)))


def sparse_groups(A, y, weight):
    from skglm.datafits import QuadraticGroup
    from skglm.penalties import WeightedL1GroupL2
    from skglm.solvers import GroupBCD
    from skglm.utils.data import grp_converter

    p = A.shape[1]
    members, ends = grp_converter(10, p)
    parts = (
        QuadraticGroup(ends, members),
        WeightedL1GroupL2(weight, np.ones(p // 10), np.ones(p), ends, members),
    )

    def penalty(b):
        groups = cp.norm(cp.reshape(b, (-1, 10), order="C"), 2, axis=1)
        return weight * (cp.norm1(b) + cp.sum(groups))

    def fit(tol):
        return GroupBCD(tol=tol, ws_strategy="fixpoint").solve(A, y, *parts)[0]

    return versus("Sparse-group lasso", partial(penalised, A, y, penalty), "skglm", fit, 2)


def slope(A, y, weight):
    from sortedl1 import Slope

    p = A.shape[1]
    weights = np.sqrt(np.log(2 * p / np.arange(1, p + 1)) / np.log(2 * p))

    def fit(tol):
        return (
            Slope(lam=weights, alpha=weight, fit_intercept=False, tol=tol).fit(A, y).coef_.ravel()
        )

    build = partial(penalised, A, y, lambda b: cp.dotsort(cp.abs(b), weight * weights))
    return versus("SLOPE", build, "sortedl1", fit, 1)


def denoising(y, weight):
    x = cp.Variable(y.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + weight * cp.tv(x)))


def picture():
    """We run at the loosest tolerance that reaches the peer's objective.

    Chambolle's method also counts differences in the last row and column, which cp.tv omits.
    """
    from skimage.restoration import denoise_tv_chambolle

    grey = load_sample_image("flower.jpg").mean(axis=2) / 255
    y = np.pad(grey[:, :512], ((0, 512 - len(grey)), (0, 0)), mode="reflect")
    y += 0.1 * np.random.default_rng(2).normal(size=y.shape)
    problem = denoising(y, 0.1)
    for steps in (50, 200, 1_000):
        run = partial(denoise_tv_chambolle, y, 0.1, eps=0, max_num_iter=steps)
        peer, problem.variables()[0].value = fastest(run, 1)
        solves = (ours(partial(denoising, y, 0.1), 1, tol=tol) for tol in TOLERANCES)
        goal = problem.objective.value
        seconds = next(own for own, result, _ in solves if result.value <= goal)
        yield ratio("Total variation, 512 x 512", seconds, f"{steps:,} Chambolle steps", peer, 2)


def fused(n):
    rng = np.random.default_rng(2)
    y = np.repeat(rng.normal(size=n // 100), 100) + rng.normal(size=n)
    return ours(partial(denoising, y, 4.0), repeats=2)[0]


@benchmark
def sparsity(arguments):
    A, y, top = regression()
    yield sparse_groups(A, y, 0.04 * top)
    yield slope(A, y, 0.1 * top)
    yield from picture()
    small, large = fused(100_000), fused(1_000_000)
    text = f"{large / small:.1f}x ({small:.2g} s, {large:.2g} s)"
    yield Figure("A fused signal, ten times as long", text, "at most 12x", large <= 12 * small)
