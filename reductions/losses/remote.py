"""A loss whose data this process never sees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from reductions.arrays import Array
from reductions.losses.base import Formula, Loss, times


@dataclass(frozen=True, eq=False)
class Remote(Loss):
    """``weight`` times a smooth loss that ``source`` computes elsewhere, of a whole matrix.

    Where it has row and column effects, ``constants`` holds their constant parts.
    """

    source: Any
    weight: float
    constants: tuple[Array, Array] | None = None
    is_remote = is_smooth = is_two_sided = True
    is_constraint = can_fall = has_proximal_map = has_hessian = False

    @property
    def name(self) -> str:
        return f"remote {self.source.name}"

    def function(self) -> None:
        return None

    def recession(self) -> None:
        return None

    def formula(self, rows: str) -> Formula:
        call = f"sum_{self.source.name}(entries({rows}))  [on the workers]"
        return [times(self.weight, call)], []

    def cones(self, size: int) -> None:
        return None
