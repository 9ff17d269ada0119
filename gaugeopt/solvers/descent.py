"""Methods that add the best atom and then recombine the atoms, without a search for new directions.

Boosting and its totally corrective step are from Zhang, Yu and Schuurmans, "Accelerated Training
for Matrix-norm Regularization: A Boosting Approach". Rank-one descent is from Dudik, Harchaoui and
Malick, "Lifted Coordinate Descent for Learning with Trace-Norm Regularization". With an l1 or group
gauge it is their AtomDescent.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.protocols import Atoms, Chart, Search
from gaugeopt.operators.operands import Operand
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation, SmoothProblem
from gaugeopt.solvers import lbfgs, steps
from gaugeopt.solvers.gcg import ConditionalGradient
from gaugeopt.solvers.monitor import Ending, Iterate
from reductions.arrays import Array
from reductions.lowrank import LowRank

_STAGE = 0.5
"""alpha: each stage of rank-one descent multiplies the price, and then the tolerance, by this."""
_SEPARATION = (1 - _STAGE) / (1 + _STAGE)
"""beta: the largest tolerance, over the price, at which two stages share no approximate minimum."""
_WEIGHT_ITERATIONS, _SUPPORT_REDUCTION = 300, 0.03
_RECENT_ATOMS = 16
"""The atoms that stay in the support of rank-one descent after their weight has gone."""
_SPARE_ATOMS = 100
"""An ensemble is rewritten in its fewest atoms once it has this many more than those."""


class Boosting(ConditionalGradient):
    """X <- a X + b atom, with the best a and b. The error falls as O(1 / iterations)."""

    def run(self) -> Ending:
        gauge = self._program.gauge
        self._problem: SmoothProblem = self._schedule.problem
        while True:
            point = Point(gauge.normalised(self._point.atoms), self._point.free)
            check = self._check(self._schedule.problem.evaluate(point))
            iterate = replace(Iterate.of(check), stage=self._stage())
            if ending := self._monitor.record(iterate) or self._other_ending(check):
                return self._explained(ending, check)
            if self._point.rank > point.rank + _SPARE_ATOMS:
                self._point = point
            atom = self._best_atom(check.evaluation)
            if not self._monitor.expired():
                self._point = self._step(check, atom)

    def _search(self) -> Search:
        return replace(super()._search(), count=4, effort=3)

    def _stage(self) -> float:
        """A sublinear method is always slow, so it never counts as stalled."""
        return 1 / (len(self._monitor.history) + 1)

    def _best_atom(self, evaluation: Evaluation) -> Atoms:
        """Return the best of all atoms, with its value as its weight, or none if none helps."""
        gauge = self._program.gauge
        search = replace(self._search(), effort=12, previous=evaluation.point.atoms)
        atoms = gauge.polar(evaluation.gradient, gauge.start(self._rng), search).candidates
        return gauge.reweighted(atoms, atoms.s * (np.arange(len(atoms.s)) == 0))

    def _step(self, check: Check, atom: Atoms) -> Point:
        gauge, point = self._program.gauge, check.evaluation.point
        return self._reweigh(
            [point.atoms, gauge.reweighted(atom, np.ones(len(atom.s)))], point.free
        )

    def _reweigh(self, parts: list[Atoms], free: Array) -> Point:
        """Minimise over a nonnegative multiple of each part, and over the free variables."""
        gauge, problem = self._program.gauge, self._problem

        def point_at(x: Array) -> Point:
            first, second = (gauge.reweighted(p, a * p.s) for p, a in zip(parts, x, strict=False))
            return Point(gauge.joined(first, second), x[2:])

        def function(x: Array) -> tuple[float, Array]:
            at = problem.evaluate(point_at(x))
            size = sum(a * p.s.sum() for p, a in zip(parts, x, strict=False))
            price = problem.penalty.price(size)
            slopes = [(price - gauge.alignment(at.gradient, p)) @ p.s for p in parts]
            value = at.value - problem.penalty.value(at.point.size) + problem.penalty.value(size)
            return value, np.concatenate([slopes, at.free_gradient])

        start = np.concatenate([[1.0, 0.0], free])
        at = problem.evaluate(point_at(start))
        curvature = [steps.atom_curvature(at, p) @ p.s**2 for p in parts]
        return point_at(self._minimise(function, start, np.array(curvature), at))

    def _minimise(
        self, function: lbfgs.Function, start: Array, curvature: Array, at: Evaluation
    ) -> Array:
        """Minimise over nonnegative weights, which have this curvature, and free variables."""
        diagonal = np.concatenate(
            [steps.positive(curvature), steps.free_diagonal(at, self._scales)]
        )
        scale, (value, gradient) = 1 / np.sqrt(diagonal), function(start)
        # In these units the first step is about one, and lowers the value by about one.
        unit = (
            float(np.linalg.norm(scale * np.where((start > 0) | (gradient < 0), gradient, 0.0)))
            or 1.0
        )
        scale *= unit

        best = 0.0, 0 * start

        def scaled(x: Array) -> tuple[float, Array]:
            nonlocal best
            if self._monitor.expired():
                raise TimeoutError
            trial, slopes = function(start + scale * x)
            best = (trial - value, x.copy()) if trial - value < best[0] else best
            return (trial - value) / unit**2, slopes * scale / unit**2

        lower = np.where(np.arange(len(start)) < len(curvature), -start / scale, -np.inf)
        settings = {"maxiter": _WEIGHT_ITERATIONS, "maxcor": 30, "ftol": 0.0, "gtol": 1e-3}
        box = scipy.optimize.Bounds(lower)
        try:
            found = scipy.optimize.minimize(
                scaled, 0 * start, jac=True, method="L-BFGS-B", bounds=box, options=settings
            ).x
        except TimeoutError:
            found = best[1]
        return np.asarray(np.where(found <= lower, 0.0, start + scale * found))


class TotallyCorrective(Boosting):
    """After each new atom, all weights are chosen afresh."""

    def _step(self, check: Check, atom: Atoms) -> Point:
        return self._correct(self._with_atom(check, atom))

    def _with_atom(self, check: Check, atom: Atoms) -> Point:
        at = replace(
            self._problem.updated(check.evaluation),
            point=self._point._replace(free=check.evaluation.point.free),
        )
        return steps.add_atoms(replace(at, value=self._problem.value(at.point)), atom, self._scales)

    def _correct(self, point: Point) -> Point:
        gauge, problem, count = self._program.gauge, self._problem, point.rank
        if (not count and not point.free.size) or self._monitor.expired():
            return point

        def point_at(x: Array) -> Point:
            return Point(gauge.reweighted(point.atoms, x[:count]), x[count:])

        def function(x: Array) -> tuple[float, Array]:
            at = problem.evaluate(point_at(x))
            slopes = at.price - gauge.alignment(at.gradient, point.atoms)
            return at.value, np.concatenate([slopes, at.free_gradient])

        at, start = problem.evaluate(point), np.concatenate([point.atoms.s, point.free])
        return point_at(self._minimise(function, start, steps.atom_curvature(at, point.atoms), at))


class SpanChart:
    """A chart on factors, restricted to the spans of their own columns and of some ``others``."""

    rows = None

    def __init__(self, chart: Chart, atoms: LowRank, others: Sequence[LowRank]) -> None:
        self._chart, self._rank = chart, atoms.rank
        sides = [[a.U for a in (atoms, *others)], [a.V for a in (atoms, *others)]]
        self._bases = [
            np.linalg.qr(np.hstack(side))[0] for side in sides[: 1 + (atoms.U is not atoms.V)]
        ]
        self.start = self._reduced(chart.start, self._bases)

    def _blocks(self, x: Array, heights: list[int]) -> list[Array]:
        return np.split(x.reshape(sum(heights), self._rank), heights[:-1])

    def _reduced(self, full: Array, bases: list[Array]) -> Array:
        blocks = self._blocks(full, [len(B) for B in bases])
        return np.vstack([B.T @ block for B, block in zip(bases, blocks, strict=True)]).ravel()

    def _full(self, x: Array) -> Array:
        cores = self._blocks(x, [B.shape[1] for B in self._bases])
        return np.vstack([B @ core for B, core in zip(self._bases, cores, strict=True)]).ravel()

    def operand(self, x: Array) -> Operand:
        return self._chart.operand(self._full(x))

    def size(self, x: Array) -> float:
        return self._chart.size(x)

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        return self._reduced(self._chart.gradient(self._full(x), parts, price), self._bases)

    def diagonal(self, parts: tuple[Array, ...], damping: Any) -> Array:
        return self._reduced(self._chart.diagonal(parts, damping), [B * B for B in self._bases])

    def atoms(self, x: Array) -> Atoms:
        return self._chart.atoms(self._full(x))


class RankOneDescent(Boosting):
    """Add the best atom if it beats the price by half the tolerance, and re-solve on the support.

    The price starts at its largest useful value and falls stage by stage, with a tolerance in
    proportion. At the last price, the tolerance alone keeps falling, until the gap closes. The
    support is taken to be the span of the atoms, since weights alone converge only sublinearly.
    """

    _tolerance = math.inf
    _recent: Sequence[LowRank] = ()

    def _stage(self) -> float:
        return self._tolerance

    def _step(self, check: Check, atom: Atoms) -> Point:
        gauge, best, target = self._program.gauge, atom.s.max(initial=0.0), check.evaluation.price
        if self._tolerance == math.inf:
            self._next_stage(max(best, target), target)
        at = self._problem.updated(check.evaluation)
        while (
            1e-15 * at.price < self._tolerance > 2 * abs(best - at.price)
            or best < at.price > target
        ):
            self._next_stage(at.price, target)
            at = self._problem.updated(check.evaluation)
        point = steps.add_atoms(at, atom, self._scales)
        point = Point(gauge.normalised(point.atoms), point.free)
        chart = gauge.chart(point.atoms)
        if isinstance(atom, LowRank):
            self._recent = [*self._recent, atom][-_RECENT_ATOMS:]
            chart = SpanChart(chart, point.atoms, self._recent)
        stop = lbfgs.Stop(_SUPPORT_REDUCTION, _WEIGHT_ITERATIONS, lambda x: self._monitor.expired())
        point = steps.local_search(at, point, self._scales, stop, self._rng, chart)[0]
        if self._monitor.expired():
            return point
        return steps.drop_dead_atoms(self._problem.evaluate(point)).point

    def _next_stage(self, price: float, target: float) -> None:
        lower = max(_STAGE * price, target)
        self._tolerance = min(_SEPARATION * lower, _STAGE * self._tolerance)
        self._problem = replace(
            self._problem, penalty=replace(self._problem.penalty, extra=lower - target)
        )
