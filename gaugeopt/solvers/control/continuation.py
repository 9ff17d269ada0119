"""Continuation: the gauge's weight starts high and falls to the user's, to keep the rank low."""

from dataclasses import dataclass

from gaugeopt.solvers.control.standing import Standing

_STAGE = 0.3
"""Each stage multiplies the price by this."""

_CLEAR = 0.5
"""With no atom above this share of the price, a stage is skipped, and so is a last short one."""

_UNSETTLED, _MAX_WAITS = 1.2, 3
"""A stage repeats, at most so often, while turning the atoms would beat this times the price."""

_NEGLIGIBLE = 0.01
"""An extra weight that is worth less than this share of the tolerance is dropped."""

_MARGIN = 0.3
"""The share of the tolerance given up to make the dual point strictly feasible."""


@dataclass
class Continuation:
    """``extra`` is added to the gauge's weight. It is negative where a bound needs a margin."""

    extra: float = 0.0
    _waits: int = 0

    @property
    def is_on(self) -> bool:
        """Whether the price is still above the user's."""
        return self.extra > 0

    def begin(self, at: Standing, is_apart: bool = False) -> None:
        """Start from a price at which only the strongest atoms enter.

        If a wide gap sets those apart already, that stage is left at once, as a clear one.
        """
        self.extra = max(_STAGE * at.best - at.price, 0.0)
        if is_apart:
            self._lower(at.price + self.extra, at.price, is_clear=True)

    def _lower(self, price: float, last_price: float, is_clear: bool) -> None:
        self.extra = max(self.extra - (1 - _STAGE ** (2 if is_clear else 1)) * price, 0.0)
        if is_clear and self.extra < last_price:
            self.extra = 0.0

    def repeats(self, at: Standing) -> bool:
        """Test whether the present atoms' error dominates the stage, which then runs again.

        Candidates only mirror that error. Once the price has fallen, such atoms barely shrink.
        """
        is_dominant = at.inside > max(_UNSETTLED * at.price, 0.7 * at.best)
        may_wait = self.is_on and self._waits < _MAX_WAITS
        self._waits = self._waits + 1 if is_dominant and may_wait else 0
        return self._waits > 0

    @staticmethod
    def is_clear(at: Standing) -> bool:
        """Test whether the atoms have settled, with no other near the price."""
        return bool(at.rank) and at.best < _CLEAR * at.price and at.inside < _UNSETTLED * at.price

    def advance(self, at: Standing, tol: float) -> None:
        """Go to the next stage, unless atoms are still coming in."""
        if self.is_on and not at.is_full:
            self._lower(at.price, at.price - at.extra, self.is_clear(at))
            if self.extra * at.size < _NEGLIGIBLE * tol * at.magnitude and at.size:
                self.extra = 0.0
        elif at.needs_margin and not self.extra and at.size:
            self.extra = -min(_MARGIN * tol * at.magnitude / at.size, 0.1 * at.price)
