"""Rules for the maps whose coefficients far outnumber their data."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.adapter.nodes import AddExpression, MulExpression
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block
from reductions.arrays import MAX_DENSE_ENTRIES, Array, Matrix, all_finite, collapsed
from reductions.atoms.hankel import windows
from reductions.convolution import Convolution, RunningSum
from reductions.errors import not_finite

_MAX_LISTED = 250_000
"""A convolution with no more coefficients is a sparse matrix, which every rewriting can read."""
_MAX_GROWTH = 4
"""So is one with at most this many for each entry that it reads."""


def _convolved(matrix: Convolution, columns: Affine) -> Affine:
    length, width = columns.shape
    if matrix.size * width <= max(_MAX_LISTED, _MAX_GROWTH * columns.size):
        return algebra.left_multiplied(matrix.tocsr(), columns)
    is_whole = all(isinstance(p, Block) and p.grid == columns.shape for p in columns.linear)
    if is_whole and matrix.shape[0] * length <= min(_MAX_GROWTH * columns.size, MAX_DENSE_ENTRIES):
        # As a side of the variable, it leaves that in factors.
        return algebra.left_multiplied(matrix @ np.eye(length), columns)
    return algebra.left_multiplied(matrix, columns)


def cumulative_sum(node: Any, args: list[Affine]) -> Affine:
    arg = args[0].flattened() if node.axis is None or not args[0].shape else args[0]
    axis = (node.axis or 0) % len(arg.shape)
    order = (axis, *(k for k in range(len(arg.shape)) if k != axis))
    turned, length = arg.transposed(order), arg.shape[axis]
    sums = _convolved(RunningSum.of_length(length), turned.reshaped((length, arg.size // length)))
    return sums.reshaped(turned.shape).transposed(tuple(np.argsort(order))).reshaped(node.shape)


def convolution(node: Any, args: list[Affine]) -> Affine:
    kernel, signal = np.array(args[0].to_array()).ravel(), args[1]
    if not all_finite(kernel):
        raise not_finite(node)
    matrix = Convolution(kernel, (int(node.size), signal.size))
    return _convolved(matrix, signal.reshaped((signal.size, 1))).reshaped(node.shape)


def hankel_matrix(node: Any, args: list[Affine]) -> Affine:
    memory.require_entries(node.size)
    return args[0].select(node.shape, windows(np.arange(args[0].size), node.rows).ravel())


def kronecker(node: Any, args: list[Affine]) -> Affine:
    """Fold ``kron``. A constant row or column becomes a side, and anything else is listed."""
    is_first = not args[0].linear
    constant, other = args if is_first else args[::-1]
    if 1 in constant.shape:
        is_row = constant.shape[1] > 1
        column, other = (a.transposed() if is_row else a for a in (constant, other))
        side = column.to_matrix()
        if other.shape[0] > 1:
            factors = sp.csr_array(side), sp.eye_array(other.shape[0])
            side = sp.csr_array(sp.kron(*(factors if is_first else factors[::-1]), format="csr"))
        product = algebra.left_multiplied(side, other)
        return product.transposed() if is_row else product
    places, weights = constant.nonzeros()
    memory.require_entries(len(places) * other.size)
    cells = np.arange(other.size)
    pairs = np.divmod(places[:, None], constant.shape[1]), np.divmod(cells, other.shape[1])
    ((a, b), (i, j)), (m, n) = pairs if is_first else pairs[::-1], args[1].shape
    out = (a * m + i) * int(node.shape[1]) + b * n + j
    repeated = collapsed(np.repeat(weights, other.size))
    return other.select(node.shape, np.tile(cells, len(places)), out.ravel(), repeated)


def _sparse(node: Any) -> Matrix | None:
    is_sparse = type(node) is cp.Constant and sp.issparse(node.value) and node.ndim == 2
    return node.value if is_sparse and node.value.dtype.kind != "c" else None


def _sandwich(node: Any) -> tuple[Matrix, Any, Matrix] | None:
    """Read ``S @ inner @ T``, for sparse constants S and T."""
    if type(node) is MulExpression and type(node.args[0]) is MulExpression:
        (left, inner), right = node.args[0].args, _sparse(node.args[1])
        if right is not None and _sparse(left) is not None and inner.ndim == 2:
            return left.value, inner, right
    return None


def _gathered(inner: Affine, sides: list[tuple[Matrix, Matrix]]) -> Affine:
    """Return the sum of ``S @ inner @ T`` over the sides, as one listing."""
    shape = sides[0][0].shape[0], sides[0][1].shape[1]
    memory.require_entries(sum(S.nnz * T.nnz for S, T in sides))
    items: list[tuple[Array, Array, Array]] = []
    for left, right in sides:
        S, T = left.tocoo(), right.tocoo()
        out = np.add.outer(S.row.astype(np.int64) * shape[1], T.col)
        read = np.add.outer(S.col.astype(np.int64) * inner.shape[1], T.row)
        items.append((read.ravel(), out.ravel(), np.outer(S.data, T.data).ravel()))
    read, out, weights = map(np.concatenate, zip(*items, strict=True))
    order = np.argsort(out, kind="stable")
    order = order[weights[order] != 0]
    return inner.select(shape, read[order], out[order], collapsed(weights[order].astype(float)))


def sandwich_sum(node: Any) -> tuple[list[Any], Callable[[Any, list[Affine]], Affine]] | None:
    """Return the operands and the rule of a sum that has several sandwiches of one expression.

    That is how CVXPY writes `partial_trace` and `partial_transpose`. They are listed together if
    they read no more entries than the expression has.
    """
    groups: dict[int, list[Any]] = defaultdict(list)
    for arg in node.args if type(node) is AddExpression else ():
        if arg.shape == node.shape and (parts := _sandwich(arg)):
            groups[id(parts[1])].append((arg, *parts))
    listed = [
        group
        for group in groups.values()
        if len(group) > 1
        and sum(S.nnz * T.nnz for _, S, _, T in group) <= min(group[0][2].size, MAX_DENSE_ENTRIES)
    ]
    if not listed:
        return None
    taken = {id(member[0]) for group in listed for member in group}

    def rule(node: Any, args: list[Affine]) -> Affine:
        sides = ([(S, T) for _, S, _, T in group] for group in listed)
        others = (algebra.broadcast(arg, node.shape) for arg in args[len(listed) :])
        return Affine.sum_of(node.shape, [*map(_gathered, args, sides), *others])

    return [group[0][2] for group in listed] + [a for a in node.args if id(a) not in taken], rule
