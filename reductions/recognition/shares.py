"""Mapping the multipliers of terms back to the rows of the constraints that they come from."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions.arrays import MAX_DENSE_ENTRIES, Array, accumulate
from reductions.form import Solution

NO_ROW = -1
"""The position of a row that recognition has added, whose multiplier belongs to no constraint."""


@dataclass(frozen=True, eq=False)
class Share:
    """Multipliers that add to ``positions`` of the constraints, laid end to end."""

    constraints: Sequence[Any]
    positions: Array
    multipliers: Callable[[Solution], Array]


def spread(
    shares: list[Share], solution: Solution, constraints: Sequence[Any], listings: Counter[int]
) -> dict[int, Any]:
    """Return each constraint's dual value by id. ``listings`` says how often each is listed."""
    parts: dict[int, list[tuple[Array, Array]]] = {c.id: [] for c in constraints}
    scalars: dict[int, float] = {}
    for share in shares:
        multipliers = share.multipliers(solution)
        if len(share.constraints) > 1:
            values = accumulate(share.positions, multipliers, len(share.constraints))
            scalars.update(zip((c.id for c in share.constraints), values, strict=True))
        elif share.constraints[0].id in parts:
            parts[share.constraints[0].id].append((share.positions, multipliers))
    duals = {
        c.id: _shaped(c.shape, scalars[c.id]) if c.id in scalars else _laid(c.shape, parts[c.id])
        for c in constraints
    }
    # A constraint that is listed twice counts twice in the Lagrangian.
    return {k: y / n if (n := listings[k]) > 1 else y for k, y in duals.items()}


def per_unit(prices: Array, weights: Array, radii: Array, exponent: float) -> Array:
    """Turn the multipliers of norm <= radius into those of weight * norm**exponent <= limit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(prices > 0, prices / (weights * exponent * radii ** (exponent - 1)), 0.0)


def _shaped(shape: tuple[int, ...], value: float) -> Any:
    return np.full(shape, value) if shape else value


def _laid(shape: tuple[int, ...], parts: list[tuple[Array, Array]]) -> Any:
    size = int(np.prod(shape))
    positions = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
    values = np.concatenate([np.zeros(0), *(part[1] for part in parts)])
    if positions.min(initial=0) == NO_ROW:
        positions, values = positions[positions != NO_ROW], values[positions != NO_ROW]
    if size > MAX_DENSE_ENTRIES and len(shape) == 2:
        return sp.csr_array((values, np.divmod(positions, shape[1])), shape=shape)
    return accumulate(positions, values, size).reshape(shape)[()]
