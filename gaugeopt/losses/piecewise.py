"""The losses of the form sum of max over lower <= y <= upper of y r - y^2 / (2 curvature)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.builder import Argument, Builder, DualReader, summing
from gaugeopt.kernels import entries, threads
from gaugeopt.kernels.pattern import shared
from gaugeopt.losses.hessians import Hessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_CURVATURE
from reductions.arrays import Array, Matrix, Values

_WORK_PER_ROW = 4


def _within(y: Array, lower: Values, upper: Values) -> bool:
    slack = DOMAIN_SLACK * max(y.max(), -y.min())
    if np.ndim(lower) or np.ndim(upper):
        return bool((y >= lower - slack).all() and (y <= upper + slack).all())
    return bool(y.min() >= lower - slack and y.max() <= upper + slack)


def _sloped_parts(builder: Builder, lower: Values, upper: Values, units: Array) -> list[Matrix]:
    """Add and pay for a part of each row at each of its finite slopes."""
    parts, count = [sp.csr_array((len(units), 0))], len(units)
    for sign, bound in ((1.0, upper), (-1.0, lower)):
        slopes = np.broadcast_to(bound, count)
        if len(used := np.flatnonzero(np.isfinite(slopes))):
            part = builder.nonnegative(units[used])
            builder.pay(sign * slopes[used], part)
            parts.append(summing(sign, used, count) @ part)
    return parts


@dataclass(frozen=True, eq=False)
class ClippedSquares:
    """Squares, Huber and their one-sided forms: the gradient is ``clip(stiffness * r)``."""

    stiffness: Values
    lower: Values
    upper: Values

    @cached_property
    def parameters(self) -> tuple[Values, Values, Values]:
        return shared(self.stiffness), shared(self.lower), shared(self.upper)

    @cached_property
    def is_quadratic(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def evaluate(self, r: Array, overwrite: bool = False) -> tuple[float, Array]:
        r = np.ascontiguousarray(r, float)
        y = r if overwrite else np.empty(len(r))
        return self.total(r, y), y

    def total(self, r: Array, slopes: Array | None) -> float:
        """Return the value, and write the gradient to any ``slopes``."""
        r = np.ascontiguousarray(r, float)
        ranges = threads.ranges(len(r), _WORK_PER_ROW * len(r))
        jobs = [entries.piecewise.job(*own, r, slopes, *self.parameters) for own in ranges]
        return sum(threads.together(jobs))

    def curvature(self, r: Array, gradient: Array) -> Values:
        if self.is_quadratic:
            return self.stiffness
        inside = (gradient > self.lower) & (gradient < self.upper)
        return np.where(inside, self.stiffness, LEAST_CURVATURE * self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        inside = self.is_quadratic or (gradient > self.lower) & (gradient < self.upper)
        return Hessian(self.stiffness * inside)

    def value(self, r: Array) -> float:
        return self.total(r, None)

    def nearest(self, r: Array, stiffness: Values) -> Array:
        envelope = ClippedSquares(1 / (1 / self.stiffness + 1 / stiffness), self.lower, self.upper)
        return np.asarray(r - envelope.evaluate(r)[1] / stiffness)

    def conjugate(self, y: Array) -> float:
        if not (self.is_quadratic or _within(y, self.lower, self.upper)):
            return np.inf
        return (
            float(y @ (y / self.stiffness) if np.ndim(self.stiffness) else y @ y / self.stiffness)
            / 2
        )

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        units = argument.sizes
        parts = _sloped_parts(builder, self.lower, self.upper, units)
        weights = np.broadcast_to(self.stiffness / 2, len(units))
        bound, squared = builder.squares(weights, np.zeros(len(units), int), 1, units)
        builder.pay(1.0, bound)
        return builder.tie(argument, builder.total(*parts, squared))


@dataclass(frozen=True, eq=False)
class Kinked:
    """Slope ``lower`` left of zero and ``upper`` right of it. An infinite slope is a constraint."""

    lower: Values
    upper: Values
    is_separable = True

    @cached_property
    def _is_constraint(self) -> bool:
        return bool(np.isinf(self.lower).any() or np.isinf(self.upper).any())

    def value(self, r: Array) -> float:
        lower, upper = (np.nan_to_num(s, posinf=0.0, neginf=0.0) for s in (self.lower, self.upper))
        if not (np.any(lower) or np.any(upper)):
            return 0.0
        return float(r @ np.where(r > 0, upper, lower))

    def conjugate(self, y: Array) -> float:
        return 0.0 if _within(y, self.lower, self.upper) else np.inf

    def envelope(self, stiffness: Values) -> ClippedSquares:
        return ClippedSquares(stiffness, self.lower, self.upper)

    def demands(self, offset: Array) -> tuple[float, float]:
        """Rows that are only kept from being positive move no further than that."""
        named = float(np.linalg.norm(offset))
        is_limit = self._is_constraint and not np.any(self.lower)
        return float(np.linalg.norm(np.maximum(offset, 0))) if is_limit else named, named

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        parts = _sloped_parts(builder, self.lower, self.upper, argument.sizes)
        return builder.tie(argument, builder.total(*parts))

    def violation(self, r: Array, scales: Array) -> float:
        if not self._is_constraint:
            return 0.0
        forbidden = np.isinf(np.where(r > 0, self.upper, self.lower))
        return float((np.abs(r) / scales).max(where=forbidden, initial=0.0))
