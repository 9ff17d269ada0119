"""Recover a chain of dependencies from samples, without and with a hidden common cause."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng, order = np.random.default_rng(0), 60
chain = np.eye(order, k=1) + np.eye(order, k=-1)
samples = rng.multivariate_normal(np.zeros(order), np.linalg.inv(np.eye(order) - 0.4 * chain), 2000)
samples += 0.8 * rng.normal(size=(2000, 1))  # The hidden cause moves every variable.
S, off_diagonal = np.cov(samples.T), 1 - np.eye(order)

T, L = cp.Variable((order, order), symmetric=True), cp.Variable((order, order), PSD=True)
sparsity, mistakes = 0.15 * cp.norm1(cp.multiply(off_diagonal, T)), {}
costs = {
    "plain": -cp.log_det(T) + cp.trace(S @ T) + sparsity,
    "latent": -cp.log_det(T - L) + cp.trace(S @ (T - L)) + sparsity + 1.5 * cp.trace(L),
}
for name, cost in costs.items():
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cost)))
    mistakes[name] = np.sum((off_diagonal * T.value != 0) != chain) // 2
    print(f"{name:>6}: {mistakes[name]} wrong edges, gap {result.gap:.0e}")
print(f"hidden causes: {result.low_rank(L).rank}")
