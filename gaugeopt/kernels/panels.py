"""Sparse elimination: the tree of a graph, and a Cholesky factor that is stored in dense panels.

Panel s holds the columns ``firsts[s]`` up to ``firsts[s + 1]``, one after another from
``places[s]`` on. Each has the rows ``rows[lows[s]:highs[s]]``, of which the panel's own come first.
``owners`` gives the panel of each column. The matrix is L D L', where D has each panel's sign.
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

PIVOT, DIVIDE, UPDATE = 1, 2, 4
"""The stages of a panel's elimination."""
_PANELS = (INTEGERS,) * 6


@kernel(INTEGERS, INTEGERS, INTEGERS, INTEGER, *(OUT_INTEGERS,) * 6)
def walk_rows(
    starts: Array,
    earlier: Array,
    weights: Array,
    budget: int,
    parents: Array,
    marks: Array,
    counts: Array,
    sizes: Array,
    ends: Array,
    out: Array,
) -> bool:
    """Find each node's parent, and count and weigh its later neighbours in the filled graph.

    Those of a node with a place in ``ends`` are listed there. Return false if the fill passes the
    ``budget``. See Liu, "The Role of Elimination Trees in Sparse Factorization".
    """
    for j in range(len(parents)):
        marks[j], parents[j], counts[j], sizes[j] = j, -1, 0, 0
        for item in range(starts[j], starts[j + 1]):
            i = earlier[item]
            while marks[i] != j:
                marks[i], budget = j, budget - 1
                counts[i] += 1
                sizes[i] += weights[j]
                if ends[i] >= 0:
                    out[ends[i]] = j
                    ends[i] += 1
                parents[i] = j if parents[i] < 0 else parents[i]
                i = parents[i]
        if budget < 0:
            return False
    return True


@kernel(INTEGERS, INTEGER, INTEGER)
def _find(rows: Array, low: int, row: int) -> int:
    """Return the first place from ``low`` on with at least this row, or else the last place."""
    high = min(len(rows) - 1, low + row - rows[low])
    if rows[high] <= row:
        return high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return low


@kernel(*_PANELS, OUT_VECTOR, INTEGERS, INTEGERS, VECTOR)
def add_entries(
    firsts: Array,
    lows: Array,
    highs: Array,
    places: Array,
    owners: Array,
    rows: Array,
    factor: Array,
    given_rows: Array,
    given_cols: Array,
    values: Array,
) -> None:
    """Add those of the entries that are in the lower triangle."""
    for item in range(len(values)):
        i, j = given_rows[item], given_cols[item]
        if i >= j and values[item]:
            s = owners[j]
            own = rows[lows[s] : highs[s]]
            factor[places[s] + (j - firsts[s]) * len(own) + _find(own, 0, i)] += values[item]


@kernel(*_PANELS, OUT_VECTOR, INTEGERS, INTEGERS, INTEGERS, VECTOR, OUT_INTEGERS, INTEGER, INTEGER)
def add_squares(
    firsts: Array,
    lows: Array,
    highs: Array,
    places: Array,
    owners: Array,
    rows: Array,
    factor: Array,
    starts: Array,
    members: Array,
    ranks: Array,
    values: Array,
    found: Array,
    part: int,
    parts: int,
) -> None:
    """Add symmetric matrices, of which the upper triangles are read, in one part of the columns.

    Each has a sorted range of ``members``, and member k is its row ``ranks[k]``.
    """
    for square in range(len(starts) - 1):
        own, rank = members[starts[square] : starts[square + 1]], ranks[starts[square] :]
        count, known = len(own), -1
        for a in range(count):
            s = owners[own[a]]
            if own[a] % parts != part:
                continue
            if s != known:
                known, at = s, 0
                for b in range(a, count):
                    found[b] = at = _find(rows[lows[s] : highs[s]], at, own[b])
            column, i = factor[places[s] + (own[a] - firsts[s]) * (highs[s] - lows[s]) :], rank[a]
            for b in range(a, count):
                column[found[b]] += values[min(i, rank[b]) * count + max(i, rank[b])]
        values = values[count * count :]


@kernel(*_PANELS, OUT_VECTOR, VECTOR, OUT_VECTOR, OUT_INTEGERS, *(INTEGER,) * 5)
def eliminate(
    firsts: Array,
    lows: Array,
    highs: Array,
    places: Array,
    owners: Array,
    rows: Array,
    factor: Array,
    signs: Array,
    work: Array,
    found: Array,
    first: int,
    last: int,
    stages: int,
    part: int,
    parts: int,
) -> int:
    """Take some panels through these stages. Return one whose pivot has the wrong sign, or -1."""
    for s in range(first, last):
        own, panel, sign = rows[lows[s] : highs[s]], factor[places[s] :], signs[s]
        height, width = len(own), firsts[s + 1] - firsts[s]
        if stages & PIVOT:
            for i in range(height * width if sign < 0 else 0):
                panel[i] = -panel[i]
            if fortran("dpotrf", "L", (width, panel, height, 0)):
                return s
        a, b = (
            width + (height - width) * part // parts,
            width + (height - width) * (part + 1) // parts,
        )
        if stages & DIVIDE and b > a:
            fortran("dtrsm", "RLTN", (b - a, width, 1.0, panel, height, panel[a:], height))
        b, turn = width if stages & UPDATE else height, -1
        while b < height:
            a, t, turn = b, owners[own[b]], (turn + 1) % (2 * parts)
            while b < height and own[b] < firsts[t + 1]:
                b += 1
            # The targets get ever shorter, so the parts take them back and forth.
            if min(turn, 2 * parts - 1 - turn) != part:
                continue
            theirs, corner = rows[lows[t] : highs[t]], own[a] - firsts[t]
            left, is_whole = height - a, len(theirs) - corner == height - a
            out = factor[places[t] + corner * (len(theirs) + 1) :] if is_whole else work
            kept, stride = (1.0, len(theirs)) if is_whole else (0.0, left)
            own_rows = panel[a:], height
            fortran(
                "dgemm", "NT", (left, b - a, width, -sign, *own_rows, *own_rows, kept, out, stride)
            )
            at = corner
            for i in range(0 if is_whole else left):
                found[i] = at = _find(theirs, at, own[a + i])
            for j in range(0 if is_whole else b - a):
                column, change = factor[places[t] + found[j] * len(theirs) :], work[j * left :]
                for i in range(j, left):
                    column[found[i]] += change[i]
    return -1


@kernel(*_PANELS, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def solve(
    firsts: Array,
    lows: Array,
    highs: Array,
    places: Array,
    owners: Array,
    rows: Array,
    factor: Array,
    signs: Array,
    work: Array,
    x: Array,
) -> None:
    """Replace x by the matrix's inverse times x."""
    for s in range(len(signs)):
        own, panel = rows[lows[s] : highs[s]], factor[places[s] :]
        height, width = len(own), firsts[s + 1] - firsts[s]
        for i in range(height):
            work[i] = x[own[i]]
        for j in range(width):
            column, rest = panel[j * (height + 1) :], work[j:]
            rest[0] = value = rest[0] / column[0]
            for i in range(1, height - j):
                rest[i] -= value * column[i]
        for i in range(height):
            x[own[i]] = work[i]
    for s in range(len(signs) - 1, -1, -1):
        own, panel = rows[lows[s] : highs[s]], factor[places[s] :]
        height, width = len(own), firsts[s + 1] - firsts[s]
        for i in range(height):
            work[i] = x[own[i]]
        for j in range(width - 1, -1, -1):
            column, rest = panel[j * (height + 1) :], work[j:]
            value = signs[s] * rest[0]
            for i in range(1, height - j):
                value -= rest[i] * column[i]
            x[own[j]] = rest[0] = value / column[0]
