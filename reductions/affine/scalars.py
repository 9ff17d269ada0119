"""Reading the scalar expressions that Python loops make, with no array work for each one."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import (
    AddExpression,
    DivExpression,
    MulExpression,
    NegExpression,
    Promote,
    Sum,
    index,
    index_key,
    multiply,
)
from reductions.arrays import Array


class Line(NamedTuple):
    """``weight`` times the row or column of a variable that has this number, along ``axis``."""

    variable: Any
    axis: int
    number: int
    weight: float


def summands(root: Any) -> list[tuple[Any, float]]:
    """Split an expression into nodes and their nonzero weights."""
    found, stack = [], [(root, 1.0)]
    while stack:
        node, weight = stack.pop()
        kind = type(node)
        if kind is AddExpression:
            stack += [(arg, weight) for arg in reversed(node.args)]
        elif kind is NegExpression:
            stack.append((node.args[0], -weight))
        elif kind is multiply and (factor := plain_number(node.args[0])) is not None:
            stack += [(node.args[1], weight * factor)] if factor else []
        elif kind is multiply and (factor := plain_number(node.args[1])) is not None:
            stack += [(node.args[0], weight * factor)] if factor else []
        elif kind is DivExpression and (factor := plain_number(node.args[1])):
            stack.append((node.args[0], weight / factor))
        else:
            found.append((node, weight))
    return found


def _plain_array(node: Any) -> Array | None:
    if type(node) is cp.Constant and isinstance(value := node.value, np.ndarray | np.generic):
        return np.asarray(value) if value.dtype.kind != "c" else None
    return None


def plain_number(node: Any) -> float | None:
    """Return the value of a scalar Constant, promoted or not, or None for any other node."""
    if type(node) is Promote:
        node = node.args[0]
    value = _plain_array(node) if type(node) is cp.Constant else None
    return float(value.item()) if value is not None and value.size == 1 else None


def _is_integer(key: Any) -> bool:
    return type(key) is int or isinstance(key, np.integer)


def single_entry(node: Any) -> tuple[Any, int]:
    """Follow integer indices such as ``X[i][j]`` down to the indexed node and a flat position."""
    position = 0
    while type(node) is index:
        key, shape = index_key(node), node.args[0].shape
        if not all(map(_is_integer, key)):
            break
        start = 0
        for part, length in zip(key, shape, strict=False):
            start = start * length + int(part) % length
        for length in shape[len(key) :]:
            start *= length
        node, position = node.args[0], start + position
    return node, position


def inner_product(node: Any) -> tuple[Array, list[Line]] | None:
    """Read a scalar such as ``(W[i] - W[j]) @ x`` as a constant vector and the lines it meets."""
    if type(node) is Sum and type(node.args[0]) is multiply:
        node = node.args[0]
    elif type(node) is not MulExpression:
        return None
    for constant, other in (node.args, node.args[::-1]):
        vector = _plain_array(constant)
        if vector is not None and vector.ndim == 1 and vector.shape == other.shape:
            parts = summands(other)
            lines = [line for part in parts if (line := _line(*part, vector.shape))]
            return (vector, lines) if len(lines) == len(parts) else None
    return None


def _line(node: Any, weight: float, shape: tuple[int, ...]) -> Line | None:
    if node.shape != shape:
        return None
    if isinstance(node, cp.Variable):
        return Line(node, 0, 0, weight)
    if type(node) is not index or not isinstance(matrix := node.args[0], cp.Variable):
        return None
    key: Any = (*index_key(node), slice(None))
    for axis in (0, 1) if matrix.ndim == 2 else ():
        along, across = key[axis], key[1 - axis]
        if type(along) is slice and along == slice(None) and _is_integer(across):
            return Line(matrix, axis, int(across) % matrix.shape[1 - axis], weight)
    return None


def scalar_multiple(node: Any) -> tuple[Any, Any] | None:
    """Read ``scalar * array`` as its two factors, where only the scalar has variables."""
    if type(node) is multiply:
        for promoted, array in (node.args, node.args[::-1]):
            is_array = type(array) is not Promote and array.shape == node.shape
            if type(promoted) is Promote and is_array and not promoted.is_constant():
                return (promoted.args[0], array) if array.is_constant() else None
    return None
