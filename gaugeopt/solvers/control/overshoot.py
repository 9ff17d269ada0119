"""Updating an equality's multiplier by more than its step, while faint atoms linger.

Where a low rank is recovered exactly, many multipliers are optimal. Plain steps only approach the
edge of that set, where faint atoms fade very slowly. Longer steps land inside, and those atoms die.
"""

from dataclasses import dataclass, field

import numpy as np

from gaugeopt.gauges.protocols import Atoms
from gaugeopt.operators.blocks import each
from reductions.arrays import Array
from reductions.lowrank import LowRank

_LENGTH = 1.9
"""The method of multipliers converges at any length below two."""
_FAINT = 0.1
"""Atoms are faint after one whose weight is below this share of the last."""
_REVERSED = -0.5
"""A step at a lower cosine with the last one is undoing it."""


def has_faint_atoms(atoms: Atoms) -> bool:
    weights = (own.s for own in each(atoms) if isinstance(own, LowRank))
    return any((s[1:] < _FAINT * s[:-1]).any() for s in weights)


@dataclass
class Overshoot:
    """Remembers each term's last step."""

    _steps: dict[int, Array] = field(default_factory=dict)

    def multiplier(self, term: int, old: Array, new: Array) -> Array:
        step, last = new - old, self._steps.get(term)
        self._steps[term] = step
        if last is not None and step @ last < _REVERSED * np.linalg.norm(step) * np.linalg.norm(
            last
        ):
            return new
        return np.asarray(old + _LENGTH * step)
