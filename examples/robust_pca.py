"""Split a stack of images into a lit background and moving objects. Writes robust_pca.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import gaugeopt

side, frames = 48, 90
y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
scene = 0.5 + 0.2 * np.sign(np.sin(7 * x) * np.sin(5 * y)) * (y > -0.4)
times = np.linspace(0, 2 * np.pi, frames)[:, None, None]
background = scene * (1 + 0.4 * np.sin(3 * times) * x)
ball = np.hypot(x - 0.7 * np.cos(times), y - 0.7 * np.sin(2 * times)) < 0.16
stack = np.where(ball, 1.2, background).reshape(frames, -1)

L, S = cp.Variable(stack.shape), cp.Variable(stack.shape)
problem = cp.Problem(cp.Minimize(cp.normNuc(L) + cp.norm1(S) / side), [stack == L + S])
result = gaugeopt.solve(problem)
error = np.linalg.norm(L.value - background.reshape(frames, -1)) / np.linalg.norm(background)
print(f"{result}\nrank {result.low_rank(L).rank}, relative error of the background {error:.1e}")

figure, grid = plt.subplots(3, 5, figsize=(8, 5), layout="constrained")
for axes, name, part in zip(
    grid, ("data", "low rank", "sparse"), (stack, L.value, S.value), strict=True
):
    axes[0].set_ylabel(name)
    for ax, frame in zip(axes, part[5::18], strict=True):
        ax.imshow(frame.reshape(side, side), cmap="gray", vmin=0, vmax=1.2)
        ax.set(xticks=[], yticks=[])
figure.savefig("robust_pca.png", dpi=100)
