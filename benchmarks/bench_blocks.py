"""Several structured variables: a tensor's unfoldings, and coupled completions."""

import itertools
import time

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks.harness import benchmark, isolated, ours, ratio, summary, within_memory

TOL = 1e-4


def unfolded(T, mode):
    return np.moveaxis(T, mode, 0).reshape(T.shape[mode], -1)


def tucker_tensor(side, rank, share):
    rng = np.random.default_rng(0)
    core, factors = rng.normal(size=(rank,) * 3), rng.normal(size=(3, side, rank))
    tensor = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True)
    return tensor, rng.random(tensor.shape) < share


def tensor_completion(tensor, seen):
    T = cp.Variable(tensor.shape)
    sides = enumerate(tensor.shape)
    unfoldings = (cp.reshape(cp.moveaxis(T, [k], [0]), (n, -1), "C") for k, n in sides)
    return cp.Problem(
        cp.Minimize(sum(map(cp.normNuc, unfoldings))), [cp.multiply(seen, T) == seen * tensor]
    )


def _thresholded(T, mode, level):
    """Shrink an unfolding's singular values by way of its small Gram matrix, without copies."""
    n = T.shape[mode]
    M = T.reshape(-1, n).T if mode == 2 else unfolded(T, mode)
    squares, U = np.linalg.eigh(M @ M.T)
    s = np.sqrt(squares.clip(0))
    U, scale = U[:, s > level], 1 - level / s[s > level]
    if mode == 2:
        return ((M.T @ U) @ (U * scale).T).reshape(T.shape)
    return np.moveaxis(((U * scale) @ (U.T @ M)).reshape(np.moveaxis(T, mode, 0).shape), 0, mode)


def admm(tensor, seen, level, relaxation, optimum, cap):
    """Return the seconds in which relaxed HaLRTC comes within TOL of an optimum that it is told.

    After Liu, Musialski, Wonka and Ye, "Tensor Completion for Estimating Missing Values in Visual
    Data". The test for stopping is not timed.
    """
    cells, seconds = np.flatnonzero(seen), 0.0
    values, T = tensor.ravel()[cells], seen * tensor
    states = [T.copy() for _ in range(3)]
    while seconds < cap:
        start = time.perf_counter()
        for mode, state in enumerate(states):
            step = _thresholded(2 * T - state, mode, level)
            step -= T
            step *= relaxation
            state += step
        T = states[0] + states[1]
        T += states[2]
        T /= 3
        T.ravel()[cells] = values
        seconds += time.perf_counter() - start
        grams = (M @ M.T for M in (unfolded(T, mode) for mode in range(3)))
        if sum(np.sqrt(np.linalg.eigvalsh(G).clip(0)).sum() for G in grams) <= optimum * (1 + TOL):
            break
    return seconds


@benchmark
def tensor(arguments):
    data = tucker_tensor(100, 5, 0.1)
    seconds, result, _ = ours(lambda: tensor_completion(*data), tol=TOL)
    top, best = np.linalg.norm(unfolded(data[0] * data[1], 0), 2), arguments.cap
    for share, relaxation in itertools.product((0.5, 0.25, 1.0), (1.5, 1.0, 1.8)):
        best = min(best, admm(*data, share * top, relaxation, result.value, best))
    yield ratio("100 x 100 x 100 tensor, rank 5, 10% seen", seconds, "ADMM", best, 1)


def coupled_run(order, rank, count):
    """Complete two matrices that are near one another on a third set of entries."""
    rng = np.random.default_rng(0)
    U, V = rng.normal(size=(2, order, rank))
    X, Y = cp.Variable((order, order)), cp.Variable((order, order))
    cost = 0
    for Z, right in ((X, V), (Y, V + 0.1 * rng.normal(size=V.shape))):
        rows, cols = np.divmod(np.unique(rng.integers(order**2, size=count)), order)
        values = np.einsum("ik,ik->i", U[rows], right[cols]) + 0.1 * rng.normal(size=len(rows))
        cost += cp.sum_squares(gaugeopt.entries(Z, rows, cols) - values) / 2 + 10 * cp.normNuc(Z)
    rows, cols = rng.integers(order, size=(2, count // 2))
    cost += 0.05 * cp.sum_squares(gaugeopt.entries(X, rows, cols) - gaugeopt.entries(Y, rows, cols))
    return summary(gaugeopt.solve(cp.Problem(cp.Minimize(cost))))


@benchmark
def coupled(arguments):
    run = isolated(coupled_run, 20_000, 5, 2_000_000)
    yield within_memory("Two coupled 20,000 x 20,000 completions", run, 1.5)
