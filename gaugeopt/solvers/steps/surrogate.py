"""The convex surrogate of SDP-RL on the factors, and the ADMM that minimises it.

After Yao, Yang, Hu and Kwok, "Efficient Low-Rank Semidefinite Programming with Robust Loss
Functions". A step D in the factors moves the rows to r + J D + A(D_U D_V'). A loss with slopes of
at most q gains at most q'|A(D_U D_V')| from the last term, and 2 |d_i'd_j| <= |d_i|^2 + |d_j|^2
bounds that by a diagonal quadratic. So, up to a constant, the objective is at most

    H(D) = sum_k f_k(r_k + J_k D) + g'D + D'B D / 2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.operators.building import build_operator
from gaugeopt.operators.maps import Operator
from gaugeopt.operators.operands import Factors
from gaugeopt.operators.spectrum import Expired
from gaugeopt.program.program import Program, Term
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Gather, Linear
from reductions.arrays import Array, Values

PiecewiseLoss = Kinked | ClippedSquares

_MAX_ITERATIONS = 1000
_CHECK_EVERY = 5
_POWER_STEPS, _SAFETY = 6, 1.3
"""Power steps that estimate the norm of the scaled J'J, and the margin on that estimate."""
_BALANCE = 10.0
"""The ADMM penalty makes the diagonal of its J'J term this many times B."""


def _absolute(piece: Linear) -> Linear:
    if isinstance(piece, Chain):
        outer, inner = _absolute(piece.outer), _absolute(piece.inner)
        assert isinstance(outer, Gather) and not isinstance(inner, Block)
        return Chain(outer, inner)
    left, right = (
        None if side is None else abs(side) for side in (piece.source.left, piece.source.right)
    )
    piece = replace(piece, source=replace(piece.source, left=left, right=right))
    if isinstance(piece, Block):
        return replace(piece, scale=abs(piece.scale))
    if isinstance(piece, Gather):
        return replace(piece, weights=np.abs(piece.weights))
    return replace(piece, matrix=np.abs(piece.matrix))


class FactorSpace:
    """A program's factors as one matrix: U for a PSD variable, and U above V otherwise."""

    def __init__(self, program: Program, cost_curvature: float, nonnegative: bool) -> None:
        """``cost_curvature`` is at least the largest value of <C, atom>."""
        self.program, self.nonnegative = program, nonnegative
        self.terms = [(t, t.operator) for t in program.terms if t.operator]
        self._copies = 2 if program.symmetric else 1
        self._floor = self._copies * (program.penalty.slope + max(cost_curvature, 0.0))
        self._absolute = [self._absolute_operator(term) for term, _ in self.terms]

    @staticmethod
    def _absolute_operator(term: Term) -> Operator:
        argument = term.written.argument
        operator = build_operator(
            Affine(argument.shape, tuple(map(_absolute, argument.linear))), True
        )
        assert operator
        return operator

    def split(self, X: Array) -> Factors:
        m = self.program.gauge.shape[0]
        return Factors(X, X) if self.program.symmetric else Factors(X[:m], X[m:])

    def stack(self, in_U: Array, in_V: Array) -> Array:
        """Combine derivatives in U and in V."""
        return in_U + in_V if self.program.symmetric else np.vstack([in_U, in_V])

    def rows(self, X: Array) -> list[Array]:
        return [operator.forward(*self.split(X)) + term.offset for term, operator in self.terms]

    def cost(self, X: Array) -> tuple[float, Array]:
        """Return the linear cost plus the gauge's penalty, and their gradient."""
        matrix = self.program.cost.matrix
        gradient = self._copies * self.program.penalty.slope * X
        if matrix is not None:
            gradient = gradient + self.stack(*self.split(X).pulled_back(matrix))
        return float(np.vdot(gradient, X)) / 2, gradient

    def bound(self, slopes: Sequence[Values]) -> Array:
        """Return the diagonal of B, as a column, for losses with at most these slopes."""
        m, n = self.program.gauge.shape
        total: Values = self._floor
        for (term, _), operator, q in zip(self.terms, self._absolute, slopes, strict=True):
            weights = operator.adjoint(term.as_written(np.full(len(term.offset), q)))
            total = total + self.stack(
                matmul(weights, np.ones((n, 1))), matmul(weights.T, np.ones((m, 1)))
            )
        return np.maximum(total, 1e-12 * np.max(total) or 1.0)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """H at the factors X, for the given losses and diagonal B."""

    space: FactorSpace
    X: Array
    losses: Sequence[PiecewiseLoss]
    rows: Sequence[Array]
    gradient: Array
    B: Array

    def jacobian(self, D: Array) -> list[Array]:
        (U, V), (step_U, step_V) = self.space.split(self.X), self.space.split(D)
        left, right = np.hstack([step_U, U]), np.hstack([V, step_V])
        return [operator.forward(left, right) for _, operator in self.space.terms]

    def adjoint(self, duals: Sequence[Array]) -> Array:
        factors, pairs = self.space.split(self.X), zip(self.space.terms, duals, strict=True)
        return np.asarray(
            sum(self.space.stack(*factors.pulled_back(op.adjoint(y))) for (_, op), y in pairs)
        )

    def _allowed(self, D: Array) -> Array:
        return np.maximum(D, -self.X) if self.space.nonnegative else D

    def value(self, D: Array) -> float:
        each = zip(self.losses, self.rows, self.jacobian(D), strict=True)
        return sum(f.value(r + move) for f, r, move in each) + float(
            np.vdot(self.gradient + self.B * D / 2, D)
        )

    def dual_value(self, duals: Sequence[Array]) -> float:
        """Return the lower bound on H from multipliers in the losses' boxes."""
        pull = self.gradient + self.adjoint(duals)
        D, each = self._allowed(-pull / self.B), zip(self.losses, self.rows, duals, strict=True)
        return sum(float(y @ r) - f.conjugate(y) for f, r, y in each) + float(
            np.vdot(pull + self.B * D / 2, D)
        )

    def _step_sizes(self, rng: np.random.Generator, expired: Expired) -> tuple[float, Array]:
        """Return the ADMM penalty rho, and a diagonal P with P >= rho J'J."""
        factors = self.space.split(self.X)
        diagonal = sum(
            self.space.stack(*op.curvature(1.0, *factors)[:2]) for _, op in self.space.terms
        )
        diagonal = np.maximum(diagonal, 1e-9 * np.max(diagonal) or 1.0)
        probe, norm = (
            rng.standard_normal(self.X.shape)
            + self.X * np.sqrt(diagonal / np.mean(self.X**2 * diagonal)),
            1.0,
        )
        for _ in range(_POWER_STEPS):
            if expired():
                break
            probe = probe / (np.linalg.norm(probe) or 1.0) / np.sqrt(diagonal)
            probe = self.adjoint(self.jacobian(probe)) / np.sqrt(diagonal)
            norm = float(np.linalg.norm(probe))
        rho = _BALANCE * float(self.B.mean() / diagonal.mean())
        return rho, _SAFETY * norm * rho * diagonal

    def minimise(
        self, duals: Sequence[Array], tolerance: float, rng: np.random.Generator, expired: Expired
    ) -> tuple[Array, list[Array], float]:
        """Run linearised ADMM from ``duals`` until the duality gap is within ``tolerance``.

        Returns the step, the multipliers and the gap. An iteration is O(entries x rank).
        """
        D, duals = np.zeros(self.X.shape), list(duals)
        if expired():
            return D, duals, np.inf
        rho, P = self._step_sizes(rng, expired)
        at_zero, gap = self.value(D), np.inf
        for iteration in range(1, _MAX_ITERATIONS + 1):
            if expired():
                return D, duals, np.inf
            each = zip(self.losses, self.rows, self.jacobian(D), duals, strict=True)
            previous, duals = (
                duals,
                [_dual_step(f, y + rho * (r + move), rho) for f, r, move, y in each],
            )
            pull = self.gradient + self.adjoint(
                [2 * y - old for y, old in zip(duals, previous, strict=True)]
            )
            D = self._allowed((P * D - pull) / (P + self.B))
            if iteration % _CHECK_EVERY == 0:
                value = self.value(D)
                gap = value - self.dual_value(duals)
                if gap <= min(tolerance, max(at_zero - value, 1e-3 * tolerance)):
                    break
        return D, duals, gap


def _dual_step(loss: PiecewiseLoss, target: Array, rho: float) -> Array:
    """Return the multiplier after the split variable's proximal step."""
    give = 0.0 if isinstance(loss, Kinked) else rho / loss.stiffness
    return np.asarray(np.clip(target / (1 + give), loss.lower, loss.upper))
