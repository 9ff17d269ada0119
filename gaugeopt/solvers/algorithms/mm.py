"""Majorisation-minimisation on the factors, for l1 and concave losses and nonnegative factors."""

import math
from dataclasses import replace

import numpy as np

from gaugeopt.certificates.certifier import Certifier, Check
from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Atoms, Search
from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.operators.matrices import Sum
from gaugeopt.options import Options
from gaugeopt.program.program import Point, Program
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.control.monitor import Ending, Iterate, Monitor
from gaugeopt.solvers.starts import Multipliers, WarmStart
from gaugeopt.solvers.steps.surrogate import FactorSpace, PiecewiseLoss, Surrogate
from reductions.arrays import Array
from reductions.lowrank import LowRank

_FIRST_TOLERANCE, _DECAY = 1e-2, 1.5
"""Step k is solved to a gap of this share of the objective over k^1.5, which is summable."""
_LEAST_SHARE = 1 / 8
"""The majorising B assumes that all errors line up. As little as this share of it is tried."""
_SOFTNESS = 1e-3
"""A Lagrangian this soft has, as its gradient, nearly the multipliers that it is given."""
_BLOCK, _ROTATIONS = 8, 200
STATIONARY = Ending(
    "optimal_inaccurate",
    "The point is stationary. The problem is not convex, so it has no certificate.",
)


class FactorMajorisation:
    """One solve. Each step minimises a `Surrogate`, and is kept only if the objective falls."""

    def __init__(
        self, program: Program, options: Options, monitor: Monitor, start: WarmStart | None
    ) -> None:
        self._program, self._options, self._monitor = program, options, monitor
        self._rng, self._scales = np.random.default_rng(options.seed), Scales(program.majorant())
        self._certifier = Certifier(self._scales, options.tol, self._rng, monitor.expired)
        self._space = FactorSpace(program, self._cost_curvature(), options.nonnegative)
        self._X = self._first_factor(start)
        self._duals = [np.zeros(len(term.offset)) for term in program.terms]
        self._share, self._new_weight = 1.0, self._scales.size / _BLOCK

    def run(self) -> Ending:
        promised = math.inf
        for k in range(1, 2**62):
            value = self._value(self._X)
            check = self._check() if self._program.is_convex else None
            if ending := self._monitor.record(self._iterate(check, value, promised)):
                return ending
            size = max(abs(value), 1e-6 * self._scales.objective)
            if promised <= 0.1 * self._options.tol * size:
                return STATIONARY
            candidates, tolerance = self._new_atoms(check), size * _FIRST_TOLERANCE / k**_DECAY
            promised = (
                self._step(tolerance)
                if candidates is None
                else self._grow(candidates, value, tolerance)
            )
        raise AssertionError("The monitor ends every solve.")

    def _search(self) -> Search:
        return Search(_BLOCK, 4, None, self._rng, self._monitor.expired)

    def _cost_curvature(self) -> float:
        gauge, cost = self._program.gauge, self._program.cost
        if cost.matrix is None:
            return 0.0
        polar = gauge.polar(
            Sum(gauge.shape, [cost.matrix], -1.0), gauge.start(self._rng), self._search()
        )
        return polar.prove(polar.estimate + 0.01 * cost.norm / math.sqrt(gauge.shape[0]), True)[0]

    def _first_factor(self, start: WarmStart | None) -> Array:
        gauge = self._program.gauge
        atoms = gauge.adopt(start.value) if start else None
        atoms = gauge.start(self._rng) if atoms is None else atoms
        X = self._factor(atoms)[:, : self._options.rank]
        if not self._options.nonnegative or not X.size:
            return X
        if (
            start
            and isinstance(start.value, LowRank)
            and start.value.U.min() >= 0
            and start.value.rank == X.shape[1]
        ):
            return self._factor(start.value)
        return _rotated_to_nonnegative(X)

    def _factor(self, atoms: Atoms) -> Array:
        U, V = self._program.gauge.operand(atoms)  # type: ignore[misc]
        return U if self._program.symmetric else np.vstack([U, V])

    def _point(self) -> Point:
        U, V = self._space.split(self._X)
        if not self._options.nonnegative:
            return Point(
                extras.normalised(self._program.gauge, LowRank(U, np.ones(U.shape[1]), V)),
                np.zeros(0),
            )
        squares = np.sum(U * U, axis=0)
        order = np.argsort(-squares)[: np.count_nonzero(squares)]
        U = U[:, order] / np.sqrt(squares[order])
        return Point(LowRank(U, squares[order], U), np.zeros(0))

    def _value(self, X: Array) -> float:
        losses = (
            t.loss.value(r) for t, r in zip(self._program.terms, self._space.rows(X), strict=True)
        )
        return sum(losses) + self._space.cost(X)[0]

    def _check(self) -> Check:
        """Judge the point of a convex program by the surrogate's multipliers."""
        gauge, terms = self._program.gauge, self._program.terms
        start = Multipliers(
            tuple(y if t.nonsmooth else None for t, y in zip(terms, self._duals, strict=True))
        )
        softness = _SOFTNESS if any(y.any() for y in self._duals) else 1.0
        problem = Lagrangian(self._scales, self._options.tol, start, softness).smooth_problem(0.0)
        evaluation = problem.evaluate(
            Point(extras.normalised(gauge, self._point().atoms), np.zeros(0))
        )
        return self._certifier.check(
            evaluation, self._search(), lambda same: same, self._monitor.wants_bounds
        )

    def _iterate(self, check: Check | None, value: float, promised: float) -> Iterate:
        if check:
            error = promised / check.magnitude
            return replace(Iterate.of(check), point=self._point(), error=error)
        point, value = self._point(), value + self._program.cost.constant
        return Iterate(
            point, self._duals, [np.zeros(1)], value, error=promised / (abs(value) or 1.0)
        )

    def _new_atoms(self, check: Check | None) -> LowRank | None:
        """Return the atoms that beat the price, as far as the rank cap has room."""
        if not check or not check.polar or self._options.nonnegative:
            return None
        candidates, room = (
            check.polar.candidates,
            (self._options.rank or math.inf) - self._X.shape[1],
        )
        keep = (
            candidates.s
            > (check.evaluation.price + max(check.polar.inside, check.evaluation.price)) / 2
        )
        chosen = self._program.gauge.reweighted(
            candidates, 1.0 * (keep & (np.cumsum(keep) <= room))
        )
        return chosen if chosen.rank else None

    def _grow(self, atoms: LowRank, value: float, tolerance: float) -> float:
        """Step from the factors with new columns, and undo that unless the objective falls.

        At a kink of the loss, a new column lowers the objective only once the others have moved.
        """
        before = self._X, self._duals, self._share
        self._X = np.hstack([self._X, self._factor(atoms) * math.sqrt(self._new_weight)])
        self._step(tolerance)
        if (gain := value - self._value(self._X)) > 0:
            self._new_weight *= 1.5
            return math.inf if gain > self._options.tol * abs(value) else gain
        self._X, self._duals, self._share = before
        self._new_weight /= 4
        return self._step(tolerance) if self._X.size else math.inf

    def _surrogate(self) -> Surrogate:
        rows = self._space.rows(self._X)
        losses: list[PiecewiseLoss] = []
        for term, r in zip(self._program.terms, rows, strict=True):
            loss = term.loss.majorant(r) if isinstance(term.loss, ConcaveLoss) else term.loss
            assert isinstance(loss, Kinked | ClippedSquares)
            losses.append(loss)
        # Squares have no largest slope. Their present one, with the test of each step, stands in.
        slopes = [
            np.maximum(-f.lower, f.upper) if isinstance(f, Kinked) else np.abs(f.evaluate(r)[1])
            for f, r in zip(losses, rows, strict=True)
        ]
        return Surrogate(
            self._space,
            self._X,
            losses,
            rows,
            self._space.cost(self._X)[1],
            self._space.bound(slopes),
        )

    def _step(self, tolerance: float) -> float:
        """Move to the surrogate's minimum. Return the most that it could have lowered H."""
        if not self._X.size:
            return 0.0
        if self._monitor.expired():
            return math.inf
        surrogate, before = self._surrogate(), self._value(self._X)
        surrogate = replace(surrogate, B=self._share * surrogate.B)
        D, self._duals, gap = surrogate.minimise(
            self._duals, tolerance, self._rng, self._monitor.expired
        )
        if self._monitor.expired():
            return math.inf
        promised = surrogate.value(0 * D) - surrogate.value(D)
        achieved = before - self._value(self._X + D)
        if achieved > 0:
            self._X = self._X + D
            if not self._options.nonnegative:
                self._X = self._factor(self._point().atoms)
        if promised > 0:
            self._share = (
                max(self._share / 2, _LEAST_SHARE) if achieved > 0.9 * promised else self._share
            )
            self._share *= 4 if achieved < 0.25 * promised else 1
        return promised + gap


def _rotated_to_nonnegative(X: Array) -> Array:
    """Turn the factor towards the nonnegative orthant, by alternating projections, and clip it."""
    rank = X.shape[1]
    X = X * np.where(X.sum(axis=0) < 0, -1, 1)
    # The leading direction starts on the orthant's diagonal.
    frame = np.linalg.qr(np.hstack([np.ones((rank, 1)), np.eye(rank)[:, 1:]]))[0]
    turned = X @ (frame * np.sign(frame[0, 0])).T
    for _ in range(_ROTATIONS):
        left, _, right = np.linalg.svd(X.T @ np.maximum(turned, 0))
        turned = X @ left @ right
    return np.maximum(turned, 0)
