"""Find a sparse principal component. Here the loss acts on the entries, to make them zero."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
truth = np.concatenate([np.ones(8), np.zeros(92)]) / np.sqrt(8)
samples = 2.5 * rng.normal(size=(60, 1)) * truth + rng.normal(size=(60, 100))
covariance = np.cov(samples.T)

Z, errors = cp.Variable((100, 100), PSD=True), {}
penalties = {
    "square": cp.sum_squares(Z),
    "l1": 0.35 * cp.norm1(Z),
    "Geman": 0.035 * cp.sum(gaugeopt.geman(Z, theta=0.1)),
}
for name, penalty in penalties.items():
    problem = cp.Problem(cp.Maximize(cp.trace(covariance @ Z) - penalty), [cp.trace(Z) == 1])
    result = gaugeopt.solve(problem)
    component = result.low_rank(Z).U[:, 0]
    errors[name] = np.sqrt(1 - (component @ truth) ** 2)
    print(f"{name:>6}: {np.sum(np.abs(component) > 0.01)} loadings, error {errors[name]:.3f}")
