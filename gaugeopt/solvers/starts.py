"""What a solve starts from. This is plain data, so that it needs no kernels to exist."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reductions.arrays import Array
from reductions.lowrank import LowRank


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Each term's multiplier, or None for a smooth one, and that of the gauge's ball."""

    terms: tuple[Array | None, ...]
    ball: float = 0.0

    @property
    def lengths(self) -> list[int]:
        return [0 if y is None else len(y) for y in self.terms]


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The gauge's variable, the free ones and the multipliers. Whatever does not fit is ignored."""

    value: Any
    free: Array
    multipliers: Multipliers | None = None


def predicted(starts: list[WarmStart], positions: list[float], target: float) -> WarmStart:
    """Extrapolate the last solutions of a path to ``target``, for as long as their rank held.

    The rank of a sparse solution is its support. Where it has just changed, this is a warm start.
    """
    last, count = starts[-1], 1
    while count < len(starts) and _same_rank(starts[-count - 1], last):
        count += 1
    starts, nodes = starts[-count:], np.array(positions[-count:])
    if count == 1 or len(set(nodes)) < count:
        return last
    weights = [
        np.prod((target - np.delete(nodes, k)) / (node - np.delete(nodes, k)))
        for k, node in enumerate(nodes)
    ]

    def combined(parts: list[Array]) -> Array:
        return np.asarray(sum(weight * part for weight, part in zip(weights, parts, strict=True)))

    free = combined([start.free for start in starts])
    if isinstance(last.value, LowRank):
        return replace(
            last, value=_combined_factors([start.value for start in starts], combined), free=free
        )
    value = combined([start.value for start in starts])
    return replace(last, value=np.where(value * last.value > 0, value, 0.0), free=free)


def _same_rank(a: WarmStart, b: WarmStart) -> bool:
    if (
        type(a.value) is not type(b.value)
        or a.value.shape != b.value.shape
        or a.free.shape != b.free.shape
    ):
        return False
    if isinstance(a.value, LowRank):
        return a.value.rank == b.value.rank > 0
    return np.array_equal(a.value != 0, b.value != 0)


def _combined_factors(matrices: list[LowRank], combined: Any) -> LowRank:
    """Combine the matrices to X, and cut that to the rank of the last one, U S V'.

    X V (U'X V)^-1 U'X has that rank, and agrees with X to second order in the step.
    """
    last = matrices[-1]
    right, left = (
        combined([M @ last.V for M in matrices]),
        combined([M.T @ last.U for M in matrices]),
    )
    core = last.U.T @ right
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    if values[0] <= 0:
        return last
    if last.U is last.V:
        factor = right @ vectors
        return LowRank(factor, 1 / values, factor)
    return LowRank(np.linalg.solve(core.T, right.T).T, np.ones(last.rank), left)
