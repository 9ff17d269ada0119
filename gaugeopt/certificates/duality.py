"""Lower bounds on the optimum, from the gradient at a point.

For any multipliers y with B'y + c = 0, and G = A*(y) + C, weak duality gives

    optimum >= constant + sum_k (y_k' offset_k - f_k*(y_k)) - h*(polar(-G)).

The gradient is such a y, but its polar is slightly too large for h* to be finite. Shrinking it to
theta y gives a polar of at most theta polar(-G) + (1 - theta) polar(-C), by convexity.

With several blocks, each has its own polar and its own h*. A budget adds one more multiplier.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gaugeopt.losses import penalty
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import Logarithmic
from gaugeopt.program.blocks import Block
from gaugeopt.program.remote import ROUNDING_SHARE
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array, Values
from reductions.rounding import EPSILON

_STATIONARY = 1e-8
"""An entry of B'y + c counts as zero below this share of the products that it adds up."""

_BARRIER_STATIONARY = 1e-3
"""The same for its product with the point, over a barrier's weight. Far along a ray with no minimum
the gradient vanishes, but that product does not."""

_EPSILON = 4 * EPSILON

_SHRINKINGS = 3
"""A block in a ball needs no shrinking, so the factors that a few other blocks need are tried."""

_ABOVE = 1 + 1e-14
"""Keeps the least multiplier of a budget large enough after rounding."""


class Shrunk(NamedTuple):
    """The bound from ``theta`` y, with the blocks' polars there and the budget's price."""

    bound: float
    theta: float
    polars: Sequence[float]
    price: float


@dataclass(frozen=True, eq=False)
class DualFunction:
    """The dual objective along the segment from zero to the gradient at one point.

    ``anchors`` holds an upper bound on each block's polar at zero, that of the linear cost alone.
    Where there are ``limits``, the results hold if some optimum has gauges of at most those.
    """

    evaluation: Evaluation
    anchors: Sequence[float]

    @cached_property
    def _offset_value(self) -> float:
        pairs = zip(self.evaluation.problem.program.terms, self.evaluation.duals, strict=True)
        # What is left of B'y + c then counts only as far as z is from its optimum.
        leftover = float(self.evaluation.free_gradient @ self.evaluation.point.free)
        value = sum((float(y @ t.offset) for t, y in pairs), leftover) + self.evaluation.fixed_value
        return value - self._rounding

    @property
    def _rounding(self) -> float:
        """What the rounding of a moved origin is worth. It can make equalities inconsistent."""
        program = self.evaluation.problem.program
        if program.origin is None:
            return 0.0
        pairs = zip(program.terms, self.evaluation.duals, strict=True)
        constants = (
            (program.written_offset(t), y) for t, y in pairs if t.free and t.written.is_constraint
        )
        return _EPSILON * sum(float(np.abs(y) @ np.abs(b)) for b, y in constants)

    @cached_property
    def _free_sizes(self) -> Array:
        """The size of the products that each entry of B'y + c adds up."""
        evaluation, program = self.evaluation, self.evaluation.problem.program
        sizes = np.abs(program.cost.free)
        for term, y in zip(program.terms, evaluation.duals, strict=True):
            if term.free:
                squares = y * y + ROUNDING_SHARE**2 * float(y @ y)
                sizes = sizes + np.sqrt(term.free.squared.adjoint(squares))
        remote = evaluation.remote_in_free
        return sizes + remote.free_sizes if remote else sizes

    def vanishes(self, gradient: Array) -> bool:
        """Test whether this B'y + c is only rounding, for multipliers of the size of these."""
        return bool((np.abs(gradient) <= _STATIONARY * self._free_sizes).all())

    @cached_property
    def is_stationary(self) -> bool:
        """Whether B'y + c vanishes, to rounding."""
        evaluation, program = self.evaluation, self.evaluation.problem.program
        gradient = evaluation.free_gradient
        weights = [
            t.loss.least_gain for t in program.terms if t.free and isinstance(t.loss, Logarithmic)
        ]
        drift = float(np.abs(gradient) @ np.abs(evaluation.point.free)) if weights else 0.0
        is_drifting = drift > _BARRIER_STATIONARY * min(weights, default=0.0)
        return not is_drifting and self.vanishes(gradient)

    @cached_property
    def _quadratic_conjugates(self) -> list[float | None]:
        """The conjugate at y of each plain sum of squares, which gives it at every multiple."""
        losses = (term.loss for term in self.evaluation.problem.program.terms)
        return [
            loss.conjugate(y) if isinstance(loss, ClippedSquares) and loss.is_quadratic else None
            for loss, y in zip(losses, self.evaluation.duals, strict=True)
        ]

    def smooth_part(self, theta: float) -> float:
        """Return the dual objective at theta y, without the gauge's share."""
        evaluation, program = self.evaluation, self.evaluation.problem.program
        cost = program.cost
        if theta != 1 and cost.free.any():
            return -math.inf
        each = zip(program.terms, evaluation.duals, self._quadratic_conjugates, strict=True)
        conjugates = sum(
            term.loss.conjugate(y if theta == 1 else theta * y) if at_y is None else theta**2 * at_y
            for term, y, at_y in each
        )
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

    def _gauge_part(self, polars: Sequence[float], limits: Values) -> tuple[float, float]:
        """Also return the budget's price."""
        program = self.evaluation.problem.program
        blocks = list(zip(program.blocks, polars, _spread(limits, len(polars)), strict=True))
        if program.shares is None:
            return sum(_block_part(*block) for block in blocks), 0.0
        pairs = list(zip(blocks, program.shares.tolist(), strict=True))
        least = max(
            (polar - own.penalty.slope) / share for (own, polar, _), share in pairs if share
        )

        def part(price: float) -> float:
            each = (_block_part(own, p - price * share, limit) for (own, p, limit), share in pairs)
            return sum(each) - price * program.model.budget

        prices = max(least, 0.0) * _ABOVE, float(self.evaluation.gauge_duals[-1][0])
        return max((part(price), price) for price in prices if price < math.inf)

    def along(self, theta: float, polars: Sequence[float], limits: Values = math.inf) -> Shrunk:
        """Return the bound from theta y, whose polars are at most these."""
        share, price = (
            self._gauge_part(polars, limits) if max(polars) < math.inf else (-math.inf, 0.0)
        )
        if share > -math.inf:
            share += self.unshrunk if theta == 1 else self.smooth_part(theta)
        return Shrunk(share, theta, polars, price)

    def at_zero(self) -> Shrunk:
        """Return the bound from y = 0, which needs no polar of the gradient."""
        return self.along(0.0, self.anchors)

    def estimate(self, polars: Values, limits: Values) -> float:
        """Return the bound from y itself."""
        return self.along(1.0, _spread(polars, len(self.anchors)), limits).bound

    def best(self, polars: Values, limits: Values = math.inf) -> Shrunk:
        """Return the best of the bounds, if the polars of -G are at most these and B'y + c = 0."""
        slopes = [block.penalty.slope for block in self.evaluation.problem.program.blocks]
        blocks = list(zip(self.anchors, slopes, _spread(polars, len(slopes)), strict=True))
        own = [(s - a) / (p - a) if a < s < p < math.inf else 1.0 for a, s, p in blocks]
        found = [self.along(1.0, _spread(polars, len(slopes)), limits)]
        for theta in sorted({theta for theta in own if theta < 1})[:_SHRINKINGS]:
            shrunk = [
                min(theta * p + (1 - theta) * a, s if theta <= enough < 1 else math.inf)
                for (a, s, p), enough in zip(blocks, own, strict=True)
            ]
            found.append(self.along(theta, shrunk, limits))
        return max(found, key=lambda each: each.bound)

    def inside(self, shrunk: Shrunk, margin: float) -> Shrunk:
        """Shrink a little further if that is allowed, to leave room for a repair."""
        polars = [p + margin * (a - p) for a, p in zip(self.anchors, shrunk.polars, strict=True)]
        found = self.along((1 - margin) * shrunk.theta, polars)
        found = found if found.bound > -math.inf else shrunk
        return found._replace(price=(1 + margin) * found.price)


class Witness(NamedTuple):
    """The multipliers behind a bound."""

    dual: DualFunction
    shrunk: Shrunk


def _spread(values: Values, count: int) -> list[float]:
    return (
        [values] * count if isinstance(values, float) else np.broadcast_to(values, count).tolist()
    )


def _block_part(block: Block, polar: float, limit: float) -> float:
    """Return minus the conjugate of one block's penalty."""
    h = block.penalty
    if block.fixed_size is not None:
        return block.fixed_size * (h.slope - polar)
    radius = min(block.size_bound, limit)
    return -penalty.conjugate(h if h.radius <= radius else replace(h, radius=radius), polar)
