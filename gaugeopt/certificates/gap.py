"""The relative gap between a value and a bound."""

import math

ZERO_SHARE = 1e-6
"""Where the optimum may be zero, the gap is relative to this share of the objective's size."""


def relative_gap(value: float, bound: float, rebate: float, objective_size: float) -> float:
    """Return the width of an interval that holds the value and the optimum, over its magnitude.

    An infeasible point may be below the optimum, by about ``rebate``.
    """
    low, high = min(value, bound), max(value + rebate, bound)
    if not math.isfinite(high - low):
        return math.inf
    floor = ZERO_SHARE * objective_size if low <= 0 <= high else 0.0
    return (high - low) / max(abs(low), abs(high), floor) if high > low else 0.0
