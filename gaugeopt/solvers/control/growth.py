"""Growth of the rank: how many atoms to look for, how hard, and which of them to take."""

import math
from dataclasses import dataclass

import numpy as np

from gaugeopt.solvers.control.standing import Standing
from reductions.arrays import Array

_FIRST_BLOCK = 8

CROWD, _CROWD_SHARE = 16, 4
"""From this rank, atoms may crowd about the price. A search then looks for one in so many of the
rank. A smaller block cannot tell the best from the rest, and each miss costs a local search."""

_STEPS, _EDGE_STEPS, _MAX_STEPS = 3, 7, 12
"""Block Krylov steps in a search: at first, when the best atoms crowd about the price, and at
most, once the gap has stopped falling."""

_WIDE_STEPS, _PRODUCTS = 4, 96
"""A wide block gets fewer steps, since the local search sharpens it: enough for this many products
with a vector, and at least the first number."""
_DENSER = 1.6
"""The values beyond a block lie about so many times closer together than those in it."""
_STRAGGLERS = 0.5
"""Once a block is not filled, the next one is this share of the atoms that came."""

_CLEARANCE, _EDGE = 0.9, 1.3
"""The best atom is near the price between these multiples of it, and out of sight below."""

NEAR = 0.03
"""The error below which a point is close to a minimum."""

_GAP = 1.5
"""The ratio of two successive candidates that sets signal apart from noise."""

_NOISE = 0.3
"""The share of the current atoms' error by which a new one must beat the price."""


@dataclass
class Growth:
    """``count`` atoms are sought with so many Krylov ``steps``, unless the search ``is_quiet``.

    Near a minimum with no atoms in sight, one step will do: the proof finds any that it missed.
    """

    max_rank: float
    count: int = _FIRST_BLOCK
    steps: int = _STEPS
    is_quiet: bool = False
    _is_at_edge: bool = False

    def chosen(self, values: Array, at: Standing, price: float, is_smooth: bool = False) -> Array:
        """Mark the candidates that beat a price by more than the current atoms' own error.

        In a crowd about a smooth problem's last price, beating it is enough. An atom that is not
        needed fades during the local search, while one that comes late needs another.
        """
        is_crowded = is_smooth and at.rank >= CROWD and not at.extra and at.inside < _EDGE * price
        noise = _NOISE * max(at.inside - at.price, 0.0) if at.rank and not is_crowded else 0.0
        keep = values > price + noise
        return np.asarray(keep & (np.cumsum(keep) <= self.max_rank - at.rank))

    @staticmethod
    def above_the_noise(values: Array, at: Standing) -> Array:
        """Mark the candidates above a wide gap. Those below may only echo the missing ones."""
        gaps = np.flatnonzero(values[:-1] > _GAP * np.maximum(values[1:], at.price))
        return np.arange(len(values)) <= (gaps[-1] if len(gaps) and at.price > 0 else len(values))

    def resize(self, at: Standing, added: int) -> None:
        """Triple the block while it fills, up to one and a half times the rank."""
        count = 3 * self.count if at.is_full else int(_STRAGGLERS * added)
        self.count = max(_FIRST_BLOCK, min(count, (at.rank + added) * 3 // 2))
        self._is_at_edge = False

    @property
    def depth(self) -> int:
        """The Krylov steps for the block. A wide one gets few, as the local search sharpens it."""
        least = _EDGE_STEPS if self._is_at_edge else _WIDE_STEPS
        return min(self.steps, max(least, _PRODUCTS // self.count))

    def follow_crowd(self, at: Standing, added: int) -> None:
        """Size the block for a smooth problem at its last price, whose atoms have rank one.

        The values in a filled block fall about geometrically, which shows how many are left.
        """
        if at.rank < CROWD or not 0 < _CLEARANCE * at.price < at.best:
            return
        left, least = math.inf, max(_FIRST_BLOCK, (at.rank + added) // _CROWD_SHARE)
        if at.is_full and at.price < at.worst < at.best:
            left = _DENSER * added * math.log(at.worst / at.price) / math.log(at.best / at.worst)
        elif not at.is_full and at.best < _EDGE * at.price:
            left = 0
        self.count, self._is_at_edge = int(max(least, min(self.count, left))), left <= least

    def deepen(self) -> None:
        """Search harder, since a slow gap may mean that atoms are being missed."""
        self.steps = min(self.steps + 1, _MAX_STEPS)

    def watch(self, at: Standing, is_slow: bool) -> None:
        """Follow the best atom of a smooth problem that is at its last price."""
        if at.price and _CLEARANCE < at.best / at.price < _EDGE:
            self.steps = max(self.steps, _EDGE_STEPS)
        is_clear = at.best < (_CLEARANCE if at.rank >= CROWD else 1) * at.price and at.extra == 0
        self.is_quiet = is_clear and at.error < NEAR and not is_slow
