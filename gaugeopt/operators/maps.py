"""Linear maps from an m x n matrix to a vector of rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels.pattern import Pattern
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.designs import Design
from gaugeopt.operators.matrices import Sparse, Sum, are_mirrored, between, formed
from reductions.affine.pieces import weighted
from reductions.arrays import Array, Matrix, Values

SAMPLED_FACTOR = 20
"""Sampling a product of wide factors beats BLAS, below one entry in this many."""
_LEAST_SINGLE, _RANGE = 20_000, 1e12
"""A factor's entries from which single precision pays, and the sizes whose products it holds."""


class Curvature(NamedTuple):
    """Diagonals of the Gauss-Newton matrix at U V': in U, in V, and in each column's weight."""

    U: Array
    V: Array
    atoms: Array


class Operator(Protocol):
    """A linear map A. Only `apply` needs its argument as a dense matrix."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrices that it acts on."""

    @property
    def rows(self) -> int:
        """The length of the vectors that it gives."""

    def forward(self, U: Array, V: Array) -> Array:
        """Return A(U V'), as a new array."""

    def apply(self, X: Array) -> Array:
        """Return A(X), as a new array."""

    def adjoint(self, y: Array) -> Matrix:
        """Return the matrix A*(y), explicit or implicit."""

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        """Estimate the diagonals, where the rows have second derivatives ``h``."""

    @property
    def squared(self) -> Operator:
        """The map whose coefficients are the squares of this one's."""


def _squares(matrix: Matrix) -> Matrix:
    matrix = matrix.matrix if isinstance(matrix, Design) else matrix
    return matrix * matrix if isinstance(matrix, np.ndarray) else matrix.power(2)


def _single_squares(h: Values, *factors: Array) -> list[Array]:
    """Square large factors in single precision, which does for a curvature, if its range allows."""
    if factors[0].size >= _LEAST_SINGLE and np.max(h) < _RANGE and np.min(h) > 1 / _RANGE:
        with np.errstate(over="ignore", under="ignore"):
            squares = [np.multiply(F, F, dtype=np.float32) for F in factors]
        if all(1 / _RANGE < own.max() < _RANGE for own in squares):
            return squares
    return [F * F for F in factors]


def _from_weights(H: Matrix, U: Array, V: Array) -> Curvature:
    U2 = U * U
    in_U = matmul(H, V * V)
    return Curvature(in_U, matmul(H.T, U2), np.einsum("ik,ik->k", U2, in_U))


@dataclass(frozen=True, eq=False)
class Whole:
    """Every entry of ``scale * X``, or of its transpose, row by row."""

    shape: tuple[int, int]
    scale: float = 1.0
    transposed: bool = False

    @property
    def rows(self) -> int:
        return self.shape[0] * self.shape[1]

    def forward(self, U: Array, V: Array) -> Array:
        left, right = (V, U) if self.transposed else (U, V)
        return matmul(left, weighted(right, self.scale).T).ravel()

    def apply(self, X: Array) -> Array:
        return np.multiply(X.T if self.transposed else X, self.scale, order="C").ravel()

    def adjoint(self, y: Array) -> Matrix:
        grid = y.reshape(self.shape[::-1]).T if self.transposed else y.reshape(self.shape)
        return grid if self.scale == 1 else Sum(self.shape, [grid], self.scale)

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        if np.ndim(h):
            return _from_weights(self.squared.adjoint(h), U, V)
        u, v = (np.einsum("ik,ik->k", F, F) for F in (U, V))
        h = h * self.scale**2
        return Curvature(
            np.broadcast_to(h * v, U.shape), np.broadcast_to(h * u, V.shape), h * u * v
        )

    @property
    def squared(self) -> Whole:
        return replace(self, scale=self.scale**2)


@dataclass(frozen=True, eq=False)
class Entries:
    """Weighted entries of X, in the order of a pattern on X or, if ``flipped``, on its transpose.

    The kernels stream through a pattern's rows and jump about in its columns, so the shorter
    side, which is likelier to fit in cache, should be the columns.
    """

    pattern: Pattern
    weights: Values = 1.0
    flipped: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape[::-1] if self.flipped else self.pattern.shape

    @property
    def rows(self) -> int:
        return self.pattern.size

    def forward(self, U: Array, V: Array) -> Array:
        return weighted(self.pattern.sample(*((V, U) if self.flipped else (U, V))), self.weights)

    def apply(self, X: Array) -> Array:
        return weighted((X.T if self.flipped else X).take(self.pattern.cells), self.weights)

    def adjoint(self, y: Array) -> Matrix:
        return Sparse(self.pattern, np.ascontiguousarray(weighted(y, self.weights)), self.flipped)

    def fused(
        self, loss: tuple[Values, ...], U: Array, V: Array, slopes: Array | None = None
    ) -> tuple[float, Array, Array]:
        """Return a piecewise loss of the rows at U V', with its gradients in U and V.

        ``loss`` holds its offset, curvature, lower and upper bounds.
        """
        parameters = (self.weights, *loss)
        if not self.flipped:
            return self.pattern.fused_piecewise(parameters, U, V, slopes)
        value, in_V, in_U = self.pattern.fused_piecewise(parameters, V, U, slopes)
        return value, in_U, in_V

    def loss(
        self, loss: tuple[Values, ...], U: Array, V: Array, slopes: Array | None = None
    ) -> float:
        """Return the same without the gradients in U and V."""
        factors = (V, U) if self.flipped else (U, V)
        return self.pattern.piecewise((self.weights, *loss), *factors, slopes)

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        h = h * self.squared.weights
        first, second = _single_squares(h, *((V, U) if self.flipped else (U, V)))
        in_first, in_second = self.pattern.multiply_both(h, first, second)
        atoms = np.einsum("ik,ik->k", second, in_second, dtype=float)
        return Curvature(*((in_second, in_first) if self.flipped else (in_first, in_second)), atoms)

    @cached_property
    def squared(self) -> Entries:
        return replace(self, weights=self.weights**2)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """``inner(left @ X @ right)``, where None is an identity."""

    left: Matrix | None
    inner: Operator
    right: Matrix | None

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return (
            m if self.left is None else self.left.shape[1],
            n if self.right is None else self.right.shape[0],
        )

    @property
    def rows(self) -> int:
        return self.inner.rows

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether the right side is a view of the left side's transpose."""
        return are_mirrored(self.left, self.right)

    def carried(self, U: Array, V: Array) -> tuple[Array, Array]:
        """Return the factors of ``left @ U @ V.T @ right``."""
        if U is V and self.is_mirrored:
            return (image := matmul(self.left, U)), image
        return (
            U if self.left is None else matmul(self.left, U),
            V if self.right is None else matmul(self.right.T, V),
        )

    def returned(self, U: Array, V: Array) -> tuple[Array, Array]:
        """Apply the adjoint of `carried`."""
        return (
            U if self.left is None else matmul(self.left.T, U),
            V if self.right is None else matmul(self.right, V),
        )

    def forward(self, U: Array, V: Array) -> Array:
        return self.inner.forward(*self.carried(U, V))

    def apply(self, X: Array) -> Array:
        if SAMPLED_FACTOR * self.rows < math.prod(self.inner.shape):
            return self._sampled(X)
        X = X if self.left is None else matmul(self.left, X)
        return self.inner.apply(X if self.right is None else matmul(X, self.right))

    def _sampled(self, X: Array) -> Array:
        """Read a few entries of the product from two of its factors, without forming it."""
        left = self.left.matrix if isinstance(self.left, Design) else self.left
        if isinstance(self.right, np.ndarray):
            return self.inner.forward(X if left is None else matmul(left, X), self.right.T)
        X = X if self.right is None else matmul(X, self.right)
        if isinstance(left, np.ndarray):
            return self.inner.forward(left, X.T)
        return self.inner.apply(X if left is None else matmul(left, X))

    def adjoint(self, y: Array) -> Matrix:
        return between(self.left, self.inner.adjoint(y), self.right)

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        inner = self.inner.curvature(h, *self.carried(U, V))
        in_U, in_V = self.squared.returned(*map(np.ascontiguousarray, inner[:2]))
        return Curvature(in_U, in_V, inner.atoms)

    @cached_property
    def squared(self) -> Sandwich:
        if self.is_mirrored:
            return Sandwich(squares := _squares(self.left), self.inner.squared, squares.T)
        left, right = (None if side is None else _squares(side) for side in (self.left, self.right))
        return Sandwich(left, self.inner.squared, right)


@dataclass(frozen=True, eq=False)
class Mixed:
    """``matrix @ inner(X)``: sparse or dense functionals."""

    matrix: Matrix
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def rows(self) -> int:
        return int(self.matrix.shape[0])

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T

    def forward(self, U: Array, V: Array) -> Array:
        return matmul(self.matrix, self.inner.forward(U, V))

    def apply(self, X: Array) -> Array:
        return matmul(self.matrix, self.inner.apply(X))

    def adjoint(self, y: Array) -> Matrix:
        return self.inner.adjoint(matmul(self._transpose, y))

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        rows = np.full(self.matrix.shape[0], h)
        return self.inner.curvature(matmul(self.squared._transpose, rows), U, V)

    @cached_property
    def squared(self) -> Mixed:
        return Mixed(_squares(self.matrix), self.inner.squared)


@dataclass(frozen=True, eq=False)
class Total:
    """The sum of several maps."""

    parts: Sequence[Operator]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape

    @property
    def rows(self) -> int:
        return self.parts[0].rows

    def forward(self, U: Array, V: Array) -> Array:
        return np.asarray(sum(part.forward(U, V) for part in self.parts))

    def apply(self, X: Array) -> Array:
        return np.asarray(sum(part.apply(X) for part in self.parts))

    def adjoint(self, y: Array) -> Matrix:
        return Sum(self.shape, [part.adjoint(y) for part in self.parts])

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        each = [part.curvature(h, U, V) for part in self.parts]
        return Curvature(*map(np.asarray, map(sum, zip(*each, strict=True))))

    @cached_property
    def squared(self) -> Total:
        return Total([part.squared for part in self.parts])


@dataclass(frozen=True, eq=False)
class FreeMap:
    """A map of the free variables, which lie end to end in one vector of this ``length``."""

    parts: Sequence[tuple[slice, Operator]]
    length: int

    def apply(self, z: Array) -> Array:
        images = (part.apply(z[span].reshape(part.shape)) for span, part in self.parts)
        total: Array = next(images)
        for image in images:
            total += image
        return total

    def adjoint(self, y: Array) -> Array:
        gradient = np.zeros(self.length)
        for span, part in self.parts:
            gradient[span] += formed(part.adjoint(y)).ravel()
        return gradient

    @cached_property
    def squared(self) -> FreeMap:
        return FreeMap([(span, part.squared) for span, part in self.parts], self.length)


def on_rows(operator: Operator, rows: Array) -> Operator:
    """Return the map of ``X[rows]`` for a matrix X that is zero in its other rows."""
    if isinstance(operator, Sandwich) and operator.left is not None:
        left = operator.left
        picked = left.columns(rows) if isinstance(left, Design) else left[:, rows]
        return replace(operator, left=picked)
    layout = (np.ones(len(rows)), rows, np.arange(len(rows) + 1))
    return Sandwich(sp.csc_array(layout, shape=(operator.shape[0], len(rows))), operator, None)


def squared_column_lengths(operator: Operator) -> Array | None:
    """Return those of A, without a squared copy, if the map is a multiple of A X for a dense A."""
    if not isinstance(operator, Sandwich) or operator.right is not None:
        return None
    left, whole = operator.left, operator.inner
    if not (isinstance(whole, Whole) and isinstance(left, Design | np.ndarray)):
        return None
    lengths = (
        left.squared_lengths[1] if isinstance(left, Design) else np.einsum("ij,ij->j", left, left)
    )
    return np.asarray(whole.scale**2 * lengths)


def squared_row_norms(operator: Operator) -> Array:
    """Return the squared norm of each row, up to cross terms between a map's summands."""
    m, n = operator.shape
    if isinstance(operator, Entries):
        return np.broadcast_to(operator.weights**2, operator.rows)
    if isinstance(operator, Sandwich) and isinstance(operator.left, Design):
        lengths = operator.left.squared_lengths[0]
        return replace(operator, left=None).squared.forward(lengths[:, None], np.ones((n, 1)))
    return operator.squared.forward(np.ones((m, 1)), np.ones((n, 1)))
