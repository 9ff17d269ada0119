"""Models written with Python loops, each beside its vectorised twin."""

import cvxpy as cp
import numpy as np


def _minimise(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def _tasks(count, samples, features):
    rng = np.random.default_rng(0)
    F = rng.normal(size=(samples, features)) + 1.0
    truth = rng.normal(size=(features, 2)) @ rng.normal(size=(2, count)) / np.sqrt(features)
    Y = F @ truth + rng.normal(size=count) + 0.1 * rng.normal(size=(samples, count))
    return rng, F, Y, 0.2 * np.sqrt(samples * (count + features))


def loss_per_task(count, loop=True, samples=200, features=60):
    _, F, Y, weight = _tasks(count, samples, features)
    W = cp.Variable((features, count))
    if loop:
        loss = cp.sum([cp.sum_squares(F @ W[:, t] - Y[:, t]) for t in range(count)])
    else:
        loss = cp.sum_squares(F @ W - Y)
    return _minimise(loss + weight * cp.normNuc(W))


def intercept_per_task(count, loop=True, samples=200, features=60):
    _, F, Y, weight = _tasks(count, samples, features)
    W = cp.Variable((features, count))
    if loop:
        b = cp.Variable(count)
        loss = cp.sum([cp.sum_squares(Y[:, t] - F @ W[:, t] - b[t]) for t in range(count)])
    else:
        loss = cp.sum_squares(Y - F @ W - cp.Variable((1, count)))
    return _minimise(loss + weight * cp.normNuc(W))


def variable_per_task(count, loop=True, samples=200, features=60):
    if not loop:
        return intercept_per_task(count, False, samples, features)
    _, F, Y, weight = _tasks(count, samples, features)
    columns = [cp.Variable(features) for _ in range(count)]
    losses = [cp.sum_squares(F @ w + cp.Variable() - y) for w, y in zip(columns, Y.T, strict=True)]
    return _minimise(cp.sum(losses) + weight * cp.normNuc(cp.vstack(columns)))


def design_per_task(count, loop=True, samples=40, features=60):
    rng, _, _, weight = _tasks(count, samples, features)
    designs = rng.normal(size=(count, samples, features))
    truth = rng.normal(size=(features, 2)) @ rng.normal(size=(2, count))
    Y, W = np.einsum("tij,jt->ti", designs, truth), cp.Variable((features, count))
    if loop:
        loss = cp.sum([cp.sum_squares(F @ W[:, t] - Y[t]) for t, F in enumerate(designs)])
    else:
        scores = designs.reshape(-1, features) @ W
        own = scores[np.arange(Y.size), np.repeat(np.arange(count), samples)]
        loss = cp.sum_squares(own - Y.ravel())
    return _minimise(loss + weight * cp.normNuc(W))


def constraint_per_margin(count, loop=True, classes=5, features=150):
    rng = np.random.default_rng(0)
    F = rng.normal(size=(count // (classes - 1), features))
    labels = np.argmax(F @ rng.normal(size=(features, classes)), axis=1)
    samples, others = np.nonzero(labels[:, None] != np.arange(classes))
    W = cp.Variable((classes, features))
    if loop:
        pairs = zip(samples, others, strict=True)
        margins = [(W[labels[i]] - W[other]) @ F[i] >= 1 for i, other in pairs]
    else:
        scores = F @ W.T
        margins = [scores[samples, labels[samples]] - scores[samples, others] >= 1]
    return _minimise(cp.normNuc(W), margins)


def scalar_times_matrix(count, loop=True, order=20):
    rng = np.random.default_rng(0)
    probes = rng.normal(size=(count, order, order)) / np.sqrt(count)
    y = np.tensordot(probes, np.outer(*rng.normal(size=(2, order))))
    X, A = cp.Variable((order, order)), probes.reshape(count, -1)
    if loop:
        back = cp.sum([(b - cp.trace(P.T @ X)) * P for P, b in zip(probes, y, strict=True)])
    else:
        back = A.T @ (y - A @ cp.vec(X, order="C"))
    return _minimise(cp.sum_squares(back) + cp.normNuc(X))


def _groups(count, loop, samples, width):
    rng = np.random.default_rng(0)
    F = rng.normal(size=(samples, count * width)) + 1.0
    y = F[:, : 2 * width] @ rng.normal(size=2 * width) + 3 + 0.5 * rng.normal(size=samples)
    if loop:
        parts = [cp.Variable(width) for _ in range(count)]
        fit = cp.sum([A @ b for A, b in zip(np.hsplit(F, count), parts, strict=True)])
        penalty = cp.sum([cp.norm(b) for b in parts])
    else:
        b = cp.Variable(count * width)
        fit = F @ b
        penalty = cp.sum(cp.norm(cp.reshape(b, (count, width), order="C"), axis=1))
    return cp.sum_squares(fit + cp.Variable() - y) / samples, penalty


def variable_per_group(count, loop=True, samples=300, width=5):
    loss, penalty = _groups(count, loop, samples, width)
    return _minimise(loss + 0.3 * penalty)


def groups_in_one_ball(count, loop=True, samples=300, width=5):
    loss, penalty = _groups(count, loop, samples, width)
    return _minimise(loss, [penalty <= 2])


LOOPS = (
    loss_per_task,
    intercept_per_task,
    variable_per_task,
    design_per_task,
    constraint_per_margin,
    scalar_times_matrix,
    variable_per_group,
    groups_in_one_ball,
)


def unfolded(tensor, axis, order="C"):
    return cp.reshape(cp.moveaxis(tensor, [axis], [0]), (tensor.shape[axis], -1), order=order)


def folded(matrix, axis, shape, order="C"):
    lengths = (shape[axis], *shape[:axis], *shape[axis + 1 :])
    return cp.moveaxis(cp.reshape(matrix, lengths, order=order), [0], [axis])


def tensor_completion(shape, latent, order="C", share=0.1):
    """Fit some entries, under the nuclear norms of one tensor's unfoldings or of three parts."""
    rng = np.random.default_rng(0)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(side, 2)) for side in shape))
    seen = rng.random(shape) < share
    if latent:
        matrices = [cp.Variable((side, truth.size // side)) for side in shape]
        T = cp.sum([folded(X, axis, shape, order) for axis, X in enumerate(matrices)])
        misfit = T[seen] - truth[seen]
    else:
        T = cp.Variable(shape)
        matrices = [unfolded(T, axis, order) for axis in range(3)]
        misfit = cp.multiply(seen, T - truth)
    return _minimise(cp.sum_squares(misfit) + cp.sum([cp.normNuc(X) for X in matrices]))
