"""The Hessian of a loss in its rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.operators.explicit import listed
from reductions.arrays import Array, Matrix, Values, dense

_CHUNK = 1 << 21
"""Numbers of a Jacobian that are made dense at a time."""


@dataclass(frozen=True, eq=False)
class Coupling:
    """The sum over groups g of ``weights[g] u u'``, where u is ``vector`` on the rows of g."""

    labels: Array
    vector: Array
    weights: Array

    @cached_property
    def directions(self) -> Matrix:
        """The vectors u, one in each row."""
        shape = len(self.weights), len(self.vector)
        return listed(shape, self.labels, np.arange(len(self.vector)), self.vector)


def _weighted_gram(matrix: Matrix, weights: Values) -> Matrix:
    weights = np.broadcast_to(weights, matrix.shape[0])
    if not weights.all():
        used = np.flatnonzero(weights)
        matrix, weights = matrix[used], weights[used]
    if sp.issparse(matrix):
        return matrix.T @ (sp.diags_array(weights) @ matrix)
    return matrix.T @ (weights[:, None] * matrix)


@dataclass(frozen=True, eq=False)
class Hessian:
    """A diagonal matrix plus some couplings. Calling it multiplies a vector."""

    diagonal: Values
    couplings: tuple[Coupling, ...] = ()

    def __call__(self, vector: Array) -> Array:
        parts = (c.directions.T @ (c.weights * (c.directions @ vector)) for c in self.couplings)
        return np.asarray(sum(parts, self.diagonal * vector))

    def between(self, jacobian: Matrix) -> Matrix:
        """Return J' H J, which is sparse if J is and the rows are not coupled."""
        total = _weighted_gram(jacobian, self.diagonal)
        for each in self.couplings:
            total = dense(total) + dense(_weighted_gram(each.directions @ jacobian, each.weights))
        return total


@dataclass(frozen=True, eq=False)
class ImplicitHessian(Hessian):
    """A Hessian that is known by its products: ``applied`` multiplies each row of a matrix."""

    applied: Callable[[Array], Array] = field(kw_only=True)

    def __call__(self, vector: Array) -> Array:
        return np.asarray(self.applied(vector[None])[0])

    def between(self, jacobian: Matrix) -> Matrix:
        columns = sp.csr_array(jacobian.T) if sp.issparse(jacobian) else jacobian.T
        step = _CHUNK // columns.shape[1] + 1
        chunks = (dense(columns[k : k + step]) for k in range(0, max(columns.shape[0], 1), step))
        return np.hstack([columns @ self.applied(chunk).T for chunk in chunks])


@dataclass(frozen=True, eq=False)
class ListedHessian(Hessian):
    """A Hessian that is a sparse matrix."""

    matrix: Matrix = field(kw_only=True)

    def __call__(self, vector: Array) -> Array:
        return np.asarray(self.matrix @ vector)

    def between(self, jacobian: Matrix) -> Matrix:
        return jacobian.T @ (self.matrix @ jacobian)
