"""Points and multipliers well inside the cones, which the checker need hardly repair.

SCS ends on the boundary of a PSD cone, where a repair is slow. A few more of its iterations solve
the program on cones that are shifted inwards. That leaves room for a plain least-squares step onto
the equations. See Jansson, Chaykin and Keil, "Rigorous Error Bounds for the Optimal Value in
Semidefinite Programming".
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import qdldl
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.dispatch.cones.solvers import Iterate
from reductions.arrays import Array
from reductions.losses.domains import slots

_SHARE = 0.3
"""Each side's shift may cost this share of the tolerance."""
_FEW_ENTRIES = 300
"""PSD cones with so many entries in all are quickly repaired where they are."""
_DAMPING, _REFINEMENTS = 1e-9, 3


def is_slow_to_repair(orders: tuple[int, ...]) -> bool:
    return sum(order**2 for order in orders) > _FEW_ENTRIES


def _centre(cones: Cones) -> Array:
    """Return a vector that is inside each cone, and inside its dual."""
    centre = np.zeros(cones.starts[-1])
    centre[cones.zero : cones.linear] = 1.0
    heads = np.append(cones.heads, cones.starts[len(cones.starts) - 1 - len(cones.power) : -1])
    centre[heads] = centre[heads + 1] = 1.0
    centre[cones.triples] = -1.0, 1.0, 1.0
    for span, order in cones.matrices:
        centre[span.start + slots(order).diagonal()] = 1.0
    return centre


def inside(
    problem: ConeProgram, near: Iterate, tol: float, solve: Callable[[ConeProgram], Iterate]
) -> tuple[Iterate, Iterate] | None:
    """Return iterates for the lower and the upper side. ``solve`` goes on from ``near``."""
    A, P, cones, centre = problem.A, problem.P, problem.cones, _centre(problem.cones)
    value = problem.c @ near.x + (0.0 if P is None else near.x @ (P @ near.x) / 2)
    room = _SHARE * tol * min(abs(value), abs(value + problem.offset))
    prices = centre @ near.y, centre @ near.s
    if not (room > 0 and min(prices) > 0):
        return None
    for_s, for_y = (room / price * centre for price in prices)
    found = solve(replace(problem, b=problem.b - for_s, c=problem.c + A.T @ for_y))
    if found.claim != "optimal":
        return None
    (count, width), x, y = A.shape, found.x, found.y + for_y
    weights = 1.0 * (np.arange(count) >= cones.zero)
    system = sp.block_array([[P, A.T], [A, sp.diags_array(-weights)]], format="csc")
    damping = sp.diags_array(np.repeat([_DAMPING, -_DAMPING], [width, count]))
    try:
        factor = qdldl.Solver(sp.csc_matrix(system + damping))
    except RuntimeError:
        return None

    def step(misses: Array) -> Array:
        total = np.zeros(width + count)
        for _ in range(_REFINEMENTS):
            total += factor.solve(misses - system @ total)
        return total

    slopes = problem.c + A.T @ y + (0.0 if P is None else P @ x)
    dual = step(np.append(-slopes, np.zeros(count)))
    point = x + step(np.append(np.zeros(width), problem.b - A @ x - found.s - for_s))[:width]
    return (
        replace(found, x=x + dual[:width], y=y + dual[width:]),
        replace(found, x=point, s=weights * (problem.b - A @ point)),
    )
