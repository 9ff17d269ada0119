"""Seeded models with `sigma_max`, `lambda_max`, `lambda_min` and `log_det`."""

import cvxpy as cp
import numpy as np


def covariance(rng, order, samples):
    mixing = np.eye(order) + rng.normal(size=(order, order)) * (rng.random((order, order)) < 0.2)
    data = rng.normal(size=(samples, order)) @ mixing
    return data.T @ data / samples


PENALTIES = {
    "norm1": cp.norm1,
    "abs": lambda T: cp.sum(cp.abs(T)),
    "mask": lambda T: cp.norm1(cp.multiply(1 - np.eye(T.shape[0]), T)),
    "diag": lambda T: cp.norm1(T - cp.diag(cp.diag(T))),
    "triangle": lambda T: 2 * cp.norm1(cp.upper_tri(T)),
}


def graphical_lasso(S, weight, penalty="norm1", attribute="symmetric"):
    T = cp.Variable(S.shape, **{attribute: True})
    likelihood = cp.log_det(T) - cp.trace(S @ T)
    if penalty == "ball":
        return cp.Problem(cp.Maximize(likelihood), [cp.norm1(T) <= len(S) / (4 * weight)])
    return cp.Problem(cp.Minimize(weight * PENALTIES[penalty](T) - likelihood))


def latent(S, weight, penalty="norm1", attribute="symmetric"):
    T, L = cp.Variable(S.shape, **{attribute: True}), cp.Variable(S.shape, PSD=True)
    fit = -cp.log_det(T - L) + cp.trace(S @ (T - L))
    return cp.Problem(cp.Minimize(fit + weight * (PENALTIES[penalty](T) + 1.5 * cp.trace(L))))


def models(seed, unit=1.0, n=5):
    """Return builders of a cost and constraints, by name. Data and optimum are in this unit."""
    rng = np.random.default_rng(seed)
    M, N, B = (unit * rng.normal(size=shape) for shape in ((n + 2, n), (n, n), (n, n)))
    C, seen, S = N + N.T, rng.random(M.shape) < 0.6, covariance(rng, n, 3 * n)
    As, points = [A + A.T for A in rng.normal(size=(3, n, n))], rng.normal(size=(3 * n, n))
    X, Y, x, t = cp.Variable(M.shape), cp.Variable((n, n)), cp.Variable(3), cp.Variable()
    Z, P = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
    w, d = cp.Variable(3 * n, nonneg=True), cp.Variable(n)
    pencil = C + sum(x[k] * A for k, A in enumerate(As))

    def fit(residual):
        return cp.sum_squares(residual) / unit

    return {
        "norm cost": lambda: (fit(X - M) + 3 * cp.norm(X), []),
        "norm completion": lambda: (cp.norm(X), [X[seen] == M[seen]]),
        "norm and nuclear": lambda: (cp.norm(X - M) + 0.3 * cp.normNuc(X), []),
        "norm and l1": lambda: (cp.norm(X - M) + 0.05 * cp.norm1(X), []),
        "norm of a pencil": lambda: (cp.sigma_max(pencil + B), []),
        "norm ball": lambda: (fit(X - M), [2 * cp.norm(X) <= 3 * unit]),
        "norm ball and l1": lambda: (cp.norm1(X), [cp.norm(X - M) <= 2 * unit]),
        "linear in a ball": lambda: (cp.sum(cp.multiply(M / unit, X)), [cp.norm(X) <= unit]),
        "norm under a line": lambda: (fit(X - M), [cp.norm(X) <= unit + X[0, 0] / 2]),
        "norm epigraph": lambda: (fit(X - M) + 2 * t, [cp.norm(X) <= t]),
        "two peaks bounded": lambda: (fit(Z - C), [cp.norm(Z) + cp.lambda_max(Z) <= 2 * unit]),
        "pencil": lambda: (cp.lambda_max(pencil) + 2 * cp.norm1(x), []),
        "cut": lambda: (n * cp.lambda_max(C + cp.diag(d)), [cp.sum(d) == 0]),
        "spread": lambda: (cp.lambda_max(pencil) - cp.lambda_min(pencil), []),
        "eigenvalue cost": lambda: (fit(Z - C) + 4 * cp.lambda_max(Z), []),
        "least eigenvalue cost": lambda: (fit(P - C) - 20 * cp.lambda_min(P), []),
        "unsymmetric cost": lambda: (fit(Y - N) + 2 * cp.lambda_max(Y + B), []),
        "floor": lambda: (fit(Z - C), [cp.lambda_min(Z) >= unit]),
        "unsymmetric ceiling": lambda: (fit(Y - N), [cp.lambda_max(Y) <= unit / 2]),
        "condition": lambda: (fit(Z - C), [cp.lambda_max(Z) <= 3 * cp.lambda_min(Z) + unit]),
        "likelihood": lambda: (unit * (cp.trace(S @ P) / unit - cp.log_det(P / unit)), []),
        "design": lambda: (
            -unit * cp.log_det(points.T @ cp.diag(w / unit) @ points),
            [cp.sum(w) == unit],
        ),
        "entropy": lambda: (
            -unit * cp.log_det(Z / unit),
            [cp.diag(Z) == unit * S.diagonal(), Z[0, 1] == unit * S[0, 1]],
        ),
        "channel": lambda: (
            -unit * cp.log_det(np.eye(n) + S @ P @ S / unit),
            [cp.trace(P) <= unit],
        ),
        "barrier": lambda: (fit(Z - C) - unit * cp.log_det(Z / unit), []),
        "unsymmetric barrier": lambda: (fit(Y - N) - unit * cp.log_det(Y / unit), []),
    }


def model(name, seed=0, unit=1.0, n=5):
    cost, constraints = models(seed, unit, n)[name]()
    return cp.Problem(cp.Minimize(cost), constraints)


def _as_matrix(r):
    return r if r.ndim == 2 else cp.reshape(r[: r.size // 2 * 2], (2, -1), order="C")


def _dilation(r, level=0.0):
    m, n = (R := _as_matrix(r)).shape
    return cp.bmat([[level * np.eye(m), R], [R.T, level * np.eye(n)]])


# As in `generators`, each takes the prediction, the target and their scale, and has a degree in it.
SPECTRAL_LOSSES = [
    (lambda z, t, s: 4 * cp.norm(_as_matrix(z - t)), 1),
    (lambda z, t, s: 4 * cp.lambda_max(_dilation(z - t)), 1),
    (lambda z, t, s: -4 * cp.lambda_min(_dilation(z - t)), 1),
    (lambda z, t, s: -9 * cp.log_det(_dilation((z - t) / s / np.sqrt(z.size), 1.0)), 0),
]
