"""Which labels a model's rows and columns stand for.

`Observations.residual` notes its labels on each part of the model that shares a side with it. A
second table is then matched to those labels, also in an expression that was built again from the
same variables.
"""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from gaugeopt.tables.labels import Labels, LabelWarning

_NOTE = "_gaugeopt_labels"
_ENTRYWISE = AddExpression, NegExpression, cp.multiply, DivExpression, cp.broadcast_to, Elementwise
_SAME_VALUE = 1e-4
"""An array is a variable's value if their products with a probe agree to this share."""

_matrices: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
"""The living matrix variables that have labels."""

Sides = tuple[int | None, ...]
"""For each axis of a part, the side of the model that it runs along."""


def _sides_of_args(node: Any, sides: Sides) -> list[Sides]:
    if isinstance(node, _ENTRYWISE):
        own = list(zip(node.shape, sides, strict=True))
        aligned = (zip(arg.shape, own[node.ndim - arg.ndim :], strict=True) for arg in node.args)
        return [tuple(side if k == n else None for k, (n, side) in pairs) for pairs in aligned]
    if isinstance(node, transpose) and node.axes is None:
        return [sides[::-1]]
    if isinstance(node, MulExpression) and max(arg.ndim for arg in node.args) == 2:
        left, right = (arg.ndim == 2 for arg in node.args)
        return [(sides[0], None) if left else (None,), (None, sides[-1]) if right else (None,)]
    is_whole = isinstance(node, special_index) and isinstance(node.key, tuple)
    is_whole = is_whole and all(
        k is None or (type(k) is slice and k == slice(None)) for k in node.key
    )
    if (isinstance(node, cp.reshape) or is_whole) and node.size in node.shape:
        side = sides[node.shape.index(node.size)]
        return [tuple(side if n == node.size > 1 else None for n in node.args[0].shape)]
    return []


def _parts(model: Any) -> Iterator[tuple[Any, int, int]]:
    """Yield each part with one of its axes, and the side of the model that this runs along."""
    stack: list[tuple[Any, Sides]] = [(model, (0, 1))]
    met = set()
    while stack:
        node, sides = stack.pop()
        if (id(node), sides) in met or all(side is None for side in sides):
            continue
        met.add((id(node), sides))
        yield from ((node, axis, side) for axis, side in enumerate(sides) if side is not None)
        stack += zip(node.args, _sides_of_args(node, sides), strict=False)


def bind(model: Any, labels: Sequence[Labels]) -> None:
    """Note that a model is being fitted to these row and column labels."""
    for node, axis, side in _parts(model) if isinstance(model, cp.Expression) else ():
        known = vars(node).setdefault(_NOTE, {}).setdefault(axis, [])
        known[:] = [labels[side], *(own for own in known if not own.equals(labels[side]))]
        if isinstance(node, cp.Variable) and node.ndim == 2:
            _matrices[id(node)] = node


def _noted(model: Any) -> tuple[list[Labels], list[Labels]]:
    found: tuple[list[Labels], list[Labels]] = [], []
    for node, axis, side in _parts(model):
        found[side].extend(vars(node).get(_NOTE, {}).get(axis, ()))
    return found


def _chosen(known: list[Labels], own: Labels) -> Labels:
    """Return the labels to go by. A table's ``own`` mean that it is read by position."""
    if not (known and own.is_given) or any(map(own.equals, known)):
        return own
    latest = known[0]
    only_counts = len(own) == len(latest) and (own.is_count or latest.is_count)
    return own if only_counts and not latest.meets(own) else latest


def labels_of(model: Any, own: Sequence[Labels]) -> list[Labels]:
    """Return the model's labels for each side, as seen from a table that has its ``own``."""
    if isinstance(model, cp.Expression):
        return list(map(_chosen, _noted(model), own))
    fitted = [v for v in list(_matrices.values()) if v.shape == model.shape and v.value is not None]
    readings = [(variable, labels_of(variable, own)) for variable in fitted]
    others = [(variable, labels) for variable, labels in readings if labels != list(own)]
    for variable, labels in others:
        if _is_value_of(variable, model):
            return labels
    if len(others) == len(fitted) and any(any(map(_moves, labels, own)) for _, labels in others):
        message = (
            "An array has no labels, so it is read in this table's order, while a variable of its "
            "shape was fitted in another order. Pass the CVXPY expression to match them by label."
        )
        warnings.warn(message, LabelWarning, stacklevel=4)
    return list(own)


def _moves(labels: Labels, own: Labels) -> bool:
    """Test whether some label is in both, at different positions."""
    found = labels.find(own.values)
    return bool(((found >= 0) & (found != np.arange(len(own)))).any())


def _is_value_of(variable: Any, matrix: Any) -> bool:
    probe = np.random.default_rng(0).standard_normal(variable.shape[1])
    held, given = (np.ravel(own @ probe) for own in (variable.value, matrix))
    return bool(np.linalg.norm(held - given) <= _SAME_VALUE * np.linalg.norm(held))
