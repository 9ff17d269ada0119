"""A chart that keeps the factors within given spans."""

from collections.abc import Sequence

import numpy as np

from gaugeopt.gauges.protocols import Atoms, Chart
from gaugeopt.operators.operands import Operand
from reductions.arrays import Array, Values
from reductions.lowrank import LowRank


class SpanChart:
    """A chart on factors, restricted to the spans of their own columns and of some ``others``."""

    rows = None

    def __init__(self, chart: Chart, atoms: LowRank, others: Sequence[LowRank]) -> None:
        self._chart, self._rank = chart, atoms.rank
        sides = [[a.U for a in (atoms, *others)], [a.V for a in (atoms, *others)]]
        self._bases = [
            np.linalg.qr(np.hstack(side))[0] for side in sides[: 1 + (atoms.U is not atoms.V)]
        ]
        self.start = self._reduced(chart.start, self._bases)

    def _blocks(self, x: Array, heights: list[int]) -> list[Array]:
        return np.split(x.reshape(sum(heights), self._rank), heights[:-1])

    def _reduced(self, full: Array, bases: list[Array]) -> Array:
        blocks = self._blocks(full, [len(B) for B in bases])
        return np.vstack([B.T @ block for B, block in zip(bases, blocks, strict=True)]).ravel()

    def _full(self, x: Array) -> Array:
        cores = self._blocks(x, [B.shape[1] for B in self._bases])
        return np.vstack([B @ core for B, core in zip(self._bases, cores, strict=True)]).ravel()

    def operand(self, x: Array) -> Operand:
        return self._chart.operand(self._full(x))

    def size(self, x: Array) -> float:
        return self._chart.size(self._full(x))

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        return self._reduced(self._chart.gradient(self._full(x), parts, price), self._bases)

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        return self._reduced(self._chart.diagonal(parts, damping), [B * B for B in self._bases])

    def atoms(self, x: Array) -> Atoms:
        return self._chart.atoms(self._full(x))
