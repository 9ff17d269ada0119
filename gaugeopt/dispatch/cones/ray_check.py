"""Judging a cone solver's proof that there is no solution.

A ray is accepted if each of its equations holds against that equation's own terms. A solver's
ray also has noise where it should be zero, which fails such a test and is removed first.
"""

from dataclasses import replace

import numpy as np

from gaugeopt.dispatch.cones.geometry import Cones
from gaugeopt.dispatch.cones.program import ConeProgram, Equations, Iterate
from reductions.arrays import Array

_TOLERANCE = 1e-8
"""A ray is exact for coefficients that differ from the given ones by this share."""
_MARGIN = 100.0
"""A ray's gain must be this many times what its errors could account for."""
_FLATNESS = 1e-14
"""Curvature along a ray counts as none below this share of its terms, which is rounding."""
_MAX_PASSES = 50
"""Noise is removed along chains of at most this many equations."""


def proof_of_infeasibility(program: ConeProgram, iterate: Iterate) -> Iterate | None:
    """Return a Farkas certificate: y in the dual cones, with A'y = 0 and b'y < 0. Or None."""
    ray = program.cones.inside(iterate.y, is_dual=True)
    y = _proved(program.constraints.T, ray, program.b, program.cones, is_dual=True)
    return None if y is None else replace(iterate, claim="infeasible", y=y)


def sound_rows(program: ConeProgram, iterate: Iterate) -> Array:
    """Mark all rows but the curved cones that a failed Farkas certificate misuses.

    A solver leans on t >= exp(x) as if t were bounded, even where the contradiction is elsewhere.
    """
    A, cones = program.constraints, program.cones
    y = cones.inside(iterate.y, is_dual=True)
    is_off = np.abs(A.T @ y) > _TOLERANCE * A.T.terms(cones.spread(np.abs(y)))
    is_sound = cones.shared(A.row_sums(is_off[A.cols]), np.add) == 0
    is_sound[: cones.linear] = True
    return np.asarray(is_sound)


def is_ray_of_descent(program: ConeProgram, iterate: Iterate) -> bool:
    """Test for Ax + s = 0 with s in the cones, Px = 0 and c'x < 0."""
    P, n = program.curvature, len(program.c)
    x = np.where(program.own_squares > 0, 0.0, iterate.x)
    ray = np.append(x, program.slacks(x, iterate.s, 0.0))
    A = program.with_slacks
    equations = Equations(
        np.append(A.rows, A.shape[0] + P.rows),
        np.append(A.cols, P.cols),
        np.append(A.values, P.values),
        (A.shape[0] + n, A.shape[1]),
    )
    cost = np.append(program.c, np.zeros(len(program.b)))
    found = _proved(equations, ray, cost, program.cones, is_dual=False)
    if found is None:
        return False
    x = found[:n]
    return bool(x @ (P @ x) <= _FLATNESS * np.abs(x) @ P.terms(np.abs(x)))


def _proved(
    equations: Equations, ray: Array, cost: Array, cones: Cones, is_dual: bool
) -> Array | None:
    """Return the ray without its noise, if it then solves the equations and lowers the cost."""
    free = len(ray) - cones.size
    for _ in range(_MAX_PASSES):
        if not (cost * ray < 0).any():
            return None
        sizes = np.append(np.abs(ray[:free]), cones.spread(np.abs(ray[free:])))
        errors, terms = np.abs(equations @ ray), equations.terms(sizes)
        error = (errors / np.where(terms > 0, terms, 1.0)).max(initial=np.finfo(float).eps)
        if not (is_off := errors > _TOLERANCE * terms).any():
            flat = cones.flattened(ray[free:], _MARGIN * error)
            if np.array_equal(flat, ray[free:]):
                break
            ray = np.append(ray[:free], flat)
            continue
        dropped = equations.T.row_sums(is_off[equations.rows]) > 0
        face = cones.on_face(ray[free:], dropped[free:], is_dual)
        ray = np.append(np.where(dropped[:free], 0.0, ray[:free]), face)
    else:
        return None
    errors = np.maximum(errors, np.finfo(float).eps * terms)
    doubt = error * (np.abs(cost) @ np.abs(ray))
    if ray[free + cones.linear :].any():
        doubt = max(doubt, _doubt_from_squares(equations, errors, np.where(ray != 0, cost, 0.0)))
    return ray if -(cost @ ray) > _MARGIN * doubt else None


def _doubt_from_squares(equations: Equations, errors: Array, cost: Array) -> float:
    """Return what the errors are worth at a solution as large as the square of the data.

    A curved cone can hold such a solution: t >= x^2 and x >= 1e5 look contradictory to 1e-10.
    """
    reach = equations.T.row_maxima(equations.weights)
    data = (np.abs(cost) / np.where(reach > 0, reach, np.inf)).max(initial=1.0)
    return float(errors.max(initial=0.0) * data**2)
