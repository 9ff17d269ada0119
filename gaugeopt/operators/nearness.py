"""What counts as nearly dependent columns, on either route."""

import numpy as np

from reductions.arrays import Array

NEARLY = 1e-12, 1e-4
"""A step whose image is such a share of its length shows near dependence. Below, it fits the
rounding of exactly dependent features. Above, the test of the gradient has covered it."""
_SMALL_INTEGER = 1000
"""Larger whole numbers, such as timestamps, can be nearly dependent."""


def are_counts(values: Array) -> bool:
    """Test for small whole numbers, as effects have. Their dependence is exact or remote."""
    return bool(((values == values.round()) & (np.abs(values) < _SMALL_INTEGER)).all())
