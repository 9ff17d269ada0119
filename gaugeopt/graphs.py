"""Graphs in semidefinite models.

A graph is an undirected networkx graph, or a symmetric SciPy sparse or NumPy adjacency matrix.
Node k of a networkx graph is ``list(graph)[k]``, and an edge without a "weight" has weight one.
"""

from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from reductions.arrays import Array
from reductions.atoms.entries import entries
from reductions.lowrank import LowRank

__all__ = ["edges", "laplacian", "round_cut", "squared_distances"]


def _adjacency(graph: Any) -> sp.csr_array:
    if isinstance(graph, nx.Graph):
        if graph.is_directed():
            raise ValueError("The graph must be undirected. Use graph.to_undirected().")
        graph = nx.to_scipy_sparse_array(graph) if len(graph) else np.zeros((0, 0))
    if np.ndim(graph) != 2 or not np.shape(graph)[0] == np.shape(graph)[1] > 0:
        raise ValueError(
            f"An adjacency matrix must be square and not empty, not {np.shape(graph)}."
        )
    weights = sp.csr_array(graph, dtype=float)
    if not np.isfinite(weights.data).all():
        raise ValueError("The edge weights contain NaN or infinity.")
    if abs(weights - weights.T).max() > 1e-12 * abs(weights).max():
        raise ValueError("The adjacency matrix must be symmetric. Use W.maximum(W.T).")
    return weights


def edges(graph: Any) -> tuple[Array, Array, Array]:
    """Return the ends i < j and the weight of each edge, as three arrays. Loops are left out."""
    upper = sp.triu(_adjacency(graph), k=1, format="csr").tocoo()
    return upper.row, upper.col, upper.data


def laplacian(graph: Any) -> sp.csr_array:
    """Return the sparse matrix diag(W 1) - W, for the weighted adjacency matrix W."""
    weights = _adjacency(graph)
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def squared_distances(Z: Any, i: Any, j: Any) -> Any:
    """Return the affine expression ``Z[i, i] + Z[j, j] - 2 Z[i, j]`` of a Gram matrix."""
    return entries(Z, i, i) + entries(Z, j, j) - 2 * entries(Z, i, j)


def round_cut(
    graph: Any, solution: LowRank, *, trials: int = 100, seed: int = 0
) -> tuple[Array, float]:
    """Round a solution of the max-cut relaxation with random hyperplanes.

    Parameters
    ----------
    graph
    solution : LowRank of shape (n, n)
        From `Result.low_rank`.
    trials : int
        The number of hyperplanes, each at a cost of O(n rank + edges).

    Returns
    -------
    side : ndarray of bool, shape (n,)
    weight : float
        The best cut found, and the total weight of the edges that cross it.
    """
    L = laplacian(graph)
    if solution.shape != L.shape or trials < 1:
        raise ValueError(f"Need a solution of shape {L.shape}, and at least one trial.")
    normals = np.random.default_rng(seed).standard_normal((solution.rank, trials))
    sides = (solution.U * np.sqrt(solution.s)) @ normals > 0
    weights = np.sum(sides * (L @ sides.astype(float)), axis=0)
    return sides[:, weights.argmax()], float(weights.max())
