"""Minimising <C, F F'> where some groups of F's rows are orthonormal, and the others are free.

Newton steps on a thin F are preconditioned by a sparse factor of C. A stationary F is optimal if
the dual matrix is PSD, and otherwise a direction of negative curvature widens it. See Rosen,
Carlone, Bandeira and Leonard, "SE-Sync".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.solvers.numerics.truncated_cg import truncated_cg
from reductions.arrays import Array
from reductions.rounding import EPSILON, SUMMED

Solve = Callable[[Array], Array]

_DAMPING = 1e-12
"""The share of its diagonal that makes a singular cost definite."""
_DENSE = 0.05
"""A cost with this share of its entries is factorised as a dense matrix."""
_MOST_STEPS, _REDUCTION = 400, 0.1
_SLOW = 15
"""A step that took more products than this earns a new factor."""
_POOR, _GOOD, _RESIZING = 0.1, 0.7, 4.0
"""A step that gains under the first share of its promise is refused, and one over the second may
grow. The trust region changes by this factor."""
_SETTLED = 0.01
"""A point is stationary if a step would gain this share of the room in the bound."""
_SEARCH_STEPS, _SEARCH_WIDTH = 200, 4


def _inverse(matrix: Any) -> Solve | None:
    """Return what solves for several columns, or None unless the matrix is definite."""
    try:
        if matrix.nnz > _DENSE * matrix.shape[0] ** 2:
            whole = scipy.linalg.cho_factor(matrix.toarray(), check_finite=False)
            return lambda V: np.asarray(scipy.linalg.cho_solve(whole, V, check_finite=False))
        factor = qdldl.Solver(sp.csc_matrix(matrix))
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if not (factor.factors()[1] > 0).all():
        return None
    return lambda V: np.array([factor.solve(column) for column in V.T.copy()]).T


@dataclass(frozen=True, eq=False)
class Point:
    """A factor, with C F and each group's multipliers."""

    F: Array
    image: Array
    multipliers: list[Array]

    @property
    def value(self) -> float:
        return float(np.vdot(self.F, self.image))


class Staircase:
    """Each of ``groups`` has a row for each group of one size, with its rows of F."""

    def __init__(self, C: Any, groups: list[Array], expired: Callable[[], bool], seed: int) -> None:
        self._C, self._groups, self._expired = sp.csr_array(C), groups, expired
        self._rng, self._is_held = np.random.default_rng(seed), np.zeros(C.shape[0])
        for rows in groups:
            self._is_held[rows] = 1.0
        weights = abs(C).sum(axis=1) * self._is_held
        self.size = float(weights.sum())
        """What the cost would be if nothing in it cancelled."""
        self.lightest = float(weights[weights > 0].min(initial=self.size))
        self._solve, self._width, self._products = self._preconditioner(), 0, 0
        self._inner: Solve | None = None

    def _preconditioner(self) -> Solve | None:
        """A constant on each group's diagonal changes no step, and can make the cost definite."""
        diagonal, sums = self._C.diagonal(), abs(self._C).sum(axis=1)
        damping = np.where(sums > 0, _DAMPING * sums, sums.max() or 1.0)
        # Bare dominance is singular on each small tree, and those would swamp every search.
        dominance = self._is_held * ((1 + _REDUCTION) * sums - np.abs(diagonal) - diagonal)
        shifts = [0.0] * bool((diagonal > 0).all()) + [dominance, self._is_held * sums.sum()]
        for shift in shifts:
            self._definite = self._C + sp.diags_array(damping + shift)
            if solve := _inverse(self._definite):
                return solve
        return None

    def _at(self, F: Array) -> Point:
        """Make each group orthonormal, by two passes of Gram and Schmidt."""
        F = F.copy()
        for rows in self._groups:
            stack = F[rows.T]
            for k, row in enumerate(stack):
                for earlier in (*stack[:k], *stack[:k]):
                    row -= earlier * np.einsum("ij,ij->i", row, earlier)[:, None]
                row /= np.sqrt(np.einsum("ij,ij->i", row, row))[:, None]
            F[rows.T] = stack
        return Point(F, image := self._C @ F, self._paired(F, image))

    def _paired(self, F: Array, V: Array) -> list[Array]:
        products = (V[rows] @ F[rows].mT for rows in self._groups)
        return [(own + own.mT) / 2 for own in products]

    def _tangent(self, F: Array, V: Array) -> Array:
        V = V.copy()
        for rows, own in zip(self._groups, self._paired(F, V), strict=True):
            V[rows] -= own @ F[rows]
        return V

    def multipliers(self, point: Point, room: float) -> Any:
        """Return them as one sparse matrix, lowered so that their bound gives up this room."""
        shift, parts = room / self._is_held.sum(), []
        for rows, own in zip(self._groups, point.multipliers, strict=True):
            lowered = own - shift * np.eye(rows.shape[1])
            parts.append(
                [np.ravel(a) for a in np.broadcast_arrays(lowered, rows[..., None], rows[:, None])]
            )
        values, i, j = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, (i, j)), self._C.shape)

    def start(self) -> Point | None:
        """Spread one group's rows over the graph. Return None if the cost has no lower limit."""
        if not self._solve:
            return None
        anchor = max(self._groups, key=lambda rows: rows.shape[1])[0]
        pulls = SUMMED * self._rng.standard_normal((len(self._is_held), len(anchor)))
        pulls[anchor] += np.eye(len(anchor))
        F = self._at(self._solve(pulls)).F * self._is_held[:, None]
        if len(free := np.flatnonzero(self._is_held == 0)):
            own = self._C[free][:, free]
            solve = _inverse(
                own + sp.diags_array(_DAMPING * own.diagonal() + (own.diagonal() == 0))
            )
            F[free] = -solve((self._C @ F)[free]) if solve else 0.0
        return self._at(F)

    def descent(self, point: Point, room: Callable[[Point], float]) -> Iterator[Point]:
        """Yield each better point, until a step would gain little beside its ``room``."""
        radius = np.sqrt(max(abs(point.value), EPSILON * self.size))
        for _ in range(_MOST_STEPS):
            step, promised, is_cut = self._step(point, radius)
            moved = self._at(point.F + step)
            # The difference of the two values would lose the digits that they share.
            gain = -float(np.vdot(moved.F - point.F, moved.image + point.image))
            if gain > _POOR * promised > 0:
                yield (point := moved)
            if not promised > _SETTLED * room(point) or self._expired():
                return
            radius *= _RESIZING if is_cut and gain > _GOOD * promised else 1.0
            radius /= 1.0 if gain > _POOR * promised else _RESIZING

    def _step(self, point: Point, radius: float) -> tuple[Array, float, bool]:
        F, S = point.F, self._C - self.multipliers(point, 0.0)
        if self._products > _SLOW or F.shape[1] != self._width:
            self._width, self._inner = F.shape[1], self._tangent_factor(F)
        solve, self._products = self._inner or self._solve, 0
        assert solve

        def curved(v: Array) -> Array:
            self._products += 1
            return self._tangent(F, S @ v.reshape(F.shape)).ravel()

        def scaled(v: Array) -> Array:
            return self._tangent(F, solve(v.reshape(F.shape))).ravel()

        step, promised, is_cut = truncated_cg(
            np.ravel(S @ F), curved, scaled, radius, _REDUCTION, self._expired
        )
        return step.reshape(F.shape), 2 * promised, is_cut

    def _tangent_factor(self, F: Array) -> Solve | None:
        """Where all groups are square, they can only turn, and the cost of that has a small factor.

        The inverse of the whole cost serves far worse once free rows are stiffly tied to groups.
        """
        (rows, *others), width = self._groups, F.shape[1]
        if others or rows.shape[1] != width:
            return None
        (a, b), cells = np.triu_indices(width, 1), np.arange(F.size).reshape(F.shape)
        turns = np.repeat(np.arange(count := len(rows) * len(a)), width)
        free = cells[self._is_held == 0].ravel()
        values = np.concatenate([F[rows[:, b]].ravel(), -F[rows[:, a]].ravel(), np.ones(len(free))])
        places = np.concatenate([cells[rows[:, a]].ravel(), cells[rows[:, b]].ravel(), free])
        T = sp.csr_array(
            (values, (places, np.concatenate([turns, turns, count + np.arange(len(free))])))
        )
        solve = _inverse(T.T @ sp.kron(self._definite, sp.eye_array(width), format="csr") @ T)
        return solve and (lambda V: np.reshape(T @ solve(T.T @ V.reshape(-1, 1)), V.shape))

    def widened(self, point: Point, room: float) -> Point | None:
        """Return a better point with more columns, if the dual matrix has negative curvature."""
        V = self._curved(self._C - self.multipliers(point, room))
        if not V.size:
            return None
        V /= np.abs(V[self._is_held > 0]).max(axis=0)
        found = (self._at(np.hstack([point.F, 2.0**-k * V])) for k in range(20))
        return next((own for own in found if own.value < point.value), None)

    def _curved(self, S: Any) -> Array:
        """Return directions of negative curvature, by locally optimal preconditioned steps."""
        assert self._solve
        V = old = self._solve(self._rng.standard_normal((S.shape[0], _SEARCH_WIDTH)))
        values, record = np.zeros(V.shape[1]), 0.0
        for _ in range(_SEARCH_STEPS):
            basis = np.linalg.qr(np.hstack([V, self._solve(S @ V - V * values), old]))[0]
            levels, vectors = np.linalg.eigh(basis.T @ (S @ basis))
            old, V, values = V, basis @ vectors[:, :_SEARCH_WIDTH], levels[:_SEARCH_WIDTH]
            if (1 + _REDUCTION) * record < values[0] < 0 or self._expired():
                break
            record = min(values[0], 0.0)
        return V[:, values < min(_REDUCTION * values[0], 0.0)]
