"""Multivariate regression with low-rank coefficients, re-solved as a Parameter changes."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
truth = rng.normal(size=(120, 4)) @ rng.normal(size=(4, 100))
A = rng.normal(size=(300, 120))
Y = A @ truth + 5 * rng.normal(size=(300, 100))

W, weight = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ W - Y) / 2 + weight * cp.normNuc(W)))
for weight.value in (8000, 4000, 2000):
    result = gaugeopt.solve(problem)  # Each solve starts from the one before.
    error = np.linalg.norm(W.value - truth) / np.linalg.norm(truth)
    print(f"weight {weight.value:.0f}: rank {result.low_rank(W).rank}, relative error {error:.3f}")

baseline = np.linalg.norm(np.linalg.lstsq(A, Y)[0] - truth) / np.linalg.norm(truth)
print(f"least squares: relative error {baseline:.3f}")
