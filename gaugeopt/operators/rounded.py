"""Dense sides in single precision, which halve the memory traffic of a local search."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.maps import Operator, Sandwich
from reductions.arrays import Array, Matrix

_LEAST, _MOST = 100_000, 16_000_000
"""A smaller side is in cache anyway, and a copy of a larger one costs too much memory."""


class Rounded(np.ndarray):
    """A matrix whose products are taken in single precision, and returned in double."""

    def __matmul__(self, block: Any) -> Any:
        unit = float(np.abs(block).max(initial=0.0)) or 1.0
        single = np.divide(block, unit, dtype=float).astype(np.float32)
        return np.multiply(matmul(self.view(np.ndarray), single), unit, dtype=float)

    def __rmatmul__(self, block: Any) -> Any:
        return (self.T @ block.T).T


def _rounded(side: Matrix | None) -> Array | None:
    if not (isinstance(side, np.ndarray) and _LEAST <= side.size <= _MOST):
        return None
    with np.errstate(over="ignore", under="ignore"):
        return side.astype(np.float32).view(Rounded)


def in_single(operator: Operator | None) -> Operator | None:
    """Return the map with its large dense sides rounded, or None if it has none.

    A side outside the range of single precision gives products that are useless, not an error.
    """
    if not isinstance(operator, Sandwich):
        return None
    left = _rounded(operator.left)
    right = left.T if left is not None and operator.is_mirrored else _rounded(operator.right)
    sides = {name: own for name, own in (("left", left), ("right", right)) if own is not None}
    return replace(operator, **sides) if sides else None  # type: ignore[arg-type]
