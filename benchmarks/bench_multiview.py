"""The multiview oracle against SCS, and the factorisation against block coordinate descent."""

import time

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark, fastest, needs_data, ours, ratio, timed
from gaugeopt import multiview_qp

INNER_STEPS = 10


@benchmark
def multiview_oracle(arguments):
    instances = [problems.qp_instance(seed) for seed in range(500)]
    pairs = [(multiview_qp(*instance), multiview_qp(*instance, "scs")) for instance in instances]
    apart = max(abs(dual.bound / scs.bound - 1) for dual, scs in pairs)
    gaps = [dual.bound / dual.value - 1 for dual, _ in pairs if not dual.tight]
    text = f"bounds within {apart:.0e}; {len(gaps)} have a gap, of up to {max(gaps):.1%}"
    yield Figure("Oracle, 500 small instances", text, "1e-5", apart <= 1e-5)
    rng = np.random.default_rng(0)
    A, B, c = rng.normal(size=(200, 200)), rng.normal(size=(200, 200)), rng.normal(size=200)
    seconds, dual = fastest(lambda: multiview_qp(A, B, c))
    peer, scs = timed(lambda: multiview_qp(A, B, c, "scs"))
    assert abs(dual.bound / scs.bound - 1) < 1e-5
    yield ratio("Oracle, 200 + 200 dimensions", seconds, "SCS", peer, 50)


def accelerated(gradient, project, start, lipschitz):
    """Take a few accelerated proximal gradient steps."""
    x = ahead = start
    for k in range(INNER_STEPS):
        previous, x = x, project(ahead - gradient(ahead) / lipschitz, lipschitz)
        ahead = x + k / (k + 3) * (x - previous)
    return x


def block_descent(data, sizes, radii, weight, width, atoms, goal, cap):
    """Alternate between the dictionaries and the code. Return seconds and the best objective.

    The loss is Huber's over 2 width, or half the squares if there is no width.
    """
    rng, start, best = np.random.default_rng(0), time.perf_counter(), np.inf
    slope = (lambda r: np.clip(r / width, -1, 1, out=r)) if width else (lambda r: r)

    def into_balls(D, _):
        views = zip(np.split(D, sizes[:1]), radii, strict=True)
        return np.vstack([V / np.maximum(np.linalg.norm(V, axis=0) / r, 1) for V, r in views])

    def shrink(H, lipschitz):
        lengths = np.maximum(np.linalg.norm(H, axis=1, keepdims=True), 1e-300)
        return H * np.maximum(1 - weight / lipschitz / lengths, 0)

    # A spectral start, since from a random one the first shrinkage often kills every atom.
    D = data @ rng.normal(size=(data.shape[1], atoms))
    for _ in range(2):
        D = np.linalg.qr(data @ (data.T @ D))[0]
    D, H = into_balls(1e6 * D, None), np.zeros((atoms, data.shape[1]))
    while best > goal and time.perf_counter() - start < cap:
        if width:
            in_code, in_dictionary = lambda C, D=D: D.T @ slope(D @ C - data), None
        else:
            in_code = lambda C, gram=D.T @ D, pull=D.T @ data: gram @ C - pull  # noqa: E731
        H = accelerated(in_code, shrink, H, np.linalg.norm(D.T @ D, 2) / (width or 1))
        if width:
            in_dictionary = lambda E, H=H: slope(E @ H - data) @ H.T  # noqa: E731
        else:
            in_dictionary = lambda E, gram=H @ H.T, pull=data @ H.T: E @ gram - pull  # noqa: E731
        D = accelerated(
            in_dictionary, into_balls, D, np.linalg.norm(H @ H.T, 2) / (width or 1) + 1e-300
        )
        r = D @ H - data
        y = slope(r.copy())
        best = min(
            best, np.vdot(y, r - (width or 1) * y / 2) + weight * np.linalg.norm(H, axis=1).sum()
        )
    return time.perf_counter() - start, best


def versus_block_descent(name, data, sizes, radii, weight, width, cap):
    def build():
        W = cp.Variable(data.shape)
        fit = (
            cp.sum(cp.huber(W - data, width)) / (2 * width)
            if width
            else cp.sum_squares(W - data) / 2
        )
        return cp.Problem(cp.Minimize(fit + weight * gaugeopt.multiview_norm(W, sizes, radii)))

    seconds, result, _ = ours(build)
    rank = result.history[-1].rank
    runs = [
        block_descent(
            data,
            sizes,
            radii,
            weight,
            width,
            atoms,
            result.value * (1 + 1e-6),
            min(cap, 30 * seconds),
        )
        for atoms in (rank, rank + 5, 2 * rank)
    ]
    peer, value = min(runs, key=lambda run: (max(run[1], result.value * (1 + 1e-6)), run[0]))
    behind = (
        f", still {value / result.value - 1:.0e} above after"
        if value > result.value * (1 + 1e-6)
        else ""
    )
    return ratio(f"{name}, rank {rank}", seconds, f"block descent{behind}", peer, 5)


@benchmark
def multiview_denoising(arguments):
    rng, sizes, radii = np.random.default_rng(0), [800, 1000], [1.0, 5.0]
    bases = [rng.normal(size=(size, 10)) for size in sizes]
    clean = np.vstack(
        [r * B / np.linalg.norm(B, axis=0) for r, B in zip(radii, bases, strict=True)]
    )
    data = clean @ rng.normal(size=(10, 200))
    data += (rng.random(data.shape) < 0.15) * rng.uniform(0, 10, data.shape)
    yield versus_block_descent(
        "Multiview denoising", data, sizes, radii, 200.0, 0.05, arguments.cap
    )


@benchmark
@needs_data
def multiview_digits(arguments):
    files = (arguments.data / "mfeat" / f"mfeat-{name}.csv" for name in ("fou", "pix"))
    views = [np.loadtxt(file, delimiter=",", skiprows=1)[:, :-1].T for file in files]
    data = np.vstack(
        [(v - v.mean(axis=1, keepdims=True)) / v.std(axis=1, keepdims=True) for v in views]
    )
    yield versus_block_descent(
        "Multiview mfeat", data, list(map(len, views)), [1.0, 1.0], 120.0, None, arguments.cap
    )
