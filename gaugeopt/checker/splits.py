"""PSD matrices that are split into overlapping cliques, with the test that nothing is lost by it.

Where the cliques form a tree in which those that hold any one row are connected, two facts hold.
A matrix that is zero outside them is PSD just if it is a sum of PSD matrices on them. And one that
is given only on them has a PSD completion just if it is PSD on each. See Agler, Helton, McCullough
and Rodman, "Positive Semidefinite Matrices with a Given Sparsity Pattern", and Grone, Johnson, Sa
and Wolkowicz, "Positive Definite Completions of Partial Hermitian Matrices".
"""

from typing import NamedTuple

import numpy as np

from reductions import memory
from reductions.arrays import Array, distinct, spans

_BYTES = 1_000
"""For each entry of a clique, in a solve."""


class Cliques(NamedTuple):
    """Clique k has the sorted ``nodes[starts[k] : starts[k + 1]]``, and a later parent or -1.

    The nodes number the rows of all the matrices, one matrix after another.
    """

    nodes: Array
    starts: Array
    parents: Array


class Entries(NamedTuple):
    """Pairs of nodes in the upper triangles, each with the row or variable that is its source."""

    rows: Array
    cols: Array
    sources: Array

    @property
    def shares(self) -> Array:
        """What each is of its slot, which keeps inner products."""
        return np.where(self.rows == self.cols, 1.0, 0.5**0.5)


class NoTree(Exception):
    """The cliques that were proposed would change the problem."""


class Split:
    """Gives each entry of each clique a slot: by rising order of the cliques, each one packed.

    Attributes
    ----------
    matrices : ndarray
        The matrix of each clique.
    is_shared : ndarray
        Whether each of the cliques' nodes is also in the parent.
    overlaps : tuple of ndarray
        The slots of the entries that cliques share with their parents, in each of the two.
    """

    def __init__(self, firsts: Array, cliques: Cliques) -> None:
        """``firsts`` has each matrix's first node, and then their number."""
        (nodes, starts, parents), self.cliques, self.firsts = cliques, cliques, firsts
        self.orders, count = np.diff(starts), firsts[-1]
        holders = np.repeat(np.arange(len(parents)), self.orders)
        self._keys, homes = holders * count + nodes, np.searchsorted(firsts, nodes, "right") - 1
        self.matrices = homes[starts[:-1]]
        places, self.is_shared = self._found(parents[holders], nodes)
        if not (
            (np.diff(self._keys) > 0).all()
            and ((parents < 0) | (parents > np.arange(len(parents)))).all()
            and (homes == self.matrices[holders]).all()
            and np.array_equal(np.sort(nodes[~self.is_shared]), np.arange(count))
        ):
            raise NoTree
        self._tops = np.empty(count, int)
        self._tops[nodes[~self.is_shared]] = holders[~self.is_shared]
        ranks, sizes = np.argsort(self.orders, kind="stable"), self.orders * (self.orders + 1) // 2
        memory.require(_BYTES * float(sizes.sum()), "The cliques of the PSD matrices")
        self.bases, self.size = np.empty(len(parents), int), int(sizes.sum())
        self.bases[ranks] = np.cumsum(sizes[ranks]) - sizes[ranks]
        shared = np.flatnonzero(self.is_shared)
        kids, index = holders[shared], np.arange(len(shared))
        a, b = spans(index, np.searchsorted(kids, kids, "right") - index)
        self.overlaps = (
            self._slots(kids[a], shared[a], shared[b]),
            self._slots(parents[kids[a]], places[shared[a]], places[shared[b]]),
        )

    def _found(self, cliques: Array, nodes: Array) -> tuple[Array, Array]:
        keys = cliques * self.firsts[-1] + nodes
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return places, self._keys[places] == keys

    def _slots(self, cliques: Array, first: Array, second: Array) -> Array:
        a, b = (place - self.cliques.starts[cliques] for place in (first, second))
        return np.asarray(self.bases[cliques] + a * self.orders[cliques] - a * (a + 1) // 2 + b)

    def slots(self, entries: Entries) -> Array:
        """Return a slot for each entry. Any clique that holds it would do.

        Those of one source go to one clique where they can, which keeps a Newton system sparse.
        """
        rows, cols, sources = entries
        cliques = np.minimum(self._tops[rows], self._tops[cols])
        if self.is_shared.any():
            labels = distinct(sources)[1]
            deepest = np.full(len(labels), len(self.orders))
            np.minimum.at(deepest, labels, cliques)
            fits = self._found(wanted := deepest[labels], rows)[1] & self._found(wanted, cols)[1]
            cliques = np.where(fits, wanted, cliques)
        (first, has_first), (second, has_second) = (self._found(cliques, k) for k in (rows, cols))
        if not (has_first & has_second).all():
            raise NoTree
        return self._slots(cliques, first, second)

    def marked(self, matrices: Array) -> Array:
        """Mark the slots of the marked matrices."""
        ranks = np.argsort(self.bases)
        return np.repeat(
            matrices[self.matrices[ranks]], np.diff(self.bases[ranks], append=self.size)
        )
