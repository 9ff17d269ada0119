"""The largest sum of norms, max over |h| = 1 of sum_i |M_i' h|, from the matrices S_i = M_i M_i'.

Its square is the largest |sum_i M_i x_i|^2 over |x_i| <= 1. For any w > 0, by Cauchy-Schwarz, that
is at most (sum_i 1 / w_i) times the largest eigenvalue of sum_i w_i S_i. The least such bound is
the dual of the semidefinite relaxation. It is attained with two blocks, and need not be with three.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from reductions.arrays import Array
from reductions.rounding import EPSILON

TIGHT = 1e-6
"""The relative distance between squared value and bound below which they count as equal."""
_ACCURACY = 1e-10
_NEW_VECTORS, _MAX_ROUNDS = 3, 40
_ROUNDINGS, _ASCENT_STEPS = 24, 400
_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class Maximum:
    """A unit ``direction`` h, the squared sum of norms there, and a ``bound`` on all such."""

    direction: Array
    value: float
    bound: float


def ascend(grams: Array, directions: Array, steps: int = _ASCENT_STEPS) -> tuple[Array, Array]:
    """Run the modified power iteration on each column. Return them and their values, best first.

    A step multiplies by M', puts each block back on its sphere, and multiplies by M.
    """
    tiny, last = np.finfo(float).tiny, 0.0
    for _ in range(steps + 1):
        unit = directions / np.maximum(np.linalg.norm(directions, axis=0), tiny)
        images = grams @ unit
        norms = np.sqrt(np.maximum(np.einsum("idk,dk->ik", images, unit), 0.0))
        values = norms.sum(axis=0)
        if (values - last).max() <= 1e-14 * values.max():
            break
        shares = np.divide(1.0, norms, out=np.zeros(norms.shape), where=norms > 1e-12 * values)
        directions, last = np.einsum("idk,ik->dk", images, shares), values
    order = np.argsort(-values)
    return unit[:, order], values[order] ** 2


def bound_at(grams: Array, weights: Array) -> tuple[float, Array]:
    """Return the bound for these weights, and the top eigenvectors behind it."""
    order = grams.shape[1]
    top = [max(order - _NEW_VECTORS, 0), order - 1]
    values, vectors = scipy.linalg.eigh(np.tensordot(weights, grams, 1), subset_by_index=top)
    if not len(values):  # LAPACK's subset driver can lose a cluster of equal eigenvalues.
        values, vectors = np.linalg.eigh(np.tensordot(weights, grams, 1))
    return float(np.sum(1 / weights) * values[-1] * (1 + 8 * order * EPSILON)), vectors


def multipliers_of(grams: Array, directions: Array) -> Array:
    """Return the weights whose bound is attained, if the columns span the global maxima."""
    norms = np.sqrt(np.maximum(np.einsum("idk,dk->i", grams @ directions, directions), 0.0))
    return np.asarray(1 / np.maximum(norms, 1e-14 * norms.max() or 1.0))


def _small_dual(grams: Array) -> tuple[Array, Array]:
    """Minimise sum 1 / w subject to sum w_i S_i <= I, by Newton's method on a log barrier.

    Returns w, and a root of the barrier's multiplier, which spans the constraint's null space.
    """
    sizes = np.maximum(np.linalg.norm(grams, axis=(1, 2)), 1e-30)
    weights = 0.5 / np.sqrt(sizes) / np.sqrt(sizes).sum()

    def barrier(w: Array, mu: float) -> tuple[float, Array]:
        slack, vectors = np.linalg.eigh(np.eye(grams.shape[1]) - np.tensordot(w, grams, 1))
        if slack[0] <= 0 or w.min() <= 0:
            return np.inf, vectors
        return np.sum(1 / w) - mu * np.log(slack).sum(), vectors / np.sqrt(slack)

    for mu in np.sum(1 / weights) * np.logspace(-2, -12, 6):
        value, root = barrier(weights, mu)
        for _ in range(_NEWTON_STEPS):
            scaled = (weights[:, None, None] * (root.T @ grams @ root)).reshape(len(grams), -1)
            gradient = mu * scaled[:, :: len(root) + 1].sum(axis=1) - 1 / weights
            hessian = mu * scaled @ scaled.T + np.diag(2 / weights)
            step = -np.linalg.solve(hessian + 1e-15 * np.diag(hessian.diagonal()), gradient)
            if -gradient @ step < 0.01 * mu:
                break
            # Go at most nine tenths of the way to the boundary, and then backtrack.
            reach = np.linalg.eigvalsh((step @ scaled).reshape(root.shape))[-1]
            for length in 0.9 / max(0.9, reach, -step.min()) * 0.5 ** np.arange(12):
                if (trial := barrier(weights * (1 + length * step), mu))[0] < value:
                    weights, (value, root) = weights * (1 + length * step), trial
                    break
            else:
                break
    return weights, root


def solve_dual(grams: Array, rng: np.random.Generator) -> Maximum:
    """Solve the dual on a subspace that grows by the top eigenvectors, then recover a point.

    With two blocks this is a search in one dimension, and with three, in two.
    """
    probes = grams @ (grams @ rng.standard_normal((grams.shape[1], 1)))
    space = np.hstack([*probes, bound_at(grams, 1 / np.sqrt(np.trace(grams, axis1=1, axis2=2)))[1]])
    bound = np.inf
    for _ in range(_MAX_ROUNDS):
        space = scipy.linalg.orth(space / np.maximum(np.linalg.norm(space, axis=0), 1e-300), 1e-9)
        basis, small = space, space.T @ grams @ space
        weights, root = _small_dual(small)
        found, vectors = bound_at(grams, weights)
        bound = min(bound, found)
        if found <= bound_at(small, weights)[0] * (1 + _ACCURACY):
            break
        space = np.hstack([space, vectors])
    return recover(grams, basis, root, bound, rng)


def recover(
    grams: Array, basis: Array, root: Array, bound: float, rng: np.random.Generator
) -> Maximum:
    """Round a relaxed solution ``basis @ root`` to directions, and ascend from them.

    Random combinations cover a null space of any dimension.
    """
    rounded = ascend(
        basis.T @ grams @ basis, root @ rng.standard_normal((root.shape[1], _ROUNDINGS))
    )[0]
    directions, values = ascend(grams, basis @ rounded[:, :1])
    if values[0] < bound * (1 - TIGHT):
        spread = rng.standard_normal((len(basis), _ROUNDINGS))
        directions, values = ascend(
            grams, np.hstack([directions, basis @ rounded, spread]), 10 * _ASCENT_STEPS
        )
    bound = min(bound, bound_at(grams, multipliers_of(grams, directions[:, :1]))[0])
    return Maximum(directions[:, 0], float(values[0]), max(bound, float(values[0])))


def nonzero_blocks(grams: Array) -> Array:
    """Drop the blocks that are zero to rounding, whose weights would be infinite."""
    traces = np.trace(grams, axis1=1, axis2=2)
    return np.asarray(grams[traces > 1e-32 * traces.max()])


def compressed(M: Array) -> tuple[Array | None, Array]:
    """Return Q with orthonormal columns, or None for the identity, and Q'M with few rows."""
    return np.linalg.qr(M) if len(M) > M.shape[1] else (None, M)
