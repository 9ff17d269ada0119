"""Solutions of high rank, against dense methods that are written for each problem.

A peer's step is tuned on the instance, and its test for stopping is not timed. It is measured
until its value is within TOL of an optimum that it is told, and until its own gap proves as much.
"""

import time

import cvxpy as cp
import numpy as np
import scipy.optimize

from benchmarks.harness import benchmark, fastest, ours, ratio

TOL = 1e-4


def broken_correlation(order, factors):
    """Return a noisy correlation matrix of so many factors, or with none, uniform noise."""
    rng = np.random.default_rng(0)
    noise = np.triu(rng.uniform(-1, 1, (order, order)), 1)
    if not factors:
        return noise + noise.T + np.eye(order)
    samples = rng.normal(size=(order, factors)) @ rng.normal(size=(factors, 2 * order))
    return np.corrcoef(samples + rng.normal(size=samples.shape)) + 0.1 * (noise + noise.T)


def nearest_correlation(A):
    X = cp.Variable(A.shape, PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - A)), [cp.diag(X) == 1])


def dual_lbfgs(A, optimum):
    """Return the eigendecompositions until the rescaled point is within TOL.

    After Malick, "A Dual Approach to Semidefinite Least-Squares Problems".
    """
    values = []

    def dual(y):
        levels, vectors = np.linalg.eigh(A + np.diag(y))
        factor = vectors[:, levels > 0] * np.sqrt(levels[levels > 0])
        diagonal = np.einsum("ik,ik->i", factor, factor)
        factor /= np.sqrt(diagonal)[:, None]
        values.append(np.sum((factor @ factor.T - A) ** 2))
        if values[-1] <= optimum * (1 + TOL):
            raise StopIteration
        return np.sum(levels.clip(0) ** 2) / 2 - y.sum(), diagonal - 1

    try:
        options = {"ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            dual, np.zeros(len(A)), jac=True, method="L-BFGS-B", options=options
        )
    except StopIteration:
        return len(values)
    raise RuntimeError("L-BFGS stopped short of the optimum.")


@benchmark
def correlation(arguments):
    for name, factors in (("uniform noise", 0), ("five factors", 5)):
        A = broken_correlation(1000, factors)
        seconds, result, _ = ours(lambda A=A: nearest_correlation(A), tol=TOL)
        peer, count = fastest(lambda A=A, bound=result.bound: dual_lbfgs(A, bound))
        title = f"Nearest correlation of order 1,000, {name}"
        yield ratio(title, seconds, f"L-BFGS, {count} eigendecompositions,", peer, 1)


def thresholded(wide, level):
    """Shrink the singular values by way of the smaller Gram matrix. Also return their sum."""
    squares, U = np.linalg.eigh(wide @ wide.T)
    s = np.sqrt(squares[squares > level**2])
    U = U[:, len(U) - len(s) :] * np.sqrt(1 - level / s)
    return (U @ U.T) @ wide if 2 * len(s) > len(U) else U @ (U.T @ wide), np.sum(s - level)


def singular_values(wide):
    return np.sqrt(np.linalg.eigvalsh(wide @ wide.T).clip(0))


def timed_to_accuracy(iterates, optimum, cap, stride):
    """Return the seconds until the value is within TOL, and until the gap is, or else the cap.

    ``iterates`` yields a function that returns a value and a bound.
    """
    seconds, near, count = 0.0, cap, 0
    while seconds < cap:
        start, judge = time.perf_counter(), next(iterates)
        seconds, count = seconds + time.perf_counter() - start, count + 1
        if count % stride == 0:
            value, bound = judge()
            near = min(near, seconds) if value <= optimum * (1 + TOL) else near
            if value <= bound * (1 + TOL):
                return near, seconds
    return near, cap


def admm(M, seen, level, relaxation):
    """Yield the iterates of relaxed ADMM for exact completion."""
    cells = np.flatnonzero(seen)
    data, state = M.ravel()[cells], np.where(seen, M, M[seen].mean())
    while True:
        X = state.copy()
        X.ravel()[cells] = data
        Y = X - state
        step = thresholded(X + Y, level)[0]
        step -= X
        step *= relaxation
        state += step
        yield lambda X=X, Y=Y: (singular_values(X).sum(), np.vdot(Y, M) / singular_values(Y)[-1])


@benchmark
def inpainting(arguments):
    from sklearn.datasets import load_sample_image

    M = load_sample_image("china.jpg").mean(axis=2)
    seen = np.random.default_rng(0).random(M.shape) < 0.5

    def build():
        X = cp.Variable(M.shape)
        return cp.Problem(cp.Minimize(cp.normNuc(X)), [cp.multiply(seen, X) == seen * M])

    seconds, result, _ = ours(build, tol=TOL)
    near = proved = arguments.cap
    for level in (200, 140, 280):
        found = timed_to_accuracy(admm(M, seen, level, 1.8), result.value, proved, 2)
        near, proved = min(near, found[0]), min(proved, found[1])
    yield ratio("Half of china.jpg, to the same gap", seconds, "ADMM", proved, 2)
    yield ratio("Half of china.jpg, to the same value", seconds, "ADMM", near, 2)


def soft_impute(M, seen, weight):
    """Yield the iterates of FISTA with restarts. The weight falls to its own from a high one."""
    X, ahead, pace, level = 0 * M, 0 * M, 1.0, singular_values(seen * M)[-1]

    def judged(X, norm):
        misfit = seen * (M - X)
        Y = misfit * min(weight / singular_values(misfit)[-1], 1)
        return np.vdot(misfit, misfit) / 2 + weight * norm, np.vdot(Y, M) - np.vdot(Y, Y) / 2

    while True:
        level = max(0.7 * level, weight)
        found, norm = thresholded(np.where(seen, M, ahead), level)
        step = found - X
        pace = 1.0 if np.vdot(ahead - found, step) > 0 else pace
        following = (1 + np.sqrt(1 + 4 * pace**2)) / 2
        X, ahead, pace = found, found + (pace - 1) / following * step, following
        yield lambda X=X, norm=norm: judged(X, norm)


@benchmark
def high_rank(arguments):
    rng, shape = np.random.default_rng(0), (3000, 2000)
    M = rng.normal(size=(shape[0], 20)) @ rng.normal(size=(20, shape[1])) / np.sqrt(20)
    M += rng.normal(size=shape)
    seen, weight = rng.random(shape) < 0.5, np.sqrt(M.size / 20) / 100

    def build():
        X = cp.Variable(shape)
        misfit = cp.sum_squares(cp.multiply(seen, X - M))
        return cp.Problem(cp.Minimize(misfit / 2 + weight * cp.normNuc(X)))

    seconds, result, _ = ours(build, repeats=1, tol=TOL)
    iterates = soft_impute(M.T.copy(), seen.T.copy(), weight)
    near, proved = timed_to_accuracy(iterates, result.value, arguments.cap, 2)
    name = f"3,000 x 2,000 at rank {result.history[-1].rank:,}"
    yield ratio(f"{name}, to the same gap", seconds, "FISTA", proved, 2)
    yield ratio(f"{name}, to the same value", seconds, "FISTA", near, 2)
