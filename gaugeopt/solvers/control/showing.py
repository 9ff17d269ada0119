"""When to prove a bound that only the log, or a time limit, may have a use for."""

import math
from dataclasses import dataclass

_GAIN = 0.3
"""An attempt is worth repeating if it closes this share of what the best bound had left."""


@dataclass
class Showing:
    """Quick bounds soon stop improving. So each that gains little doubles the wait for the next."""

    _bound: float = -math.inf
    _wait: int = 0
    _due: int = 0

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._due

    def note(self, iteration: int, value: float, bound: float) -> None:
        """Take in an iterate for which a bound was sought."""
        is_first = self._bound == -math.inf < bound
        has_gained = is_first or bound - self._bound > _GAIN * abs(value - self._bound)
        self._wait = 0 if has_gained else 2 * self._wait + 1
        self._bound, self._due = max(self._bound, bound), iteration + 1 + self._wait
