"""A complex expression in terms of real ones.

For a complex matrix A = a + i b, E(A) = [[a, -b], [b, a]] turns products into products, and
H(A) = [a; b] is its left half. A lift of A is any real [[p, q], [r, s]] with a = p + s and
b = r - q. Among the lifts, E(A) / 2 has the least nuclear norm, which is A's own, and is PSD if A
is. So a norm or a cone on A can stand on its lift, whose factors are those of A, stacked.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import Promote
from reductions.arrays import Matrix, Shape


def zeros(shape: Shape) -> Any:
    return cp.promote(cp.Constant(0.0), shape) if shape else cp.Constant(0.0)


def doubled(shape: Shape) -> Shape:
    """Return the shape of H(A)."""
    return (2 * shape[0], *shape[1:]) if shape else (2,)


def halves(value: Matrix) -> Matrix:
    """Return H of a constant."""
    if sp.issparse(value):
        return sp.vstack([value.real, value.imag], format="csr")
    value = np.atleast_1d(value)
    return np.concatenate([value.real, value.imag])


def embedded(value: Matrix) -> Matrix:
    """Return E of a constant matrix."""
    if sp.issparse(value):
        matrix = sp.block_array([[value.real, -value.imag], [value.imag, value.real]], format="csr")
        matrix.eliminate_zeros()
        return matrix
    (m, n), matrix = value.shape, np.empty((2 * len(value), 2 * value.shape[1]))
    matrix[:m, :n] = matrix[m:, n:] = value.real
    matrix[m:, :n] = value.imag
    np.negative(matrix[m:, :n], out=matrix[:m, n:])
    return matrix


def times_i(order: int) -> Matrix:
    """Return E(i I)."""
    return embedded(1j * sp.eye_array(order, format="csr"))


def _half(order: int, which: int) -> Matrix:
    return sp.eye_array(2 * order, order, k=-which * order, format="csr")


class Split:
    """One expression of this ``shape``, given in any of three forms. The others follow on demand.

    Attributes
    ----------
    parts : pair
        The real and the imaginary part. None is zero.
    stacked : Expression
        H(A). This keeps a whole variable whole, which recognition looks for.
    lift : Expression or None
        A lift, where A is a product of constants and one lifted variable.
    is_hermitian : bool
        Whether A is known to be Hermitian.
    """

    def __init__(self, shape: Shape, lift: Any = None, is_hermitian: bool = False) -> None:
        self.shape, self.lift, self.is_hermitian = shape, lift, is_hermitian

    @staticmethod
    def of_parts(shape: Shape, real: Any, imaginary: Any, is_hermitian: bool = False) -> Split:
        split = Split(shape, None, is_hermitian)
        split.parts = real, imaginary
        return split

    @staticmethod
    def of_stacked(shape: Shape, stacked: Any) -> Split:
        split = Split(shape)
        split.stacked = stacked
        return split

    @property
    def is_stacked(self) -> bool:
        """Whether `stacked` takes no restacking."""
        return self.lift is not None or "stacked" in vars(self)

    @property
    def is_real(self) -> bool:
        return not self.is_stacked and self.parts[1] is None

    @cached_property
    def parts(self) -> tuple[Any, Any]:
        if (W := self.lift) is not None:
            m, n = self.shape
            return W[:m, :n] + W[m:, n:], W[m:, :n] - W[:m, n:]
        if not self.shape:
            return self.stacked[0], self.stacked[1]
        return self.stacked[: self.shape[0]], self.stacked[self.shape[0] :]

    @property
    def filled(self) -> tuple[Any, Any]:
        """The parts, with zeros written out."""
        real, imaginary = (zeros(self.shape) if part is None else part for part in self.parts)
        return real, imaginary

    @cached_property
    def stacked(self) -> Any:
        if (W := self.lift) is not None:
            m, n = self.shape
            return W @ _half(n, 0) - times_i(m) @ (W @ _half(n, 1))
        if len(self.shape) == 2 and all(isinstance(part, Promote) for part in self.filled):
            columns = [cp.promote(part.args[0], (self.shape[0], 1)) for part in self.filled]
            return cp.broadcast_to(cp.vstack(columns), doubled(self.shape))
        if len(self.shape) != 2 or all(part.is_constant() for part in self.filled):
            return (cp.concatenate if self.shape else cp.hstack)(list(self.filled))
        placed = [_half(self.shape[0], k) @ p for k, p in enumerate(self.parts) if p is not None]
        return sum(placed[1:], placed[0])

    @property
    def embedded(self) -> Any:
        """E(A), with a vector as a column."""
        if (W := self.lift) is not None:
            return W + times_i(self.shape[0]) @ W @ times_i(self.shape[1]).T
        grid = (*self.shape, 1, 1)[:2]
        a, b = (p if p.ndim == 2 else cp.reshape(p, grid, order="C") for p in self.filled)
        return cp.bmat([[a, -b], [b, a]])
