"""Factorise a similarity matrix as X X' with X >= 0, in spite of outliers."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng, order = np.random.default_rng(0), 120
memberships = rng.exponential(size=(order, 3)) * (rng.random((order, 3)) < 0.6)
truth = memberships @ memberships.T
data = truth + 0.1 * rng.normal(size=truth.shape) + 10 * (rng.random(truth.shape) < 0.05)

Z, errors = cp.Variable((order, order), PSD=True), {}
for name, loss in {"square": cp.square, "l1": cp.abs, "leaky MCP": gaugeopt.leaky_mcp}.items():
    problem = cp.Problem(cp.Minimize(cp.sum(loss(Z - data)) + 0.1 * cp.trace(Z)))
    result = gaugeopt.solve(problem, rank=3, nonnegative=True)
    factors = result.low_rank(Z)
    X = factors.U * np.sqrt(factors.s)
    errors[name] = np.sqrt(np.mean((X @ X.T - truth) ** 2))
    print(f"{name:>9}: RMSE {errors[name]:.3f}, least entry of X {X.min():g} ({result.status})")
