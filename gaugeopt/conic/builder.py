"""Building a cone program, part by part.

It minimises c'v, where M v + q = 0 and each entry of v is free or in a cone.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.conic.turning import turned, turning
from reductions.arrays import Array, Matrix, Values, accumulate
from reductions.losses.base import Penalty
from reductions.losses.domains import slots, triangle

DualReader = Callable[[Array], Array]
"""Reads a term's multipliers from those of the cone program."""


class Argument(NamedTuple):
    """A term's ``rows`` in the program's entries, their constants, and their sizes without them."""

    rows: Matrix
    offset: Array
    units: Array

    @property
    def sizes(self) -> Array:
        return np.asarray(np.hypot(self.units, self.offset))


def summing(weights: Values, labels: Array, count: int) -> sp.csr_array:
    """Return the matrix that adds up weighted entries by their labels."""
    index = np.arange(len(labels))
    return sp.csr_array(
        (np.broadcast_to(weights, len(labels)), (labels, index)), (count, len(index))
    )


def weighted_sum(weights: Values, rows: Matrix) -> sp.csr_array:
    return summing(weights, np.zeros(rows.shape[0], int), 1) @ rows


class Builder:
    """Collects a cone program. A linear map of its entries is a sparse matrix, as wide as any."""

    def __init__(self) -> None:
        self._free: list[Array] = []
        self._pointed: list[Array] = []
        self._lengths: list[Array] = []
        self._stacks: dict[int, list[Array]] = defaultdict(list)
        self._rows: list[Matrix] = []
        self._constants: list[Array] = []
        self._costs: list[Matrix] = []
        self.width = self.height = 0

    def _entries(self, units: Array, kind: list[Array]) -> sp.csr_array:
        """Return the map that reads new entries. The program has each over its unit."""
        kind.append(index := self.width + np.arange(len(units)))
        self.width += len(units)
        layout = units, index, np.arange(len(units) + 1)
        return sp.csr_array(layout, shape=(len(units), self.width))

    def free(self, units: Array) -> sp.csr_array:
        return self._entries(units, self._free)

    def second_order(self, lengths: Array, units: Values) -> tuple[sp.csr_array, sp.csr_array]:
        """Add cones with this many entries under each norm. Return the bounds, and those."""
        self._lengths.append(lengths + 1)
        whole = self._entries(
            np.repeat(np.broadcast_to(units, len(lengths)), lengths + 1), self._pointed
        )
        is_bound = np.zeros(whole.shape[0], bool)
        is_bound[np.cumsum(lengths + 1) - lengths - 1] = True
        return whole[is_bound], whole[~is_bound]

    def nonnegative(self, units: Array) -> sp.csr_array:
        return self.second_order(np.zeros(len(units), int), units)[0]

    def semidefinite(self, order: int, count: int, units: Values) -> sp.csr_array:
        """Add PSD matrices. Return the map to their entries, row by row."""
        size = len(factors := triangle(order)[2])
        packed = self._entries(
            (np.broadcast_to(units, count)[:, None] / factors).ravel(), self._stacks[order]
        )
        return packed[(size * np.arange(count)[:, None] + slots(order).ravel()).ravel()]

    def total(self, *maps: Matrix) -> sp.csr_array:
        """Add up maps that were made at different times."""
        first, *others = map(self._widened, maps)
        return sum(others, first)

    def _widened(self, matrix: Matrix) -> sp.csr_array:
        own = sp.csr_array(matrix)
        return sp.csr_array((own.data, own.indices, own.indptr), shape=(own.shape[0], self.width))

    def require(self, rows: Matrix, constants: Values) -> slice:
        """Require ``rows @ v + constants = 0``, and return where the multipliers are."""
        self._rows.append(rows)
        self._constants.append(np.broadcast_to(constants, rows.shape[0]))
        self.height += rows.shape[0]
        return slice(self.height - rows.shape[0], self.height)

    def pay(self, prices: Values, rows: Matrix) -> None:
        self._costs.append(sp.csr_array(np.broadcast_to(prices, (1, rows.shape[0]))) @ rows)

    def groups(self, labels: Array, count: int, units: Values) -> tuple[Matrix, Matrix]:
        """Return new entries of these sizes, after a bound on the norm of each group."""
        squares = accumulate(labels, np.broadcast_to(units, len(labels)) ** 2, count)
        bounds, entries = self.second_order(
            np.bincount(labels, minlength=count), np.sqrt(np.where(squares > 0, squares, 1.0))
        )
        return bounds, entries[np.argsort(np.argsort(labels, kind="stable"))]

    def nuclear(self, shape: tuple[int, int], size: float) -> tuple[Matrix, Matrix]:
        """Return a new matrix, after a bound on its nuclear norm: a PSD matrix's corner."""
        (m, _), order = shape, sum(shape)
        whole = self.semidefinite(order, 1, size / order)
        corner = np.arange(order**2).reshape(order, order)[:m, m:].ravel()
        return weighted_sum(0.5, whole[:: order + 1]), whole[corner]

    def squares(
        self, weights: Array, owners: Array, count: int, units: Values
    ) -> tuple[Matrix, Matrix]:
        """Return new entries, after a bound on each owner's sum of their weighted squares.

        The norm of (b, w) is at most a, and a - b = s. Then |w|^2 is at most s (a + b).
        """
        roots = np.sqrt(weights)
        sizes = np.sqrt(accumulate(owners, (roots * units) ** 2, count))
        sizes = np.where(sizes > 0, sizes, 1.0)
        labels = np.concatenate([np.arange(count), owners])
        a, entries = self.groups(labels, count, np.concatenate([sizes, 0 * roots]))
        b, w = entries[:count], entries[count:]
        self.require(a - b, -sizes)
        return sp.diags_array(sizes) @ (a + b), sp.diags_array(1 / roots) @ w

    def pay_squares(self, weights: Array, rows: Matrix, units: Values) -> None:
        bound, copy = self.squares(weights, np.zeros(len(weights), int), 1, units)
        self.pay(1.0, bound)
        self.require(self.total(rows, -copy), 0.0)

    def penalise(self, h: Penalty, size: Matrix, unit: float) -> slice:
        """Add h(size), and return the row of its radius."""
        self.pay(h.slope, size)
        if h.coefficient:
            self.pay_squares(np.array([h.coefficient]), size, unit)
        if h.radius == math.inf:
            return slice(0)
        slack = self.nonnegative(np.array([h.radius or unit]))
        return self.require(self.total(size, slack), -h.radius)

    def tie(self, argument: Argument, entries: Matrix) -> DualReader:
        """Require a term's rows to equal new entries, and return what reads its multipliers."""
        span = self.require(self.total(argument.rows, -entries), argument.offset)
        return lambda y: y[span]

    def finished(self) -> tuple[ConeProgram, Callable[[Array], Array]]:
        """Return the dual program, and the map from its multipliers to the entries v.

        Its variables are the multipliers y of the rows, and its slacks are c + M'y.
        """
        self.require(self.nonnegative(np.ones(1)), -1.0)  # A solver wants a cone and a row.
        self.pay(0.0, sp.csr_array((1, 0)))
        lengths, pointed = np.concatenate(self._lengths), np.concatenate(self._pointed)
        is_sign = np.repeat(lengths == 1, lengths)
        stacks = {order: np.concatenate(parts) for order, parts in self._stacks.items()}
        order = np.concatenate([*self._free, pointed[is_sign], pointed[~is_sign], *stacks.values()])
        cones = Cones(
            sum(map(len, self._free)),
            int(is_sign.sum()),
            tuple(lengths[lengths > 1].tolist()),
            tuple(n for n, own in stacks.items() for _ in range(2 * len(own) // (n * (n + 1)))),
        )
        M = sp.vstack(list(map(self._widened, self._rows)), format="csr")[:, order]
        A = sp.csr_array(turning(cones, 1.0) @ -M.T)
        c, q = self.total(*self._costs).toarray()[0, order], np.concatenate(self._constants)
        program, places = (
            ConeProgram(None, -q, 0.0, A, turned(cones, 1.0, c), cones),
            np.argsort(order),
        )
        return program, lambda y: turned(cones, 1.0, y)[places]
