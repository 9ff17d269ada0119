"""The values of norms that are themselves optima: the least weight found that gives a matrix."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from gaugeopt.solving import solve
from reductions.arrays import Array
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.multiview import multiview_norm
from reductions.oracles import Oracle
from reductions.views import Views

_TOLERANCE = 1e-6


def _least(norm: Callable[[Any], Any], matrix: Array) -> float:
    W = cp.Variable(matrix.shape)
    result = solve(cp.Problem(cp.Minimize(norm(W)), [matrix == W]), tol=_TOLERANCE)
    return result.value if result.residual <= math.sqrt(_TOLERANCE) else math.inf


def labelled_norm(matrix: Array, views: Views) -> float:
    return _least(lambda W: multiview_norm(W, views.sizes, views.radii), matrix)


def atomic_value(x: Array, oracle: Oracle) -> float:
    return _least(lambda z: atomic_norm(z, oracle), x)
