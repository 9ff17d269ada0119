"""The size of a sparse factor, from an elimination that does no arithmetic.

This is the multiple minimum degree method on a graph of cliques, whose size never grows. See George
and Liu, "The Evolution of the Minimum Degree Ordering Algorithm".
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram
from reductions import deadline
from reductions.arrays import Array

_SLACK = 1.5
"""Pivots of up to this many times the least degree go in one round. More would add fill."""
_FEW, _FEW_SHARE = 2_000, 0.03
"""So many last nodes cost little even if they fill in. If they are this share, a guess will do."""
_SLOW, _MANY = 0.02, 200_000
"""Rounds that take under this share of the nodes are too slow, with so many entries."""
_DENSE = 0.6
"""Once a clique holds this share of what is left, the rest fills in."""


class Factor(NamedTuple):
    """The entries below the diagonal, and the products that go into them."""

    entries: float
    products: float

    @staticmethod
    def of_columns(count: Any, below: Any) -> "Factor":
        """Return that of dense blocks with ``count`` columns, and so many rows ``below`` each."""
        total, below = np.asarray(count + below, float), np.asarray(below, float)
        return Factor(*(float(np.sum(total**k - below**k)) / k for k in (2, 3)))

    def plus(self, other: "Factor") -> "Factor":
        return Factor(self.entries + other.entries, self.products + other.products)


def factor_of(program: ConeProgram, has_blocks: bool) -> Factor:
    """Estimate that of a solver's linear system. An interior-point method's ``has_blocks``."""
    (count, width), cones, A = program.A.shape, program.cones, program.A.tocoo()
    pairs = [np.column_stack([A.col, width + A.row])]
    if program.P is not None:
        pairs.append(np.column_stack(sp.triu(program.P, 1).nonzero()))
    hubs = len(cones.rotated) * has_blocks
    if hubs:
        # A second-order cone's block is diagonal but for a low rank, which one more node holds.
        owners = np.repeat(count + np.arange(hubs), cones.rotated)
        pairs.append(width + np.column_stack([owners, cones.linear + np.arange(len(owners))]))
    members = np.concatenate(pairs).ravel()
    lengths = np.full(len(members) // 2, 2)
    if has_blocks:
        members = np.append(members, width + np.arange(cones.starts[hubs], count))
        lengths = np.append(lengths, cones.lengths[hubs:])
    starts = np.append(0, np.cumsum(lengths))
    ones = np.ones(len(members), np.float32)
    return _eliminated(sp.csr_array((ones, members, starts), (len(lengths), width + count + hubs)))


def factor_of_graph(matrix: Any) -> Factor:
    """Estimate that of a sparse symmetric matrix."""
    members = np.column_stack(sp.triu(matrix, 1).nonzero()).ravel()
    starts = np.arange(0, len(members) + 1, 2)
    ones = np.ones(len(members), np.float32)
    return _eliminated(sp.csr_array((ones, members, starts), (len(starts) - 1, matrix.shape[0])))


def _eliminated(cliques: Any) -> Factor:
    """Eliminate the columns of a matrix whose rows are cliques."""
    found, rng = Factor(0.0, 0.0), np.random.default_rng(0)
    few = min(_FEW, _FEW_SHARE * cliques.shape[1])
    while True:
        deadline.check()
        counts = np.bincount(cliques.indices, minlength=cliques.shape[1])
        # A node in one clique alone leaves it without adding anything.
        alone, sizes = cliques @ (counts == 1).astype(float), np.diff(cliques.indptr)
        found = found.plus(Factor.of_columns(alone, sizes - alone))
        cliques = cliques[sizes - alone > 1][:, counts > 1]
        sizes, left = np.diff(cliques.indptr), cliques.shape[1]
        if not len(sizes) or sizes.max() >= _DENSE * left:
            return found.plus(Factor.of_columns(left * bool(len(sizes)), 0))
        if left <= few:
            return found.plus(Factor(float(left * sizes.max()), left * float(sizes.max()) ** 2))
        by_node = cliques.T.tocsr()
        degrees = by_node @ (sizes - 1.0)
        pivots = _apart(cliques, by_node, degrees + rng.random(left))
        if len(pivots) < _SLOW * left and cliques.nnz > _MANY:
            return found.plus(_by_tree(cliques))
        merged = by_node[pivots]
        is_kept = np.bincount(merged.indices, minlength=len(sizes)) == 0
        cliques = sp.vstack([cliques[is_kept], merged @ cliques], format="csr")
        cliques.data[:] = 1


def _by_tree(cliques: Any) -> Factor:
    """Eliminate one node at a time, which is worth loading a kernel."""
    from gaugeopt.conic.cliques import clique_tree

    ones = np.ones(cliques.shape[1], int)
    tree = clique_tree(
        cliques, ones, ones, lambda own: (own.own + own.shared) ** 3 - own.shared**3, 0 * ones
    )
    return Factor.of_columns(tree.own, np.diff(tree.starts) - tree.own)


def _apart(cliques: Any, by_node: Any, degrees: Array) -> Array:
    """Return nodes of low degree, each of which has the least in all its cliques."""
    least = np.minimum.reduceat(degrees[cliques.indices], cliques.indptr[:-1])
    counts = np.diff(by_node.indptr)
    wins = np.bincount(
        cliques.indices,
        degrees[cliques.indices] == np.repeat(least, np.diff(cliques.indptr)),
        len(degrees),
    )
    limit = max(_SLACK * least.min(), np.median(degrees[counts > 0]))
    return np.flatnonzero((wins == counts) & (counts > 0) & (degrees <= limit))
