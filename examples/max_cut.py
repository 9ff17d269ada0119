"""Bound the maximum cut of a graph by its semidefinite relaxation, and round to a real cut."""

import cvxpy as cp
import networkx as nx

import gaugeopt
from gaugeopt import graphs

graph = nx.random_regular_graph(5, 2000, seed=0)

Z = cp.Variable((len(graph), len(graph)), PSD=True)
problem = cp.Problem(cp.Maximize(cp.trace(graphs.laplacian(graph) @ Z) / 4), [cp.diag(Z) == 1])
result = gaugeopt.solve(problem)

side, weight = graphs.round_cut(graph, result.low_rank(Z))
print(f"{result}\na cut of {weight:.0f} edges; no cut has more than {result.bound:.1f}")
