"""A cone program, and a solver's answer to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.dispatch.cones.geometry import Cones
from gaugeopt.operators.twins import Twins
from reductions.arrays import Array


@dataclass(frozen=True, eq=False)
class Equations:
    """A sparse matrix as a list of its nonzero entries, which is quick to make when it is tiny."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Equations":
        """List the entries of a matrix in CSC format."""
        cols, used = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr)), matrix.data != 0
        return cls(matrix.indices[used].astype(int), cols[used], matrix.data[used], matrix.shape)

    @cached_property
    def weights(self) -> Array:
        return np.abs(self.values)

    @cached_property
    def T(self) -> "Equations":
        return Equations(self.cols, self.rows, self.values, (self.shape[1], self.shape[0]))

    def __matmul__(self, vector: Array) -> Array:
        return self.row_sums(self.values * vector[self.cols])

    def terms(self, sizes: Array) -> Array:
        """Return ``abs(self) @ sizes``: how large each row's terms are before they cancel."""
        return self.row_sums(self.weights * sizes[self.cols])

    def row_sums(self, entries: Array) -> Array:
        return np.bincount(self.rows, entries, self.shape[0]).astype(float, copy=False)

    def row_maxima(self, entries: Array) -> Array:
        maxima = np.zeros(self.shape[0])
        np.maximum.at(maxima, self.rows, entries)
        return maxima


@dataclass(frozen=True, eq=False)
class Iterate:
    """A solver's last point, slacks and multipliers.

    ``claim`` is "optimal" for any point, however rough. With "infeasible" ``y`` is a ray, with
    "unbounded" ``x`` and ``s`` are, and with "solver_error" nothing is of use. ``converged``
    says that the solver met its own tolerance.
    """

    claim: str
    x: Array
    y: Array
    s: Array
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise x'Px / 2 + c'x + offset, subject to Ax + s = b with s in the cones.

    The matrices are in CSC format, and ``P`` is symmetric or None.
    """

    P: Any
    c: Array
    offset: float
    A: Any
    b: Array
    cones: Cones

    @cached_property
    def constraints(self) -> Equations:
        return Equations.of(self.A)

    @cached_property
    def curvature(self) -> Equations:
        if self.P is None:
            none = np.zeros(0, int)
            return Equations(none, none, np.zeros(0), (len(self.c), len(self.c)))
        return Equations.of(self.P)

    @cached_property
    def own_squares(self) -> Array:
        """The diagonal of P where it is all that its row holds, and elsewhere zero."""
        P = self.curvature
        return np.where(P.row_sums(P.rows != P.cols) > 0, 0.0, P.row_sums(P.values))

    @cached_property
    def twins(self) -> Twins:
        columns = self.constraints.T
        return Twins.of(
            columns.__matmul__, len(self.b), np.sqrt(columns.row_sums(columns.values**2))
        )

    @cached_property
    def with_slacks(self) -> Equations:
        """The matrix [A I], which acts on x and s together."""
        A, (m, n) = self.constraints, self.A.shape
        rows = np.arange(self.cones.zero, m)
        return Equations(
            np.concatenate([A.rows, rows]),
            np.concatenate([A.cols, n + rows]),
            np.concatenate([A.values, np.ones(len(rows))]),
            (m, n + m),
        )

    def slacks(self, x: Array, s: Array, b: Array | float) -> Array:
        """Return slacks in the cones for ``x``: its own, or those of ``s`` where nearer."""
        cones, wanted = self.cones, b - self.constraints @ x
        own = cones.inside(wanted, is_dual=False)
        own[: cones.zero] = 0.0
        if not len(cones.lengths):
            return own
        given = cones.inside(s, is_dual=False)
        is_given = cones.shared(np.abs(own - wanted) - np.abs(given - wanted), np.add) > 0
        is_given[: cones.linear] = False
        for block, *_ in cones.matrices():
            is_given[block] = True
        return np.where(is_given, given, own)

    def rounding(self, x: Array, y: Array) -> float:
        """Return what the rounding of the rows at a point may be worth, at these multipliers."""
        worth = np.abs(y) @ self.constraints.terms(np.abs(x)) + np.abs(self.c) @ np.abs(x)
        return float(np.finfo(float).eps * worth)

    def without_objective(self) -> "ConeProgram":
        return replace(self, P=None, c=np.zeros(len(self.c)), offset=0.0)

    def relaxed(self, rows: Array) -> "ConeProgram":
        """Return the marked rows with no objective. They are all linear rows, and whole cones."""
        A = sp.csc_array(self.A.tocsr()[rows])
        return replace(self.without_objective(), A=A, b=self.b[rows], cones=self.cones.only(rows))

    def centred(self, origin: Array) -> "ConeProgram":
        """Return the program in x - origin."""
        slope = self.curvature @ origin
        offset = self.offset + float(origin @ (self.c + slope / 2))
        return replace(self, c=self.c + slope, offset=offset, b=self.b - self.constraints @ origin)

    def in_basis(self, basis: Any) -> "ConeProgram":
        """Return the program in z, where x = basis z. It leaves the entries that P reads alone."""
        A = sp.csc_array(self.A @ basis)
        A.sort_indices()
        return replace(self, A=A, c=basis.T @ self.c)

    def rescaled(self, rows: Array, cols: Array, cost: float) -> "ConeProgram":
        """Return the program in x / cols, with its rows and its objective multiplied."""
        E, D = sp.diags_array(rows), sp.diags_array(cols)
        P = None if self.P is None else sp.csc_array(cost * (D @ self.P @ D))
        A = sp.csc_array(E @ self.A @ D)
        return ConeProgram(
            P, cost * cols * self.c, cost * self.offset, A, rows * self.b, self.cones
        )
