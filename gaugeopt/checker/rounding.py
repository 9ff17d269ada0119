"""What counts as exact: an equation that holds to a few roundings of its own terms."""

import numpy as np
import scipy.linalg

from reductions.arrays import Array, median
from reductions.rounding import EXACT

MARGIN = 4 * EXACT
"""How far inside a curved cone a vector is held. On its boundary, rounding is worth its root."""
_MODEST = 1e4
"""Terms of up to this many times the constants are too small for that root to matter."""


def is_modest(sizes: Array, constants: Array) -> bool:
    """Test that a vector has not run away, as it must to gain by rounding on a PSD boundary."""
    named = np.abs(constants[constants != 0])
    return not len(named) or bool(sizes.max() <= _MODEST * median(named))


def is_semidefinite(S: Array, share: float) -> bool:
    """Test a symmetric matrix, with each diagonal entry raised by this share."""
    is_used = S.diagonal() > 0
    if S[~is_used].any():
        return False
    core = S[np.ix_(is_used, is_used)]
    core.flat[:: len(core) + 1] *= 1 + share
    return not (len(core) and scipy.linalg.lapack.dpotrf(core.T, overwrite_a=True, clean=False)[1])


def sums(labels: Array, terms: Array, sizes: Array) -> Array:
    """Add up terms by label, with one rounding of each sum. ``sizes`` bound the sums of |terms|.

    The terms' leading bits lie on one grid for each label, and so add up without error. See Rump,
    Ogita and Oishi, "Accurate Floating-Point Summation".
    """
    grid = np.ldexp(2.0, np.frexp(sizes)[1])[labels]
    leading = (grid + terms) - grid
    count = len(sizes)
    return np.bincount(labels, leading, count) + np.bincount(labels, terms - leading, count)
