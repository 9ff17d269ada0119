"""The real variable that stands for each complex one, and the way back from its value."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import (
    AddExpression,
    DivExpression,
    NegExpression,
    Promote,
    Wrap,
    multiply,
    transpose,
)
from reductions.affine.pieces import matrix_shape
from reductions.arrays import Array, dense
from reductions.complexes.split import Split, doubled
from reductions.errors import UnsupportedProblem
from reductions.lowrank import LowRank, complex_factors

_HERMITIAN = ("hermitian", "PSD", "NSD")
_KEPT = ("complex", "imag", *_HERMITIAN)


def plain_multiple(node: Any) -> Any:
    """Return the variable, if a tree is a real multiple of it, its transpose or its conjugate."""
    while not isinstance(node, cp.Variable):
        moving = [arg for arg in node.args if not arg.is_constant()]
        if len(moving) != 1 or moving[0].size != node.size:
            return None
        others = [arg for arg in node.args if arg is not moving[0]]
        if isinstance(node, AddExpression):
            is_plain = all(not (c.parameters() or c.is_complex()) and c.is_zero() for c in others)
        elif isinstance(node, multiply | DivExpression):
            is_plain = not others[0].is_complex() and (
                isinstance(others[0], Promote) or not others[0].shape
            )
        else:
            is_plain = isinstance(node, NegExpression | transpose | cp.conj | Wrap)
        if not is_plain:
            return None
        node = moving[0]
    return node


@dataclass(frozen=True, eq=False)
class StandIn:
    """A ``real`` variable with the id of the complex one that is ``written``.

    It is a lift, or else H of the variable. A Hermitian matrix without a lift is the symmetric part
    of a real one, plus i times its skew part.
    """

    written: Any
    real: Any
    is_lift: bool

    @staticmethod
    def of(variable: Any, is_lift: bool) -> "StandIn":
        attributes, shape = variable.attributes, variable.shape
        for name, given in attributes.items():
            if name not in _KEPT and given is not None and given is not False:
                reason = f"The attribute {name} is not recognised on a complex variable"
                raise UnsupportedProblem(reason, variable)
        is_hermitian, kept = any(attributes[name] for name in _HERMITIAN), {}
        if is_hermitian and variable.ndim != 2:
            raise UnsupportedProblem("A Hermitian variable must be one matrix", variable)
        if is_lift:
            shape = (2 * shape[0], 2 * shape[1])
            cones = {name: True for name in ("PSD", "NSD") if attributes[name]}
            kept = cones or {"symmetric": is_hermitian}
        elif not (is_hermitian or attributes["imag"]):
            shape = doubled(shape)
        return StandIn(variable, cp.Variable(shape, variable.name(), variable.id, **kept), is_lift)

    @property
    def _is_hermitian(self) -> bool:
        return any(self.written.attributes[name] for name in _HERMITIAN)

    @property
    def split(self) -> Split:
        shape, Z = self.written.shape, self.real
        if self.is_lift:
            return Split(shape, Z, self._is_hermitian)
        if self._is_hermitian:
            return Split.of_parts(shape, (Z + Z.T) / 2, (Z - Z.T) / 2, is_hermitian=True)
        if self.written.attributes["imag"]:
            return Split.of_parts(shape, None, Z)
        return Split.of_stacked(shape, Z)

    def value(self, found: Any) -> Array | LowRank:
        """Return the complex variable's matrix, from that of the real one."""
        if self.is_lift:
            return complex_factors(found) if isinstance(found, LowRank) else lowered(dense(found))
        Z, grid = dense(found), matrix_shape(self.written.shape)
        if self._is_hermitian:
            return np.asarray((Z + Z.T) / 2 + 0.5j * (Z - Z.T))
        return 1j * Z if self.written.attributes["imag"] else unstacked(Z).reshape(grid)


def unstacked(stacked: Array) -> Array:
    """Return A, flat, from H(A)."""
    real, imaginary = np.reshape(stacked, (2, -1))
    return np.asarray(real + 1j * imaginary)


def lowered(lift: Any) -> Any:
    """Return the matrix that a dense or sparse one is a lift of."""
    m, n = lift.shape[0] // 2, lift.shape[1] // 2
    return lift[:m, :n] + lift[m:, n:] + 1j * (lift[m:, :n] - lift[:m, n:])
