"""Constraints, robust PCA and the lasso."""

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark, fastest, ours, ratio, timed, versus_scs


@benchmark
def general_scs(arguments):
    exact = lambda: problems.masked_completion(400, 5, 0.3, 0.0)  # noqa: E731
    yield versus_scs("Exact completion 400 x 400, rank 5, 30% seen", exact, 100, arguments.cap)
    robust = lambda: problems.robust_pca(problems.corrupted(300, 5, 0.05)[0])  # noqa: E731
    yield versus_scs("Robust PCA 300 x 300, rank 5, 5% outliers", robust, 50, arguments.cap)


def inexact_lagrangian(data, goal):
    """Alternate singular value and entrywise shrinkage, until a feasible point reaches ``goal``."""
    weight = 1 / np.sqrt(max(data.shape))
    probe = np.ones(data.shape[1])
    for _ in range(20):
        probe = data.T @ (data @ probe)
        top = np.sqrt(np.linalg.norm(probe))
        probe /= top**2
    dual, sparse, stiffness = data / max(top, np.abs(data).max() / weight), 0.0, 1.25 / top
    for _ in range(100):
        U, s, Vt = np.linalg.svd(data - sparse + dual / stiffness, full_matrices=False)
        s = s[s > 1 / stiffness] - 1 / stiffness
        rest = data - (U[:, : len(s)] * s) @ Vt[: len(s)]
        if s.sum() + weight * np.abs(rest).sum() <= goal:
            return
        shifted = rest + dual / stiffness
        sparse = shifted - np.clip(shifted, -weight / stiffness, weight / stiffness)
        dual += stiffness * (rest - sparse)
        stiffness *= 1.6
    raise RuntimeError("The peer did not converge.")


@benchmark
def robust_pca(arguments):
    data = problems.corrupted(2000, 20, 0.05)[0]
    seconds, result, _ = ours(lambda: problems.robust_pca(data), repeats=1)
    peer, _ = timed(lambda: inexact_lagrangian(data, result.bound * (1 + 1e-4)))
    yield ratio("Robust PCA 2000 x 2000, rank 20", seconds, "inexact ALM", peer, 3)


def lasso_gap(A, y, w, weight, group):
    r = y - A @ w
    value = r @ r / 2 + weight * np.linalg.norm(w.reshape(-1, group), axis=1).sum()
    r *= min(1, weight / np.linalg.norm((A.T @ r).reshape(-1, group), axis=1).max())
    return 1 - (r @ y - r @ r / 2) / value


@benchmark
def lasso(arguments):
    import skglm

    for name, group in (("Lasso", 1), ("Group lasso", 10)):
        A, y = problems.sparse_regression(2000, 10_000, group)
        by_column = np.asfortranarray(A)
        for share in (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005):
            weight = share * np.linalg.norm((A.T @ y).reshape(-1, group), axis=1).max()
            seconds, _, _ = ours(lambda a=(by_column, y, weight, group): problems.lasso(*a))
            for tol in np.logspace(-1, -7, 13):
                settings = {"alpha": weight / len(y), "tol": tol, "fit_intercept": False}
                peer = (
                    skglm.Lasso(**settings) if group == 1 else skglm.GroupLasso(group, **settings)
                )
                if lasso_gap(A, y, peer.fit(by_column, y).coef_, weight, group) <= 1e-4:
                    break
            peer_seconds, _ = fastest(lambda p=peer, a=(by_column, y): p.fit(*a))
            yield ratio(
                f"{name} 2000 x 10,000 at {share} lambda_max", seconds, "skglm", peer_seconds, 1
            )


@benchmark
def scalar_constraints(arguments):
    rows, cols, values, _ = problems.noisy_entries(300, 300, 5, 20_000, 0.0)
    X = cp.Variable((300, 300))
    built, constraints = timed(
        lambda: [X[i, j] == v for i, j, v in zip(rows, cols, values, strict=True)]
    )
    problem = cp.Problem(cp.Minimize(cp.normNuc(X)), constraints)
    seconds, text = timed(lambda: gaugeopt.explain(problem))
    figure = f"{seconds:.2f} s; CVXPY built them in {built:.2f} s"
    yield Figure(
        "Recognising 20,000 scalar constraints", figure, "less", text.recognised and seconds < built
    )
