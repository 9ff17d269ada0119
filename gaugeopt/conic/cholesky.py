"""The Cholesky factor of a symmetric matrix whose pivots have known signs, sparse or dense."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.cliques import Sizes, Tree, clique_tree, edge_groups, expanded
from gaugeopt.kernels import panels, threads
from reductions.arrays import Array, spans

_WIDTH = 128
"""The most columns in a panel. Products of this depth run near the processor's peak."""
_FEW, _FULL = 200, 0.6
"""A matrix is dense up to this order, or if one square covers this share of it."""
_PRODUCT, _SCATTER, _PANEL = 4e-11, 1e-9, 2e-6
"""Seconds for a product, for each entry that a clique passes to its parent, and for a panel."""
_SHARED = 4e6
"""A panel with so many products is divided among the threads."""


def front_seconds(own: Any, shared: Any) -> Any:
    """Return the time to eliminate so many columns, which have so many rows below them."""
    products = ((own + shared) ** 3 - shared**3) / 6
    return _PANEL + _PRODUCT * products + _SCATTER * (shared**2 / 2 + 4 * own * (own + shared))


def _cost(sizes: Sizes) -> Array:
    return np.asarray(front_seconds(sizes.own, sizes.shared))


def _tree(squares: Any, links: Any, stages: Array) -> Tree:
    """Nodes that lie in the same squares and have the same links are analysed as one."""
    count = len(stages)
    if count <= _FEW or np.diff(squares.indptr).max(initial=0) >= _FULL * count:
        return Tree.whole(count)
    squares, links, rng = 1.0 * (squares != 0), 1.0 * (links != 0), np.random.default_rng(0)
    marks = squares.T @ rng.random(squares.shape[0]) + links @ rng.random(count) + 0.5 * stages
    _, heads, labels = np.unique(marks, return_index=True, return_inverse=True)
    heads, labels = np.sort(heads), np.argsort(np.argsort(heads))[labels]
    edges = sp.triu(sp.csr_array(links)[heads][:, heads], 1, format="coo")
    groups = sp.vstack(
        [squares[:, heads], edge_groups(edges.row, edges.col, len(heads))], format="csr"
    )
    weights = np.bincount(labels)
    return expanded(clique_tree(groups, weights, weights, _cost, stages[heads]), labels)


class Cholesky:
    """The matrix is zero outside the symmetric ``links`` and a square on each row of ``squares``.

    A pivot comes after those of lower ``stages`` that it is linked to. Odd stages are negative.
    Row k of the matrix has the turn ``turns[k]``.
    """

    def __init__(self, squares: Any, links: Any, stages: Array) -> None:
        tree, count = _tree(squares, links, stages), len(stages)
        cliques = np.repeat(np.arange(len(tree.own)), tree.own)
        kinds = (stages.max() + 1) * cliques + stages[tree.order]
        moves = np.argsort(kinds, kind="stable")
        self._order, kinds = tree.order[moves], kinds[moves]
        self.turns = np.argsort(self._order)
        keys = np.repeat(np.arange(len(tree.own)), np.diff(tree.starts)) * count
        rows = np.sort(keys + np.argsort(moves)[tree.members]) % max(count, 1)
        runs, lengths = np.unique(kinds, return_index=True, return_counts=True)[1:]
        counts = -(-lengths // _WIDTH)
        run, piece = spans(0 * counts, counts)
        firsts = np.append(runs[run] + lengths[run] * piece // counts[run], count)
        homes, widths = cliques[firsts[:-1]], np.diff(firsts)
        lows = tree.starts[homes] + firsts[:-1] - (np.cumsum(tree.own) - tree.own)[homes]
        heights = tree.starts[homes + 1] - lows
        places = np.append(0, np.cumsum(widths * heights))
        owners = np.repeat(np.arange(len(widths)), widths)
        layout = firsts, lows, lows + heights, places, owners, rows
        self._panels = tuple(np.ascontiguousarray(part, np.int64) for part in layout)
        self._signs = (-1.0) ** stages[self._order[firsts[:-1]]]
        self._diagonal = (
            places[owners] + (np.arange(count) - firsts[owners]) * (heights + 1)[owners]
        )[self.turns]
        self._is_large = 1.0 * widths * heights**2 > _SHARED
        self._height = int(heights.max(initial=0))
        self.entries = int(places[-1])
        self.seconds = float(
            front_seconds(1.0 * tree.own, 1.0 * (np.diff(tree.starts) - tree.own)).sum()
        )

    @cached_property
    def _factor(self) -> Array:
        return np.empty(self.entries)

    @cached_property
    def _scratch(self) -> list[tuple[Array, Array]]:
        parts = threads.parts_for(self.entries)
        parts = threads.thread_count() if self._is_large.any() else parts
        width = min(self._height, _WIDTH)
        return [
            (np.empty(width * self._height), np.empty(len(self.turns), np.int64))
            for _ in range(parts)
        ]

    def clear(self) -> None:
        """Start a new matrix at zero."""
        self._factor.fill(0.0)

    def diagonal(self) -> Array:
        return np.asarray(self._factor[self._diagonal])

    def add_diagonal(self, values: Array) -> None:
        self._factor[self._diagonal] += values

    def add_entries(self, rows: Array, cols: Array, values: Array) -> None:
        """Add a symmetric matrix, of which both triangles are listed."""
        panels.add_entries(*self._panels, self._factor, self.turns[rows], self.turns[cols], values)

    def placed(self, starts: Array, members: Array) -> tuple[Array, Array, Array]:
        """Return what `add_squares` needs to know of squares with these ranges of members."""
        owners, turns = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), self.turns[members]
        order = np.lexsort((turns, owners))
        return starts.astype(np.int64), turns[order], order - starts[owners]

    def add_squares(self, places: tuple[Array, Array, Array], values: Array) -> None:
        """Add symmetric matrices that lie end to end. Only their upper triangles are read."""
        arguments, scratch = (*self._panels, self._factor, *places, values), self._scratch
        parts = min(threads.parts_for(len(values)), len(scratch))
        threads.run(lambda k: panels.add_squares(*arguments, scratch[k][1], k, parts), parts)

    def factorise(self) -> float:
        """Replace the matrix by its factor. Return zero, or the sign that some pivot lacks."""

        def eliminate(first: int, last: int, stages: int, parts: int) -> int:
            own, scratch = (*self._panels, self._factor, self._signs), self._scratch
            task = lambda k: panels.eliminate(*own, *scratch[k], first, last, stages, k, parts)  # noqa: E731
            return int(max(threads.run(task, parts)))

        every, first, count = panels.PIVOT | panels.DIVIDE | panels.UPDATE, 0, len(self._signs)
        for s in np.flatnonzero(self._is_large).tolist():
            if (failed := eliminate(first, s, every, 1)) < 0:
                failed = eliminate(s, s + 1, panels.PIVOT, 1)
            if failed >= 0:
                return float(self._signs[failed])
            for stage in (panels.DIVIDE, panels.UPDATE):
                eliminate(s, first := s + 1, stage, len(self._scratch))
        failed = eliminate(first, count, every, 1)
        return 0.0 if failed < 0 else float(self._signs[failed])

    def solve(self, right: Array) -> Array:
        x = right[self._order]
        panels.solve(*self._panels, self._factor, self._signs, self._scratch[0][0], x)
        return np.asarray(x[self.turns])
