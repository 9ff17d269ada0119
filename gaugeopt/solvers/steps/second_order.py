"""The Hessian of a smooth problem in a chart, as a dense matrix."""

from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from gaugeopt.gauges.protocols import CurvedChart, Kinks
from gaugeopt.losses.hessians import Hessian
from gaugeopt.operators.explicit import compact, explicit, side_by_side
from gaugeopt.operators.factoring import Solve, damped_solver
from gaugeopt.operators.matrices import formed
from gaugeopt.program.smooth import SmoothProblem
from gaugeopt.solvers.numerics.newton import FLOOR
from reductions.arrays import Array, Matrix, Values, accumulate, dense


class Hessians:
    """Builds the second-order models of one smooth problem in one chart."""

    def __init__(self, problem: SmoothProblem, chart: CurvedChart, diagonal: Array) -> None:
        """``diagonal`` is a positive estimate of the Hessian's, for where it has none."""
        self.problem, self.chart, self.diagonal, self.split = (
            problem,
            chart,
            diagonal,
            len(chart.start),
        )
        self.on_gauge = [explicit(t.operator) if t.operator else None for t in problem.terms]
        self.on_free = [explicit(t.free) if t.free else None for t in problem.terms]
        self.cost: Values = 0.0 if problem.cost.matrix is None else formed(problem.cost.matrix)

    def matrix_at(self, x: Array) -> Array:
        return formed(self.chart.operand(x[: self.split]).as_matrix())

    def __call__(self, x: Array) -> "_Model":
        return _Model(self, x)


class _Model:
    """Gauss-Newton's matrix, plus the bending of the chart and of the penalty."""

    def __init__(self, parts: Hessians, x: Array) -> None:
        problem, split, ridge = parts.problem, parts.split, 2 * parts.problem.cost.ridge
        self._parts, self._x, self._X = parts, x, parts.matrix_at(x)
        gradient, self._hessians = parts.cost + ridge * self._X, []
        for term, A, B in zip(problem.terms, parts.on_gauge, parts.on_free, strict=True):
            r = term.offset + _image(A, self._X.ravel()) + _image(B, x[split:])
            y = term.loss.evaluate(r)[1]
            self._hessians.append(term.loss.hessian(r, y))
            gradient = gradient if A is None else gradient + (A.T @ y).reshape(gradient.shape)
        size = parts.chart.size(x[:split])
        own = parts.chart.expansion(
            x[:split], gradient, np.maximum(problem.penalty.price(size), 0.0)
        )
        sizes = np.atleast_2d(own.size_gradient)
        self._expansion, self._bend = own, sizes.T @ np.atleast_2d(problem.penalty.curvature(size))
        self._matrix = np.zeros((len(x), len(x)))
        self._matrix[:split, :split] = own.bending
        if self._bend.any():
            self._matrix[:split, :split] += self._bend @ sizes
        if ridge:
            self._matrix[:split, :split] += dense(Hessian(ridge).between(own.jacobian))
        self._jacobians: list[tuple[slice, Matrix]] = []
        for A, B, hessian in zip(parts.on_gauge, parts.on_free, self._hessians, strict=True):
            blocks = [] if A is None else [compact(A @ own.jacobian)]
            span = slice(split if A is None else 0, split if B is None else len(x))
            blocks += [] if B is None else [B]
            self._jacobians.append((span, side_by_side(blocks) if blocks else None))
            if blocks:
                self._matrix[span, span] += dense(hessian.between(self._jacobians[-1][1]))

    def step(self, gradient: Array, damping: float) -> tuple[Array, Values] | None:
        added = damping * np.maximum(self._matrix.diagonal(), FLOOR * self._parts.diagonal)
        kinks, split = self._expansion.kinks, self._parts.split
        if (found := _step(self._matrix, added, self._x, gradient, kinks)) is None:
            return None
        step, solve = found
        is_straight = split == (len(kinks.index) if kinks else 0)
        return step, 0.0 if is_straight else -solve(self._drift(step))

    def row_changes(self, step: Array) -> list[Values]:
        """Return what a step adds to each term's rows, to first order."""
        return [_image(J, step[span]) for span, J in self._jacobians]

    def _drift(self, step: Array) -> Array:
        """Return the gradient that a step causes by leaving the chart's tangent space."""
        parts, own, split = self._parts, self._expansion, self._parts.split
        # Second differences over a short step, since a chart need not be a polynomial.
        share = 0.1
        ends = [self._x + sign * share * step for sign in (1, -1)]
        curve = (sum(map(parts.matrix_at, ends)) / 2 - self._X).ravel() / share**2
        sizes = [parts.chart.size(x[:split]) for x in (*ends, self._x)]
        drift = np.zeros(len(step))
        drift[:split] = self._bend @ np.atleast_1d((sizes[0] + sizes[1]) / 2 - sizes[2]) / share**2
        drift[:split] += 2 * parts.problem.cost.ridge * (own.jacobian.T @ curve)
        for A, hessian, (span, J) in zip(
            parts.on_gauge, self._hessians, self._jacobians, strict=True
        ):
            if A is not None:
                drift[span] += J.T @ hessian(A @ curve)
        return drift


def _step(
    matrix: Array, added: Array, x: Array, gradient: Array, kinks: Kinks | None
) -> tuple[Array, Solve] | None:
    """Return the Newton step with each group that it would take past zero held at zero.

    Also returns a solver for the coordinates that still move.
    """
    if kinks is None:
        solve = damped_solver(matrix, added)
        return None if solve is None else (-solve(gradient), solve)
    index, labels = kinks.index, kinks.labels
    count = labels.max(initial=-1) + 1
    lengths = accumulate(labels, kinks.outward * x[index], count)
    is_held, moving = accumulate(labels, kinks.outward**2, count) == 0, np.ones(len(x), bool)
    is_chosen = False
    while True:
        moving[index] = ~is_held[labels]
        if (inner := damped_solver(matrix[np.ix_(moving, moving)], added[moving])) is None:
            return None
        step, solve = np.where(moving, 0.0, -x), partial(_padded, inner, moving)
        step -= solve(gradient + matrix @ step)
        inward = -accumulate(labels, kinks.outward * step[index], count)
        crossing = np.flatnonzero((inward > lengths) & ~is_held)
        if not len(crossing):
            return (step, solve) if step @ (gradient + matrix @ step / 2) < 0 else None
        if len(crossing) > 1 and not is_chosen:
            # Some crossings only make up for others. The model's own minimum tells them apart.
            is_chosen, loose = True, np.flatnonzero(~is_held)
            normals = np.zeros((len(x), len(loose)))
            normals[index] = kinks.outward[:, None] * (labels[:, None] == loose)
            held = _binding(
                matrix[np.ix_(moving, moving)], added[moving], normals[moving], (x + step)[moving]
            )
            crossing = crossing if held is None or not held.any() else loose[held]
        is_held[crossing] = True


def _padded(solve: Solve, moving: Array, vector: Array) -> Array:
    solution = np.zeros(len(vector))
    solution[moving] = solve(vector[moving])
    return solution


def _binding(matrix: Array, added: Array, normals: Array, point: Array) -> Array | None:
    """Return which of normals' x >= 0 bind at the x nearest to a point, in the matrix's norm."""
    scale = 1 / np.sqrt(matrix.diagonal() + added)
    try:
        root = cholesky((matrix + np.diag(added)) * scale * scale[:, None], check_finite=False)
        columns = solve_triangular(root, scale[:, None] * normals, "T", check_finite=False)
        columns /= np.linalg.norm(columns, axis=0)
        return np.asarray(nnls(columns, -root @ (point / scale))[0] > 0)
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None


def _image(matrix: Matrix | None, vector: Array) -> Array | float:
    return 0.0 if matrix is None else matrix @ vector
