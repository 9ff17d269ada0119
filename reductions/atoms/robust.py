"""Losses phi(|r|) with phi concave and increasing, which give outliers less pull than l1 does.

They are not DCP, so only gaugeopt solves problems that contain them, and only to a stationary
point.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from reductions.adapter.atoms import EntrywiseAtom
from reductions.arrays import Array, dense


@dataclass(frozen=True)
class Profile:
    """A concave function phi on a >= 0 with phi(0) = 0, by the name of its atom."""

    name: str
    theta: float
    eta: float = 0.0

    def at(self, a: Array) -> tuple[Array, Array]:
        """Return phi(a) and phi'(a)."""
        theta = self.theta
        match self.name:
            case "geman":
                return a / (theta + a), theta / (theta + a) ** 2
            case "laplace":
                return -np.expm1(-a / theta), np.exp(-a / theta) / theta
            case "log_sum":
                return np.log1p(a / theta), 1 / (theta + a)
        bent = np.minimum(a, theta - self.eta)
        return bent * (theta - bent / 2) + self.eta * (a - bent), theta - bent


class RobustLoss(EntrywiseAtom):
    """The entrywise function phi(|x|)."""

    def __init__(self, x: Any, theta: float = 1.0) -> None:
        self.profile = Profile(type(self).__name__, _positive("theta", theta))
        super().__init__(x)

    def get_data(self) -> list[float]:
        return [self.profile.theta]

    def numeric(self, values: list[Any]) -> Array:
        return self.profile.at(np.abs(dense(values[0])))[0]

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return bool(self.args[0].is_nonneg())

    def is_decr(self, idx: int) -> bool:
        return bool(self.args[0].is_nonpos())

    def slopes(self, x: Array) -> Array:
        return np.asarray(np.sign(x) * self.profile.at(np.abs(x))[1])


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


class geman(RobustLoss):
    """The entrywise Geman loss ``|x| / (theta + |x|)``, for ``theta > 0``. It is not convex."""


class laplace(RobustLoss):
    """The entrywise Laplace loss ``1 - exp(-|x| / theta)``, for ``theta > 0``. It is not convex."""


class log_sum(RobustLoss):
    """The entrywise loss ``log(1 + |x| / theta)``, for ``theta > 0``. It is not convex."""


class leaky_mcp(RobustLoss):
    """The entrywise leaky minimax concave loss, for ``0 < eta <= theta``. It is not convex.

    It is ``theta |x| - x**2 / 2`` up to ``|x| = theta - eta``, and has the slope ``eta`` beyond.
    """

    def __init__(self, x: Any, theta: float = 5.0, eta: float = 0.05) -> None:
        super().__init__(x, theta)
        if _positive("eta", eta) > theta:
            raise ValueError(f"eta must be at most theta, but {eta} > {theta}.")
        self.profile = Profile("leaky_mcp", float(theta), float(eta))

    def get_data(self) -> list[float]:
        return [self.profile.theta, self.profile.eta]
