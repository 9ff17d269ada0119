"""One rule for each affine atom of complex arguments."""

from collections.abc import Callable
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import (
    AddExpression,
    DivExpression,
    MulExpression,
    NegExpression,
    Promote,
    Sum,
    Trace,
    Wrap,
    diag_mat,
    multiply,
    special_index,
    transpose,
)
from reductions.affine.folding import known_value
from reductions.affine.rules import reduced_axes
from reductions.arrays import Array, Matrix
from reductions.atoms.entries import entries
from reductions.complexes.split import Split, doubled, embedded, halves, times_i


class Splitter(Protocol):
    """What a rule may ask of the rewriting that calls it."""

    def __call__(self, node: Any) -> Split:
        """Return an expression in real terms."""

    def embedding(self, value: Matrix) -> Any:
        """Return E of a constant matrix, as an expression that equal matrices share."""


Rule = Callable[[Splitter, Any], Split]


def separable(split: Splitter, node: Any) -> Split:
    """Apply an atom that is linear, with real coefficients, to each part."""
    args = list(map(split, node.args))
    real, imaginary = (
        node.copy([arg.filled[k] for arg in args])
        if any(arg.parts[k] is not None for arg in args)
        else None
        for k in range(2)
    )
    return Split.of_parts(node.shape, real, imaginary)


def _total(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second


def bilinear(split: Splitter, node: Any) -> Split:
    """Multiply out the parts of a product's two arguments."""
    (a, b), (c, d) = (split(arg).parts for arg in node.args)
    ac, bd, ad, bc = (
        None if x is None or y is None else node.copy([x, y])
        for x, y in ((a, c), (b, d), (a, d), (b, c))
    )
    return Split.of_parts(node.shape, _total(ac, None if bd is None else -bd), _total(ad, bc))


def _add(split: Splitter, node: Any) -> Split:
    kept = [arg for arg in node.args if not (arg.is_constant() and _is_zero(arg))] or node.args
    args = list(map(split, kept))
    if any(arg.shape != node.shape for arg in args):
        return separable(split, node)
    if len(args) == 1:
        return args[0]
    if all(arg.lift is not None for arg in args):
        return Split(node.shape, AddExpression([arg.lift for arg in args]))
    if node.size > 1 and any(arg.is_stacked for arg in args):
        return Split.of_stacked(node.shape, AddExpression([arg.stacked for arg in args]))
    return separable(split, node)


def _is_zero(constant: Any) -> bool:
    return not constant.parameters() and not constant.is_complex() and bool(constant.is_zero())


def _scaled(arg: Split, scale: Callable[[Any], Any]) -> Split:
    if arg.lift is not None:
        return Split(arg.shape, scale(arg.lift), arg.is_hermitian)
    if arg.is_stacked:
        return Split.of_stacked(arg.shape, scale(arg.stacked))
    real, imaginary = (None if part is None else scale(part) for part in arg.parts)
    return Split.of_parts(arg.shape, real, imaginary, arg.is_hermitian)


def _constant_first(node: Any) -> tuple[Any, Any]:
    first, second = node.args
    return (first, second) if first.is_constant() else (second, first)


def _multiply(split: Splitter, node: Any) -> Split:
    factor, other = _constant_first(node)
    scalar = factor.args[0] if isinstance(factor, Promote) else factor
    if factor.is_complex() or other.shape != node.shape or other.is_constant():
        return bilinear(split, node)
    if not scalar.shape:
        return _scaled(split(other), lambda part: scalar * part)
    if (arg := split(other)).is_stacked and factor.shape == node.shape:
        mask = known_value(factor)
        twice = sp.vstack([mask, mask]) if sp.issparse(mask) else np.concatenate([mask, mask])
        return Split.of_stacked(node.shape, multiply(twice, arg.stacked))
    return bilinear(split, node)


def _divide(split: Splitter, node: Any) -> Split:
    numerator, divisor = node.args
    scalar = divisor.args[0] if isinstance(divisor, Promote) else divisor
    with np.errstate(divide="ignore", invalid="ignore"):
        return split(multiply(1 / np.asarray(known_value(scalar)), numerator))


def _matmul(split: Splitter, node: Any) -> Split:
    left, right = node.args
    factor, other = _constant_first(node)
    if other.is_constant() or not all(0 < arg.ndim <= 2 for arg in node.args):
        return bilinear(split, node)
    arg, value, is_left = split(other), known_value(factor), factor is left
    matrix = value if factor.ndim == 2 else np.reshape(value, (1, -1) if is_left else (-1, 1))
    if arg.lift is not None:
        side = split.embedding(matrix)
        lift = side @ arg.lift if is_left else arg.lift @ side
        found = Split((lift.shape[0] // 2, lift.shape[1] // 2), lift)
        if factor.ndim == 2:
            return found
        return Split.of_parts(node.shape, *(cp.reshape(p, node.shape, "C") for p in found.parts))
    if is_left and (arg.is_stacked or arg.is_real) and factor.ndim == 2:
        product = halves(matrix) @ arg.parts[0] if arg.is_real else embedded(matrix) @ arg.stacked
        return Split.of_stacked(node.shape, product)
    if arg.is_stacked and not is_left and left.ndim == 2:
        product = arg.stacked @ value.real
        if right.is_complex():
            product += times_i(left.shape[0]) @ (arg.stacked @ value.imag)
        return Split.of_stacked(node.shape, product)
    return bilinear(split, node)


def _mirror(order: int) -> Matrix:
    return sp.diags_array(np.repeat([1.0, -1.0], order), format="csr")


def _conjugate(split: Splitter, node: Any) -> Split:
    if (arg := split(node.args[0])).lift is not None:
        m, n = arg.shape
        return Split(arg.shape, _mirror(m) @ arg.lift @ _mirror(n), arg.is_hermitian)
    real, imaginary = arg.parts
    return Split.of_parts(node.shape, real, None if imaginary is None else -imaginary)


def _transpose(split: Splitter, node: Any) -> Split:
    (inner,) = node.args
    is_swap = node.ndim == 2 and (node.axes is None or node.axes[0] % 2 == 1)
    is_adjoint = isinstance(inner, cp.conj)
    if not is_swap or (arg := split(inner.args[0] if is_adjoint else inner)).lift is None:
        return separable(split, node)
    m, n = node.shape
    lift = arg.lift.T if is_adjoint else _mirror(m) @ arg.lift.T @ _mirror(n)
    return Split(node.shape, lift, arg.is_hermitian)


def _picked(arg: Split, rows: Array, cols: Array) -> Split:
    """Read entries of a lifted matrix, without slicing the sides of its product."""
    (m, n), W = arg.shape, arg.lift
    real = entries(W, rows, cols) + entries(W, rows + m, cols + n)
    if arg.is_hermitian and np.array_equal(rows, cols):
        return Split.of_parts(rows.shape, real, None)
    imaginary = entries(W, rows + m, cols) - entries(W, rows, cols + n)
    return Split.of_parts(rows.shape, real, imaginary)


def _selection(split: Splitter, node: Any) -> Split:
    if (arg := split(node.args[0])).lift is None:
        found = separable(split, node)
        is_real = arg.is_hermitian and isinstance(node, diag_mat) and not node.k
        return Split.of_parts(node.shape, found.parts[0], None) if is_real else found
    if isinstance(node, entries):
        return _picked(arg, node.rows, node.cols)
    grids = (np.broadcast_to(axis, arg.shape) for axis in np.indices(arg.shape, sparse=True))
    if isinstance(node, diag_mat):
        return _picked(arg, *(np.diagonal(grid, node.k) for grid in grids))
    return _picked(arg, *(np.reshape(grid[node.key], node.shape) for grid in grids))


def _trace(split: Splitter, node: Any) -> Split:
    if node.args[0].ndim != 2:
        return separable(split, node)
    return split(Sum(diag_mat(node.args[0])))


def _sum(split: Splitter, node: Any) -> Split:
    """Read the sums of a lifted matrix times a constant, along an axis, as a product's diagonal."""
    (inner,), axes = node.args, reduced_axes(node)
    if isinstance(inner, cp.real | cp.imag):
        return split(inner.copy([node.copy(inner.args)]))
    if isinstance(inner, multiply) and axes and len(axes) == 1 and node.ndim == 1:
        factor, other = _constant_first(inner)
        is_product = isinstance(other, MulExpression) and factor.shape == other.shape
        if is_product and split(other).lift is not None and not sp.issparse(known_value(factor)):
            return split(diag_mat(other @ factor.T if axes[0] else factor.T @ other))
    return separable(split, node)


def _part(which: int) -> Rule:
    return lambda split, node: Split.of_parts(node.shape, split(node.args[0]).filled[which], None)


def embedding_of(split: Splitter, node: Any) -> Any:
    """Return E of an expression. Each summand keeps the form that suits it."""
    if isinstance(node, AddExpression) and all(arg.shape == node.shape for arg in node.args):
        return AddExpression([split(arg).embedded for arg in node.args])
    return split(node).embedded


def constant(node: Any) -> Split:
    value = known_value(node)
    if not node.is_complex():
        real = value.real if sp.issparse(value) else np.reshape(value.real, node.shape)
        return Split.of_parts(node.shape, cp.Constant(real), None)
    if sp.issparse(value):
        return Split.of_parts(node.shape, cp.Constant(value.real), cp.Constant(value.imag))
    stacked = cp.Constant(halves(np.reshape(value, node.shape)).reshape(doubled(node.shape)))
    return Split.of_stacked(node.shape, stacked)


RULES: dict[type, Rule] = {
    AddExpression: _add,
    NegExpression: lambda split, node: _scaled(split(node.args[0]), NegExpression),
    multiply: _multiply,
    DivExpression: _divide,
    MulExpression: _matmul,
    **dict.fromkeys([cp.kron, cp.conv, cp.convolve], bilinear),
    cp.conj: _conjugate,
    transpose: _transpose,
    **dict.fromkeys([entries, special_index, diag_mat], _selection),
    Trace: _trace,
    Sum: _sum,
    cp.real: _part(0),
    cp.imag: _part(1),
    **dict.fromkeys(Wrap.__subclasses__(), lambda split, node: split(node.args[0])),
}
