"""What each kind of cone adds to the Schur complement A'H A, for its rows of A."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.cholesky import Cholesky
from gaugeopt.conic.interior.cones import Orthant, Rotated
from gaugeopt.kernels import threads, traces
from gaugeopt.kernels.products import matmul
from reductions.arrays import Array, distinct

_FULL, _MANY = 0.1, 20_000
"""Lines with this share of their entries are multiplied as dense ones, if they have so many."""
_PAIR, _GATHER, _SPARSE_PRODUCT, _PRODUCT, _CALL = 4e-10, 3e-9, 8e-9, 5e-11, 1e-6
"""Seconds for a pair of items, a scattered number, a product in SciPy or BLAS, and a call."""


def _are_full(counts: Array, length: int) -> Array:
    marks = counts > _FULL * length
    return marks & (counts[marks].sum() > _MANY or counts.max(initial=0) ** 2 > _MANY * 10)


class VectorShare:
    """That of cones whose H is sparse but for one product each. ``squares`` has their variables."""

    def __init__(self, cone: Orthant | Rotated, rows: Any, lengths: Array) -> None:
        self._cone, self.squares = cone, rows
        if len(lengths) < rows.shape[0]:
            starts = rows.indptr[np.append(0, np.cumsum(lengths))]
            items = np.ones(rows.nnz), rows.indices.copy(), starts
            self.squares = sp.csr_array(items, (len(lengths), rows.shape[1]))
            self.squares.sum_duplicates()
        is_full = _are_full(np.bincount(rows.indices, minlength=rows.shape[1]), rows.shape[0])
        self._columns = np.flatnonzero(is_full)
        self._dense = rows[:, self._columns].toarray() if len(self._columns) else None
        self._rows = sp.csr_array(rows @ sp.diags_array(1.0 * ~is_full)) if is_full.any() else rows
        counts = np.minimum(np.diff(self._rows.indptr), _FULL * rows.shape[1])
        products = rows.shape[0] * float(len(self._columns)) ** 2
        self.entries = float(counts @ counts) + float(np.diff(self.squares.indptr).max()) ** 2
        self.seconds = _SPARSE_PRODUCT * float(counts @ counts) + _PRODUCT * products

    def add_to(self, system: Cholesky) -> None:
        (D, F), rows = self._cone.parts(), self._rows
        _add_product(system, D @ rows, rows)
        if F is not None:
            _add_product(system, images := sp.csr_array(F.T @ rows), images)
        if (dense := self._dense) is not None:
            weighted = D @ dense + (0.0 if F is None else F @ (F.T @ dense))
            _add_square(system, self._columns, matmul(dense.T, weighted))
            mixed = sp.coo_array(rows.T @ weighted)
            system.add_entries(mixed.row, self._columns[mixed.col], mixed.data)
            system.add_entries(self._columns[mixed.col], mixed.row, mixed.data)


def _add_square(system: Cholesky, members: Array, matrix: Array) -> None:
    system.add_squares(system.placed(np.array([0, len(members)]), members), matrix.ravel())


def _add_product(system: Cholesky, left: Any, right: Any) -> None:
    """Add left'right, which is symmetric."""
    if (is_full := _are_full(np.diff(right.indptr), right.shape[1])).any():
        own = left[is_full], right[is_full]
        used = distinct(np.append(own[0].indices, own[1].indices))[0]
        first, second = (part[:, used].toarray() for part in own)
        _add_square(system, used, matmul(first.T, second))
        left, right = left[~is_full], right[~is_full]
    product = (left.T @ right).tocoo()
    system.add_entries(product.row, product.col, product.data)


class Scaling(Protocol):
    """The matrices Y and Z of some blocks, and their starts and orders."""

    layout: tuple[Array, Array]
    Y: Array
    Z: Array


class Items(NamedTuple):
    """The coefficients in the upper triangles of some blocks."""

    blocks: Array
    rows: Array
    cols: Array
    variables: Array
    weights: Array

    @staticmethod
    def of(layout: tuple[Array, Array], matrix: Any) -> "Items":
        (starts, orders), listing = layout, sp.coo_array(matrix)
        blocks = np.searchsorted(starts, listing.row, "right") - 1
        i, j = np.divmod(listing.row - starts[blocks], orders[blocks])
        return Items(blocks, i, j, listing.col, listing.data).at(i <= j)

    def at(self, index: Array | slice) -> "Items":
        return Items(*(part[index] for part in self))


class MatrixShare:
    """That of PSD cones. A variable has a matrix in each cone that reads it.

    Within a cone, those with few items come first and are paired item by item. The others are
    multiplied out. See Fujisawa, Kojima and Nakata, "Exploiting Sparsity in Primal-Dual
    Interior-Point Methods for Semidefinite Programming".
    """

    def __init__(self, cone: Scaling, items: Items, width: int) -> None:
        self._cone, (starts, orders), (blocks, i, j, columns, weights) = cone, cone.layout, items
        keys, matrices = distinct(blocks * width + columns)
        places, cells = distinct(starts[blocks] + i * orders[blocks] + j)
        homes, counts = keys // width, np.bincount(matrices)
        firsts = np.searchsorted(places, starts)
        seconds = _seconds(counts, homes, orders, np.diff(firsts))
        is_heavy = seconds[1] < seconds[0]
        ranks = np.argsort(2 * homes + is_heavy, kind="stable")
        order = np.argsort(np.argsort(ranks)[matrices], kind="stable")
        corners = np.empty((2, len(places)), np.int64)
        corners[:, cells] = i, j
        self._ends = np.empty((2, len(places)), np.int64)
        self._ends[:, cells] = starts[blocks] + np.array([i, j]) * (orders[blocks] + 1)
        halved = weights * np.where(i == j, 0.5, 1.0)
        self._items = np.append(0, np.cumsum(counts[ranks])), cells[order], *corners, halved[order]
        bases, members = np.searchsorted(homes, np.arange(len(starts))), keys[ranks] % width
        self.squares = sp.csr_array(
            (np.ones(len(keys)), members.copy(), bases), (len(orders), width)
        )
        self._members = bases, members
        self._places: Any = None
        ends = np.append(0, np.cumsum(np.diff(bases) ** 2))
        self._blocks = (
            orders,
            starts[:-1],
            ends[:-1],
            bases[:-1],
            bases[1:],
            firsts[:-1],
            firsts[1:],
        )
        self._homes, self._is_heavy = homes, is_heavy[ranks]
        # A matrix is paired with those before it, so a later one costs more.
        before = self._items[0][1:] - self._items[0][bases[homes]]
        shares = before / np.bincount(homes, counts, len(orders))[homes]
        self._work = np.where(is_heavy[ranks], seconds[1][ranks], 2 * shares * seconds[0][ranks])
        self._length, self.seconds = int(ends[-1]), float(self._work.sum())
        self.entries = float(
            self._length + traces.LANES * np.diff(firsts)[homes[is_heavy]].max(initial=0)
        )

    @cached_property
    def _jobs(self) -> list[list[tuple[Any, ...]]]:
        """Give each thread its arguments for both kernels."""
        parts, found = threads.parts_for(self.seconds / _PAIR), []
        owners = np.minimum(
            np.cumsum(self._work) / (self.seconds or 1.0) * parts, parts - 1
        ).astype(int)
        kinds = (2 * self._homes + self._is_heavy) * parts + owners
        firsts, counts = np.unique(kinds, return_index=True, return_counts=True)[1:]
        homes = self._homes[firsts]
        table = np.column_stack([*(own[homes] for own in self._blocks), firsts, firsts + counts])
        for part in range(parts):
            light, heavy = (
                table[(owners[firsts] == part) & (self._is_heavy[firsts] == k)] for k in (0, 1)
            )
            order = heavy[:, 0].max(initial=0)
            lanes = np.minimum(heavy[:, 8] - heavy[:, 7], traces.LANES)
            cells = (lanes * (heavy[:, 6] - heavy[:, 5])).max(initial=0)
            for_items = (
                np.zeros(4 * traces.LANES * light[:, 0].max(initial=0)),
                np.zeros(traces.LANES),
            )
            for_products = (
                np.empty(cells),
                np.empty(3 * order**2 + traces.LANES),
                np.empty(order, np.int64),
            )
            found.append(
                [
                    (traces.by_items, light.ravel(), for_items),
                    (traces.by_products, heavy.ravel(), for_products),
                ]
            )
        return found

    @cached_property
    def _values(self) -> Array:
        return np.zeros(self._length)

    def add_to(self, system: Cholesky) -> None:
        arguments, jobs = (*self._items, self._cone.Y, self._cone.Z, self._values), self._jobs

        def work(part: int) -> None:
            for kernel, own, scratch in jobs[part]:
                kernel(own, *arguments, *scratch)

        threads.run(work, len(jobs))
        self._places = self._places or system.placed(*self._members)
        system.add_squares(self._places, self._values)

    def term_sizes(self) -> Array:
        """Return about the size of the terms in each diagonal entry, which may cancel."""
        (starts, cells, _, _, weights), (first, second), cone = self._items, self._ends, self._cone
        products = cone.Y[first] * cone.Z[second] + cone.Y[second] * cone.Z[first]
        sums = np.add.reduceat(weights**2 * np.abs(products)[cells], starts[:-1])
        return np.bincount(self._members[1], sums, self.squares.shape[1])


def _seconds(counts: Array, homes: Array, orders: Array, cells: Array) -> tuple[Array, Array]:
    """Return what each matrix costs by its items, and by products."""
    items, n = np.bincount(homes, counts, len(orders))[homes], orders[homes].astype(float)
    matrices, used = np.bincount(homes, minlength=len(orders))[homes], np.minimum(2 * counts, n)
    by_items = counts * (_PAIR * (items + matrices) / 2 + _GATHER * n)
    products = (
        _CALL + _PRODUCT * n * used * (n + used) + _GATHER * (cells[homes] + counts + n**2 / 8)
    )
    return by_items, products + _PAIR * items / 3
