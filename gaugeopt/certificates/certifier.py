"""Judging each iterate: how far from optimal it seems, and what can be proved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gaugeopt.certificates.duality import DualFunction, Shrunk, Witness
from gaugeopt.certificates.gap import relative_gap
from gaugeopt.certificates.primal import Primal, primal_of
from gaugeopt.certificates.rows import RowSizes
from gaugeopt.gauges.protocols import Atoms, Polar, Search
from gaugeopt.operators.spectrum import Expired
from gaugeopt.program.program import Program, Term
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array, Values
from reductions.rounding import EPSILON

_PROOF_ROOM, _SMOOTH_PROOF_ROOM = 0.7, 0.9
"""The estimated gap must be this share of the tolerance, to leave the proof some room. The search
for atoms estimates a smooth problem's gap more closely."""
_REACHABLE = 10.0
"""A solve that stalls proves a gap of so many times its estimate."""
_TRACE_ALLOWANCE = 10.0
"""With no trace bound, dual infeasibility is weighed by this many times the current trace."""
_WEAK_ANCHOR = 1e-6
"""A cost that is definite by less than this share of its norm bounds no trace in practice."""
_NEAR = 3.0
"""Free variables are made stationary once the estimated gap is within this factor of the goal."""

_FALLING = 0.1
"""A violation is on its way to zero at this share of its largest value within the tolerance."""

_LEAST_MAGNITUDE = 1e-9
"""The share of its zero size below which an objective no longer makes errors look larger."""


Settle = Callable[[Evaluation], Evaluation]


@dataclass(frozen=True, eq=False)
class Check:
    """What is known at one iterate.

    Attributes
    ----------
    bound : float
        The best lower bound proved so far, or minus infinity.
    gap : float
        The relative gap to that bound. For a PSD variable with no bound on its trace, the gap
        that the dual residual gives, if that is smaller.
    error : float
        The gap that the polar's estimate would give, or the infeasibility if that is larger.
    inner_error : float
        How far the point is from a minimum of the smooth problem, relative to the objective.
    local_error : float
        The same, among points with no more atoms.
    magnitude : float
        The size of the objective that these errors are relative to.
    needs_margin : bool
        Whether the point is good, but no bound can be had by shrinking its gradient.
    is_unproved : bool
        Whether a full proof was tried, and neither succeeded nor found a better atom.
    is_unsettled : bool or ndarray
        For each of the primal's violations, whether it is too early to tell what it is worth.
    witness : Witness or None
        The best multipliers so far, unless zeros are as good.
    extents : tuple
        How large the point and the constraints' multipliers are, each in its units.
    is_bounded : bool
        Whether the gap to ``bound`` itself is within the tolerance.
    """

    evaluation: Evaluation
    primal: Primal
    polar: Polar | None
    bound: float
    gap: float
    error: float
    inner_error: float
    local_error: float
    magnitude: float
    needs_margin: bool = False
    is_done: bool = False
    is_unproved: bool = False
    is_unsettled: bool | Array = False
    witness: Witness | None = None
    extents: tuple[float, float] = (math.inf, math.inf)
    is_bounded: bool = False

    @property
    def is_bounded_away(self) -> bool:
        """Whether a proved bound shows that the optimum is not zero, or is the value itself."""
        return self.bound > -math.inf and (self.bound > 0 or self.primal.value < 0 or not self.gap)

    @property
    def gauge_duals(self) -> list[Array]:
        """The evaluation's, with each ball of radius zero priced high enough to keep atoms out.

        Zero passes without ever being violated, so nothing else raises that multiplier.
        """
        duals, program = self.evaluation.gauge_duals, self.evaluation.problem.program
        closed = [j for j, h in enumerate(program.penalties) if not h.radius]
        if closed and self.polar:
            shortfalls = np.atleast_1d(self.polar.estimates - self.evaluation.prices)
            for j, row in zip(closed, program.mixing[closed], strict=True):
                rise = (shortfalls[row > 0] / row[row > 0]).max(initial=0.0)
                duals[j], shortfalls = duals[j] + rise, shortfalls - rise * row
        return duals


def _polar_of_cost(block: Program, rng: np.random.Generator, expired: Expired) -> float:
    if block.cost.matrix is None or block.cost.ridge:
        return 0.0
    if block.fixed_size is not None:
        return math.inf
    search: Search[Atoms] = Search(4, 6, None, rng, expired)
    polar = block.gauge.polar(block.cost.matrix, block.gauge.start(rng), search)
    if polar.estimate >= block.penalty.slope:
        return math.inf
    return float(polar.prove(0.8 * polar.estimate + 0.2 * block.penalty.slope, True)[0])


def _lacks_trace_bound(block: Program, anchor: float) -> bool:
    h = block.penalty
    is_definite = h.slope - anchor > _WEAK_ANCHOR * block.cost.norm or h.coefficient
    return block.symmetric and not (block.size_limit < math.inf or is_definite)


def _is_cone_row(program: Program, term: Term) -> bool:
    """Test for rows that symmetry or a face may cancel, down to their rounding."""
    has_cone = any(block.symmetric for block in program.blocks)
    return has_cone and term.written.is_constraint and term.operator is not None


class Certifier:
    """Checks the iterates of one solve, and keeps the best bound."""

    def __init__(
        self, scales: Scales, tol: float, rng: np.random.Generator, expired: Expired
    ) -> None:
        self._program, self._scales, self._tol = scales.program, scales, tol
        self.bound, self._rows = -math.inf, RowSizes(scales, tol)
        self._trivial: float | None = None
        self.witness: Witness | None = None
        self._peaks: Values = 0.0
        blocks = self._program.views
        self._anchors = [_polar_of_cost(block, rng, expired) for block in blocks]
        self._unlimited = np.array(list(map(_lacks_trace_bound, blocks, self._anchors)))
        self._by_residuals = bool(self._unlimited.any())

    def gap(self, primal: Primal, bound: float) -> float:
        return relative_gap(primal.value, bound, primal.rebate, primal.zero_size)

    def _strict_gap(self, primal: Primal, bound: float) -> float:
        """Also measure without the objective's constant, which would otherwise buy accuracy."""
        constant = self._program.cost.constant
        bare = self.gap(replace(primal, value=primal.value - constant), bound - constant)
        return max(self.gap(primal, bound), bare)

    def _lower(self, dual: DualFunction, polars: Values) -> float:
        if not self._by_residuals:
            return self._bound(dual, polars)
        sizes = np.maximum(dual.evaluation.point.sizes, self._scales.sizes)
        limits = np.where(self._unlimited, _TRACE_ALLOWANCE * sizes, math.inf)
        return self._bound(dual, polars, limits)

    def _bound(self, dual: DualFunction, polars: Values, limits: Values = math.inf) -> float:
        return dual.best(polars, limits).bound - self._rounding(dual.evaluation)

    def _rounding(self, evaluation: Evaluation) -> float:
        """Return what the rounding of the rows is worth, at multipliers that have no limit."""
        pairs = zip(self._row_sizes, evaluation.duals, strict=True)
        return EPSILON * sum(float(np.abs(y) @ sizes) for sizes, y in pairs if sizes is not None)

    @cached_property
    def _row_sizes(self) -> list[Array | None]:
        return [
            np.sqrt(self._scales.gauge_squares(term)) if _is_cone_row(self._program, term) else None
            for term in self._program.terms
        ]

    def check(self, evaluation: Evaluation, search: Search, settle: Settle, eager: bool) -> Check:
        """Judge a point, and prove a bound if it seems good enough or if ``eager``.

        ``settle`` minimises over the free variables, which makes the gradient dual feasible.
        """
        dual = DualFunction(evaluation, self._anchors)
        if self._trivial is None:
            self._trivial = dual.at_zero().bound
        check = self._estimate(evaluation, search)
        if check.polar and (eager or check.error <= _NEAR * self._tol) and not dual.is_stationary:
            evaluation = settle(evaluation)
            check = self._estimate(evaluation, replace(search, previous=check.polar.candidates))
            dual = DualFunction(evaluation, self._anchors)
        lower = self.bound = max(self.bound, self._trivial)
        if check.polar and dual.is_stationary and self._strict_gap(check.primal, lower) > self._tol:
            thorough = check.error <= self._tol and self._is_ripe(check, dual)
            if thorough or eager:
                check, polars = self._prove(check, dual, thorough)
                self._keep(dual, polars)
                lower = max(self.bound, self._lower(dual, polars))
        is_done = max(self._strict_gap(check.primal, lower), check.primal.residual) <= self._tol
        is_unsettled = self._unsettled(check.primal)
        is_idle = self._strict_gap(check.primal, self._trivial) <= self._tol
        size, pull = self._extents(check.evaluation)
        return replace(
            check,
            bound=self.bound,
            gap=self.gap(check.primal, lower),
            is_done=is_done and not is_unsettled.any(),
            is_unsettled=is_unsettled,
            is_bounded=self._strict_gap(check.primal, self.bound) <= self._tol,
            witness=None if is_idle else self.witness,
            extents=(size, 0.0 if is_idle else pull),
        )

    def _extents(self, evaluation: Evaluation) -> tuple[float, float]:
        point, scales = evaluation.point, self._scales
        if self._program.is_smooth:
            return 0.0, 0.0
        sizes = np.append(point.sizes / scales.sizes, np.abs(point.free) / scales.free_units)
        worths = (np.abs(evaluation.duals[k] * rows).max() for k, rows in self._limits.items())
        return float(sizes.max()), float(max(worths, default=0.0))

    @cached_property
    def _limits(self) -> dict[int, Array]:
        """The sizes of each constraint's rows."""
        terms = enumerate(self._program.terms)
        return {k: self._scales.row_sizes(t) for k, t in terms if t.written.is_constraint}

    def proposed(self, check: Check) -> Check:
        """Pass a point on its estimates alone, and leave the proof of its polars to the checker."""
        dual, price = DualFunction(check.evaluation, self._anchors), check.gauge_duals[-1]
        unproved = Shrunk(-math.inf, 1.0, [math.inf] * len(self._anchors), float(price[0]))
        return replace(check, gap=check.error, is_done=True, witness=Witness(dual, unproved))

    def forget(self) -> None:
        """Drop the best bound, so that the next check proves its own."""
        self.bound = -math.inf

    def _keep(self, dual: DualFunction, polars: Values) -> None:
        """Keep the best multipliers. With no limit on a trace, the latest can best be repaired."""
        shrunk = dual.best(polars)
        bound = shrunk.bound - self._rounding(dual.evaluation)
        if bound >= self.bound or self._by_residuals:
            self.bound, self.witness = max(self.bound, bound), Witness(dual, shrunk)

    def _unsettled(self, primal: Primal) -> Array:
        """Mark the violations that are small only beside large rows, for all that is known.

        A multiplier that tends to zero keeps moving, but then its violation falls as well.
        """
        violations = primal.violations
        self._peaks = np.maximum(self._peaks, violations) * (violations <= self._tol)
        return np.asarray(primal.is_moving & (violations > _FALLING * self._peaks))

    def offer(self, evaluation: Evaluation, check: Check, search: Search) -> None:
        """Keep the bound from another gradient near a checked point, if it is better."""
        dual = DualFunction(evaluation, self._anchors)
        if dual.is_stationary and not self._by_residuals:
            polar = self._program.gauge.polar(evaluation.gradient, evaluation.point.atoms, search)
            polars = self._prove(replace(check, polar=polar), dual, True)[1]
            self._keep(dual, polars)

    def reachable_bound(self, check: Check) -> float:
        """Prove what a point that has stalled short of the tolerance is still good for."""
        dual, goal = DualFunction(check.evaluation, self._anchors), _REACHABLE * check.error
        if check.polar and dual.is_stationary and not self._by_residuals and goal < check.gap:
            polars = check.polar.prove(self._target(check, dual, max(goal, self._tol)), True)[0]
            self._keep(dual, polars)
        return self.bound

    def _is_ripe(self, check: Check, dual: DualFunction) -> bool:
        assert check.polar
        lower = self._lower(dual, check.polar.estimates)
        share = _SMOOTH_PROOF_ROOM if self._program.is_smooth else _PROOF_ROOM
        return self._strict_gap(check.primal, lower) <= share * self._tol

    def _prove(self, check: Check, dual: DualFunction, thorough: bool) -> tuple[Check, Values]:
        polar = check.polar
        assert polar
        upper, witness = polar.prove(
            self._target(check, dual, self._tol) if thorough else -math.inf, thorough
        )
        if witness is not None:
            found = polar.having(witness, self._program.gauge)
            check = self._judge(check.evaluation, check.primal, found)
        return replace(check, is_unproved=thorough and witness is None), upper

    def _target(self, check: Check, dual: DualFunction, goal: float) -> Values:
        """Return about the largest polars at which the gap is still within a goal."""
        assert check.polar
        program, point = self._program, check.evaluation.point
        slopes = [block.penalty.slope for block in program.blocks]
        idle = np.where(point.sizes, -math.inf, slopes if program.is_product else slopes[0])
        floor = np.maximum(check.polar.estimates, idle)
        room = (1 - _PROOF_ROOM) * goal * check.magnitude / (point.size or self._scales.size)
        for share in (3.25, 2.9, 2.5, 1.7, 1.0, 0.6, *(3.0**-k for k in range(1, 12))):
            target = floor + share * room * program.weights
            if self._strict_gap(check.primal, self._lower(dual, target)) <= 0.99 * goal:
                return target
        return floor

    def _estimate(self, evaluation: Evaluation, search: Search) -> Check:
        primal = primal_of(evaluation, self._rows)
        if search.expired():
            return Check(evaluation, primal, None, self.bound, *(math.inf,) * 4, 1.0)
        polar = self._program.gauge.polar(evaluation.gradient, evaluation.point.atoms, search)
        return self._judge(evaluation, primal, polar)

    def _judge(self, evaluation: Evaluation, primal: Primal, polar: Polar) -> Check:
        program, point, price = self._program, evaluation.point, evaluation.price
        dual = DualFunction(evaluation, self._anchors)
        lower, size = self._lower(dual, polar.estimates), point.size or self._scales.size
        sizes = abs(primal.value), abs(primal.value - program.cost.constant)
        magnitude = max(min(sizes), _LEAST_MAGNITUDE * primal.zero_size)
        free = (
            np.maximum(np.abs(point.free), self._scales.free_units) if program.spans else point.free
        )
        drift = float(np.abs(evaluation.free_gradient) @ free)
        imbalance = abs(float((evaluation.alignment - price) @ point.atoms.s)) + drift
        weight = _TRACE_ALLOWANCE * size if self._by_residuals else size
        most = math.inf if program.is_product else program.blocks[0].size_bound
        if most < math.inf and not program.penalty.slope > self._anchors[0]:
            weight = max(size, most)
        inner, local = (
            (max(value - price, 0.0) * weight + imbalance) / magnitude
            for value in (polar.estimate, polar.inside)
        )
        gap, needs_margin = (
            self._strict_gap(
                primal, max(lower - drift, -math.inf if self._trivial is None else self._trivial)
            ),
            False,
        )
        if lower == -math.inf or (gap > _NEAR * self._tol and max(self._anchors) > 0):
            limits = np.where(point.sizes, point.sizes, self._scales.sizes)
            hoped = self._strict_gap(primal, dual.estimate(polar.estimates, limits) - drift)
            needs_margin = max(hoped, primal.residual) < min(gap / 100, 100 * self._tol)
            gap = min(gap, max(hoped, self._tol) * 2)
        error = max(gap, primal.residual)
        return Check(
            evaluation,
            primal,
            polar,
            self.bound,
            math.inf,
            error,
            inner,
            local,
            magnitude,
            needs_margin,
        )
