"""A batch of matrices under nuclear norms, as one variable for each matrix.

Entrywise operations and picks of entries are done on each matrix, and so are the sums and the
constraints above them. The model is then the one that a loop over separate variables would give.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from reductions import deadline
from reductions.adapter.nodes import (
    AddExpression,
    Atom,
    DivExpression,
    Elementwise,
    Equality,
    Inequality,
    NegExpression,
    NonNeg,
    NonPos,
    Promote,
    Sum,
    Zero,
    index,
    index_key,
    multiply,
    special_index,
    transpose,
)
from reductions.affine.folding import known_value
from reductions.arrays import Array, Shape, dense
from reductions.atoms.entries import entries
from reductions.inspection import nodes

_ENTRYWISE = AddExpression, NegExpression, multiply, DivExpression, Elementwise
_ROWWISE = Equality, Zero, Inequality, NonNeg, NonPos
_TOTALS = Sum, cp.norm1, cp.quad_over_lin
_KEPT_ATTRIBUTES = "nonneg", "nonpos", "complex"


@dataclass(frozen=True, eq=False)
class _Parts:
    """An array whose entries at the NumPy index ``places[k]`` are the expression ``pieces[k]``.

    Two arrays with equal ``layout`` have the same places. A whole batch has its ``axes``: those of
    the batch, and then the rows and the columns of each matrix.
    """

    layout: Any
    places: list[Any]
    pieces: list[Any]
    axes: Shape = ()

    @staticmethod
    def of_batch(shape: Shape, axes: Shape, pieces: list[Any]) -> "_Parts":
        places = []
        for position in np.ndindex(*(shape[axis] for axis in axes[:-2])):
            chosen = dict(zip(axes, position, strict=False))
            places.append(tuple(chosen.get(axis, slice(None)) for axis in range(len(shape))))
        if axes[-2] > axes[-1]:
            axes, pieces = (*axes[:-2], axes[-1], axes[-2]), [piece.T for piece in pieces]
        return _Parts((shape, axes), places, pieces, axes)


def _matrix_axes(node: Any) -> Shape | None:
    """Return the two axes that an index leaves of a larger array, if it fixes all the others."""
    if type(node) is not index or node.ndim != 2 or (ndim := node.args[0].ndim) < 3:
        return None
    key = (*index_key(node), *[slice(None)] * ndim)[:ndim]
    if not all(isinstance(part, slice | int | np.integer) for part in key):
        return None
    return tuple(axis for axis, part in enumerate(key) if isinstance(part, slice))


def _batches(problem: Any) -> dict[int, Shape]:
    """Return, by id, the axes of each variable's matrices, where the nuclear norms agree."""
    wanted: dict[int, set[Shape]] = {}
    norms = [node.args[0] for node in nodes(problem) if isinstance(node, cp.normNuc)]
    stack = [(arg.args[0], axes) for arg in norms if (axes := _matrix_axes(arg))]
    while stack:
        node, axes = stack.pop()
        if isinstance(node, cp.Variable):
            if node.num_attributes == sum(bool(node.attributes[n]) for n in _KEPT_ATTRIBUTES):
                wanted.setdefault(node.id, set()).add(tuple(sorted(axes)))
        elif type(node) is transpose:
            stack.append((node.args[0], tuple(_order(node)[axis] for axis in axes)))
        elif isinstance(node, _ENTRYWISE):
            stack += [(arg, axes) for arg in node.args if arg.shape == node.shape]
    return {key: min(axes) for key, axes in wanted.items() if len(axes) == 1}


def _order(node: Any) -> list[int]:
    return [axis % node.ndim for axis in node.axes or range(node.ndim)[::-1]]


class Matrices:
    """A `Respelling` of the batches."""

    def __init__(self, written: Any, batches: Mapping[int, Shape]) -> None:
        self._variables = written.variables()
        self._split = {
            v.id: _variables_for(v, batches[v.id]) for v in self._variables if v.id in batches
        }
        self._parts: dict[int, _Parts | None] = {}
        self._wholes: dict[int, Any] = {}
        self._constraints: dict[int, tuple[Shape, _Parts]] = {}
        constraints = [part for c in written.constraints for part in self._constraint(c)]
        objective = self._whole(written.objective)
        read = {v.id for part in (objective, *constraints) for v in part.variables()}
        unread = (v for parts in self._split.values() for v in parts.pieces if v.id not in read)
        self.problem = cp.Problem(objective, [*constraints, *(0 * cp.sum(v) == 0 for v in unread)])
        self._parts, self._wholes = {}, {}

    @classmethod
    def of(cls, problem: Any) -> "Matrices | None":
        has_tensor = any(variable.ndim > 2 for variable in problem.variables())
        return cls(problem, batches) if has_tensor and (batches := _batches(problem)) else None

    def values(self, found: Mapping[int, Any]) -> dict[int, Any]:
        return {
            v.id: _joined(v.shape, self._split[v.id], found).reshape(-1, 1)
            if v.id in self._split
            else found[v.id]
            for v in self._variables
        }

    def duals(self, found: Mapping[int, Any]) -> dict[int, Any]:
        joined = {key: _joined(*whole, found) for key, whole in self._constraints.items()}
        return {**found, **joined}

    def _constraint(self, constraint: Any) -> list[Any]:
        if constraint.id not in self._constraints:
            parts = self._entrywise(constraint) if type(constraint) in _ROWWISE else None
            if parts is None:
                return [self._whole(constraint)]
            self._constraints[constraint.id] = constraint.shape, parts
        return self._constraints[constraint.id][1].pieces

    def _whole(self, node: Any) -> Any:
        """Return the node as one expression in the new variables."""
        if id(node) not in self._wholes:
            deadline.check()
            self._wholes[id(node)] = self._rebuilt(node)
        return self._wholes[id(node)]

    def _rebuilt(self, node: Any) -> Any:
        if isinstance(node, cp.Variable) and (parts := self._split.get(node.id)):
            stack = cp.concatenate([cp.reshape(p, (1, *p.shape), "C") for p in parts.pieces])
            ordered = cp.reshape(stack, tuple(node.shape[axis] for axis in parts.axes), "C")
            return cp.transpose(ordered, tuple(np.argsort(parts.axes).tolist()))
        if not isinstance(node, Atom | cp.Constraint | cp.Minimize | cp.Maximize):
            return node
        if isinstance(node, _TOTALS) and node.size == 1 and (parts := self._of(node.args[0])):
            rest = list(map(self._whole, node.args[1:]))
            total = AddExpression([type(node)(piece, *rest) for piece in parts.pieces])
            return cp.reshape(total, node.shape, "C") if node.shape else total
        axes = _matrix_axes(node)
        if axes and (parts := self._of(node.args[0])) and parts.axes[-2:] == axes:
            return _matrix_at(parts, node)
        args = list(map(self._whole, node.args))
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        return node if is_same else node.copy(args)

    def _of(self, node: Any) -> _Parts | None:
        """Return the node in parts, if each of its entries reads one matrix of a batch."""
        if id(node) not in self._parts:
            parts = None
            if isinstance(node, cp.Variable):
                parts = self._split.get(node.id)
            elif isinstance(node, _ENTRYWISE):
                parts = self._entrywise(node)
            elif type(node) in (transpose, special_index) and (inner := self._of(node.args[0])):
                rule = _transposed if type(node) is transpose else _picked
                parts = rule(inner, node) if inner.axes else None
            self._parts[id(node)] = parts
        return self._parts[id(node)]

    def _entrywise(self, node: Any) -> _Parts | None:
        found = [self._of(arg) if arg.shape == node.shape else None for arg in node.args]
        if not (first := next(filter(None, found), None)):
            return None
        columns = []
        for arg, parts in zip(node.args, found, strict=True):
            scalar = arg.args[0] if type(arg) is Promote else arg
            if parts and parts.layout == first.layout:
                columns.append(parts.pieces)
            elif scalar.size == 1:
                scalar = cp.reshape(self._whole(scalar), (), "C") if scalar.shape else scalar
                columns.append([cp.promote(self._whole(scalar), p.shape) for p in first.pieces])
            elif not arg.variables():
                data = np.broadcast_to(dense(known_value(arg)), node.shape)
                columns.append([cp.Constant(data[place]) for place in first.places])
            else:
                return None
        make = type(node) if isinstance(node, cp.Constraint) else lambda *args: node.copy([*args])
        return _Parts(first.layout, first.places, list(map(make, *columns)), first.axes)


def _variables_for(batch: Any, last: Shape) -> _Parts:
    axes = (*(axis for axis in range(batch.ndim) if axis not in last), *last)
    *counts, m, n = (batch.shape[axis] for axis in axes)
    attributes = {name: batch.attributes[name] for name in _KEPT_ATTRIBUTES}
    pieces = [
        cp.Variable((m, n), f"{batch.name()}{list(position)}", **attributes)
        for position in np.ndindex(*counts)
    ]
    return _Parts.of_batch(batch.shape, axes, pieces)


def _transposed(parts: _Parts, node: Any) -> _Parts:
    axes = tuple(_order(node).index(axis) for axis in parts.axes)
    return _Parts.of_batch(node.shape, axes, parts.pieces)


def _matrix_at(parts: _Parts, node: Any) -> Any:
    shape = node.args[0].shape
    key: Any = (*index_key(node), *[slice(None)] * len(shape))
    batch, inner = parts.axes[:-2], tuple(key[axis] for axis in parts.axes[-2:])
    k = np.ravel_multi_index([key[axis] for axis in batch], [shape[a] for a in batch], "wrap")
    return parts.pieces[k] if inner == (slice(None),) * 2 else parts.pieces[k][inner]


def _picked(parts: _Parts, node: Any) -> _Parts | None:
    shape = node.args[0].shape
    if node.size < 2:
        return None
    grids = np.indices(shape, sparse=True)
    *batch, rows, cols = (np.broadcast_to(grids[a], shape)[node.key].ravel() for a in parts.axes)
    owners = np.ravel_multi_index(batch, [shape[axis] for axis in parts.axes[:-2]])
    ends = np.cumsum(np.bincount(owners, minlength=len(parts.pieces)))
    groups = np.split(np.argsort(owners, kind="stable"), ends[:-1])
    used = [(piece, at) for piece, at in zip(parts.pieces, groups, strict=True) if len(at)]
    return _Parts(
        (node.shape, owners.tobytes()),
        [np.unravel_index(at, node.shape) for _, at in used],
        [entries(piece, rows[at], cols[at]) for piece, at in used],
    )


def _joined(shape: Shape, parts: _Parts, found: Mapping[int, Any]) -> Array:
    whole = np.zeros(shape)
    for place, piece in zip(parts.places, parts.pieces, strict=True):
        value = dense(found[piece.id])
        whole = whole.astype(np.result_type(whole, value), copy=False)
        whole[place] = value
    return whole
