"""Coloured maximum variance unfolding: keep neighbours' distances, and pull the classes apart."""

import cvxpy as cp
import numpy as np
from sklearn.neighbors import kneighbors_graph

import gaugeopt
from gaugeopt import graphs

rng, count = np.random.default_rng(0), 100
angle, height = rng.uniform(0, 4, count), rng.uniform(0, 3, count)
points = np.column_stack([np.cos(angle), np.sin(angle), height])
neighbours = kneighbors_graph(points, 16)
i, j, _ = graphs.edges(neighbours.maximum(neighbours.T))
truth = np.sum((points[i] - points[j]) ** 2, axis=1)
measured = truth + 3 * (rng.random(len(i)) < 0.1)
colour = (angle > 2) - np.mean(angle > 2)

Z, errors = cp.Variable((count, count), PSD=True), {}
distances = graphs.squared_distances(Z, i, j)
for name, loss in {"square": cp.square, "l1": cp.abs, "log-sum": gaugeopt.log_sum}.items():
    # The trace outweighs the reward, since a concave loss alone could not keep this bounded.
    cost = cp.sum(loss(distances - measured)) + 0.05 * cp.trace(Z) - 0.001 * colour @ Z @ colour
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cost)), rank=3, tol=1e-3)
    errors[name] = np.sqrt(np.mean((distances.value - truth) ** 2))
    print(f"{name:>7}: RMSE of the true distances {errors[name]:.3f} ({result.status})")
