"""`multiview_qp`: the oracle behind the multiview norm, with a check of its relaxation."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from gaugeopt.dispatch.defaults import plain_cvxpy
from gaugeopt.gauges import oracle
from gaugeopt.kernels.threads import serial_blas
from reductions.arrays import Array, dense

_SCS_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class MultiviewQP:
    """A point of the two unit balls, and how good it is.

    Attributes
    ----------
    x, y : ndarray
    value : float
        ``|A x + B y + c|^2``.
    bound : float
        An upper bound on the maximum, from the semidefinite relaxation.
    tight : bool
        Whether value and bound agree to 1e-6, which proves the point optimal.
    """

    x: Array
    y: Array
    value: float
    bound: float
    tight: bool


def multiview_qp(A: Any, B: Any, c: Any, method: str = "dual") -> MultiviewQP:
    """Maximise ``|A x + B y + c|^2`` over ``|x| <= 1`` and ``|y| <= 1``.

    The semidefinite relaxation of this problem is often exact, but not always. Where it is not,
    the result is the best point that rounding and local ascent find, with ``tight=False``.

    Parameters
    ----------
    A : array_like of shape (m, p)
    B : array_like of shape (m, q)
    c : array_like of shape (m,)
    method : {"dual", "scs"}
        "dual" minimises over the three multipliers, with a few eigendecompositions of order
        min(m, p + q + 1). "scs" gives SCS the relaxation, of order p + q + 1.
    """
    if method not in ("dual", "scs"):
        raise ValueError(f'method must be "dual" or "scs", not {method!r}.')
    A, B, c = _checked(A, B, c)
    M, rng = np.hstack([A, B, c[:, None]]), np.random.default_rng(0)
    scale = float(np.abs(M).max(initial=0.0))
    if not scale:
        return MultiviewQP(np.zeros(A.shape[1]), np.zeros(B.shape[1]), 0.0, 0.0, True)
    with serial_blas():
        basis, small = oracle.compressed(M / scale)
        blocks = [
            b
            for b in np.split(small, np.cumsum([A.shape[1], B.shape[1]]), axis=1)
            if np.sum(b * b) > 1e-32
        ]
        grams = np.array([block @ block.T for block in blocks])
        best = oracle.solve_dual(grams, rng) if method == "dual" else _by_scs(blocks, grams, rng)
    h = best.direction if basis is None else basis @ best.direction
    h = h if c @ h >= 0 else -h
    x, y = (v / (np.linalg.norm(v) or 1.0) for v in (A.T @ h / scale, B.T @ h / scale))
    value = float(np.sum((A @ x + B @ y + c) ** 2))
    bound = max(best.bound * scale**2, value)
    return MultiviewQP(x, y, value, bound, value >= bound * (1 - oracle.TIGHT))


def _checked(A: Any, B: Any, c: Any) -> list[Array]:
    arrays = [dense(part) for part in (A, B, c)]
    for name, array in zip("ABc", arrays, strict=True):
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            raise ValueError(f"{name} must hold real numbers, without NaN or infinity.")
    shapes = [array.shape for array in arrays]
    if list(map(len, shapes)) != [2, 2, 1] or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(f"A, B and c must have shapes (m, p), (m, q) and (m,), not {shapes}.")
    return [array.astype(float) for array in arrays]


def _by_scs(blocks: list[Array], grams: Array, rng: np.random.Generator) -> oracle.Maximum:
    """Solve the relaxation, and turn SCS's multipliers into a bound that holds exactly."""
    M, ends = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks])
    Z, cost = cp.Variable((ends[-1], ends[-1]), PSD=True), M.T @ M / np.linalg.norm(M, 2) ** 2
    limits = [
        cp.sum(cp.diag(Z)[start:end]) <= 1 for start, end in zip([0, *ends], ends, strict=False)
    ]
    with warnings.catch_warnings(), plain_cvxpy():
        warnings.simplefilter("ignore", UserWarning)  # Inaccuracy only loosens the bound.
        cp.Problem(cp.Maximize(cp.vdot(cost, Z)), limits).solve(solver=cp.SCS, eps=_SCS_TOLERANCE)
    multipliers = np.maximum([float(limit.dual_value) for limit in limits], _SCS_TOLERANCE)
    values, vectors = np.linalg.eigh(Z.value)
    keep = values > _SCS_TOLERANCE * values[-1]
    basis, root = np.linalg.qr(M @ (vectors[:, keep] * np.sqrt(values[keep])))
    return oracle.recover(grams, basis, root, oracle.bound_at(grams, 1 / multipliers)[0], rng)
