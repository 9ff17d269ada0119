"""Limits on a PSD variable's diagonal that follow from rows which read other entries too.

With Z = U U', entry (i, j) is the inner product of two rows of U, and so at most the product of
their lengths. Rows of the form Z[i, i] + Z[j, j] - 2 Z[i, j] limit the distance between two.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from reductions.arrays import Array, accumulate
from reductions.form import Model
from reductions.rewriting.listing import Listed, linear_constraints, listed, signs_of

_MAX_ROWS = 2_000_000
_ROUNDS = 3
"""Limits are passed on from entry to entry so many times. Each makes them looser."""
_MARGIN = 1 + 1e-9
"""Keeps a limit valid after a cancellation in computing it."""

_Rows = tuple[Listed, float, Array]
"""Rows which, times a sign, are at most some limits."""


def implied_limits(
    model: Model, variable: int, ceilings: Array, face: Array | None
) -> tuple[Array, float]:
    """Return limits on the diagonal, given some, and for a centred factor one on the trace."""
    order = len(ceilings)
    terms = [t for t in linear_constraints(model, variable) if t.argument.size <= _MAX_ROWS]
    listings = [(term, listed(term.argument, variable, order)) for term in terms]
    every = [(rows, s, -s * t.argument.to_array()) for t, rows in listings for s in signs_of(t)]
    graph, lengths = _distances(every, order), np.sqrt(ceilings)
    for _ in range(_ROUNDS):
        if np.isfinite(lengths).all() or not np.isfinite(lengths).any():
            break
        lengths = np.minimum(lengths, _along_paths(graph, lengths))
        for own in every:
            lengths = np.minimum(lengths, _from_products(*own, lengths))
    ceilings = np.minimum(ceilings, _MARGIN * lengths**2)
    return ceilings, _spread(graph) if is_centred(face) else np.inf


def is_centred(face: Array | None) -> bool:
    """Test whether a face makes the rows of the factor add up to zero."""
    return face is not None and bool(np.abs(face @ face.sum(axis=0) - 1).max() < 1e-12)


def _distances(every: list[_Rows], order: int) -> sp.csr_array:
    """Return the graph of the limits on distances."""
    edges = [np.zeros((3, 0))]
    for rows, sign, limits in every:
        counts = np.bincount(rows.out, minlength=len(limits))
        index = np.flatnonzero(rows.is_whole & (counts == 3) & (limits >= 0))
        # A row's entries are sorted, so these are (i, i), (i, j) and (j, j).
        items = (np.cumsum(counts) - counts)[index] + np.arange(3)[:, None]
        first, second, weights = rows.first[items], rows.second[items], sign * rows.weights[items]
        i, j = first[1], second[1]
        is_edge = (np.array([first[0], second[0], first[2], second[2]]) == [i, i, j, j]).all(axis=0)
        is_edge &= (weights[0] > 0) & (weights[0] == weights[2]) & (weights[1] == -2 * weights[0])
        lengths = np.sqrt(limits[index][is_edge] / weights[0, is_edge])
        edges.append(np.array([i[is_edge], j[is_edge], lengths]))
    i, j, lengths = np.hstack(edges)
    # A repeated edge would add up, so only the shortest is kept.
    by_length = np.argsort(lengths)
    kept = by_length[np.unique((i * order + j)[by_length], return_index=True)[1]]
    ends = i[kept].astype(np.int32), j[kept].astype(np.int32)
    return sp.csr_array((np.maximum(lengths[kept], np.finfo(float).tiny), ends), (order, order))


def _along_paths(graph: sp.csr_array, lengths: Array) -> Array:
    """Return each row's distance from the origin, by way of any row whose length is limited."""
    known = np.flatnonzero(np.isfinite(lengths))
    paths, _, sources = dijkstra(graph, False, known, return_predecessors=True, min_only=True)
    return np.where(sources >= 0, paths + lengths[sources.clip(0)], np.inf)


def _spread(graph: sp.csr_array) -> float:
    """Limit the sum of squared distances from the mean, by that from a row near the middle."""
    paths = dijkstra(graph, False, 0)
    if not np.isfinite(paths).all():
        return np.inf
    one_end = dijkstra(graph, False, int(paths.argmax()))
    middle = np.maximum(one_end, dijkstra(graph, False, int(one_end.argmax()))).argmin()
    return _MARGIN * float(np.sum(dijkstra(graph, False, int(middle)) ** 2))


def _from_products(rows: Listed, sign: float, limits: Array, lengths: Array) -> Array:
    """Solve a t^2 - b t <= c in each row that reads just one length t that has no limit yet."""
    weights, i, j = sign * rows.weights, rows.first, rows.second
    is_open, is_diagonal = np.isinf(lengths), i == j
    is_square = is_diagonal & is_open[i] & (weights > 0)
    own = np.full(len(limits), -1)
    own[rows.out[is_square]] = i[is_square]
    is_first, is_second = i == own[rows.out], j == own[rows.out]
    sizes = np.where(is_diagonal, np.maximum(-weights, 0.0), np.abs(weights))
    is_lost = (sizes > 0) & ((is_open[i] & ~is_first) | (is_open[j] & ~is_second))
    known = np.where(is_open, 1.0, lengths)
    sizes = sizes * known[i] * known[j]
    a = rows.sums(weights * (is_first & is_second))
    b, c = rows.sums(sizes * (is_first ^ is_second)), rows.sums(sizes * ~(is_first | is_second))
    used = rows.is_whole & (own >= 0) & (accumulate(rows.out, 1.0 * is_lost, len(own)) == 0)
    a, b, c, limits = a[used], b[used], c[used], limits[used]
    rounding = 1e-14 * (b * b + 4 * a * (c + np.abs(limits)))
    roots = (b + np.sqrt(np.maximum(b * b + 4 * a * (c + limits), 0.0) + rounding)) / (2 * a)
    found = np.full(len(lengths), np.inf)
    np.minimum.at(found, own[used], roots)
    return found
