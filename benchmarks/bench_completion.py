"""Penalised completion: against SCS, the kernel against NumPy, and memory at scale."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import gaugeopt
from benchmarks import problems
from benchmarks.harness import (
    Figure,
    benchmark,
    fastest,
    isolated,
    summary,
    versus_scs,
    within_memory,
)
from gaugeopt.kernels import descent, linear
from gaugeopt.kernels.pattern import Pattern, parameter, sorting_order
from gaugeopt.kernels.products import matmul
from gaugeopt.kernels.threads import serial_blas


@benchmark
def completion_scs(arguments):
    build = lambda: problems.masked_completion(400, 5, 0.3, 0.1, weight=2.5)  # noqa: E731
    yield versus_scs("Completion 400 x 400, rank 5, 30% seen", build, 500, arguments.cap)


@benchmark
def kernel(arguments):
    size, count, rank = 5000, 1_000_000, 32
    rng = np.random.default_rng(0)
    cells = np.sort(rng.choice(size * size, count, replace=False))
    rows, cols, data = cells // size, (cells % size).astype(np.int32), rng.normal(size=count)
    U, V = rng.normal(size=(2, size, rank))
    pattern = Pattern.of_sorted((size, size), rows, cols)
    residual = sp.csr_array(
        (np.empty(count), cols, pattern.pointers.astype(np.int32)), (size, size)
    )

    def chunked(step):
        for start in range(0, count, step):
            part = slice(start, start + step)
            residual.data[part] = np.einsum(
                "ij,ij->i", U.take(rows[part], 0), V.take(cols[part], 0)
            )
        residual.data -= data
        return residual.data @ residual.data / 2, residual @ V, residual.T @ U

    parameters = tuple(map(parameter, (1.0, -data, 1.0, -np.inf, np.inf)))
    with serial_blas():
        peer, expected = min(
            (fastest(lambda s=s: chunked(s), 7) for s in (512, 2048, 8192)), key=lambda p: p[0]
        )
        seconds, found = fastest(lambda: pattern.fused_piecewise(parameters, U, V), 21)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-7)
    text = f"{peer / seconds:.1f}x ({seconds * 1e3:.1f} ns an entry; NumPy {peer * 1e3:.0f} ns)"
    yield Figure("Fused pass, 1e6 entries of 5000 x 5000, rank 32", text, "5x", peer / seconds >= 5)


@benchmark
def kernel_limits(arguments):
    """The fused pass does three multiply-adds for each entry and column, and moves three rows."""
    shape, rows, cols, values = problems.rich_ratings()
    order = sorting_order(shape, rows, cols)
    pattern, costs = Pattern.of_sorted(shape, rows[order], cols[order]), {}
    long, square = np.ones(10**8, np.float32), np.ones((3000, 3000), np.float32)
    with serial_blas():
        bandwidth = long.nbytes / fastest(lambda: linear.squared_length(long), 7)[0] / 1e9
        arithmetic = 2 * len(square) ** 3 / fastest(lambda: matmul(square, square), 3)[0] / 1e9
        yield Figure(
            "This machine", f"reads {bandwidth:.0f} GB/s; multiplies at {arithmetic:.0f} GFLOP/s"
        )
        for rank in (8, 32, 256):
            factors = [np.ones((side, rank), np.float32) for side in shape]
            loss = 1.0, values, 1.0, -np.inf, np.inf
            seconds = fastest(lambda f=factors, own=loss: pattern.fused_piecewise(own, *f), 15)[0]
            costs[rank] = cost = seconds * 1e9 / pattern.size / rank
            text = (
                f"{cost:.2f} ns an entry and column; {6 / cost:.0f} GFLOP/s; {12 / cost:.0f} GB/s"
            )
            yield Figure(f"Fused pass in single precision, rank {rank}", text)
        raw, scale, *vectors = np.ones((6, 2 * 10**6), np.float32)
        seconds = fastest(lambda: descent.turn(raw, scale, tuple(vectors), 0.5, 0.5, 1.0), 15)[0]
        moved = 10 * raw.nbytes / seconds / 1e9
        yield Figure("A step of conjugate gradients on 2e6 unknowns", f"{moved:.0f} GB/s")
    share = costs[256] / costs[32]
    yield Figure("Cost at rank 256 over that at rank 32", f"{share:.2f}x", "1.3x", share <= 1.3)


def large_completion(spelling):
    shape = (50_000, 50_000)
    rows, cols, values, _ = problems.noisy_entries(*shape, 5, 4_000_000, 0.1)
    if spelling == "entries":
        return summary(gaugeopt.solve(problems.completion(shape, rows, cols, values, 3.0)))
    mask, data = (sp.csr_array((v, (rows, cols)), shape) for v in (np.ones(len(rows)), values))
    X = cp.Variable(shape)
    cost = cp.sum_squares(cp.multiply(mask, X - data)) / 2 + 3 * cp.normNuc(X)
    return summary(gaugeopt.solve(cp.Problem(cp.Minimize(cost))))


@benchmark
def completion_memory(arguments):
    for spelling in ("entries", "a sparse mask"):
        name = f"Completion 50,000 x 50,000, 4e6 entries, with {spelling}"
        yield within_memory(name, isolated(large_completion, spelling), 1.5)
