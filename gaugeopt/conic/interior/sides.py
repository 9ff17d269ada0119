"""A cone program's dual, as another cone program, for where that has the smaller Newton system."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram
from reductions.arrays import Array


class Pair(NamedTuple):
    """A point, multipliers and slacks."""

    x: Array
    y: Array
    s: Array


def pivots_of(program: ConeProgram) -> Array:
    """Return rows in cones that each copy another variable, if the dual is then smaller."""
    A, cones = program.A, program.cones
    is_copy = np.diff(A.indptr) == 1
    is_copy[: cones.zero] = False
    # A variable would lose its digits to a remote bound.
    is_copy[: cones.linear] &= program.b[: cones.linear] == 0
    rows = np.flatnonzero(is_copy)[::-1]
    rows = rows[np.unique(A.indices[A.indptr[rows]], return_index=True)[1]]
    # The dual needs a variable, and so a row that is no pivot.
    is_smaller = program.P is None and (A.shape[0] - cones.zero) / 2 < len(rows) < A.shape[0]
    return rows if is_smaller else rows[:0]


@dataclass(frozen=True, eq=False)
class Dual:
    """The variables of ``program`` are the multipliers of all rows but the pivots.

    With x = ``origin`` - ``reads`` y, its multipliers y give the original variables.
    """

    program: ConeProgram
    origin: Array
    reads: Any
    factors: Array
    zero: int

    @staticmethod
    def of(given: ConeProgram, pivots: Array) -> "Dual":
        A, b, c, cones = given.A, given.b, given.c, given.cones
        copied, inverses = A.indices[A.indptr[pivots]], 1 / A.data[A.indptr[pivots]]
        free, others = np.delete(np.arange(len(c)), copied), np.delete(np.arange(len(b)), pivots)
        # The dual of u v >= |w|^2 is 4 u v >= |w|^2.
        factors = np.ones(len(b))
        factors[cones.heads] = factors[cones.heads + 1] = 2.0
        shift, count = len(free) - cones.zero, len(free) + len(b) - cones.zero
        items = np.append(np.ones(len(free)), inverses * factors[pivots])
        places = np.append(free, copied), np.append(np.arange(len(free)), pivots + shift)
        reads, origin = sp.csr_array((items, places), (len(c), count)), np.zeros(len(c))
        origin[copied] = inverses * b[pivots]
        rows, inner = A[others], np.arange(cones.zero, len(others))
        copies = factors[others[inner]], (others[inner] + shift, inner)
        matrix = sp.csr_array((rows @ reads).T - sp.csr_array(copies, (count, len(others))))
        cost, offset = b[others] - rows @ origin, -float(c @ origin) - given.offset
        program = ConeProgram(
            None, cost, offset, matrix, -(reads.T @ c), replace(cones, zero=len(free))
        )
        return Dual(program, origin, reads, factors[cones.zero :], cones.zero)

    def undone(self, pair: Pair, is_ray: bool) -> Pair:
        inner = slice(self.program.cones.zero, None)
        y = np.append(pair.x[: self.zero], pair.s[inner] / self.factors)
        s = np.append(np.zeros(self.zero), pair.y[inner] * self.factors)
        return Pair(self.origin * (not is_ray) - self.reads @ pair.y, y, s)
