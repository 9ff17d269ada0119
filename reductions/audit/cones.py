"""Whether a point is in a cone, once each entry has moved inwards by its margin."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reductions.adapter.nodes import (
    PSD,
    ROTATED_CONES,
    SOC,
    ExpCone,
    FiniteSet,
    PowCone3D,
    PowConeND,
)
from reductions.arrays import Array
from reductions.audit import algebra
from reductions.audit.values import Value, formed

_Test = Callable[[Any, list[Array], list[Array]], Any]


def _shrunk(value: Array, margin: Array) -> Array:
    return np.maximum(np.abs(value) - margin, 0.0)


def _second_order(cone: Any, values: list[Array], margins: list[Array]) -> Any:
    rows = np.atleast_1d(_shrunk(values[1], margins[1]))
    lengths = np.linalg.norm(rows, axis=cone.axis if rows.ndim > 1 else None)
    return np.ravel(lengths) <= np.ravel(values[0] + margins[0])


def _rotated(cone: Any, values: list[Array], margins: list[Array]) -> Any:
    t, u = (np.ravel(values[k] + margins[k], "F") for k in (0, 1))
    squares = np.square(_shrunk(values[2], margins[2])).sum(axis=cone.axis if len(t) > 1 else None)
    return (t >= 0) & (u >= 0) & (squares <= 2 * t * u)


def _exponential(cone: Any, values: list[Array], margins: list[Array]) -> Any:
    x, high, z = values[0] - margins[0], values[1] + margins[1], values[2] + margins[2]
    # y exp(x / y) is least at y = x.
    y = np.maximum(np.clip(x, values[1] - margins[1], high), np.finfo(float).tiny)
    return (high >= 0) & (y * np.exp(x / y) <= z + np.finfo(float).tiny)


def _power(cone: Any, values: list[Array], margins: list[Array]) -> Any:
    x, y, alpha = values[0] + margins[0], values[1] + margins[1], cone.alpha.value
    mean = np.ravel(x) ** np.ravel(alpha) * np.ravel(y) ** (1 - np.ravel(alpha))
    return mean >= np.ravel(_shrunk(values[2], margins[2]))


def _wide_power(cone: Any, values: list[Array], margins: list[Array]) -> Any:
    bases = values[0] + margins[0]
    powers = bases ** np.reshape(cone.alpha.value, bases.shape)
    mean = powers.prod(axis=cone.axis if bases.ndim > 1 else None)
    return np.ravel(mean) >= np.ravel(_shrunk(values[1], margins[1]))


def _finite_set(cone: Any, values: list[Array], margins: list[Array]) -> Any:
    distances = np.abs(np.ravel(values[0])[:, None] - np.ravel(values[1])).min(axis=1)
    return distances <= np.ravel(margins[0]) + margins[1].max()


_TESTS: dict[type, _Test] = {
    SOC: _second_order,
    **dict.fromkeys(ROTATED_CONES, _rotated),
    ExpCone: _exponential,
    PowCone3D: _power,
    PowConeND: _wide_power,
    FiniteSet: _finite_set,
}
CONES = PSD, *_TESTS


def is_inside(cone: Any, values: list[Value], margins: list[Value]) -> bool:
    """Test a constraint of a type in `CONES`, given its arguments' values and margins."""
    if type(cone) is PSD:
        return algebra.is_semidefinite(values[0], margins[0])
    test = _TESTS[type(cone)]
    return bool(np.all(test(cone, list(map(formed, values)), list(map(formed, margins)))))
