"""The l1 norm of complex rows: group norms of pairs, which a kernel takes in one pass."""

from dataclasses import dataclass

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.kernels.deferred import pairs
from gaugeopt.losses.norms import Envelope, GroupNormLoss
from reductions.arrays import Array, Values, collapsed, is_range
from reductions.losses.base import Penalty

_WORK_PER_PAIR = 10


@dataclass(frozen=True, eq=False)
class _Envelope(Envelope):
    weight: float

    def evaluate(self, r: Array) -> tuple[float, Array]:
        y, count, numbers = np.empty(len(r)), len(r) // 2, np.array([self.stiffness, self.weight])
        arrays = *np.split(np.ascontiguousarray(r), 2), numbers, *np.split(y, 2)
        parts = threads.parts_for(_WORK_PER_PAIR * count)

        def task(part: int) -> float:
            first, last = count * part // parts, count * (part + 1) // parts
            return float(pairs.huber_of_pairs(first, last, *arrays))

        return sum(threads.run(task, parts)), y


class ModuliLoss(GroupNormLoss):
    """Each group is one row of the first half with its match in the second, at one weight."""

    @staticmethod
    def fits(h: Penalty, labels: Array, weights: Array) -> bool:
        count = len(weights)
        if not (h.is_linear and h.slope and len(labels) == 2 * count) or np.ndim(
            collapsed(weights)
        ):
            return False
        return all(is_range(half, count) for half in np.split(labels, 2))

    def _lengths(self, r: Array) -> Array:
        halves = r.reshape(2, -1)
        return np.asarray(np.sqrt(np.einsum("ik,ik->k", halves, halves)))

    def envelope(self, stiffness: Values) -> Envelope:
        plain, weight = super().envelope(stiffness), self.h.slope * self.weights[0]
        return _Envelope(plain.nearest, plain.value, plain.moved, stiffness, weight)
