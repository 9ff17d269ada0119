"""Conjugate gradients inside a trust region."""

import math
from collections.abc import Callable

import numpy as np

from reductions.arrays import Array

_MAX_PRODUCTS = 200


def truncated_cg(
    gradient: Array,
    hessian: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    radius: float,
    reduction: float,
    expired: Callable[[], bool],
) -> tuple[Array, float, bool]:
    """Minimise the quadratic model within ``radius`` in the preconditioner's norm (Steihaug).

    Returns the step, the decrease that the model promises, and whether it reached the boundary.
    """
    step, residual, decrease = np.zeros(len(gradient)), gradient, 0.0
    direction = -precondition(residual)
    energy = first = direction_squared = -float(residual @ direction)
    step_squared = cross = 0.0
    for _ in range(_MAX_PRODUCTS):
        if not energy > reduction**2 * first or expired():
            break
        product = hessian(direction)
        curvature = float(direction @ product)
        room = math.sqrt(cross**2 + direction_squared * max(radius**2 - step_squared, 0.0))
        to_boundary = (room - cross) / direction_squared
        length = min(energy / curvature, to_boundary) if curvature > 0 else to_boundary
        step, decrease = (
            step + length * direction,
            decrease + length * (energy - length * curvature / 2),
        )
        if length == to_boundary:
            return step, decrease, True
        step_squared += length * (2 * cross + length * direction_squared)
        residual = residual + length * product
        scaled = precondition(residual)
        ratio, energy = float(residual @ scaled) / energy, float(residual @ scaled)
        cross = ratio * (cross + length * direction_squared)
        direction, direction_squared = (
            ratio * direction - scaled,
            energy + ratio**2 * direction_squared,
        )
    return step, decrease, False
