"""Lower bounds on the optimum, from the gradient at a point.

For any multipliers y with B'y + c = 0, and G = A*(y) + C, weak duality gives

    optimum >= constant + sum_k (y_k' offset_k - f_k*(y_k)) - h*(polar(-G)).

The gradient is such a y, but its polar is slightly too large for h* to be finite. Shrinking it to
theta y gives a polar of at most theta polar(-G) + (1 - theta) polar(-C), by convexity.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gaugeopt.losses import penalty
from gaugeopt.program.smooth import Evaluation
from reductions.form import Penalty

_STATIONARY = 1e-8
"""An entry of B'y + c counts as zero below this share of the products that it adds up."""

_ROUNDING_SHARE = 1e-3
"""Each multiplier counts as at least this share of their norm, since it may tend to zero."""


@dataclass(frozen=True, eq=False)
class DualFunction:
    """The dual objective along the segment from zero to the gradient at one point.

    ``anchor`` is an upper bound on the polar at zero, that of the linear cost alone.
    """

    evaluation: Evaluation
    anchor: float

    @cached_property
    def _offset_value(self) -> float:
        pairs = zip(self.evaluation.problem.program.terms, self.evaluation.duals, strict=True)
        # What is left of B'y + c then counts only as far as z is from its optimum.
        leftover = float(self.evaluation.free_gradient @ self.evaluation.point.free)
        return sum((float(y @ t.offset) for t, y in pairs), leftover) + self.evaluation.fixed_value

    @cached_property
    def _penalty(self) -> Penalty:
        program = self.evaluation.problem.program
        return replace(program.penalty, radius=min(program.penalty.radius, program.size_bound))

    @cached_property
    def is_stationary(self) -> bool:
        """Whether B'y + c vanishes, to rounding."""
        evaluation, program = self.evaluation, self.evaluation.problem.program
        sizes = np.abs(program.cost.free)
        for term, y in zip(program.terms, evaluation.duals, strict=True):
            if term.free:
                squares = y * y + _ROUNDING_SHARE**2 * float(y @ y)
                sizes = sizes + np.sqrt(term.free.squared.adjoint(squares))
        return bool((np.abs(evaluation.free_gradient) <= _STATIONARY * sizes).all())

    def smooth_part(self, theta: float) -> float:
        """Return the dual objective at theta y, without the gauge's share."""
        evaluation, program = self.evaluation, self.evaluation.problem.program
        cost = program.cost
        if theta != 1 and cost.free.any():
            return -math.inf
        pairs = zip(program.terms, evaluation.duals, strict=True)
        conjugates = sum(term.loss.conjugate(y if theta == 1 else theta * y) for term, y in pairs)
        if evaluation.remote:
            conjugates -= evaluation.remote.dual_value(theta)
        if cost.ridge:
            # The linear cost is shrunk as part of the ridge term's gradient 2 ridge X + C.
            linear = evaluation.cost - cost.constant - cost.ridge * evaluation.squared_norm
            linear -= cost.free @ evaluation.point.free
            conjugates += cost.ridge * theta**2 * evaluation.squared_norm
            conjugates += (1 - theta) * (
                (1 - theta) * cost.norm**2 / (4 * cost.ridge) - theta * linear
            )
        return cost.constant + theta * self._offset_value - conjugates

    @cached_property
    def unshrunk(self) -> float:
        return self.smooth_part(1.0)

    def _gauge_part(self, polar: float) -> float:
        fixed = self.evaluation.problem.program.fixed_size
        if fixed is not None:
            return fixed * (self._penalty.slope - polar)
        return -penalty.conjugate(self._penalty, polar)

    def at_zero(self) -> float:
        """Return the bound from y = 0, which needs no polar of the gradient."""
        share = self._gauge_part(self.anchor) if self.anchor < math.inf else -math.inf
        return share if share == -math.inf else share + self.smooth_part(0.0)

    def bound(self, polar: float) -> float:
        """Return the best of the bounds, if polar(-G) <= ``polar`` and B'y + c = 0."""
        slope, share = self._penalty.slope, self._gauge_part(polar)
        best = share if share == -math.inf else share + self.unshrunk
        if self.anchor < slope < polar < math.inf:
            best = max(best, self.smooth_part((slope - self.anchor) / (polar - self.anchor)))
        return best

    def estimate(self, polar: float, size: float) -> float:
        """Return what would be a bound if some optimum had a gauge of at most ``size``."""
        limited = replace(self._penalty, radius=min(self._penalty.radius, size))
        return self.unshrunk - penalty.conjugate(limited, polar)
