"""The forms in which a variable meets an operator: thin factors, a dense array, or several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.blocks import Blockwise, Matrices, Shapes, Stacked, each
from gaugeopt.operators.designs import NARROW
from gaugeopt.operators.maps import Operator, on_rows, squared_column_lengths
from gaugeopt.operators.matrices import Product, Sum, formed
from reductions.arrays import Array, Matrix, Values

Parts = tuple[Any, ...]
"""An array for each field of an operand. An empty tuple stands for zeros."""


class Factors(NamedTuple):
    """The matrix U V'."""

    U: Array
    V: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.U), len(self.V)

    def image(self, operator: Operator) -> Array:
        return operator.forward(self.U, self.V)

    def pulled_back(self, gradient: Matrix) -> tuple[Array, ...]:
        """Turn a gradient in the matrix into gradients in the fields."""
        return matmul(gradient, self.V), matmul(gradient.T, self.U)

    def curvature(self, operator: Operator, h: Values) -> tuple[Array, ...]:
        """Return the Gauss-Newton diagonal in each field, then in each column's weight."""
        return operator.curvature(h, self.U, self.V)

    def no_curvature(self) -> tuple[Array, ...]:
        return np.zeros(self.U.shape), np.zeros(self.V.shape), np.zeros(self.U.shape[1])

    def squared_norm(self) -> tuple[float, tuple[Array, ...]]:
        """Return the squared Frobenius norm, and its gradients in the fields."""
        gram_U, gram_V = matmul(self.U.T, self.U), matmul(self.V.T, self.V)
        return float(np.vdot(gram_U, gram_V)), (self.U @ (2 * gram_V), self.V @ (2 * gram_U))

    def as_matrix(self) -> Matrix:
        return Product([self.U, self.V.T])


class Dense(NamedTuple):
    """The matrix X itself. The methods are those of `Factors`."""

    X: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1]

    def image(self, operator: Operator) -> Array:
        return operator.apply(self.X)

    def pulled_back(self, gradient: Matrix) -> tuple[Array, ...]:
        return (formed(gradient),)

    def curvature(self, operator: Operator, h: Values) -> tuple[Array, ...]:
        """Return the Gauss-Newton diagonal, which may be left at zero where a row of X is."""
        if not np.ndim(h) and (lengths := squared_column_lengths(operator)) is not None:
            return (np.broadcast_to(h * lengths[:, None], self.X.shape).copy(),)
        h, used = np.full(operator.rows, h), np.flatnonzero(self.X.any(axis=1))
        if len(used) >= NARROW * len(self.X):
            return (formed(operator.squared.adjoint(h)),)
        diagonal = np.zeros(self.X.shape)
        diagonal[used] = formed(on_rows(operator, used).squared.adjoint(h))
        return (diagonal,)

    def no_curvature(self) -> tuple[Array, ...]:
        return (np.zeros(self.X.shape),)

    def squared_norm(self) -> tuple[float, tuple[Array, ...]]:
        return float(np.vdot(self.X, self.X)), (2 * self.X,)

    def as_matrix(self) -> Matrix:
        return self.X


@dataclass(frozen=True, eq=False)
class Operands(Stacked):
    """An operand for each block, and `Parts` of `Parts`. A block that is None is left out."""

    blocks: tuple[Any, ...]

    @property
    def shapes(self) -> Shapes:
        return tuple(own.shape for own in self.blocks)

    def image(self, operator: Operator) -> Array:
        assert isinstance(operator, Blockwise)
        first, *others = (self.blocks[j].image(own) for j, own in operator.used)
        for other in others:
            first += other
        return np.asarray(first)

    def pulled_back(self, gradient: Matrix) -> Parts:
        pairs = zip(self.blocks, gradient.blocks, strict=True)
        return tuple(
            () if isinstance(G, Sum) and not G.parts else X.pulled_back(G) for X, G in pairs
        )

    def curvature(self, operator: Operator, h: Values) -> Parts:
        pairs = zip(self.blocks, each(operator), strict=True)
        return tuple(own.curvature(A, h) if own and A else () for own, A in pairs)

    def as_matrix(self) -> Matrix:
        return Matrices(tuple(own.as_matrix() for own in self.blocks))


Operand = Factors | Dense | Operands


def added(first: Parts, second: Parts) -> Parts:
    if not first or not second:
        return first or second
    pairs = zip(first, second, strict=True)
    return tuple(added(a, b) if isinstance(a, tuple) else a + b for a, b in pairs)


def completed(operand: Operand, parts: Parts, of_curvature: bool = False) -> Parts:
    """Write out the zeros in a gradient, or in a curvature."""
    if isinstance(operand, Operands):
        pairs = zip(operand.blocks, parts or ((),) * len(operand.blocks), strict=True)
        return tuple(completed(own, part, of_curvature) if own else () for own, part in pairs)
    if parts:
        return parts
    return operand.no_curvature() if of_curvature else tuple(map(np.zeros_like, operand))


def linear_value(operand: Operand, parts: Parts) -> float:
    """Return a linear function of the matrix, from its gradients in the fields."""
    if isinstance(operand, Operands):
        return sum(map(linear_value, operand.blocks, parts))
    return float(np.vdot(parts[0], operand[0])) if parts else 0.0


def restricted(operator: Operator, rows: Any) -> Operator:
    """Return the map of the rows that a chart keeps."""
    if not isinstance(operator, Blockwise):
        return operator if rows is None else on_rows(operator, rows)
    every = list(zip(operator.blocks, operator.shapes, rows, strict=True))
    return Blockwise(
        tuple(restricted(A, kept) if A else None for A, _, kept in every),
        tuple(shape if kept is None else (len(kept), shape[1]) for _, shape, kept in every),
    )


def kept_rows(matrix: Matrix, rows: Any) -> Matrix:
    """Return the rows of a gradient that a chart keeps."""
    if rows is None:
        return matrix
    if isinstance(matrix, Matrices):
        return Matrices(tuple(map(kept_rows, matrix.blocks, rows)))
    return formed(matrix)[rows]
