"""A tree of cliques that covers a graph, with neighbours merged wherever that lowers a cost.

It serves both to split a PSD matrix and to factorise a sparse one. See Vandenberghe and Andersen,
"Chordal Graphs and Semidefinite Optimization".
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from gaugeopt.kernels.panels import walk_rows
from reductions import deadline
from reductions.arrays import Array, spans

_MOST_FILL, _RIVAL_FILL = 200_000_000, 4
"""The edges that are walked in about a second, and the multiple of an earlier order's."""
_MOST_EDGES = 10_000_000
"""A larger graph would take seconds to analyse, and counts as one clique."""
_HUB = 10.0
"""A node with this many times the root of their number as neighbours goes last."""
_JITTER = 0.5
"""Savings are varied by this share, so that many along a chain are the greatest around."""


class Sizes(NamedTuple):
    """The weight of each clique's ``own`` nodes, and of those that are ``shared`` with its parent.

    ``load`` adds up over its own nodes, and ``pairs`` counts those that its children share with it.
    """

    own: Array
    shared: Array
    load: Array
    pairs: Array


Cost = Callable[[Sizes], Array]


class Tree(NamedTuple):
    """Clique k has the nodes ``order[members[starts[k] : starts[k + 1]]]``.

    The members are sorted, and the first ``own[k]`` are in no later clique. A root has the parent
    -1, and every other clique a later one.
    """

    order: Array
    members: Array
    starts: Array
    own: Array
    parents: Array
    cost: float

    @staticmethod
    def whole(count: int) -> "Tree":
        nodes = np.arange(count)
        return Tree(nodes, nodes, np.array([0, count]), np.array([count]), np.array([-1]), np.inf)


def pairs_in(count: Any) -> Any:
    return count * (count + 1) / 2


def clique_tree(groups: Any, weights: Array, loads: Array, cost: Cost, stages: Array) -> Tree:
    """Return the cheapest of several for the graph that joins the nodes in each row.

    A node is eliminated after all of its neighbours with lower ``stages``.
    """
    best, budget = Tree.whole(len(weights)), _MOST_FILL
    if np.square(np.diff(groups.indptr), dtype=float).sum() > _MOST_EDGES:
        return best
    graph = sp.csr_array(groups.T @ groups)
    edges = graph.tocoo()
    for ranks in _rankings(groups, graph):
        deadline.check()
        ranks = ranks.astype(float)
        for stage in range(1, stages.max() + 1):
            late = (stages[edges.row] == stage) & (stages[edges.col] < stage)
            np.maximum.at(ranks, edges.row[late], ranks[edges.col[late]] + 0.5**stage)
        filled = _Filled(edges, np.argsort(ranks, kind="stable"), weights, budget)
        if filled.is_complete:
            budget = min(budget, _RIVAL_FILL * int(filled.counts.sum()))
            tops, total = _merged(filled, loads[filled.order], cost)
            best = filled.tree(tops, total) if total < best.cost else best
    return best


def _rankings(groups: Any, graph: Any) -> Iterator[Array]:
    """Yield each node's turn by minimum degree, in a narrow band, and as the nodes are numbered."""
    count = graph.shape[0]
    is_hub = np.diff(graph.indptr) > _HUB * count**0.5
    for rule, matrix in ((_by_degree, groups), (_by_band, graph[~is_hub])):
        ranks = np.full(count, count)
        if matrix.nnz and not is_hub.all():
            ranks[~is_hub] = rule(matrix[:, ~is_hub])
            yield ranks
    yield np.arange(count) + count * is_hub


def _by_degree(groups: Any) -> Array:
    """Apply COLAMD. SciPy gives that order only with a factor, so ask for a diagonal one."""
    items, count = groups[np.diff(groups.indptr) > 1].tocoo(), groups.shape[1]
    diagonal = np.arange(size := count + items.shape[0])
    places = np.concatenate([[diagonal, diagonal], [count + items.row, items.col]], axis=1)
    values = np.append(np.ones(size), np.full(items.nnz, 1e-9))
    matrix = sp.csc_array((values, tuple(places.astype(np.intc))), (size, size))
    factor = spilu(matrix, 0.5, 1, "basic", "COLAMD", 0.0, 1, 1, {"Equil": False})
    return np.argsort(np.argsort(factor.perm_c[:count]))


def edge_groups(first: Array, second: Array, count: int) -> Any:
    """Return the matrix with a row for each edge."""
    members = np.column_stack([first, second]).ravel()
    starts = np.arange(0, len(members) + 1, 2)
    return sp.csr_array((np.ones(len(members)), members, starts), (len(first), count))


def _by_band(graph: Any) -> Array:
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))


class _Filled:
    """A graph with the edges that one ``order`` of elimination adds. Nodes go by their turns."""

    def __init__(self, edges: Any, order: Array, weights: Array, budget: int) -> None:
        turns, self.order, self.weights = np.argsort(order), order, weights[order].astype(np.int64)
        rows, cols = turns[edges.row], turns[edges.col]
        rows, cols = rows[cols < rows], cols[cols < rows]
        lower = sp.csr_array((np.ones(len(rows), bool), (rows, cols)), edges.shape)
        self._graph = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        self.parents, self._marks, self.counts, self.sizes = np.zeros((4, len(order)), np.int64)
        self.is_complete = self._walk(budget, np.full(len(order), -1), self._marks[:0])

    def _walk(self, budget: int, ends: Array, out: Array) -> bool:
        found = self.parents, self._marks, self.counts, self.sizes
        return bool(walk_rows(*self._graph, self.weights, budget, *found, ends, out))

    def tree(self, tops: Array, cost: float) -> Tree:
        """Return the tree in which each node belongs to the clique that ends at its top."""
        last, labels, own = np.unique(tops, return_inverse=True, return_counts=True)
        turns, shared = np.argsort(labels, kind="stable"), self.counts[last]
        ends, later = np.full(len(tops), -1), np.empty(shared.sum(), np.int64)
        ends[last] = np.cumsum(shared) - shared
        self._walk(_MOST_FILL, ends, later)
        cliques = np.append(labels[turns], np.repeat(np.arange(len(last)), shared))
        places = np.append(np.arange(len(tops)), np.argsort(turns)[later])
        members = np.sort(cliques * len(tops) + places) % len(tops)
        parents = np.where(self.parents[last] < 0, -1, labels[self.parents[last]])
        starts = np.append(0, np.cumsum(own + shared))
        return Tree(self.order[turns], members, starts, own, parents, cost)


def _followed(targets: Array) -> Array:
    """Follow each pointer to one that points to itself."""
    while ((further := targets[targets]) != targets).any():
        targets = further
    return targets


def _merged(filled: _Filled, loads: Array, cost: Cost) -> tuple[Array, float]:
    """Return the last node of each node's clique, and the total cost.

    In each round a child joins its parent if that saves more than any merge with its own children.
    """
    parents, count, rng = filled.parents, len(loads), np.random.default_rng(0)
    tops, heirs = np.arange(count), np.full(count, -1)
    inner = np.flatnonzero((parents >= 0) & (filled.counts == filled.counts[parents] + 1))
    heirs[parents[inner]] = inner
    tops[heirs[heirs >= 0]] = np.flatnonzero(heirs >= 0)
    while True:
        tops = _followed(tops)
        last = np.flatnonzero(tops == np.arange(count))
        labels, shared = np.searchsorted(last, tops), filled.sizes[last].astype(float)
        kids = np.flatnonzero(parents[last] >= 0)
        ups, links = labels[parents[last[kids]]], pairs_in(shared[kids])
        own, load = (np.bincount(labels, part) for part in (filled.weights, loads))
        pairs = np.bincount(ups, links, len(last))
        costs = cost(Sizes(own, shared, load, pairs))
        joined = own[kids] + own[ups], shared[ups], load[kids] + load[ups]
        savings = costs[kids] + costs[ups] - cost(Sizes(*joined, pairs[kids] + pairs[ups] - links))
        if not (savings > 0).any():
            return tops, float(costs.sum())
        savings *= 1 + _JITTER * rng.random(len(kids))
        below = np.zeros(len(last))
        np.maximum.at(below, ups, savings)
        is_leaving = np.zeros(len(last), bool)
        is_leaving[kids] = savings > below[kids]
        chosen = np.flatnonzero(is_leaving[kids] & ~is_leaving[ups])
        chosen = chosen[np.lexsort((-savings[chosen], ups[chosen]))]
        # Each saving was judged alone, so a parent takes children only until it has grown by half.
        kids, ups = kids[chosen], ups[chosen]
        before = np.cumsum(own[kids]) - own[kids]
        is_taken = 2 * (before - before[np.searchsorted(ups, ups)]) < (own + shared)[ups]
        tops[last[kids[is_taken]]] = last[ups[is_taken]]


def expanded(tree: Tree, labels: Array) -> Tree:
    """Return the tree on all the nodes, from that on their ``labels``."""
    places = np.argsort(tree.order)[labels]
    counts = np.bincount(places)
    item, members = spans((np.cumsum(counts) - counts)[tree.members], counts[tree.members])
    own = np.add.reduceat(counts, np.cumsum(tree.own) - tree.own)
    starts = np.searchsorted(item, tree.starts)
    return Tree(np.argsort(places, kind="stable"), members, starts, own, tree.parents, tree.cost)
