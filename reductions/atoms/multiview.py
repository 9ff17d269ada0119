"""The multiview norm, and its conic form for two views."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from reductions.adapter.atoms import ScalarConvexAtom, register_semidefinite_form
from reductions.arrays import Array, dense
from reductions.errors import UnsupportedProblem
from reductions.lowrank import LowRank
from reductions.views import Views


class multiview_norm(ScalarConvexAtom):
    """The least total length of code rows that writes each view as dictionary @ code.

    The rows of ``W`` are split into views. The norm is the least sum of ``|h_k|`` over all ways
    of writing ``W = sum_k u_k h_k'`` in which each view's part of each ``u_k`` has a Euclidean
    norm of at most that view's radius. With one view and radius one it is the nuclear norm.

    Parameters
    ----------
    W : cvxpy.Expression of shape (sum(sizes), samples)
    sizes : sequence of int
        The views' row counts. A solve takes two views of any size, and up to eight more of one
        row each. With at most two views, the atom also works under plain SCS.
    radii : sequence of float, optional
        Positive, and one each by default.
    """

    solve_for_value: ClassVar[Callable[[Array, Views], float]]
    """With more than two views, the value is itself an optimum. The solving package sets this."""

    def __init__(self, W: Any, sizes: Sequence[int], radii: Sequence[float] | None = None) -> None:
        W = self.cast(W)
        if W.ndim != 2:
            raise ValueError(
                f"multiview_norm needs a matrix, not an expression of shape {W.shape}."
            )
        if np.ndim(sizes) != 1 or not all(isinstance(n, numbers.Integral) and n > 0 for n in sizes):
            raise ValueError(f"sizes must be a sequence of positive integers, not {sizes!r}.")
        if sum(sizes) != W.shape[0]:
            raise ValueError(f"The sizes add up to {sum(sizes)}, but W has {W.shape[0]} rows.")
        limits = np.ones(len(sizes)) if radii is None else np.asarray(radii, dtype=float)
        if limits.shape != (len(sizes),) or not (np.isfinite(limits) & (limits > 0)).all():
            raise ValueError(f"radii must be {len(sizes)} positive finite numbers, not {radii!r}.")
        self.views = Views(tuple(map(int, sizes)), tuple(limits.tolist()))
        super().__init__(W)

    def get_data(self) -> list[Any]:
        return [self.views.sizes, self.views.radii]

    def numeric(self, values: list[Any]) -> float:
        (W,) = values
        if not self.views.is_exact:
            return type(self).solve_for_value(dense(W), self.views)
        U, V = (W.U * W.s, W.V) if isinstance(W, LowRank) else _as_factors(dense(W))
        return float(self.views.balanced(U, V).s.sum())


def _as_factors(W: Array) -> tuple[Array, Array]:
    return (np.eye(len(W)), W.T) if len(W) < W.shape[1] else (W, np.eye(W.shape[1]))


def _conic_form(expr: Any, args: list[Any], solver_context: Any = None) -> tuple[Any, list[Any]]:
    """min (t + tr Q) / 2 with [[P, W], [W', Q]] PSD and tr P_kk <= radius_k^2 t."""
    (W,), views = args, expr.views
    if not views.is_exact:
        raise UnsupportedProblem(
            "multiview_norm has a conic form only for two views", remedy='Use method="gaugeopt".'
        )
    n, m = W.shape
    P, Q, t = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((m, m), symmetric=True),
        cp.Variable(),
    )
    limits = [
        cp.trace(P[rows, rows]) <= r**2 * t
        for rows, r in zip(views.slices, views.radii, strict=True)
    ]
    return (t + cp.trace(Q)) / 2, [cp.bmat([[P, W], [W.T, Q]]) >> 0, *limits]


register_semidefinite_form(multiview_norm, _conic_form)
