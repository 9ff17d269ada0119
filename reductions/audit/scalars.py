"""Evaluating thousands of scalar expressions from a Python loop as a few vectors."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import (
    AddExpression,
    Huber,
    NegExpression,
    Power,
    PowerApprox,
    index,
    multiply,
)
from reductions.arrays import Array
from reductions.audit.values import Value, formed, masked_product, pick

MANY = 32
"""Fewer expressions than this are as quick one by one."""

_ENTRYWISE = {AddExpression, NegExpression, multiply, cp.abs, cp.maximum, cp.minimum, cp.logistic}
_SETTINGS = {Power: "p", PowerApprox: "p", Huber: "M"}
"""Entrywise atoms that have one number beside their arguments."""


def scalar_values(nodes: Sequence[Any], evaluate: Callable[[Any], Value]) -> Array:
    """Return the values of one-entry expressions. Those like no others go to ``evaluate``."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, node in enumerate(nodes):
        groups[_likeness(node)].append(place)
    parts = [
        _of_group([nodes[place] for place in places], key is not None, evaluate)
        for key, places in groups.items()
    ]
    found = np.empty(len(nodes), np.result_type(float, *parts))
    for places, part in zip(groups.values(), parts, strict=True):
        found[places] = part
    return found


def _likeness(node: Any) -> Any:
    kind = type(node)
    if kind is cp.Constant:
        return None if node.shape else kind
    if kind is index:
        return kind, id(node.args[0])
    if kind in _SETTINGS:
        setting = getattr(node, _SETTINGS[kind])
        return None if setting.shape else (kind, float(setting.value))
    return (kind, len(node.args)) if kind in _ENTRYWISE else None


def _of_group(nodes: list[Any], are_alike: bool, evaluate: Callable[[Any], Value]) -> Array:
    first = nodes[0]
    if are_alike and len(nodes) >= MANY:
        if type(first) is cp.Constant:
            return np.array([node.value for node in nodes])
        if type(first) is not index:
            columns = ([node.args[k] for node in nodes] for k in range(len(first.args)))
            args = [scalar_values(column, evaluate) for column in columns]
            return np.ravel(
                masked_product(*args) if type(first) is multiply else first.numeric(args)
            )
        # CVXPY keeps a slice for each axis, which here has one entry.
        if all(len(node.key) == len(first.key) and None not in node.key for node in nodes):
            starts = np.array([part.start for node in nodes for part in node.key])
            return pick(evaluate(first.args[0]), tuple(starts.reshape(len(nodes), -1).T))
    return np.array([formed(evaluate(node)).item() for node in nodes])
