"""The coefficients of a written model, listed one by one.

Only the entries that something reads or writes are listed, so sparse data give short lists.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.claims import Unreadable
from gaugeopt.checker.written import Written
from reductions import deadline
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather, Scattered, Source
from reductions.arrays import Array, Values, distinct
from reductions.form import Model, Term
from reductions.losses.conic import COST, ONE
from reductions.rounding import EXACT


class Listed(NamedTuple):
    """Item k adds ``weights[k]`` times ``cells[k]`` to ``rows[k]``. Cell -1 holds a one."""

    rows: Array
    cells: Array
    weights: Array


class Cells:
    """Numbers the entries of all the variables. One of a symmetric matrix is its upper twin."""

    def __init__(self, model: Model) -> None:
        self.ends = np.cumsum([0, *(own.size for own in model.variables.values())])
        self.starts = dict(zip(model.variables, self.ends.tolist(), strict=False))
        self.orders = np.array([own.symmetric_order for own in model.variables.values()])

    def listed(self, expressions: Sequence[Affine]) -> Listed:
        """List expressions that lie one after another."""
        none, first = np.zeros(0, np.int64), 0
        parts = [(none, none, np.zeros(0))]
        for expression in expressions:
            deadline.check()
            for piece in expression.linear:
                read = piece.listed().expanded()
                cells = self.starts[read.source.leaf] + read.cells
                parts.append((first + read.out.astype(np.int64), cells, read.weights))
            places, values = expression.nonzeros()
            parts.append((first + places, np.full(len(places), -1), values))
            first += expression.size
        rows, cells, weights = map(np.concatenate, zip(*parts, strict=True))
        if not weights.all():
            rows, cells, weights = (part[weights != 0] for part in (rows, cells, weights))
        used, slots = distinct(cells + 1)
        leaves, _, i, j = self.located(used := used - 1)
        used = np.where((used >= 0) & (i > j), used - (i - j) * (self.orders[leaves] - 1), used)
        return Listed(rows, used[slots], weights)

    def located(self, cells: Array) -> tuple[Array, Array, Array, Array]:
        """Return the number of each cell's variable, and its layer, row and column if symmetric."""
        leaves = np.maximum(np.searchsorted(self.ends, cells, "right") - 1, 0)
        return leaves, *in_layers(cells - self.ends[leaves], np.maximum(self.orders[leaves], 1))


def as_one_term(written: Written) -> Written:
    """Return a model whose terms beside its one PSD variable are equalities, with those joined."""
    model, (own,) = written.model, written.owns.values()
    terms, source = written.beside(written.owns), Source(own.leaf, own.unknown.shape)
    rows, cells, weights = Cells(model).listed([term.argument for term in terms])
    size, is_read = sum(term.argument.size for term in terms), cells >= 0
    matrix = summed(
        [(rows[is_read], cells[is_read], weights[is_read])], (size, source.size)
    ).tocoo()
    i, j = np.divmod(matrix.col.astype(np.int64), source.shape[1])
    read = Gather(source, matrix.row, i, j, matrix.data)
    joined = replace(
        terms[0], argument=Affine((size,), (read, Scattered(rows[~is_read], weights[~is_read])))
    )
    return Written(replace(model, terms=(*(t for t in model.terms if t.key in own.keys), joined)))


def in_layers(places: Array, orders: Array) -> tuple[Array, Array, Array]:
    """Return the matrix, the row and the column of some places in a run of square matrices."""
    lines, cols = np.divmod(places, orders)
    return *np.divmod(lines, orders), cols


def summed(parts: Sequence[tuple[Array, Array, Values]], shape: tuple[int, int]) -> Any:
    """Return the CSR matrix of some items, without the sums that cancel to their rounding."""
    full = ((rows, cols, weights + np.zeros(len(rows))) for rows, cols, weights in parts)
    rows, cols, weights = map(np.concatenate, zip(*full, strict=True))
    return _without_rounding(sp.csr_array((weights + 1j * np.abs(weights), (rows, cols)), shape))


def product(A: Any, T: Any) -> Any:
    """Return A T in the same way, for a T with at most one entry in each row."""
    A = A[:, np.flatnonzero(np.diff(T.indptr))] if T.nnz < T.shape[0] else A
    weights = A.data * T.data[A.indices]
    layout = weights + 1j * np.abs(weights), T.indices[A.indices], A.indptr.copy()
    both = sp.csr_array(layout, (A.shape[0], T.shape[1]))
    both.sum_duplicates()
    return _without_rounding(both)


def _without_rounding(both: Any) -> Any:
    """The real parts are the sums, and the imaginary ones the sizes of their terms."""
    values = np.where(np.abs(both.data.real) > EXACT * both.data.imag, both.data.real, 0.0)
    matrix = sp.csr_array((values, both.indices, both.indptr), both.shape)
    matrix.eliminate_zeros()
    return matrix


class Losses:
    """The conic forms of some terms, as one matrix whose last row is the cost.

    It reads the terms' ``size`` rows, then the objective's linear part, all unknowns, and a one.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        forms = [own for term in terms if (own := term.loss.conic(term.argument.size))]
        if len(forms) < len(terms):
            raise Unreadable
        self.ends = np.cumsum([0, *(own.size for own in forms)])
        self.size, self.lengths = int(self.ends[-1]), tuple(k for own in forms for k in own.lengths)
        self.orders = tuple(order for own in forms for order in own.orders)
        self.kept = tuple(kept for own in forms for kept in own.kept)
        self.curvatures = np.concatenate([np.zeros(0), *(own.curvatures for own in forms)])
        self.counts = [sum(own.counts[kind] for own in forms) for kind in range(COST)]
        starts, unknown = np.cumsum([0, *self.counts]), self.size + 1
        one = unknown + len(self.curvatures)
        parts: list[tuple[Array, Array, Values]] = [(starts[[COST]], np.array([self.size]), 1.0)]
        for own, first in zip(forms, self.ends.tolist(), strict=False):
            for kind, rows, sources, weights in own.items:
                moved = sources + np.where(sources < own.size, first, unknown - own.size)
                parts.append(
                    (starts[kind] + rows, np.where(sources == ONE, one, moved) + 0 * rows, weights)
                )
            starts[:COST] += own.counts[:COST]
            unknown += len(own.curvatures)
        self._matrix = summed(parts, (starts[COST] + 1, one + 1))

    def in_columns(self, arguments: Any, others: Array) -> tuple[Any, Array]:
        """Return the rows and the cost in columns where the unknowns and the one are ``others``."""
        layout = np.ones(len(others)), others, np.arange(len(others) + 1)
        below = sp.csr_array(layout, (len(others), arguments.shape[1]))
        rows = self._matrix @ sp.vstack([arguments, below], format="csr")
        return rows[:-1].tocoo(), rows[[-1]].toarray().ravel()

    def subgradients(self, y: Array, has_cost: bool) -> list[Array]:
        return np.split(np.append(-y, 1.0 * has_cost) @ self._matrix, self.ends[1:])[:-1]
