"""Learn a kernel that is smooth on a graph from same-class labels, some of them flipped."""

import cvxpy as cp
import networkx as nx
import numpy as np

import gaugeopt
from gaugeopt import graphs

rng, classes = np.random.default_rng(0), np.repeat([0, 1, 2], 80)
graph = nx.planted_partition_graph(3, 80, 0.1, 0.01, seed=0)
truth = (classes[:, None] == classes).astype(float)
i, j = rng.integers(len(classes), size=(2, 4000))
links = np.where(rng.random(len(i)) < 0.1, 1 - truth[i, j], truth[i, j])

K, errors = cp.Variable(truth.shape, PSD=True), {}
smoothness = cp.trace(graphs.laplacian(graph) @ K)
for name, loss in {"square": cp.square, "l1": cp.abs, "log-sum": gaugeopt.log_sum}.items():
    cost = cp.sum(loss(gaugeopt.entries(K, i, j) - links)) + 0.5 * smoothness + 0.5 * cp.trace(K)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cost)))
    errors[name] = np.sqrt(np.mean((K.value - truth) ** 2))
    print(f"{name:>7}: RMSE {errors[name]:.3f} ({result.status})")
