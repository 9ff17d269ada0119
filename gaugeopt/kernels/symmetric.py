"""The compiled passes over a sparse symmetric matrix, in compressed rows."""

from gaugeopt.kernels.emitting import Lanes, Memory, Value, Variable, chunks, least, most, span
from gaugeopt.kernels.native import Kernel

_AHEAD = 16
"""How many entries ahead a row is prefetched: about the latency of memory."""
_TINY = 1e-30
"""A shorter squared pull is none. Each row's largest coupling is one."""


@Kernel
def sweep(
    pointers: Memory,
    cols: Memory,
    couplings: Memory,
    sizes: Memory,
    U: Memory,
    width: str,
    relaxation: Value,
) -> Value:
    """Move each row u towards its pull g = sum of couplings times rows, and ``relaxation`` past it.

    Returns the sum of size |g| |change in u|^2. The ``width`` of U is fixed at compile time, so
    that a row stays in registers.
    """
    count, entries = int(width), cols.shape[0]
    whole, moved = Lanes(entries * 0, count), Variable()
    forward, back = (own.to(U.element) for own in (relaxation, 1 - relaxation))
    for i in span(0, U.shape[0]):
        pull, u = U.zeros(count), U.after(i * count)[whole]
        for e in span(pointers[i], pointers[i + 1]):
            coming = U.after(cols[least(e + _AHEAD, entries - 1)] * count)
            for line in range(0, count, U.lanes):
                coming.prefetch(line)
            pull += couplings[e] * U.after(cols[e] * count)[whole]
        length = most((pull * pull).sum(), _TINY).sqrt()
        v = forward / length * pull + back * u
        U.after(i * count)[whole] = v = v * (1 / (v * v).sum().sqrt())
        moved += sizes[i] * length * ((v - u) * (v - u)).sum()
    return moved


@Kernel
def lanczos_step(
    pointers: Memory,
    cols: Memory,
    values: Memory,
    vector: Memory,
    other: Memory,
    coefficients: Memory,
) -> None:
    """Replace the previous Lanczos vector, in ``other``, by the next.

    ``coefficients`` holds the last (alpha, beta), and gets the new ones.
    """
    order, alpha, beta = vector.shape[0], Variable(), coefficients[1]
    for i in span(0, order):
        total = Variable(-beta * other[i])
        for e in span(pointers[i], pointers[i + 1]):
            total += values[e] * vector[cols[e]]
        other[i] = total
        alpha += total * vector[i]
    squares = vector.zeros()
    for k in chunks(0, order, vector.lanes):
        other[k] = rest = other[k] - alpha * vector[k]
        squares += rest * rest
    coefficients[0], coefficients[1] = alpha, (length := squares.sum().sqrt())
    for k in chunks(0, order, vector.lanes):
        other[k] *= 1 / length
