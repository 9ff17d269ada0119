"""The way between a model's own coordinates and those that a scaled program works in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reductions.arrays import Array
from reductions.lowrank import LowRank


@dataclass(frozen=True, eq=False)
class Frame:
    """The model has z = ``origin`` + z' and Z = D Z' D, for D = diag(``units``), where given.

    Several ``blocks`` have a frame each, and their values come as a tuple.
    """

    origin: Array | None = None
    units: Array | None = None
    blocks: tuple["Frame", ...] = ()

    def written_free(self, free: Array) -> Array:
        return free if self.origin is None else free + self.origin

    def own_free(self, free: Array) -> Array:
        return free if self.origin is None else free - self.origin

    def written_value(self, value: Any) -> Any:
        """Return the gauge's variable as the model has it."""
        if self.blocks:
            return tuple(map(Frame.written_value, self.blocks, value))
        return value if self.units is None else _congruent(value, self.units)

    def own_value(self, value: Any) -> Any:
        """Invert `written_value`. A value that does not fit is left as it is."""
        if isinstance(value, tuple) and len(value) == len(self.blocks):
            return tuple(map(Frame.own_value, self.blocks, value))
        if self.units is None or not isinstance(value, LowRank):
            return value
        fits = len(value.U) == len(self.units) and np.array_equal(value.U, value.V)
        return _congruent(value, 1 / self.units) if fits else value


def _congruent(matrix: LowRank, units: Array) -> LowRank:
    """Return the eigendecomposition of D Z D, with every row of it as accurate as it was."""
    factor = units[:, None] * matrix.U * np.sqrt(matrix.s)
    for _ in range(
        2
    ):  # The second turn sorts out what was only rounding beside the first's largest.
        factor = factor @ np.linalg.svd(factor, full_matrices=False)[2].T
    values = np.einsum("ik,ik->k", factor, factor)
    order = np.argsort(-values)[: np.count_nonzero(values)]
    vectors = factor[:, order] / np.sqrt(values[order])
    return LowRank(vectors, values[order], vectors)
