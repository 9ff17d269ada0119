"""The traces tr(A_i Y A_j Z) of sparse symmetric matrices A, for many blocks at once.

A block has a range of matrices, and each of those a range of items. An item is a weight times
e f' + f e', for the unit vectors e and f of one of the block's cells. The traces for j <= i go to
row j and column i of the block's square in ``out``.

`LANES` items or matrices are paired with the others at a time, so that the loops are vectorised.
"""

from gaugeopt.kernels.compiling import (
    INTEGER,
    INTEGERS,
    OUT_INTEGERS,
    OUT_VECTOR,
    VECTOR,
    kernel,
)
from gaugeopt.kernels.lapack import fortran
from reductions.arrays import Array

LANES = 32
JOB_LENGTH = 9
"""A job is a block's order, its start in Y and in ``out``, its ranges of matrices and of cells,
and the range of the matrices i that the job covers."""
_DATA = INTEGERS, INTEGERS, INTEGERS, INTEGERS, INTEGERS, VECTOR, VECTOR, VECTOR, OUT_VECTOR


@kernel(*_DATA, OUT_VECTOR, OUT_VECTOR)
def by_items(
    jobs: Array,
    starts: Array,
    cells: Array,
    rows: Array,
    cols: Array,
    weights: Array,
    Y: Array,
    Z: Array,
    out: Array,
    table: Array,
    sums: Array,
) -> None:
    """Pair items with items. ``table`` has room for four lanes of each of a block's rows."""
    for at in range(0, len(jobs), JOB_LENGTH):
        n, start, place, base = jobs[at], jobs[at + 1], jobs[at + 2], jobs[at + 3]
        count, first, last = jobs[at + 4] - base, jobs[at + 7], jobs[at + 8]
        for j in range(base, last):
            row = out[place + (j - base) * count + max(first, j) - base :]
            for i in range(last - max(first, j)):
                row[i] = 0.0
        for item in range(starts[first], starts[last], LANES):
            width = min(LANES, starts[last] - item)
            for lane in range(width):
                p, q = start + rows[cells[item + lane]] * n, start + cols[cells[item + lane]] * n
                weight, column = weights[item + lane], table[lane:]
                for r in range(n):
                    column[4 * LANES * r] = weight * Y[q + r]
                    column[4 * LANES * r + LANES] = weight * Y[p + r]
                    column[4 * LANES * r + 2 * LANES] = Z[p + r]
                    column[4 * LANES * r + 3 * LANES] = Z[q + r]
            while starts[first + 1] <= item:
                first += 1
            end = first + 1
            while starts[end] < item + width:
                end += 1
            for j in range(base, end):
                for lane in range(LANES):
                    sums[lane] = 0.0
                for other in range(starts[j], starts[j + 1]):
                    a, b = (
                        table[4 * LANES * rows[cells[other]] :],
                        table[4 * LANES * cols[cells[other]] :],
                    )
                    weight = weights[other]
                    for lane in range(LANES):
                        sums[lane] += weight * (
                            a[lane] * b[2 * LANES + lane]
                            + b[lane] * a[2 * LANES + lane]
                            + a[LANES + lane] * b[3 * LANES + lane]
                            + b[LANES + lane] * a[3 * LANES + lane]
                        )
                row = out[place + (j - base) * count + first - base :]
                if end - first == width:
                    for lane in range(width):
                        row[lane] += sums[lane]
                    continue
                for i in range(end - first):
                    total, low = 0.0, max(starts[first + i] - item, 0)
                    for lane in range(low, min(starts[first + i + 1] - item, width)):
                        total += sums[lane]
                    row[i] += total


@kernel(INTEGER, INTEGERS, VECTOR, OUT_VECTOR)
def _gather(n: int, slots: Array, matrix: Array, out: Array) -> None:
    for r in range(n):
        if slots[r] >= 0:
            source, target = matrix[r * n :], out[slots[r] * n :]
            for i in range(n):
                target[i] = source[i]


@kernel(*_DATA, OUT_VECTOR, OUT_VECTOR, OUT_INTEGERS)
def by_products(
    jobs: Array,
    starts: Array,
    cells: Array,
    rows: Array,
    cols: Array,
    weights: Array,
    Y: Array,
    Z: Array,
    out: Array,
    table: Array,
    work: Array,
    slots: Array,
) -> None:
    """Form each Y A_i Z from the rows that A_i uses.

    ``table`` has room for a lane of each cell, and ``work`` for three matrices and one more lane.
    """
    for at in range(0, len(jobs), JOB_LENGTH):
        n, start, place, base = jobs[at], jobs[at + 1], jobs[at + 2], jobs[at + 3]
        count, origin, cell_count = jobs[at + 4] - base, jobs[at + 5], jobs[at + 6] - jobs[at + 5]
        A, left, right, sums = work, work[n * n :], work[2 * n * n :], work[3 * n * n :]
        for first in range(jobs[at + 7], jobs[at + 8], LANES):
            width = min(LANES, jobs[at + 8] - first)
            for lane in range(width):
                used, items = 0, range(starts[first + lane], starts[first + lane + 1])
                for r in range(n):
                    slots[r] = -1
                for item in items:
                    for r in (rows[cells[item]], cols[cells[item]]):
                        if slots[r] < 0:
                            slots[r], used = used, used + 1
                for r in range(used * used):
                    A[r] = 0.0
                for item in items:
                    p, q = slots[rows[cells[item]]], slots[cols[cells[item]]]
                    A[p * used + q] += weights[item]
                    A[q * used + p] += weights[item]
                _gather(n, slots, Z[start:], left)
                fortran("dgemm", "NN", (n, used, used, 1.0, left, n, A, used, 0.0, right, n))
                _gather(n, slots, Y[start:], left)
                fortran("dgemm", "NT", (n, n, used, 1.0, right, n, left, n, 0.0, A, n))
                for cell in range(cell_count):
                    p, q = rows[origin + cell], cols[origin + cell]
                    table[cell * width + lane] = A[p * n + q] + A[q * n + p]
            for j in range(base, first + width):
                for lane in range(width):
                    sums[lane] = 0.0
                for item in range(starts[j], starts[j + 1]):
                    weight, own = weights[item], table[(cells[item] - origin) * width :]
                    for lane in range(width):
                        sums[lane] += weight * own[lane]
                row = out[place + (j - base) * count + first - base :]
                for lane in range(width):
                    row[lane] = sums[lane]
