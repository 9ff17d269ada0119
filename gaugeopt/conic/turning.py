"""Between second-order cones and the rotated ones that a `ConeProgram` holds."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import Cones
from reductions.arrays import Array


def turning(cones: Cones, share: float) -> Any:
    """Return the matrix that puts ``share`` times their sum and difference in a cone's first rows.

    With one, it takes a second-order cone to a rotated one. With a half, it goes back.
    """
    heads, diagonal = cones.heads, np.ones(cones.starts[-1])
    diagonal[heads], diagonal[heads + 1], index = share, -share, np.arange(len(diagonal))
    places = np.concatenate([index, heads, heads + 1]), np.concatenate([index, heads + 1, heads])
    return sp.csr_array((np.append(diagonal, np.full(2 * len(heads), share)), places))


def turned(cones: Cones, share: float, vector: Array) -> Array:
    """Apply `turning` to a vector."""
    first, second, vector = vector[cones.heads], vector[cones.heads + 1], vector.copy()
    vector[cones.heads], vector[cones.heads + 1] = (
        share * (first + second),
        share * (first - second),
    )
    return vector
