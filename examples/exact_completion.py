"""Recover a matrix exactly: the least nuclear norm that agrees with the known entries."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
truth = rng.normal(size=(500, 5)) @ rng.normal(size=(5, 500))
known = rng.random(truth.shape) < 0.2

X = cp.Variable(truth.shape)
agreement = X[known] == truth[known]
result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.normNuc(X)), [agreement]), tol=1e-6)

# The multipliers are the dual certificate of recovery: a matrix of spectral norm one.
certificate = np.zeros(truth.shape)
certificate[known] = agreement.dual_value
error = np.linalg.norm(X.value - truth) / np.linalg.norm(truth)
print(f"{result}\nrelative error {error:.1e}, dual norm {np.linalg.norm(certificate, 2):.6f}")
