"""Continuation: the gauge's weight starts high and falls to the user's, to keep the rank low."""

from dataclasses import dataclass

from gaugeopt.solvers.control.standing import Standing

_STAGE = 0.3
"""Each stage multiplies the price by this."""

_NEGLIGIBLE = 0.01
"""An extra weight that is worth less than this share of the tolerance is dropped."""

_MARGIN = 0.3
"""The share of the tolerance given up to make the dual point strictly feasible."""


@dataclass
class Continuation:
    """``extra`` is added to the gauge's weight. It is negative where a bound needs a margin."""

    extra: float = 0.0

    @property
    def is_on(self) -> bool:
        """Whether the price is still above the user's."""
        return self.extra > 0

    def begin(self, at: Standing, is_apart: bool = False) -> None:
        """Start from a price at which only the strongest atoms enter.

        If a wide gap sets those apart already, that stage and the next are left out, and so is a
        last short one.
        """
        self.extra = max(_STAGE * at.best - at.price, 0.0)
        if is_apart:
            extra = _STAGE**2 * (at.price + self.extra) - at.price
            self.extra = extra if extra >= at.price else 0.0

    def advance(self, at: Standing, tol: float) -> None:
        """Go to the next stage, unless atoms are still coming in."""
        if self.is_on and not at.is_full:
            self.extra = max(self.extra - (1 - _STAGE) * at.price, 0.0)
            if self.extra * at.size < _NEGLIGIBLE * tol * at.magnitude and at.size:
                self.extra = 0.0
        elif at.needs_margin and not self.extra and at.size:
            self.extra = -min(_MARGIN * tol * at.magnitude / at.size, 0.1 * at.price)
