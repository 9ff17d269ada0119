"""One rule for each affine CVXPY atom: from its folded arguments to its folded value."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import (
    AddExpression,
    Concatenate,
    DivExpression,
    Hstack,
    MulExpression,
    NegExpression,
    Promote,
    Sum,
    Trace,
    Vstack,
    Wrap,
    broadcast_to,
    conj,
    diag_mat,
    diag_vec,
    index,
    index_key,
    multiply,
    real,
    reshape,
    special_index,
    transpose,
)
from reductions.affine import algebra, structured
from reductions.affine.expression import Affine
from reductions.affine.pieces import Filled
from reductions.arrays import Shape, collapsed, dense
from reductions.atoms.entries import entries
from reductions.atoms.hankel import hankel
from reductions.errors import UnsupportedProblem

Rule = Callable[[Any, list[Affine]], Affine]

_MANY_PARTS = 16
"""A stack of this many parts probably comes from a loop."""
_MAX_EXTRACTED_ENTRIES = 1_000_000
"""The largest argument for which CVXPY's coefficient extraction takes about a second."""


def reduced_axes(node: Any) -> Shape | None:
    """Return the nonnegative axes that an axis atom reduces, or None for all of them."""
    ndim = node.args[0].ndim
    if node.axis is None or ndim == 0:
        return None
    return tuple(sorted(int(axis) % ndim for axis in np.atleast_1d(node.axis)))


def _add(node: Any, args: list[Affine]) -> Affine:
    return Affine.sum_of(node.shape, (algebra.broadcast(arg, node.shape) for arg in args))


def _multiply(node: Any, args: list[Affine]) -> Affine:
    first, second = (algebra.broadcast(arg, node.shape) for arg in args)
    if first.linear and second.linear:
        raise UnsupportedProblem("A product of two variables is not affine", node)
    if first.linear or (not second.linear and _mask_rank(second) < _mask_rank(first)):
        first, second = second, first
    return algebra.multiplied(first, second)


def _mask_rank(constant: Affine) -> int:
    """Order constants by how cheaply they multiply another: one number, sparse, dense."""
    if constant.uniform() is not None:
        return 0
    return 1 + any(isinstance(piece, Filled) for piece in constant.pieces)


def _divide(node: Any, args: list[Affine]) -> Affine:
    numerator, denominator = args
    if denominator.linear:
        raise UnsupportedProblem("Division by a variable is not affine", node)
    scalar = denominator.uniform()
    with np.errstate(divide="ignore"):
        inverse = 1 / np.asarray(denominator.to_array() if scalar is None else scalar)
    factor = algebra.broadcast(Affine.of_constant(inverse), node.shape)
    return algebra.multiplied(factor, algebra.broadcast(numerator, node.shape))


def _matmul(node: Any, args: list[Affine]) -> Affine:
    left, right = args
    if not left.shape or not right.shape:
        return _multiply(node, args)
    if max(len(left.shape), len(right.shape)) > 2:
        return extracted(node, args)
    left = left.reshaped((1, *left.shape)[-2:])
    right = right.reshaped((*right.shape, 1)[:2])
    if left.linear and right.linear:
        raise UnsupportedProblem("A product of two variables is not affine", node)
    if left.linear:
        return algebra.right_multiplied(left, right.to_matrix()).reshaped(node.shape)
    if not right.linear and left.shape[1] == 1:
        # CVXPY broadcasts a row or a column by multiplying it with ones.
        for ones, other in ((left, right), (right, left)):
            if not np.ndim(factor := collapsed(ones.to_array())):
                grid = (left.shape[0], right.shape[1])
                return algebra.broadcast(other.scaled(factor), grid).reshaped(node.shape)
    return algebra.left_multiplied(left.to_matrix(), right).reshaped(node.shape)


def _index(node: Any, args: list[Affine]) -> Affine:
    (arg,), key = args, index_key(node)
    if not all(isinstance(part, slice | int | np.integer) for part in key):
        return _rearranged(node, args)
    key += (slice(None),) * (len(arg.shape) - len(key))
    indices = [_positions(part, length) for part, length in zip(key, arg.shape, strict=True)]
    return algebra.sliced(arg, indices).reshaped(node.shape)


def _positions(part: Any, length: int) -> Any:
    return (
        np.arange(*part.indices(length)) if isinstance(part, slice) else np.array([part % length])
    )


def _rearranged(node: Any, args: list[Affine]) -> Affine:
    """Fold an atom that only picks entries, by applying it to their positions."""
    (arg,) = args
    positions = node.numeric([np.arange(arg.size).reshape(arg.shape)])
    return arg.select(node.shape, np.ravel(positions).astype(np.int64))


def _special_index(node: Any, args: list[Affine]) -> Affine:
    (arg,) = args
    if len(arg.shape) != 2:
        return _rearranged(node, args)
    m, n = arg.shape
    rows = np.broadcast_to(np.arange(m)[:, None], (m, n))[node.key]
    cols = np.broadcast_to(np.arange(n), (m, n))[node.key]
    return algebra.picked(arg, np.asarray(rows), np.asarray(cols))


def _reshape(node: Any, args: list[Affine]) -> Affine:
    if node.order == "C":
        return args[0].reshaped(node.shape)
    return args[0].transposed().reshaped(node.shape[::-1]).transposed()


def _transpose(node: Any, args: list[Affine]) -> Affine:
    axes = None if node.axes is None else tuple(axis % node.ndim for axis in node.axes)
    return args[0].transposed(axes)


def _diagonal(matrix: Affine, k: int) -> Affine:
    along = np.arange(matrix.shape[0] - abs(k))
    return algebra.picked(matrix, along + max(-k, 0), along + max(k, 0))


def _trace(node: Any, args: list[Affine]) -> Affine:
    if len(args[0].shape) != 2:
        return extracted(node, args)
    return algebra.summed(_diagonal(args[0], 0)).reshaped(node.shape)


def _diagonal_matrix(node: Any, args: list[Affine]) -> Affine:
    order = node.shape[0]
    corner = max(-node.k, 0) * order + max(node.k, 0)
    return args[0].moved(node.shape, lambda k: corner + k * (order + 1))


def _hstack(node: Any, args: list[Affine]) -> Affine:
    # A later slice visits every piece, and a table from a loop has one for each summand.
    stack = algebra.concatenated(args, axis=int(node.ndim > 1))
    return algebra.consolidated(stack) if len(args) >= _MANY_PARTS else stack


def _vstack(node: Any, args: list[Affine]) -> Affine:
    rows = [arg if len(arg.shape) > 1 else arg.reshaped((1, arg.size)) for arg in args]
    return algebra.concatenated(rows)


def _concatenate(node: Any, args: list[Affine]) -> Affine:
    if node.axis is None:
        return algebra.concatenated([arg.flattened() for arg in args])
    return algebra.concatenated(args, node.axis)


def extracted(node: Any, args: list[Affine]) -> Affine:
    """Fold any other affine atom through the coefficient matrices that CVXPY derives."""
    if not any(arg.linear for arg in args):
        return Affine.of_constant(dense(node.numeric([np.array(a.to_array()) for a in args])))
    if max(node.size, *(arg.size for arg in args)) > _MAX_EXTRACTED_ENTRIES:
        remedy = "Write it as a product with a sparse matrix."
        raise UnsupportedProblem("This affine atom is supported only at small sizes", node, remedy)
    inputs = [cp.Variable(a.shape) if a.linear else cp.Constant(a.to_array()) for a in args]
    unknowns = [(x, arg) for x, arg in zip(inputs, args, strict=True) if arg.linear]
    for variable, _ in unknowns:
        variable.value = np.zeros(variable.shape)
    probe = node.copy(inputs)
    parts, gradients = [Affine.of_constant(dense(probe.value).reshape(node.shape))], probe.grad
    for variable, arg in unknowns:
        gradient = gradients[variable]
        jacobian = sp.csr_array(gradient.T if np.ndim(gradient) else [[gradient]])
        column = algebra.left_multiplied(jacobian, arg.transposed().reshaped((arg.size, 1)))
        parts.append(column.reshaped(node.shape[::-1]).transposed())
    return Affine.sum_of(node.shape, parts)


RULES: dict[type, Rule] = {
    AddExpression: _add,
    NegExpression: lambda node, args: args[0].scaled(-1.0),
    multiply: _multiply,
    DivExpression: _divide,
    MulExpression: _matmul,
    index: _index,
    special_index: _special_index,
    entries: lambda node, args: algebra.picked(args[0], node.rows, node.cols),
    reshape: _reshape,
    transpose: _transpose,
    Promote: lambda node, args: algebra.broadcast(args[0].reshaped(()), node.shape),
    broadcast_to: lambda node, args: algebra.broadcast(args[0], node.shape),
    Sum: lambda node, args: algebra.summed(args[0], reduced_axes(node)).reshaped(node.shape),
    Trace: _trace,
    diag_mat: lambda node, args: _diagonal(args[0], node.k),
    diag_vec: _diagonal_matrix,
    Hstack: _hstack,
    Vstack: _vstack,
    Concatenate: _concatenate,
    hankel: structured.hankel_matrix,
    cp.kron: structured.kronecker,
    cp.cumsum: structured.cumulative_sum,
    **dict.fromkeys([cp.conv, cp.convolve], structured.convolution),
    cp.upper_tri: _rearranged,
    cp.imag: lambda node, args: Affine(node.shape),
    **dict.fromkeys([conj, real, *Wrap.__subclasses__()], lambda node, args: args[0]),
}
