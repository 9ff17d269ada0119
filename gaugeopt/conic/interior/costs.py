"""What a step costs apart from its Newton system. This needs no kernel."""

from collections.abc import Sequence
from typing import Any

_CALLS, _ROW, _COEFFICIENT = 6e-4, 4e-7, 1.5e-8
"""Seconds for a step's Python, for each variable or row outside PSD cones, and each coefficient."""
_BLOCK, _SQUARE, _CUBE = 1e-5, 5e-8, 2.5e-10
"""Seconds for a PSD cone, over the powers of its order."""


def block_seconds(order: Any) -> Any:
    return _BLOCK + order**2 * (_SQUARE + _CUBE * order)


def least_step_seconds(rows: float, coefficients: float, orders: Sequence[int]) -> float:
    return float(
        _CALLS + _ROW * rows + _COEFFICIENT * coefficients + sum(map(block_seconds, orders))
    )
