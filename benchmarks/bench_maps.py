"""Hankel completion, and the maps that are applied without their coefficients."""

import time

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks.harness import Figure, benchmark, isolated


def _solved(problem):
    """Time is this process's own, which a busy machine does not inflate."""
    start = time.process_time()
    result = gaugeopt.solve(problem)
    return {
        "seconds": time.process_time() - start,
        "gap": result.gap,
        "optimal": result.status == "optimal",
        "algorithm": result.algorithm,
    }


def tones(is_complex, noise=0.0, weight=0.0, by_slices=False, length=4001):
    """Complete five tones from a tenth of their samples. Complex ones are written in real parts."""
    rng, rows = np.random.default_rng(0), length // 2 + 1
    turns = np.outer(np.arange(length), rng.uniform(0.02, 0.48, 5)) + rng.random(5)
    truth = np.exp(2j * np.pi * turns) @ rng.uniform(0.5, 1.5, 5)
    seen = rng.random(length) < 0.1
    parts = [(cp.Variable(length), part) for part in (truth.real, truth.imag)[: 1 + is_complex]]
    misses = [x[seen] - (y + noise * rng.normal(size=length))[seen] for x, y in parts]
    re, *im = (
        cp.vstack([x[k : k + rows] for k in range(rows)]) if by_slices else gaugeopt.hankel(x, rows)
        for x, _ in parts
    )
    norm = cp.normNuc(cp.bmat([[re, -im[0]], [im[0], re]])) / 2 if im else cp.normNuc(re)
    if weight:
        problem = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, misses)) + weight * norm))
    else:
        problem = cp.Problem(cp.Minimize(norm), [miss == 0 for miss in misses])
    found = _solved(problem)
    error = np.linalg.norm([x.value - y for x, y in parts]) / np.linalg.norm([y for _, y in parts])
    return found | {"error": error}


def _spikes(rng, length, count):
    signal = np.zeros(length)
    signal[rng.choice(length, count, replace=False)] = rng.choice([-1, 1], count) + 0.0
    return signal


def deconvolution(length=100_000, taps=10_000):
    rng, x = np.random.default_rng(0), cp.Variable(length)
    kernel = rng.normal(size=taps) / np.sqrt(taps)
    data = np.convolve(kernel, _spikes(rng, length, 200))
    data += 0.01 * rng.normal(size=len(data))
    fit = cp.sum_squares(cp.convolve(kernel, x) - data)
    return _solved(cp.Problem(cp.Minimize(fit + 0.2 * cp.norm1(x))))


def change_points(length=100_000):
    rng, x = np.random.default_rng(0), cp.Variable(length)
    data = np.cumsum(_spikes(rng, length, 10)) + 0.1 * rng.normal(size=length)
    fit = cp.sum_squares(cp.cumsum(x) - data)
    return _solved(cp.Problem(cp.Minimize(fit + 100 * cp.norm1(x))))


def partial(is_trace, side=32):
    """Fit a matrix of order 1,024 and low rank to a partial trace or a partial transpose."""
    rng, X = np.random.default_rng(0), cp.Variable((side**2, side**2))
    factor = rng.normal(size=(side, side, 2))
    if is_trace:
        image, data = cp.partial_trace(X, (side, side), 1), factor[:, 0] @ factor[:, 0].T
    else:
        image = cp.partial_transpose(X, (side, side), 1)
        data = np.einsum("ajr,bir->aibj", factor, factor).reshape(X.shape)
    fit = cp.sum_squares(image - data - 0.01 * rng.normal(size=data.shape))
    return _solved(cp.Problem(cp.Minimize(fit + 2 * cp.normNuc(X))))


def kronecker(side=700):
    rng, X = np.random.default_rng(0), cp.Variable((side, side))
    pattern, factor = np.array([[1.0, 2.0], [0.0, -1.0]]), rng.normal(size=(side, 3))
    data = np.kron(pattern, factor @ factor.T) + 0.1 * rng.normal(size=(2 * side, 2 * side))
    fit = cp.sum_squares(cp.kron(pattern, X) - data)
    return _solved(cp.Problem(cp.Minimize(fit + 50 * cp.normNuc(X))))


def _figure(name, function, *args):
    run = isolated(function, *args)
    text = f"{run['seconds']:.1f} s, {run['GB']:.2f} GB, {run['algorithm']}, gap {run['gap']:.0e}"
    text += f", error {run['error']:.0e}" if "error" in run else ""
    if function is tones:
        return Figure(name, text, "1 GB", run["optimal"] and run["GB"] < 1)
    return Figure(name, text, "optimal", run["optimal"])


@benchmark
def hankel(arguments):
    yield _figure("five real tones", tones, False)
    yield _figure("the same by slices", tones, False, 0.0, 0.0, True)
    yield _figure("five complex tones", tones, True)
    yield _figure("real, noise 0.1, weight 0.01", tones, False, 0.1, 0.01)
    yield _figure("complex, noise 0.1, weight 0.02", tones, True, 0.1, 0.02)
    yield _figure("real, 40,001 samples", tones, False, 0.0, 0.0, False, 40_001)


@benchmark
def maps(arguments):
    yield _figure("convolve, 100,000 by 10,000", deconvolution)
    yield _figure("cumsum, 100,000", change_points)
    yield _figure("partial_trace, order 1,024", partial, True)
    yield _figure("partial_transpose, order 1,024", partial, False)
    yield _figure("kron, 1,400 x 1,400", kronecker)
