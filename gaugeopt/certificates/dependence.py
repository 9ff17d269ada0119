"""Free variables whose columns are nearly dependent, as a feature that almost equals a row effect.

Along such a combination the gradient is so small that it passes for zero, while a very long step
may still gain much. A least-squares fit of the multipliers, taken on to rounding, finds that step.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from gaugeopt.certificates.gap import relative_gap
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.operators.maps import FreeMap
from gaugeopt.operators.nearness import NEARLY, are_counts
from gaugeopt.operators.spectrum import Expired
from gaugeopt.operators.stacking import stacked
from gaugeopt.program.program import Point, Program
from gaugeopt.program.remote import free_loss
from gaugeopt.program.scales import Scales
from reductions.arrays import Array

_EXACT = 1e-13
"""A smaller cosine between the multipliers and the columns is only rounding."""
_STEPS = 10_000
"""Ordinary columns take a few, and correlated ones thousands. Too few understate the gain."""
_NEGLIGIBLE = 0.1
"""The share of the tolerance that a gain may have."""
_INVOLVED = 0.3
"""A variable takes part in a step if its columns move by this share of the most that any do."""


def _is_counting(free: FreeMap) -> bool:
    """Test for small whole coefficients, by the image of some small whole numbers."""
    probe = np.random.default_rng(0).integers(1, 8, free.length).astype(float)
    return are_counts(free.apply(probe))


def _unconstrained(program: Program) -> Array:
    """Mark the free entries that only losses read."""
    marks = program.cost.free == 0
    for term in program.terms:
        for span, _ in term.free.parts if term.free and term.written.is_constraint else ():
            marks[span] = False
    return np.asarray(marks)


def is_suspect(program: Program) -> bool:
    """Test whether `hidden_gain` may find any."""
    if free_loss(program.remote) or (marks := _unconstrained(program)).sum() < 2:
        return False
    maps = (term.free for term in program.terms if term.free)
    return any(any(marks[s].any() for s, _ in B.parts) and not _is_counting(B) for B in maps)


def hidden_gain(
    program: Program, point: Point, duals: Sequence[Array], tol: float, expired: Expired
) -> tuple[float, list[str]]:
    """Estimate what the free variables alone could still gain, and name those that would move.

    Each loss is taken for the sum of squares that has its value and its gradient. A gain counts as
    none if it is far within the tolerance of those values, or would pass for zero beside the data.
    Raises TimeoutError if the clock runs out during the fit.
    """
    maps, weights, residuals, may_move = [], [], [], _unconstrained(program)
    for term, r, y in zip(program.terms, program.rows_at(point), duals, strict=True):
        if not term.free or term.written.is_constraint:
            continue
        length, root = float(np.linalg.norm(y)), math.sqrt(2 * abs(term.loss.value(r)))
        if length and 0 < root < math.inf:
            maps.append(term.free)
            weights.append(np.broadcast_to(length / root, len(y)))
            residuals.append(y * (root / length))
        elif not length and isinstance(term.loss, ClippedSquares) and term.loss.is_quadratic:
            maps.append(term.free)
            weights.append(np.broadcast_to(np.sqrt(term.loss.stiffness), len(y)))
            residuals.append(y)
        else:  # Another loss at zero may hold its variables as a constraint does.
            for span, _ in term.free.parts:
                may_move[span] = False
    if not maps:
        return 0.0, []
    columns, _ = stacked(maps, weights, 1.0 * may_move)
    whole = np.concatenate(residuals)

    def forward(step: Array) -> Array:
        if expired():
            raise TimeoutError
        return np.asarray(columns @ step)

    timed = LinearOperator(columns.shape, forward, columns.rmatvec, dtype=float)
    step = lsqr(timed, whole, 0.0, _EXACT, _EXACT, 0.0, _STEPS)[0]
    squares, (least, most) = float(np.sum((columns @ step) ** 2)), NEARLY
    is_long = least**2 * (step @ step) < squares < most**2 * (step @ step)
    if not (is_long and squares > _NEGLIGIBLE * tol * (whole @ whole)):
        return 0.0, []
    if relative_gap(squares / 2, 0.0, 0.0, float(Scales(program).resolutions.sum())) <= tol:
        return 0.0, []
    moves = {v: float(np.linalg.norm(step[span])) for v, span in program.spans.items()}
    large = _INVOLVED * max(moves.values())
    return squares / 2, [program.model.variables[v].name for v in moves if moves[v] > large]
