"""Learn 80 classifiers from 40 samples each, by letting them share a few features."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
truth = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 80))
designs = [rng.normal(size=(40, 60)) for _ in range(80)]

W = cp.Variable(truth.shape)
margins = [cp.multiply(np.sign(A @ truth[:, t]), A @ W[:, t]) for t, A in enumerate(designs)]
loss = sum(cp.sum(cp.logistic(-margin)) for margin in margins)
result = gaugeopt.solve(cp.Problem(cp.Minimize(loss + 30 * cp.normNuc(W))))

fresh = rng.normal(size=(2000, 60))
accuracy = np.mean(np.sign(fresh @ W.value) == np.sign(fresh @ truth))
print(f"{result}\nrank {result.low_rank(W).rank}, accuracy on new samples {accuracy:.3f}")
