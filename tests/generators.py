"""Seeded data, and random problems composed of maps, losses, gauges and constraints."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import gaugeopt


def low_rank(rng, m, n, rank=2, noise=0.1):
    clean = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    return clean + noise * rng.normal(size=(m, n))


def completion(m=30, n=24, weight=2.0, seed=0, share=0.5):
    """Return a penalised completion problem, its variable, the mask and the data."""
    rng = np.random.default_rng(seed)
    data, seen, X = low_rank(rng, m, n), rng.random((m, n)) < share, cp.Variable((m, n), name="X")
    cost = cp.sum_squares(cp.multiply(seen, X - data)) / 2 + weight * cp.normNuc(X)
    return cp.Problem(cp.Minimize(cost)), X, seen, data


def _design(rng, rows, cols, harsh):
    A = rng.normal(size=(rows, cols))
    if harsh:
        U, _, Vt = np.linalg.svd(A, full_matrices=False)
        A = U * np.logspace(0.5, -3, min(A.shape)) @ Vt
    return A


def random_map(rng, shape, harsh=False):
    """Return a linear map that applies to arrays and to CVXPY expressions alike."""
    m, n = shape
    rows, cols = rng.integers(m, size=2 * m * n // 3 + 1), rng.integers(n, size=2 * m * n // 3 + 1)
    if harsh:  # Two groups of rows and columns that share no observation.
        cols = np.minimum(cols // 2 * 2 + rows % 2, n - 1)
    seen = rng.random(shape) < 0.7
    seen[0, 0] = True
    weights = sp.csr_array(seen * rng.uniform(0.5, 2, shape))
    A, B = _design(rng, m + 4, m, harsh), _design(rng, n, n, harsh)
    F = _design(rng, m * n // 2 + 1, m * n, harsh)
    S = sp.csr_array(
        rng.normal(size=(m + 2, m)) * (rng.random((m + 2, m)) < 0.5) + np.eye(m + 2, m)
    )
    maps = [
        lambda X: X,
        lambda X: X.T,
        lambda X: X[seen],
        lambda X: gaugeopt.entries(X, rows, cols),
        lambda X: cp.multiply(weights, X),
        lambda X: A @ X,
        lambda X: (A @ X @ B)[rows, cols],
        lambda X: S @ X @ B,
        lambda X: F @ cp.vec(X, order="F") / np.sqrt(m),
        lambda X: X[m // 3 :, ::-1],
        lambda X: cp.hstack([A[k % 3 :] @ X[:, k] for k in range(n)]),
    ]
    chosen = maps[rng.integers(len(maps))]
    return lambda X: chosen(cp.Constant(X) if isinstance(X, np.ndarray) else X)


def _value(expression):
    return expression.value.toarray() if sp.issparse(expression.value) else expression.value


def _multinomial(z, target):
    if z.ndim < 2:
        return cp.sum(cp.logistic(z)) - (target > 0) @ z
    labels = np.eye(z.shape[1])[target.argmax(axis=1)]
    return cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(labels, z))


# Each loss takes the prediction and the target, and is paired with its degree in their scale.
SMOOTH_LOSSES = [
    (lambda z, t, s: cp.sum_squares(z - t), 2),
    (lambda z, t, s: cp.sum(cp.multiply(1 + (t > 0), cp.square(t - z))), 2),
    (lambda z, t, s: cp.sum(cp.huber(z - t, 0.4 * s)), 2),
    (lambda z, t, s: cp.sum(cp.logistic(-cp.multiply(np.sign(t), z) / s)), 0),
    (lambda z, t, s: _multinomial(z / s, t), 0),
    (lambda z, t, s: cp.sum_squares(cp.pos(s - cp.multiply(np.sign(t), z))), 2),
]
NONSMOOTH_LOSSES = [
    (lambda z, t, s: cp.norm1(z - t), 1),
    (lambda z, t, s: cp.sum(cp.pos(s - cp.multiply(np.sign(t), z))), 1),
    (lambda z, t, s: cp.sum(cp.maximum(0.7 * (z - t), -0.3 * (z - t))), 1),
    (lambda z, t, s: 3 * cp.norm(z - t, "fro"), 1),
    (lambda z, t, s: 2 * cp.sum(cp.norm(z - t, axis=z.ndim - 1)), 1),
]
NORMS = {
    "nuclear": cp.normNuc,
    "trace": cp.trace,
    "l1": lambda X: 0.4 * cp.norm1(X),
    "groups": lambda X: cp.mixed_norm(X, 2, 1),
}


def random_constraints(rng, X, truth, scale, harsh):
    """Return constraints that ``truth`` meets."""
    apply = random_map(rng, X.shape, harsh)
    z, exact = apply(X), _value(apply(truth))
    noise = 0.1 * scale * rng.normal(size=exact.shape) * (exact != 0)
    i, j = rng.integers(X.shape[0], size=4), rng.integers(X.shape[1], size=4)
    choices = [
        [z == exact],
        [z <= exact + np.abs(noise)],
        [cp.abs(z - exact - noise) <= 1.1 * np.abs(noise).max()],
        [cp.norm(z - exact - noise, "fro") <= 1.2 * np.linalg.norm(noise)],
        [cp.sum_squares(z - exact - noise) <= 1.5 * np.sum(noise**2)],
        [cp.norm1(z - exact - noise) <= 1.2 * np.abs(noise).sum()],
        [truth.min() - 0.01 * scale <= X, truth.max() + 0.01 * scale >= X],
        [X[a, b] == truth[a, b] for a, b in zip(i, j, strict=True)],
    ]
    return choices[rng.integers(len(choices))]


def random_problem(seed, gauges=tuple(NORMS), smooth=False, scale=1.0, harsh=False, losses=None):
    """Return a feasible, bounded problem whose data and optimum are in units of ``scale``."""
    rng = np.random.default_rng(seed)
    gauge = gauges[rng.integers(len(gauges))]
    m, n = rng.integers(3, 9, size=2)
    if gauge == "trace":
        factor = np.linalg.qr(rng.normal(size=(m, 2)))[0] * 3 if harsh else rng.normal(size=(m, 2))
        X, truth = cp.Variable((m, m), PSD=True), scale * factor @ factor.T
    elif harsh:  # Repeated singular values.
        U, V = (np.linalg.qr(rng.normal(size=(k, 2)))[0] for k in (m, n))
        X, truth = cp.Variable((m, n)), 5 * scale * U @ V.T
    else:
        X, truth = cp.Variable((m, n)), scale * low_rank(rng, m, n, noise=0)
    apply = random_map(rng, X.shape, harsh)
    losses = losses or SMOOTH_LOSSES + NONSMOOTH_LOSSES * (not smooth)
    loss, degree = losses[rng.integers(len(losses))]
    z, target = apply(X), _value(apply(truth))
    target = target + 0.3 * scale * rng.normal(size=target.shape) * (rng.random() < 0.8)
    if rng.random() < 0.2 and degree:
        z = z + cp.Variable()
    cost, constraints = loss(z, target, scale) * scale ** (1 - degree), []
    if rng.random() < 0.2:
        cost += 0.2 * cp.sum_squares(X) / scale
    norm_of = NORMS.get(gauge, lambda W: gaugeopt.multiview_norm(W, [2, m - 2], [0.5, 1.5]))
    weight, norm, form = rng.uniform(0.3, 2), norm_of(X), 0 if smooth else rng.integers(5)
    if form == 1 and gauge != "trace":
        cost += 0.1 * weight * cp.square(norm) / scale
    elif form == 2:
        constraints.append(norm <= 1.05 * norm_of(cp.Constant(truth)).value)
        cost += 0.05 * cp.sum_squares(X - 2 * truth) / scale
    else:
        cost += weight * norm
    if not smooth and rng.random() < 0.6:
        constraints += random_constraints(rng, X, truth, scale, harsh)
    objective = cp.Maximize(scale - cost) if rng.random() < 0.2 else cp.Minimize(cost)
    return cp.Problem(objective, constraints)


def _last(z):
    return z.ndim - 1


def _bent(z, t, s):
    """Return positive predictions and data, with zeros among the data."""
    return z - t.min() + 0.1 * s, np.floor(2 * (t - t.min()) / s) * s / 2


def _classes(z, t, s):
    labels = 1.0 * (t == t.max(axis=_last(t), keepdims=True))
    labels /= labels.sum(axis=_last(t), keepdims=True)
    return cp.sum(cp.max(z + s * (labels == 0), axis=_last(z))) - cp.sum(cp.multiply(labels, z))


def _poisson(z, t, s):
    return cp.sum(cp.exp(z / s) - cp.multiply(np.floor(np.exp(np.clip(t / s, -2, 4))), z / s))


def _counts(z, t, s):
    a, y = _bent(z, t, s)
    return cp.sum(a - cp.multiply(y, cp.log(a / s)))


def _with_data(function, shift=0.0):
    def loss(z, t, s):
        a, y = _bent(z, t, s)
        return cp.sum(function(a, y + shift * s))

    return loss


MAXIMA = [
    (lambda z, t, s: 9 * cp.max(cp.abs(z - t)), 1),
    (lambda z, t, s: 9 * cp.norm(z - t, "inf"), 1),
    (lambda z, t, s: 4 * cp.max(cp.sum(cp.abs(z - t), axis=0)), 1),
    (lambda z, t, s: 3 * cp.sum(cp.norm_inf(z - t, axis=_last(z))), 1),
    (lambda z, t, s: 5 * cp.max(cp.norm(z - t, 2, axis=0)), 1),
    (lambda z, t, s: 9 * (cp.max(z - t) - cp.min(z - t)), 1),
    (lambda z, t, s: cp.sum(cp.maximum(z - t, 2 * (t - z), 3 * (z - t) - s, 0.1 * s)), 1),
    (lambda z, t, s: -cp.sum(cp.minimum(z - t, t - z, -0.2 * s)), 1),
    (lambda z, t, s: cp.sum(cp.pos(cp.abs(z - t) - 0.2 * s)), 1),
    (lambda z, t, s: 4 * cp.max(cp.sum(cp.pos(z - t) + 2 * cp.neg(z - t), axis=0)), 1),
    (lambda z, t, s: cp.maximum(cp.norm1(z - t), 3 * cp.norm(z - t, "fro") + s, cp.max(z)), 1),
    (lambda z, t, s: cp.maximum(cp.sum_squares(z - t), cp.sum_squares(z - 2 * t) / 2), 2),
    (lambda z, t, s: 5 * cp.max(cp.square(z - t)), 2),
    (_classes, 1),
]
CURVES = [
    (_poisson, 0),
    (lambda z, t, s: cp.sum(cp.exp(-cp.multiply(np.sign(t), z) / s)), 0),
    (_counts, 1),
    (_with_data(lambda a, y: cp.kl_div(y, a)), 1),
    (_with_data(cp.kl_div, 0.2), 1),
    (_with_data(cp.rel_entr, 0.2), 1),
    (_with_data(lambda a, y: cp.rel_entr(y, a) + a), 1),
    (lambda z, t, s: cp.norm1(z - t) / s - cp.sum(cp.entr(_bent(z, t, s)[0] / s)), 0),
    (lambda z, t, s: cp.sum_squares((z - t) / s) - cp.sum(cp.log1p(z / s)), 0),
    (lambda z, t, s: cp.sum(cp.abs(z - t) ** 1.5), 1.5),
    (lambda z, t, s: cp.sum((z - t) ** 4), 4),
    (lambda z, t, s: cp.sum(cp.pos(t - z) ** 3), 3),
    (lambda z, t, s: cp.sum(_bent(z, t, s)[0] ** 1.5), 1.5),
    (lambda z, t, s: 5 * cp.pnorm(z - t, 3), 1),
    (lambda z, t, s: 2 * cp.pnorm(z - t, 1.25), 1),
    (lambda z, t, s: cp.pnorm(z - t, 2.5) ** 2.5, 2.5),
]
# Each is convex in the residuals, and is bounded by a little more than its value at the noise.
BOUNDED = [
    lambda r: cp.max(cp.abs(r)),
    lambda r: cp.norm(r, "inf"),
    lambda r: cp.max(r, axis=_last(r)),
    lambda r: -cp.min(r),
    lambda r: cp.sum(cp.norm_inf(r, axis=0)),
    lambda r: cp.max(cp.norm(r, 2, axis=0)),
    lambda r: cp.max(cp.sum(cp.abs(r), axis=0)),
    lambda r: cp.maximum(cp.abs(r), 2 * r, -3 * r),
    lambda r: cp.max(r) - r,
    lambda r: cp.max(r) + cp.norm(r, "fro"),
    lambda r: cp.pos(r) + cp.abs(r),
    lambda r: cp.pnorm(r, 3),
    lambda r: cp.sum(cp.abs(r) ** 1.5),
]


def random_curved_problem(seed, losses, bounds=(), scale=1.0, mean=0.0, spread=1.0):
    """Return a problem with one of these losses, and one of these bounds if there are any.

    The bound's rows have units that differ by ``spread``. An intercept must explain the ``mean``.
    """
    rng = np.random.default_rng(seed)
    gauge, (m, n) = list(NORMS)[rng.integers(len(NORMS))], rng.integers(3, 7, size=2)
    if gauge == "trace":
        factor = rng.normal(size=(m, 2))
        X, truth = cp.Variable((m, m), PSD=True), scale * factor @ factor.T
    else:
        X, truth = cp.Variable((m, n)), scale * low_rank(rng, m, n, noise=0)
    apply, (loss, degree) = random_map(rng, X.shape), losses[seed % len(losses)]
    z, target = apply(X), _value(apply(truth))
    target = target + 0.3 * scale * rng.normal(size=target.shape) * (rng.random() < 0.8)
    if mean or rng.random() < 0.2:
        z = z + (cp.Variable() - mean * scale)
    cost = loss(z, target, scale) * scale ** (1 - degree) + rng.uniform(0.3, 2) * NORMS[gauge](X)
    constraints = []
    if bounds:
        apply, bounded = random_map(rng, X.shape), bounds[seed % len(bounds)]
        exact = _value(apply(truth))
        noise, units = 0.2 * scale * rng.normal(size=exact.shape), spread ** rng.random(exact.shape)
        level = bounded(cp.Constant(units * noise)).value
        limit = level + 0.2 * np.abs(level) + 0.01 * np.abs(level).max()
        constraints.append(bounded(cp.multiply(units, apply(X) - exact + noise)) <= limit)
    return cp.Problem(cp.Minimize(cost), constraints)


def sparse_pattern(rng, n):
    """Return the edges of a band, a ring with chords, an arrow, a tree, or parts that are apart."""
    nodes, kind = np.arange(1, n), rng.integers(5)
    edges = [
        np.r_[np.c_[nodes - 1, nodes], np.c_[nodes[1:] - 2, nodes[1:]]],
        np.r_[np.c_[nodes - 1, nodes], rng.integers(n, size=(3, 2))],
        np.r_[np.c_[0 * nodes, nodes], np.c_[nodes[:-1], nodes[1:]][::2]],
        np.c_[rng.integers(nodes), nodes],
        np.c_[nodes - 1, nodes][nodes % 9 > 0],
    ][kind]
    edges = np.unique(np.sort(rng.permutation(n)[edges]), axis=0)
    return edges[edges[:, 0] < edges[:, 1]].T


def _with_sparse_variable(rng, n, i, j, units, is_complex):
    F = rng.normal(size=(n, 3)) + (1j * rng.normal(size=(n, 3)) if is_complex else 0)
    truth = (F @ F.conj().T + 0.3 * np.eye(n)) * np.outer(units, units)
    spelling = 1 if is_complex else rng.integers(4)
    attribute = ["PSD", "hermitian" if is_complex else "symmetric", "NSD", None][spelling]
    V = cp.Variable((n, n), **({attribute: True} if attribute else {}))
    X, cones = -V if spelling == 2 else V, [[], [2 * V >> 0], [], [V == V.T, V >> 0]][spelling]
    diagonal = (cp.real(cp.diag(X)) if is_complex else cp.diag(X)) / units**2
    misses = (X[i, j] - 1.5 * truth[i, j]) / (units[i] * units[j])
    gain = rng.normal(size=len(i)) @ misses
    level = truth.diagonal().real / units**2
    cost, rows = [
        (cp.real(gain) if is_complex else gain, [diagonal == level]),
        (cp.norm1(misses), [diagonal <= level]),
        (cp.sum_squares(misses) + cp.sum(diagonal), [diagonal[::3] == level[::3]]),
        (cp.sum(diagonal), [cp.norm(misses) <= 1]),
        (cp.sum(cp.huber(diagonal - 1)), [cp.abs(misses) <= 0.2]),
    ][rng.integers(5)]
    return cost, [*cones, *rows]


def _with_sparse_inequality(rng, n, i, j, units, is_complex):
    d, w = cp.Variable(n), cp.Variable(len(i), complex=is_complex)
    heads, tails = (sp.eye_array(n, format="csr")[own] @ sp.diags_array(units) for own in (i, j))
    half = heads.T @ cp.diag(w - rng.normal(size=len(i)) * (1 + 1j if is_complex else 1)) @ tails
    matrix = cp.diag(cp.multiply(units**2, d - rng.random(n))) + half + half.H
    cost, rows = [
        (cp.sum(d) + 1.5 * cp.norm1(w), []),
        (cp.sum_squares(d) + cp.sum_squares(w), []),
        (cp.sum(d), [cp.norm(w) <= 1]),
        (cp.sum(cp.pos(d - 1)) + cp.norm(w), [cp.norm(w[:4]) + cp.sum_squares(d[:2]) <= d[5]]),
    ][rng.integers(4)]
    return cost, [matrix >> 0, *rows]


def random_sparse_problem(seed, spread=1.0):
    """Return one whose PSD matrix has sparse data, with rows in units that differ by ``spread``."""
    rng = np.random.default_rng(seed)
    is_complex = bool(rng.random() < 0.25)
    n = int(rng.integers(28, 36)) // (1 + is_complex)
    build = _with_sparse_variable if rng.random() < 0.6 else _with_sparse_inequality
    cost, rows = build(rng, n, *sparse_pattern(rng, n), spread ** rng.random(n), is_complex)
    return cp.Problem(cp.Maximize(1 - cost) if rng.random() < 0.2 else cp.Minimize(cost), rows)
