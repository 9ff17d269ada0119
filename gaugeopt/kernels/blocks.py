"""Dense algebra on many square matrices at once.

Matrix k lies row by row in a vector, from ``starts[k]`` on. Where a job has ``parts``, each does
its share: small matrices go to the parts in turn, and the rows of large ones are divided.
"""

from gaugeopt.kernels.compiling import INTEGER, INTEGERS, NUMBER, OUT_VECTOR, VECTOR, kernel
from gaugeopt.kernels.lapack import fortran
from reductions.arrays import Array

LANCZOS_STEPS = 48
_LARGE, _TILE = 64, 16
_SPARSE = 12
"""A matrix with one nonzero in so many is multiplied entry by entry."""
_SETTLED = 1e-3
"""Lanczos steps end once four of them move the eigenvalue by this share."""


@kernel(INTEGERS, INTEGERS, VECTOR, OUT_VECTOR)
def factorise(starts: Array, orders: Array, matrices: Array, out: Array) -> bool:
    """Write the Cholesky factors, and return whether all the matrices are definite."""
    for i in range(len(out)):
        out[i] = matrices[i]
    for k in range(len(orders)):
        if fortran("dpotrf", "L", (orders[k], out[starts[k] :], orders[k], 0)):
            return False
    return True


@kernel(INTEGERS, INTEGERS, VECTOR, OUT_VECTOR, INTEGER, INTEGER)
def invert(starts: Array, orders: Array, factors: Array, out: Array, part: int, parts: int) -> None:
    """Write the inverses of the matrices that have these Cholesky factors."""
    for k in range(part, len(orders), parts):
        n, own, factor = orders[k], out[starts[k] :], factors[starts[k] :]
        for i in range(n * n):
            own[i] = factor[i]
        fortran("dpotri", "L", (n, own, n, 0))
        for band in range(0, n, _TILE):
            for j in range(band, n):
                for i in range(band, min(band + _TILE, j)):
                    own[j * n + i] = own[i * n + j]


@kernel(INTEGERS, INTEGERS, OUT_VECTOR, INTEGER, INTEGER)
def symmetrise(starts: Array, orders: Array, matrices: Array, part: int, parts: int) -> None:
    turn = 0
    for k in range(len(orders)):
        n, own = orders[k], matrices[starts[k] :]
        for band in range(0, n, _TILE):
            turn += 1
            for j in range(band if turn % parts == part else n, n):
                for i in range(band, min(band + _TILE, j)):
                    own[j * n + i] = own[i * n + j] = (own[j * n + i] + own[i * n + j]) / 2


@kernel(INTEGERS, INTEGERS, VECTOR, VECTOR, NUMBER, OUT_VECTOR, INTEGER, INTEGER)
def multiply(
    starts: Array,
    orders: Array,
    left: Array,
    right: Array,
    kept: float,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Write the products, plus ``kept`` times what was there."""
    for k in range(len(orders)):
        n = orders[k]
        if n < _LARGE and k % parts != part:
            continue
        first, last = (0, n) if n < _LARGE else (n * part // parts, n * (part + 1) // parts)
        a, b, c = left[starts[k] + first * n :], right[starts[k] :], out[starts[k] + first * n :]
        rows, count = last - first, 0
        for i in range(rows * n if n >= _LARGE else 0):
            count += a[i] != 0
        if n < _LARGE or _SPARSE * count > rows * n:
            fortran("dgemm", "NN", (n, rows, n, 1.0, b, n, a, n, kept, c, n))
            continue
        for i in range(rows):
            row = c[i * n :]
            for j in range(0 if kept else n):
                row[j] = 0.0
            for m in range(n):
                weight, other = a[i * n + m], b[m * n :]
                if weight:
                    for j in range(n):
                        row[j] += weight * other[j]


@kernel(INTEGER, VECTOR, VECTOR, VECTOR, OUT_VECTOR)
def _least_eigenvalue(n: int, factor: Array, change: Array, probe: Array, work: Array) -> float:
    """Estimate that of L^-1 change L^-T, by Lanczos steps."""
    now, old, image, rest = work, work[n:], work[2 * n :], work[3 * n :]
    levels, links = work[4 * n :], work[4 * n + LANCZOS_STEPS :]
    values, copy = links[LANCZOS_STEPS:], links[2 * LANCZOS_STEPS :]
    link, least, most = 0.0, 1e300, min(n, LANCZOS_STEPS)
    for i in range(n):
        rest[i], now[i] = probe[i], 0.0
        link += probe[i] ** 2
    link **= 0.5
    for step in range(most):
        for i in range(n):
            old[i] = now[i]
            now[i] = image[i] = rest[i] / link
        fortran("dtrsv", "LTN", (n, factor, n, image, 1))
        fortran("dsymv", "L", (n, 1.0, change, n, image, 1, 0.0, rest, 1))
        fortran("dtrsv", "LNN", (n, factor, n, rest, 1))
        level, square = 0.0, 0.0
        for i in range(n):
            level += rest[i] * now[i]
        for i in range(n):
            rest[i] -= level * now[i] + link * old[i]
            square += rest[i] ** 2
        link = square**0.5
        levels[step], links[step] = level, link
        is_last = step + 1 == most or not link > _SETTLED**3 * (1 + abs(level))
        if is_last or step % 4 == 3:
            for i in range(step + 1):
                values[i], copy[i] = levels[i], links[i]
            fortran("dsterf", "", (step + 1, values, copy, 0))
            moved, least = least - values[0], values[0]
            if is_last or moved <= _SETTLED * max(-least, 1.0):
                break
    return least


@kernel(INTEGERS, INTEGERS, VECTOR, VECTOR, VECTOR, VECTOR, NUMBER, OUT_VECTOR)
def longest_step(
    starts: Array,
    orders: Array,
    matrices: Array,
    factors: Array,
    changes: Array,
    probe: Array,
    length: float,
    work: Array,
) -> float:
    """Return about the longest step, up to ``length``, that leaves all the matrices PSD."""
    for k in range(len(orders)):
        n, own, change = orders[k], matrices[starts[k] :], changes[starts[k] :]
        if n < _LARGE:
            for i in range(n * n):
                work[i] = own[i] + length * change[i]
            if not fortran("dpotrf", "L", (n, work, n, 0)):
                continue
        least = _least_eigenvalue(n, factors[starts[k] :], change, probe, work)
        length = 1 / max(-least, 1 / length)
    return length


def work_length(order: int) -> int:
    """Return that of the scratch vector of `longest_step`."""
    return max(_LARGE**2, 4 * (order + LANCZOS_STEPS))
