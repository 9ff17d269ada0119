"""Second-order cone constraints, plain and rotated, as bounds on norms and squares.

The vector part gets a variable of its own, which a rewriting removes again. The multiplier of that
tie is the cone's dual vector, also at the tip of the cone, where the point does not show it.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import ROTATED_CONES, SOC
from reductions.affine.folding import known_value
from reductions.arrays import Array, dense

KINDS = (SOC, *ROTATED_CONES)
_Dual = Callable[[Array, Array], Any]
"""From the multipliers of the bounds and of the tie, to what ``save_dual_value`` takes."""


class Bounds:
    """A `Respelling` of the second-order cones."""

    def __init__(self, written: Any) -> None:
        self._ids = [variable.id for variable in written.variables()]
        self._parts: dict[int, tuple[Any, Any, _Dual]] = {}
        constraints = []
        for constraint in written.constraints:
            if type(constraint) not in KINDS or not all(arg.size for arg in constraint.args):
                constraints.append(constraint)
                continue
            if constraint.id not in self._parts:
                respelt = _plain if type(constraint) is SOC else _rotated
                self._parts[constraint.id] = respelt(constraint)
            constraints += self._parts[constraint.id][:2]
        self.problem = cp.Problem(written.objective, constraints)

    @classmethod
    def of(cls, problem: Any) -> "Bounds | None":
        return cls(problem) if any(type(c) in KINDS for c in problem.constraints) else None

    def values(self, found: Mapping[int, Any]) -> dict[int, Any]:
        return {key: found[key] for key in self._ids}

    def duals(self, found: Mapping[int, Any]) -> dict[int, Any]:
        duals = dict(found)
        for key, (bound, tie, dual) in self._parts.items():
            duals[key] = dual(np.ravel(duals.pop(bound.id)), dense(duals.pop(tie.id)))
        return duals


def _by_rows(cone: Any) -> tuple[list[Any], Any]:
    """Return a cone's scalar parts as vectors, and its vector part with one row for each cone."""
    *heads, body = cone.args
    if body.ndim < 2 or heads[0].size == 1:
        body = cp.reshape(body, (1, body.size), "F")
    elif cone.axis == 0:
        body = body.T
    return [cp.vec(head, "F") for head in heads], body


def _tied(body: Any) -> tuple[Any, Any]:
    variable = cp.Variable(body.shape, name="cone", complex=body.is_complex())
    return variable, variable == body


def _plain(cone: Any) -> tuple[Any, Any, _Dual]:
    (radii,), body = _by_rows(cone)
    vectors, tie = _tied(body)
    return cp.norm(vectors, 2, axis=1) <= radii, tie, lambda y, z: np.column_stack([y, z]).ravel()


def _rotated(cone: Any) -> tuple[Any, Any, _Dual]:
    """Read |x|^2 <= 2 t u as squares if t or u is constant, or else by |(x, (t - u) / √2)|."""
    (t, u), body = _by_rows(cone)
    for order, (limit, scale) in ((1, (t, u)), (-1, (u, t))):
        if scale.is_constant() and ((sizes := dense(known_value(scale))) > 0).all():
            return _squares(body, limit, sizes, order)
    root = math.sqrt(2)
    vectors, tie = _tied(cp.hstack([cp.reshape((t - u) / root, (t.size, 1), "F"), body]))

    def dual(y: Array, z: Array) -> list[Array]:
        return [(y + z[:, 0].real) / root, (y - z[:, 0].real) / root, z[:, 1:]]

    return cp.norm(vectors, 2, axis=1) <= (t + u) / root, tie, dual


def _squares(body: Any, limit: Any, sizes: Array, order: int) -> tuple[Any, Any, _Dual]:
    vectors, tie = _tied(body)
    squares = cp.sum_squares(vectors, axis=1) if limit.size > 1 else cp.sum_squares(vectors)

    def dual(y: Array, z: Array) -> list[Array]:
        # The constant side's multiplier is the least that keeps the dual in its cone.
        lengths = np.square(np.abs(z)).sum(axis=1)
        other = np.divide(lengths, 2 * y, out=np.zeros(len(y)), where=y > 0)
        return [*[y, other][::order], z]

    return cp.multiply(0.5 / sizes, squares) <= limit, tie, dual
