"""Going on past the tolerance, where that costs little."""

from dataclasses import dataclass

_TIGHT, _STEPS = 1e-4, 8
"""What no bound covers is brought to this share of the tolerance, if so many iterations do it."""


@dataclass
class Polish:
    """What a violation is worth, a dual residual and the size of a zero are estimates.

    They can mislead where the data are badly conditioned, and far less so once they are tiny.
    """

    tol: float
    _count: int = 0

    @property
    def goal(self) -> float:
        return _TIGHT * self.tol

    @property
    def is_spent(self) -> bool:
        return self._count >= _STEPS

    def goes_on(self, unproved: float) -> bool:
        """Decide on one more iteration for a point that passes with this much left to estimates."""
        wanted = unproved > self.goal and not self.is_spent
        self._count += wanted
        return wanted
