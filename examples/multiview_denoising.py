"""Denoise one view of some scenes with the help of a cleaner view. Writes multiview.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import gaugeopt

rng, side, count = np.random.default_rng(0), 12, 200
patterns = gaussian_filter(rng.normal(size=(2, 4, side, side)), (0, 0, 1.5, 1.5), mode="wrap")
patterns = patterns.reshape(2, 4, -1).transpose(0, 2, 1)
code = rng.normal(size=(4, count))
clear, hidden = (P / np.linalg.norm(P, axis=0) @ code for P in patterns)
helper = clear + 0.02 * rng.normal(size=clear.shape)
noisy = hidden + 0.25 * rng.normal(size=hidden.shape)
noisy += 3 * (rng.random(hidden.shape) < 0.1) * rng.choice([-1, 1], hidden.shape)

X, Y = cp.Variable(helper.shape), cp.Variable(noisy.shape)
gaugeopt.solve(cp.Problem(cp.Minimize(cp.norm1(Y - noisy) + 22 * cp.normNuc(Y))), tol=1e-3)
estimates = {"alone": Y.value}

shared = gaugeopt.multiview_norm(cp.vstack([X, Y]), [side**2, side**2])
cost = 30 * cp.sum_squares(X - helper) + cp.norm1(Y - noisy) + 50 * shared
result = gaugeopt.solve(cp.Problem(cp.Minimize(cost)), tol=1e-3)
estimates["together"] = Y.value
dictionaries, found_code = result.views()

errors = {
    name: np.linalg.norm(Z - hidden) / np.linalg.norm(hidden) for name, Z in estimates.items()
}
print(f"{result}\n{len(found_code)} shared atoms")
print(", ".join(f"relative error {name} {error:.2f}" for name, error in errors.items()))

panels = {"helper view": helper, "noisy view": noisy, **estimates, "truth": hidden}
figure, grid = plt.subplots(len(panels), 6, figsize=(7, 6), layout="constrained")
for axes, (name, images) in zip(grid, panels.items(), strict=True):
    axes[0].set_ylabel(name)
    for ax, image in zip(axes, images.T, strict=False):
        ax.imshow(image.reshape(side, side), cmap="RdBu", vmin=-0.5, vmax=0.5)
        ax.set(xticks=[], yticks=[])
figure.savefig("multiview.png", dpi=100)
