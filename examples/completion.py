"""Recover a 1000 x 800 matrix of rank 5 from a tenth of its entries, with noise."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
truth = rng.normal(size=(1000, 5)) @ rng.normal(size=(5, 800))
seen = rng.random(truth.shape) < 0.1
data = np.where(seen, truth + 0.1 * rng.normal(size=truth.shape), np.nan)

X = cp.Variable(truth.shape, name="X")
problem = cp.Problem(
    cp.Minimize(cp.sum_squares(cp.multiply(seen, X - data)) / 2 + 2.5 * cp.normNuc(X))
)
print(gaugeopt.explain(problem))
result = gaugeopt.solve(problem)

error = np.linalg.norm(X.value - truth) / np.linalg.norm(truth)
print(f"{result}\nrank {result.low_rank(X).rank}, relative error {error:.3f}")
