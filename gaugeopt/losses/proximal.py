"""The proximal map of any convex loss."""

from typing import Any

import numpy as np

from gaugeopt.losses.protocols import Proximal
from reductions.arrays import Array, Values


def nearest(loss: Any, r: Array, stiffness: Values) -> Array:
    """Return the u that minimises f(u) + stiffness |u - r|^2 / 2."""
    if isinstance(loss, Proximal):
        return loss.nearest(r, stiffness)
    return np.asarray(r - loss.envelope(stiffness).evaluate(r)[1] / stiffness)
