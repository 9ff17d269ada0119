"""What it costs to apply a map to factors, in passes over a number."""

import math
from typing import Any

import scipy.sparse as sp

from gaugeopt.operators.maps import Entries, Whole
from reductions.arrays import DENSE_SPEEDUP, Matrix
from reductions.convolution import Convolution

_TRANSFORM_PASSES = 30.0
"""A convolution and its adjoint, by the FFT."""


def product_work(operator: Any, rank: float) -> float:
    """Estimate the work of a map and its adjoint, at factors with so many columns."""
    if isinstance(operator, Whole):
        return operator.rows * (2 + 3 * rank / DENSE_SPEEDUP)
    if isinstance(operator, Entries):
        return operator.rows * (2 + rank / 2)
    sides = (getattr(operator, name, None) for name in ("left", "right"))
    work = sum(_matrix_work(side, rank) for side in sides)
    work += _matrix_work(getattr(operator, "matrix", None), 1) + 2.0 * operator.rows
    inner = (getattr(operator, name, None) for name in ("inner", "outer", "whole"))
    parts = [*filter(None, inner), *getattr(operator, "parts", ())]
    return float(work + sum(product_work(part, rank) for part in parts))


def _matrix_work(matrix: Matrix | None, width: float) -> float:
    if matrix is None:
        return 0.0
    if isinstance(matrix, Convolution):
        return _TRANSFORM_PASSES * sum(matrix.shape)
    if sp.issparse(matrix):
        return float(2 * matrix.nnz * (1 + width / 2))
    return float(2 * math.prod(matrix.shape) * (0.5 + width / DENSE_SPEEDUP))
