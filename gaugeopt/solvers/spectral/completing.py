"""Making a splitting's multipliers stationary, where one loss can take up what the others leave.

An entrywise block's own multiplier is feasible and complementary. Beside it the gap falls as the
square of the steps' error, and not in proportion.
"""

import numpy as np

from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import Barrier, NonsmoothLoss
from gaugeopt.solvers.spectral.layout import Layout, Piece
from gaugeopt.solvers.spectral.penalised import Penalised
from reductions.arrays import Array

_AGREEMENT = 1e-12
"""A map is taken to be one-to-one if it is so to this precision at a random point."""


def absorber(layout: Layout) -> tuple[Piece, Array] | None:
    """Find a barrier whose rows match entries one to one, beside any blocks that are decomposed.

    Also returns the inverse squares of its coefficients on those entries, and zero on the others.
    """
    for piece in (piece for piece in layout.terms if isinstance(piece.loss, Barrier)):
        A, squares = piece.map, np.zeros(layout.length)
        A.squared.collect(1.0, squares)
        for block, span in zip(layout.program.blocks, layout.spans, strict=True):
            squares[span] *= isinstance(block.gauge, GroupGauge)
        scales = 1 / np.where(squares > 0, squares, np.inf)
        probe, image = np.random.default_rng(0).uniform(1, 2, A.rows), np.zeros(layout.length)
        A.collect(probe, image)
        is_onto = np.allclose(A.apply(scales * image), probe, rtol=_AGREEMENT, atol=0.0)
        if is_onto and np.count_nonzero(squares) == A.rows:
            return piece, scales
    return None


def completed(
    layout: Layout, x: Array, duals: dict[Piece, Array], piece: Piece, scales: Array
) -> Array:
    """Return the piece's multiplier that cancels the pull of the cost and of all the others."""
    pull = layout.cost.copy()
    blocks = [p for p in duals if isinstance(p.loss, Penalised)]
    for other in (p for p in (*layout.pieces, *blocks) if p is not piece):
        y = other.rows(x) if other.is_quadratic else duals[other]
        has_slope = isinstance(other.loss, NonsmoothLoss | ClippedSquares | Penalised)
        other.map.collect(
            y if has_slope and not other.is_quadratic else other.loss.evaluate(y)[1], pull
        )
    return np.asarray(piece.loss.in_span(-piece.map.apply(scales * pull)))
