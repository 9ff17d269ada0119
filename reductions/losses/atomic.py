"""The gauge of a user's atoms, as a term."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from reductions.arrays import Array
from reductions.losses.norms import Nuclear
from reductions.oracles import Oracle
from reductions.rounding import EXACT


@dataclass(frozen=True, eq=False)
class Atomic(Nuclear):
    """h(the gauge of the ``oracle``'s atoms). It can only be its variable's gauge."""

    oracle: Oracle = field(kw_only=True)
    has_hessian = True

    @property
    def name(self) -> str:
        return "atomic"

    @property
    def kind(self) -> Hashable:
        return self.oracle

    @property
    def is_factored(self) -> bool:
        return False

    @property
    def is_even(self) -> bool:
        return False

    @property
    def has_polar(self) -> bool:
        return True

    def polar(self, y: Array) -> float:
        return self.oracle.best(y)[1] * (1 + EXACT / 2) if y.any() else 0.0

    def size_by_entries(self, r: Array) -> float:
        return math.inf

    @property
    def polar_per_spectral(self) -> float:
        return math.inf
