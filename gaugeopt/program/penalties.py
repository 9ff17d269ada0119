"""The smooth functions of the gauges that stand for their penalties and balls."""

from dataclasses import dataclass

import numpy as np

from gaugeopt.losses import penalty
from reductions.arrays import Array, Values
from reductions.losses.base import Penalty


@dataclass(frozen=True)
class SmoothPenalty:
    """h(t) + extra t, with the radius held by a ``multiplier`` and a ``stiffness``.

    ``extra`` is positive during continuation, and negative to make a dual point strictly feasible.
    """

    h: Penalty
    extra: float = 0.0
    multiplier: float = 0.0
    stiffness: float = 0.0

    def ball_price(self, t: float) -> float:
        if not self.stiffness:
            return 0.0
        return max(self.multiplier + self.stiffness * (t - self.h.radius), 0.0)

    def value(self, t: float) -> float:
        ball = self.ball_price(t) ** 2 / (2 * self.stiffness) if self.stiffness else 0.0
        return penalty.value(self.h, t) + self.extra * t + ball

    def price(self, t: float) -> float:
        """Return the derivative."""
        return penalty.slope(self.h, t) + self.extra + self.ball_price(t)

    def curvature(self, t: float) -> float:
        """Return the second derivative."""
        return penalty.curvature(self.h, t) + self.stiffness * (self.ball_price(t) > 0)


@dataclass(frozen=True, eq=False)
class JointPenalty:
    """The sum of ``parts`` at ``mixing @ t``, plus ``extra`` times ``weights @ t``.

    Here t holds each block's gauge. There is a part for each block, and a last one for any budget.
    """

    parts: tuple[SmoothPenalty, ...]
    mixing: Array
    weights: Array
    extra: float = 0.0

    def _each(self, t: Values) -> list[tuple[SmoothPenalty, float]]:
        return list(zip(self.parts, (self.mixing @ t).tolist(), strict=True))

    def ball_price(self, t: Values) -> Values:
        return np.array([part.ball_price(own) for part, own in self._each(t)])

    def value(self, t: Values) -> float:
        own = sum(part.value(size) for part, size in self._each(t))
        return own + self.extra * float(self.weights @ t)

    def price(self, t: Values) -> Values:
        """Return the gradient."""
        own = np.array([part.price(size) for part, size in self._each(t)])
        return own @ self.mixing + self.extra * self.weights

    def curvature(self, t: Values) -> Values:
        """Return the Hessian."""
        own = np.array([part.curvature(size) for part, size in self._each(t)])
        return self.mixing.T * own @ self.mixing
