"""Bringing a cone program to independent rows and no free entries, on its smaller side.

Each rewriting returns the new program, and the function that takes its pairs back.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from gaugeopt.conic.standard import PrimalDual, StandardForm
from reductions import deadline, memory
from reductions.arrays import Array, Matrix, accumulate

Inverse = Callable[[PrimalDual], PrimalDual]
Rewritten = tuple[StandardForm, Inverse]

_DEPENDENT = 1e-13
"""A unit row depends on others if its squared distance from their span is below this."""
_NO_PIVOT = 1e-11
"""What is left of a free entry's unit column below this length is only rounding."""
_STABLE = 1e-2
"""A pivot that is chosen for sparsity is at least this large, in a unit column."""
_QR_BYTES, _QR_SECONDS = 100.0, 3e-10
"""For each entry of a pivoted QR with the dense rows that it leaves, and for each product."""
_SWEEPS = 4
"""More sweeps of equilibration save no steps."""
_WORTH_A_ROUND = 0.1
"""Sparse pivots are taken for as long as they cover this share of the free entries."""


def has_smaller_dual(program: StandardForm) -> bool:
    rows = program.M.shape[0] - program.free_count
    return bool(program.cones.size - rows < rows)


def standard_form(program: StandardForm) -> Rewritten:
    inverses: list[Inverse] = []
    if has_smaller_dual(program):
        inverses, program = [program.from_dual], program.dual()
    for rewriting in (_normalised, _independent, _without_free_entries, _normalised, _equilibrated):
        program, inverse = rewriting(program)
        inverses.append(inverse)
    return program, _in_turn(inverses)


def _in_turn(inverses: list[Inverse]) -> Inverse:
    def invert(pair: PrimalDual) -> PrimalDual:
        for inverse in reversed(inverses):
            pair = inverse(pair)
        return pair

    return invert


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _normalised(program: StandardForm) -> Rewritten:
    """Give each row a length of one, and the constants and costs a largest entry of one."""
    rows = _or_one(norm(program.M, axis=1))
    q = program.q / rows
    size, price = np.abs(q).max(initial=0.0) or 1.0, np.abs(program.c).max() or 1.0
    M = sp.csr_array(program.M * (1 / rows[:, None]))

    def invert(pair: PrimalDual) -> PrimalDual:
        return PrimalDual(size * pair.v, price * pair.y / rows, price * pair.z)

    return replace(program, c=program.c / price, M=M, q=q / size), invert


def _equilibrated(program: StandardForm) -> Rewritten:
    """Even out the columns and the rows in turn, by scalings that keep each cone."""
    inverses: list[Inverse] = []
    for _ in range(_SWEEPS):
        squares = accumulate(program.M.indices, program.M.data**2, len(program.c))
        # Blowing up a column of rounding errors would make its cost enormous.
        units = program.cones.pooled(squares * (squares > _NO_PIVOT**2)) ** -0.5
        M = sp.csr_array(program.M @ sp.diags_array(units))
        program, inverse = _normalised(replace(program, c=program.c * units, M=M))
        inverses += [partial(_in_units, units), inverse]
    return program, _in_turn(inverses)


def _in_units(units: Array, pair: PrimalDual) -> PrimalDual:
    return PrimalDual(pair.v * units, pair.y, pair.z / units)


def _independent(program: StandardForm) -> Rewritten:
    """Drop rows that others imply. One that contradicts them stays, for the steps to prove it."""
    M = program.M
    is_private = np.bincount(M.indices, minlength=M.shape[1]) == 1
    keep = abs(M) @ is_private > _DEPENDENT**0.5
    if len(others := np.flatnonzero(~keep)):
        own = M[others]
        own = own.toarray() if own.nnz > 0.1 * own.shape[0] * own.shape[1] else own
        gram = own @ own.T
        gram = gram.toarray() if sp.issparse(gram) else gram
        R, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, _DEPENDENT, overwrite_a=True)
        basis, rest = np.split(others[order - 1], [rank])
        keep[basis] = True
        if rank and len(rest):
            shares = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
            misses = np.abs(shares @ program.q[basis] - program.q[rest])
            keep[rest[misses.argmax()]] = misses.max() > _DEPENDENT**0.5

    def invert(pair: PrimalDual) -> PrimalDual:
        y = np.zeros(len(keep))
        y[keep] = pair.y
        return pair._replace(y=y)

    return replace(program, M=M[keep], q=program.q[keep]), invert


def _without_free_entries(program: StandardForm) -> Rewritten:
    """Solve some rows for the free entries. An entry that no row determines is set to zero."""
    inverses, first = [], program.cones.size
    lengths = _or_one(norm(program.M[:, first:], axis=0))
    while program.free_count:
        block = sp.csr_array(program.M[:, first:] @ sp.diags_array(1 / lengths))
        rows, cols = _sparse_pivots(block, np.diff(program.M.indptr))
        if is_last := len(cols) < _WORTH_A_ROUND * program.free_count:
            rows, cols = _dense_pivots(block)
        others = np.delete(np.arange(len(program.c)), first + cols)
        program, inverse = _eliminated(
            program, rows, first + cols, others[: first if is_last else None]
        )
        inverses.append(inverse)
        lengths = np.delete(lengths, cols)
    return program, _in_turn(inverses)


def _sparse_pivots(block: sp.csr_array, costs: Array) -> tuple[Array, Array]:
    """PrimalDual columns with the shortest row that reads no other column."""
    rows = np.flatnonzero(np.diff(block.indptr) == 1)
    rows = rows[np.abs(block.data[block.indptr[rows]]) >= _STABLE]
    rows = rows[np.argsort(costs[rows], kind="stable")]
    cols, first = np.unique(block.indices[block.indptr[rows]], return_index=True)
    return rows[first], cols


def _dense_pivots(block: sp.csr_array) -> tuple[Array, Array]:
    """Return the rows and columns of a well-conditioned square of full rank."""
    used = np.flatnonzero(np.diff(block.indptr))
    if not len(used):
        return used, used
    entries = float(len(used)) * block.shape[1]
    memory.require(
        _QR_BYTES * entries, "Eliminating the free variables of the interior-point method"
    )
    if not deadline.allows(_QR_SECONDS * entries * min(len(used), block.shape[1])):
        raise deadline.OutOfTime
    matrix = block[used].toarray()
    R, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    cols = order[: np.count_nonzero(np.abs(R.diagonal()) > _NO_PIVOT)]
    places = scipy.linalg.lu(matrix[:, cols], p_indices=True)[0] if len(cols) else used[:0]
    return used[np.argsort(places)[: len(cols)]], cols


def _eliminated(program: StandardForm, rows: Array, cols: Array, kept: Array) -> Rewritten:
    """Solve ``rows`` for the entries ``cols``, in terms of those that are ``kept``."""
    M, c, q = program.M, program.c, program.q
    left = np.delete(np.arange(len(q)), rows)
    square, defining, reading = M[rows][:, cols], M[rows][:, kept], M[left][:, cols]
    inverse: Matrix = (
        sp.csr_array((1 / square.data, square.indices, square.indptr), square.shape)
        if square.nnz == np.count_nonzero(square.diagonal())
        else np.linalg.inv(square.toarray())
    )
    shares = sp.csr_array(reading @ inverse)

    def invert(pair: PrimalDual) -> PrimalDual:
        v, y = np.zeros(len(c)), np.zeros(len(q))
        v[kept], v[cols] = pair.v, -inverse @ (defining @ pair.v + q[rows])
        y[left], y[rows] = pair.y, -inverse.T @ (reading.T @ pair.y + c[cols])
        return PrimalDual(v, y, pair.z)

    smaller = sp.csr_array(M[left][:, kept] - shares @ defining)
    costs = c[kept] - defining.T @ (inverse.T @ c[cols])
    return StandardForm(costs, smaller, q[left] - shares @ q[rows], program.cones), invert
