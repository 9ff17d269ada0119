"""Fill in a sum of tones from a few samples: its Hankel matrix has a low rank."""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
time = np.arange(1001)
truth = sum(np.cos(2 * np.pi * frequency * time) for frequency in (0.05, 0.13, 0.31))
seen = rng.random(len(time)) < 0.2

x = cp.Variable(len(time))
norm = cp.normNuc(gaugeopt.hankel(x, 501))
result = gaugeopt.solve(cp.Problem(cp.Minimize(norm), [x[seen] == truth[seen]]))

error = np.linalg.norm(x.value - truth) / np.linalg.norm(truth)
print(f"{result}\nrelative error {error:.1e} from {seen.sum()} of {len(time)} samples")
