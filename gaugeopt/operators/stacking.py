"""Several maps of the free variables as one matrix, for SciPy's least-squares solver."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gaugeopt.operators.maps import FreeMap
from reductions.arrays import Array


def stacked(
    maps: Sequence[FreeMap], weights: Sequence[Array], may_move: Array
) -> tuple[LinearOperator, Array]:
    """Return the weighted rows of all maps, and the scale that gave their columns length one.

    A column is zero unless its entry ``may_move``.
    """
    pairs, ends = list(zip(maps, weights, strict=True)), np.cumsum(list(map(len, weights)))
    squares = sum(B.squared.adjoint(np.square(own, dtype=float)) for B, own in pairs)
    scale = may_move / np.sqrt(np.where(squares > 0, squares, np.inf))

    def forward(step: Array) -> Array:
        return np.concatenate([own * B.apply(scale * step) for B, own in pairs])

    def adjoint(y: Array) -> Array:
        parts = zip(pairs, np.split(y, ends[:-1]), strict=True)
        return np.asarray(scale * sum(B.adjoint(own * part) for (B, own), part in parts))

    return LinearOperator((ends[-1], len(scale)), forward, adjoint, dtype=float), scale
