"""One variable of a program, with its gauge."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gaugeopt.gauges import extras
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.gauges.protocols import Atoms, Gauge
from reductions.arrays import Array
from reductions.losses.base import Penalty
from reductions.lowrank import LowRank


@dataclass(frozen=True, eq=False)
class Block:
    """``penalty(gauge(X))``. The model has D X D in place of X, where D has the diagonal ``units``.

    Attributes
    ----------
    symmetric : bool
        Whether X is PSD, so that its gradients are symmetric.
    size_bound, affordable : float
        The most that the gauge can be, by the terms and by the budget.
    cost_norm : float
        About the norm of the linear cost on X.
    """

    gauge: Gauge[Any]
    penalty: Penalty = Penalty()
    symmetric: bool = False
    size_bound: float = math.inf
    affordable: float = math.inf
    cost_norm: float = 0.0
    units: Array | None = None

    @cached_property
    def fixed_size(self) -> float | None:
        """The gauge of every allowed point, where the gauge holds it fixed."""
        return extras.fixed_size(self.gauge)

    @property
    def held_slope(self) -> float:
        """The slope, where the size is fixed, and the multipliers that fix it take the slope in."""
        return 0.0 if self.fixed_size is None else self.penalty.slope

    @property
    def size_limit(self) -> float:
        """The most that the gauge can be, for any reason."""
        return min(
            self.fixed_size or math.inf, self.penalty.radius, self.size_bound, self.affordable
        )

    def written_value(self, atoms: Atoms) -> Any:
        """Return the variable as the model has it."""
        value = self.gauge.value(atoms)
        return value if self.units is None else _congruent(value, self.units)

    def own_value(self, value: Any) -> Any:
        """Return the model's variable in these units, or as it is if it does not fit."""
        if self.units is None or not isinstance(value, LowRank):
            return value
        fits = len(value.U) == len(self.units) and np.array_equal(value.U, value.V)
        return _congruent(value, 1 / self.units) if fits else value


NOTHING = Block(GroupGauge((0, 1), np.zeros(0, int), np.zeros(0)))
"""The one block of a program whose variables are all free."""


def _congruent(matrix: LowRank, units: Array) -> LowRank:
    """Return the eigendecomposition of D Z D, with every row of it as accurate as it was."""
    factor = units[:, None] * matrix.U * np.sqrt(matrix.s)
    # The second turn sorts out what was only rounding beside the first's largest.
    for _ in range(2):
        factor = factor @ np.linalg.svd(factor, full_matrices=False)[2].T
    values = np.einsum("ik,ik->k", factor, factor)
    order = np.argsort(-values)[: np.count_nonzero(values)]
    vectors = factor[:, order] / np.sqrt(values[order])
    return LowRank(vectors, values[order], vectors)
