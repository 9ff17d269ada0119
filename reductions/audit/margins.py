"""How far an expression can move when each number under it moves by a share of its size.

With a share near the machine's precision that is the rounding error. With a share near the
tolerance it is how far a constraint's row may miss, given the entries that it reads.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import (
    AffAtom,
    DivExpression,
    MulExpression,
    NegExpression,
    QuadForm,
    conj,
    imag,
    real,
)
from reductions.arrays import Array
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.audit import algebra
from reductions.audit.evaluation import Evaluator, bottom_up
from reductions.audit.values import SMALL, OutOfReach, Value, entrywise, formed

_ISOMETRIES = NegExpression, conj, real, imag
_PRODUCTS = MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve
_MATRIX_NORMS = cp.normNuc, multiview_norm


def scaled(value: Value, factor: float) -> Value:
    return algebra.multiplied(np.asarray(factor), value, value.shape)


class Margins:
    """Bounds on the movement of each entry of an expression.

    Constants and the values of nonlinear atoms move by ``share`` of their size, and a variable by
    ``of_variable(variable)``.
    """

    def __init__(
        self, evaluator: Evaluator, share: float, of_variable: Callable[[Any], Value]
    ) -> None:
        self._evaluator, self._share, self._of_variable = evaluator, share, of_variable
        self._done: dict[int, tuple[Any, Value]] = {}

    def of(self, root: Any) -> Value:
        for node in bottom_up(root, self._done):
            try:
                margin = self._margin(node)
            except OutOfReach:
                # A sum that only its structure made affordable moves by a share of itself.
                margin = scaled(self._size(node), self._share)
            self._done[id(node)] = node, margin
        return self._done[id(root)][1]

    def _size(self, node: Any) -> Value:
        return algebra.absolute(self._evaluator.value(node))

    def _margin(self, node: Any) -> Value:
        if isinstance(node, cp.Variable):
            return self._of_variable(node)
        if not node.args:
            return scaled(self._size(node), self._share)
        margins = [self._done[id(arg)][1] for arg in node.args]
        if isinstance(node, _ISOMETRIES):
            return margins[0]
        if isinstance(node, _PRODUCTS):
            moving = next((k for k, arg in enumerate(node.args) if not arg.is_constant()), 0)
            margins = [
                margins[k] if k == moving else self._size(a) for k, a in enumerate(node.args)
            ]
        if isinstance(node, AffAtom):
            return self._evaluator.apply(node, margins)
        own = scaled(self._size(node), self._share)
        return algebra.added([own, self._passed_on(node, margins)], node.shape)

    def _passed_on(self, node: Any, margins: list[Value]) -> Value:
        """Return what the arguments' movement does to a nonlinear atom."""
        if isinstance(node, _MATRIX_NORMS):
            rows = algebra.product(margins[0], np.ones(margins[0].shape[-1]))
            radius = min(node.views.radii) if isinstance(node, multiview_norm) else 1.0
            # Rounding in a sum of singular values is about that of the largest one.
            width = np.sqrt(margins[0].shape[-1])
            return np.asarray(np.linalg.norm(formed(rows)) / (width * radius))
        if isinstance(node, QuadForm):
            x, step = np.ravel(formed(self._size(node.args[0]))), np.ravel(formed(margins[0]))
            pull = formed(algebra.product(self._size(node.args[1]), step))
            return np.asarray((2 * x + step) @ pull).reshape(node.shape)
        values = [self._evaluator.value(arg) for arg in node.args]
        moves = [margins]
        # Moving all entries one way can cancel, as under a norm. Moving them outwards cannot.
        if all(value.size <= SMALL for value in values) and not isinstance(node, remote_loss):
            pairs = zip(values, margins, strict=True)
            moves.append([np.asarray(np.sign(formed(v)) * formed(m)) for v, m in pairs])
        ends = [self._evaluator.value(node)]
        for move in moves:
            for sign in (1.0, -1.0):
                pairs = zip(values, move, strict=True)
                moved = [algebra.added([v, scaled(m, sign)], v.shape) for v, m in pairs]
                try:
                    ends.append(self._evaluator.apply(node, moved))
                except OutOfReach:
                    continue
        return entrywise(_largest_change, ends, node.shape)


def _largest_change(middle: Array, *ends: Array) -> Array:
    """Return the largest distance to an end that is inside the atom's domain."""
    largest = np.zeros(np.shape(middle))
    for end in ends:
        change = np.abs(end - middle)
        largest = np.maximum(largest, np.where(np.isfinite(change), change, 0.0))
    return largest
