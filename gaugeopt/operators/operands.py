"""The two forms in which a variable meets an operator: thin factors, or a dense array."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.designs import NARROW
from gaugeopt.operators.maps import Operator, on_rows
from gaugeopt.operators.matrices import Product, formed
from reductions.arrays import Array, Matrix, Values

Parts = tuple[Any, ...]
"""An array for each field of an operand. An empty tuple stands for zeros."""


class Factors(NamedTuple):
    """The matrix U V'."""

    U: Array
    V: Array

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

    def image(self, operator: Operator) -> Array:
        return operator.apply(self.X)

    def pulled_back(self, gradient: Matrix) -> tuple[Array, ...]:
        return (formed(gradient),)

    def curvature(self, operator: Operator, h: Values) -> tuple[Array, ...]:
        """Return the Gauss-Newton diagonal, which may be left at zero where a row of X is."""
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


Operand = Factors | Dense
