"""Moving an iterate onto its equations, so that the checker finds nothing to repair."""

import numpy as np

from gaugeopt.conic.interior.newton import Newton
from gaugeopt.conic.interior.sides import Pair
from reductions.rounding import EPSILON

_FAINT = 1e-8
"""A row whose terms are this far below the others' may be only noise, which the checker clears."""


@np.errstate(all="ignore")
def exact(newton: Newton, pair: Pair, earlier: list[Pair]) -> tuple[Pair, bool]:
    """Move each side, where it then stays inside the cones. Also return whether both got there.

    Near the optimum the Newton equations may be too ill-conditioned for that. Those of an
    ``earlier`` iterate are better, and its metric is still near enough for so short a move.
    """
    metrics = [newton.factorised, *(own for own in earlier[::-1] if own is not newton.factorised)]
    count = 0
    for is_primal in (True, False):
        for _ in filter(newton.factorises, filter(None, metrics)):
            moved, is_exact = _moved(newton, pair, is_primal)
            if not newton.enters(moved):
                break
            pair, count = moved, count + is_exact
            if is_exact:
                break
    return pair, count == 2


def _moved(newton: Newton, pair: Pair, is_primal: bool) -> tuple[Pair, bool]:
    """With a quadratic cost, both sides move for the equations of either."""
    data, zero, magnitudes = newton.data, newton.zero, abs(newton.A)
    primal, dual = newton.residuals(pair)
    primal, dual = primal * is_primal, dual * (not is_primal)
    moves_x, moves_y = (own or data.P is not None for own in (is_primal, not is_primal))
    sizes = (
        magnitudes.T @ np.abs(pair.y) + np.abs(data.c),
        (magnitudes @ np.abs(pair.x) + np.abs(data.b))[:zero],
    )
    rooms = [
        EPSILON * (own + _FAINT * own.max(initial=0.0)) + (0.0 if is_needed else np.inf)
        for own, is_needed in zip(sizes, (moves_y, moves_x), strict=True)
    ]
    room = np.concatenate(rooms)
    move, is_exact = newton.solve(
        primal, dual, -newton.weighted(primal), lambda left, _: bool((np.abs(left) <= room).all())
    )
    x = pair.x + move.x * moves_x
    s = data.b - newton.A @ x if is_primal else pair.s + move.s * moves_x
    s[:zero] = 0.0
    return Pair(x, pair.y + move.y * moves_y, s), is_exact
