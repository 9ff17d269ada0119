"""Complete a PSD matrix from noisy entries, one in ten of them a gross outlier."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng, order, count = np.random.default_rng(0), 300, 17_000
factor = rng.normal(size=(order, 5))
truth = factor @ factor.T
i, j = rng.integers(order, size=(2, count))
data = (
    truth[i, j]
    + 0.3 * rng.normal(size=count)
    + rng.choice([0, 10, -10], count, p=[0.9, 0.05, 0.05])
)

Z, errors = cp.Variable((order, order), PSD=True), {}
for name, loss in {"square": cp.square, "l1": cp.abs, "leaky MCP": gaugeopt.leaky_mcp}.items():
    cost = cp.sum(loss(gaugeopt.entries(Z, i, j) - data)) + 0.5 * cp.trace(Z)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cost)), rank=5)
    errors[name] = np.sqrt(np.mean((Z.value - truth) ** 2))
    print(f"{name:>9}: RMSE {errors[name]:.3f} ({result.status})")
