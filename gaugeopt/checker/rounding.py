"""What counts as exact: an equation that holds to a few roundings of its own terms."""

import numpy as np

from reductions.arrays import Array
from reductions.rounding import EXACT

MARGIN = 4 * EXACT
"""How far inside a curved cone a vector is held. On its boundary, rounding is worth its root."""
_MODEST = 1e4
"""Terms of up to this many times the constants are too small for that root to matter."""


def is_modest(sizes: Array, constants: Array) -> bool:
    """Test that a vector has not run away, as it must to gain by rounding on a PSD boundary."""
    named = np.abs(constants[constants != 0])
    return not len(named) or bool(sizes.max() <= _MODEST * np.median(named))


def sums(labels: Array, terms: Array, sizes: Array) -> Array:
    """Add up terms by label, with one rounding of each sum. ``sizes`` bound the sums of |terms|.

    The terms' leading bits lie on one grid for each label, and so add up without error. See Rump,
    Ogita and Oishi, "Accurate Floating-Point Summation".
    """
    grid = np.ldexp(2.0, np.frexp(sizes)[1])[labels]
    leading = (grid + terms) - grid
    count = len(sizes)
    return np.bincount(labels, leading, count) + np.bincount(labels, terms - leading, count)
