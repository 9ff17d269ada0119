"""The levels of rounding, each as a share of the numbers that formed a result."""

import numpy as np

from reductions.arrays import Array

EPSILON = float(np.finfo(float).eps)
EXACT = 16 * EPSILON
"""A few operations. An equation that misses by this share holds exactly for data that differ from
the given ones by as much, so a zero stays a zero and units do not matter."""
FACTORED = 64 * EPSILON
"""A singular value or eigenvalue beside the largest, or one number beside others in its array."""
SUMMED = 512 * EPSILON
"""A long sum, such as an objective's value or an entry of a matrix product."""
RECOMPUTED = 4096 * EPSILON
"""The most by which two ways of computing one number differ, through sums and solves."""


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """Divide, and take zero for an answer wherever the divisor is zero."""
    return np.asarray(top / np.where(bottom == 0, np.inf, bottom))
