"""The sparse factor, and the trees of cliques behind it."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from gaugeopt.conic.cholesky import Cholesky, front_seconds
from gaugeopt.conic.cliques import clique_tree, edge_groups


def grid(side):
    steps = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(steps, steps)


@pytest.mark.parametrize(("side", "equalities"), [(4, 3), (30, 0), (30, 200), (17, 280)])
def test_a_saddle_point_system_is_solved(side, equalities):
    rng, count = np.random.default_rng(side), side**2
    E = sp.random_array((equalities, count), density=min(4 / count, 1), random_state=rng)
    E = E + sp.eye_array(equalities, count)
    matrix = sp.coo_array(sp.block_array([[grid(side), E.T], [E, None]]))
    stages = 1 * (np.arange(count + equalities) >= count)
    factor = Cholesky(sp.csr_array((0, len(stages))), matrix, stages)
    factor.clear()
    factor.add_entries(matrix.row, matrix.col, matrix.data)
    assert factor.factorise() == 0
    np.testing.assert_allclose(
        matrix @ factor.solve(goal := rng.normal(size=len(stages))), goal, atol=1e-8
    )
    assert side < 30 or factor.entries < len(stages) ** 2 / 4


@pytest.mark.parametrize("sizes", [[450], [150, 140, 160, 30]])
def test_squares_add_up_and_a_wrong_pivot_is_reported(sizes):
    rng, count = np.random.default_rng(0), 450
    members = [np.r_[rng.permutation(n - 5) + 5 + 105 * k, :5] for k, n in enumerate(sizes)]
    squares = [np.cov(rng.normal(size=(n, n))) for n in sizes]
    starts, whole = np.cumsum([0, *sizes]), np.eye(count)
    for own, square in zip(members, squares, strict=True):
        whole[np.ix_(own, own)] += square
    pattern = sp.csr_array(
        (np.ones(starts[-1]), np.concatenate(members), starts), (len(sizes), count)
    )
    factor = Cholesky(pattern, sp.coo_array((count, count)), np.zeros(count, int))
    for shift, sign in ((-1.0, 1.0), (1.0, 0.0)):
        factor.clear()
        upper = np.concatenate([np.triu(own).ravel() for own in squares])
        factor.add_squares(factor.placed(starts, np.concatenate(members)), upper)
        factor.add_diagonal(np.full(count, shift))
        assert factor.factorise() == sign
    np.testing.assert_allclose(
        whole @ factor.solve(goal := rng.normal(size=count)), goal, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_cliques_cover_a_graph_and_each_node_has_a_subtree(seed):
    graph = nx.random_geometric_graph(150, 0.1, seed=seed)
    ones, (i, j) = np.ones(150, int), np.transpose(graph.edges)
    tree = clique_tree(
        edge_groups(i, j, 150),
        ones,
        ones,
        lambda own: 1e3 * front_seconds(own.own, own.shared) ** 2,
        0 * ones,
    )
    bags = [set(tree.order[own]) for own in np.split(tree.members, tree.starts[1:-1])]
    forest = nx.Graph((k, parent) for k, parent in enumerate(tree.parents))
    assert len(bags) > 3 and all(any({a, b} <= bag for bag in bags) for a, b in graph.edges)
    for node in graph:
        assert nx.is_connected(forest.subgraph(k for k, bag in enumerate(bags) if node in bag))


def test_a_huge_clique_is_not_listed_edge_by_edge():
    groups, ones = sp.csr_array(np.arange(60_000)[None] % 2.0), np.ones(60_000)
    tree = clique_tree(groups, ones, ones, lambda sizes: sizes.own**3, np.zeros(60_000, int))
    assert tree.own.tolist() == [60_000]
