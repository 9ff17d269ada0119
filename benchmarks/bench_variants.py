"""Completion and robust PCA as they occur in practice, against their textbook forms."""

from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_sample_image

import gaugeopt
from benchmarks import problems
from benchmarks.harness import benchmark, fastest, ours, ratio


def clip(frames=200, side=128):
    """Return a dark disc that crosses a photograph in changing light, with a frame in each row."""
    rng, (y, x) = np.random.default_rng(1), np.indices((side, side)) / side
    scene = load_sample_image("flower.jpg")[::3, ::3].mean(axis=2)[:side, :side]
    times = np.arange(frames).reshape(-1, 1, 1) / frames
    pictures = scene * (1 + 0.2 * np.sin(6 * times) * y)
    pictures[(x - times) ** 2 + (y - times**2) ** 2 < 0.01] = 0
    return np.rint(rng.normal(pictures, 3)).reshape(frames, -1)


def wide_lagrangian(data, goal, growth):
    """Run the inexact augmented Lagrangian, with singular values from the short Gram matrix."""
    weight, top = 1 / np.sqrt(data.shape[1]), np.sqrt(np.linalg.eigvalsh(data @ data.T)[-1])
    dual, low, stiffness = data / max(top, np.abs(data).max() / weight), 0.0, 1.25 / top
    for _ in range(100):
        kept = np.clip(data - low + dual / stiffness, -weight / stiffness, weight / stiffness)
        target = low + kept
        squares, U = np.linalg.eigh(target @ target.T)
        s = np.sqrt(np.maximum(squares, stiffness**-2))
        low = (U * (1 - 1 / (stiffness * s)) @ U.T) @ target
        if np.sum(s - 1 / stiffness) + weight * np.abs(data - low).sum() <= goal:
            return True
        dual, stiffness = stiffness * (target - low), growth * stiffness
    return False


def video():
    data = clip()
    seconds, result, _ = ours(partial(problems.robust_pca, data), repeats=1)
    goal = result.value * (1 + 1e-4)
    runs = (fastest(partial(wide_lagrangian, data, goal, k), 1) for k in (1.25, 1.5))
    peer = min(own for own, is_there in runs if is_there)
    return ratio("Robust PCA of a noisy video", seconds, "inexact ALM", peer, 0.5)


def feedback(shape, rows, cols, is_dense):
    X, liked = cp.Variable(shape), np.zeros(shape)
    liked[rows, cols] = 1
    if is_dense:
        fit = cp.sum(cp.multiply(1 + 4 * liked, cp.square(X - liked)))
    else:
        seen = gaugeopt.entries(X, rows, cols)
        fit = cp.sum_squares(X) + 4 * cp.sum_squares(seen - 1.25) - 1.25 * len(rows)
    return cp.Problem(cp.Minimize(fit + 100 * cp.normNuc(X)))


def with_effects(shape, rows, cols, values, weight):
    X, users, items = (cp.Variable(own) for own in (shape, (shape[0], 1), (1, shape[1])))
    fit = cp.sum_squares(gaugeopt.entries(X + users + items, rows, cols) - values)
    return cp.Problem(cp.Minimize(fit / 2 + weight * cp.normNuc(X)))


def effects(name, shape, rows, cols, values, weight):
    rng = np.random.default_rng(1)
    shifted = values + (rng.normal(size=shape[0])[rows] + rng.normal(size=shape[1])[cols]) / 2
    seconds = ours(partial(with_effects, shape, rows, cols, shifted, weight))[0]
    plain = ours(partial(problems.completion, shape, rows, cols, values, weight))[0]
    return ratio(f"Row and column effects, {name}", seconds, "without", plain, 0.67)


@benchmark
def variants(arguments):
    yield video()
    shape, rows, cols, values = problems.movielens()
    written, rewritten = (ours(partial(feedback, shape, rows, cols, k), 1)[0] for k in (1, 0))
    yield ratio("Implicit feedback with dense weights", written, "sparse form", rewritten, 0.67)
    yield effects("MovieLens", shape, rows, cols, values, 15.0)
    shape = 20_000, 10_000
    yield effects("2e6 entries", shape, *problems.noisy_entries(*shape, 10, 2_000_000, 1.0)[:3], 45)
