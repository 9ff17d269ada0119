"""The natural unit of each entry of a variable: the size at which it meets the problem's data.

A row such as ``x >= 0`` has no size of its own where the entry is near zero.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import (
    AddExpression,
    AffAtom,
    DivExpression,
    MulExpression,
    NegExpression,
    multiply,
    reshape,
)
from reductions.arrays import Array
from reductions.audit.evaluation import SELECTIONS, Evaluator, bottom_up, sources
from reductions.audit.sampling import read, some_rows
from reductions.audit.values import SMALL, Factored, OutOfReach, Value, formed
from reductions.rounding import FACTORED

_DIMENSIONLESS = cp.logistic, cp.log_sum_exp, cp.exp, cp.log, cp.entr, cp.log_det
"""These atoms bend where their argument is about one, whatever the data."""
_GAP = 2.0**11
"""Constants this many times smaller than all larger ones are not small by chance."""


def finite_sizes(value: Value) -> Array:
    """Return the sizes of the finite nonzero entries, or of those in a sample."""
    sizes = np.abs(read(value, some_rows(value))).ravel()
    return sizes[(sizes > 0) & (sizes < np.inf)]


def usual_sizes(constants: Array, peers: Array) -> Array:
    """Return the median of the peers of like magnitude, since a constant may be small by chance.

    A constant that may be a rounded zero gets zero.
    """
    ordered = np.sort(np.concatenate([peers, constants]))
    ordered = ordered[ordered > FACTORED * ordered[-1]]
    if not len(ordered):
        return np.zeros(len(constants))
    kinds = np.split(ordered, np.flatnonzero(ordered[1:] > _GAP * ordered[:-1]) + 1)
    medians = np.array([0.0, *(kind[len(kind) // 2] for kind in kinds)])
    return medians[np.searchsorted([kind[0] for kind in kinds], constants, side="right")]


def natural_units(roots: list[Any], origin: Evaluator) -> dict[int, Array]:
    """Return, by variable id, the largest unit that any term gives each entry, or else zero.

    The constants of each affine expression, which are its value at the ``origin``, are handed
    down its tree and divided by the coefficients on the way. A large variable has one unit.
    """
    order: dict[int, Any] = {}
    for root in roots:
        for node in bottom_up(root, order):
            order[id(node)] = node
    units = {
        key: np.zeros(node.shape if node.size <= SMALL else ())
        for key, node in order.items()
        if not node.is_constant()
    }

    def start(node: Any, least: float) -> None:
        if id(node) in units:
            try:
                _raise(units[id(node)], finite_sizes(origin.value(node)).max(initial=least))
            except OutOfReach:
                _raise(units[id(node)], least)

    for root in roots:
        start(root, 0.0)
    for key, node in reversed(order.items()):
        for place, arg in enumerate(node.args if key in units else ()):
            if not isinstance(node, AffAtom):
                start(arg, float(isinstance(node, _DIMENSIONLESS)))
            elif id(arg) in units and units[key].any():
                _hand_down(node, place, units[key], units[id(arg)], origin)
    found = {node.id: units[key] for key, node in order.items() if isinstance(node, cp.Variable)}
    return {key: np.where(u > FACTORED * u.max(initial=0.0), u, 0.0) for key, u in found.items()}


def _raise(units: Array, least: Any) -> None:
    fits = np.shape(least) == units.shape
    np.maximum(units, least if fits else np.max(least), out=units)


def _hand_down(node: Any, place: int, unit: Array, below: Array, origin: Evaluator) -> None:
    """Raise the units of one argument to those that the node's own imply."""
    is_listed = unit.shape == node.shape and below.shape == node.args[place].shape
    if isinstance(node, MulExpression | DivExpression):
        _raise(below, _through_product(node, place, unit, origin.value(node.args[1 - place])))
    elif isinstance(node, SELECTIONS) and is_listed and below.ndim:
        np.maximum.at(below, sources(node), unit)
    elif isinstance(node, reshape) and is_listed:
        _raise(below, unit.reshape(below.shape, order=node.order))
    else:
        _raise(below, unit if isinstance(node, AddExpression | NegExpression) else unit.max())


def _through_product(node: Any, place: int, unit: Array, factor: Value) -> Any:
    if isinstance(node, multiply | DivExpression) or not factor.shape:
        sizes = np.abs(formed(factor)) if node.size <= SMALL else _typical(factor)
        if isinstance(node, DivExpression):
            return unit * sizes
        return np.where(sizes > 0, unit / sizes, 0.0)
    arg, axis = node.args[place], 1 - place
    if max(len(factor.shape), arg.ndim) > 2:
        return unit.max() / _typical(factor)
    if len(factor.shape) == 1:
        lengths = np.abs(formed(factor))
    elif isinstance(factor, Factored) and factor.sparse is not None and not factor.rank:
        lengths = np.sqrt((abs(factor.sparse) ** 2).sum(axis=axis) / factor.shape[axis])
    else:
        lengths = np.linalg.norm(formed(factor), axis=axis) / np.sqrt(factor.shape[axis])
    found = np.where(lengths > 0, unit.max() / lengths, 0.0)
    return np.broadcast_to(found[:, None] if place and arg.ndim == 2 else found, arg.shape)


def _typical(value: Value) -> Array:
    sizes = finite_sizes(value)
    return np.asarray(np.median(sizes) if len(sizes) else 1.0)
