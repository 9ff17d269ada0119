"""The graphical lasso, against scikit-learn's coordinate descent at an equal duality gap.

Both reach a relative gap of TOL, our default. The peer gets the best of a few inner tolerances, and
is run for the fewest sweeps that reach it. Finding those, and its gap, are not timed.
"""

import warnings

import cvxpy as cp
import numpy as np

from benchmarks.harness import benchmark, fastest, ours, ratio

TOL = 1e-4
SETTINGS = {"sparse": 0.15, "denser": 0.05}
MOST_SWEEPS = 30


def sample_correlation(order):
    """Return that of twice as many samples, from a graph with about ten neighbours to a node."""
    rng = np.random.default_rng(0)
    edges = np.triu(
        rng.uniform(-1, 1, (order, order)) * (rng.random((order, order)) < 10 / order), 1
    )
    precision = edges + edges.T
    precision += (0.2 - np.linalg.eigvalsh(precision)[0]) * np.eye(order)
    samples = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(order, 2 * order)))
    return np.corrcoef(samples)


def graphical_lasso(S, weight):
    T = cp.Variable(S.shape, symmetric=True)
    penalty = weight * cp.norm1(cp.multiply(1 - np.eye(len(S)), T))
    return cp.Problem(cp.Minimize(-cp.log_det(T) + cp.trace(S @ T) + penalty))


def duality_gap(S, weight, precision, covariance):
    """Return the relative gap to the nearest covariance that is dual feasible."""
    limits = weight * (1 - np.eye(len(S)))
    dual = S + np.clip(covariance - S, -limits, limits)
    levels = np.linalg.eigvalsh(precision), np.linalg.eigvalsh(dual)
    if min(levels[0][0], levels[1][0]) <= 0:
        return np.inf
    value = np.sum(S * precision + limits * np.abs(precision)) - np.log(levels[0]).sum()
    return (value - len(S) - np.log(levels[1]).sum()) / abs(value)


def scikit_learn(S, weight, goal):
    """Return its least time to a gap of at most ``goal``."""
    from sklearn.covariance import graphical_lasso as peer

    def run(sweeps, inner):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return peer(S, weight, tol=1e-300, enet_tol=inner, max_iter=sweeps)[::-1]

    best = np.inf
    for inner in (1e-2, 1e-4, 1e-6):
        for sweeps in range(1, MOST_SWEEPS):
            seconds, pair = fastest(lambda k=sweeps, e=inner: run(k, e), 1)
            if duality_gap(S, weight, *pair) <= goal:
                best = min(best, fastest(lambda k=sweeps, e=inner: run(k, e))[0])
            if seconds >= best or duality_gap(S, weight, *pair) <= goal:
                break
    return best


@benchmark
def graphical(arguments):
    S = sample_correlation(500)
    for name, weight in SETTINGS.items():
        seconds, _, problem = ours(lambda w=weight: graphical_lasso(S, w))
        share = np.mean(problem.variables()[0].value != 0)
        title = f"Graphical lasso, order 500, {name} ({share:.1%} nonzero)"
        yield ratio(title, seconds, "scikit-learn", scikit_learn(S, weight, TOL), 1)
