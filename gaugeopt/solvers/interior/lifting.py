"""A program as a cone program. Each row of a term is one equality, with the same multiplier."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.builder import Argument, Builder
from gaugeopt.conic.interior.sides import Pair
from gaugeopt.gauges.extras import LiftableGauge
from gaugeopt.losses.protocols import Liftable
from gaugeopt.operators.explicit import explicit, explicit_size
from gaugeopt.operators.maps import FreeMap, Operator
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense
from gaugeopt.program.scales import Scales
from reductions.arrays import Array, Matrix
from reductions.rounding import SUMMED


@dataclass(frozen=True, eq=False)
class Lifted:
    """A pair of the cone program, in the program's own terms.

    ``values`` holds each block's matrix. ``held`` has the multipliers of what each block fixes,
    and ``balls`` that of each penalty's radius.
    """

    values: list[Array]
    free: Array
    duals: list[Array]
    held: list[Array]
    balls: tuple[float, ...]


def _in_entries(operator: Operator | FreeMap, entries: Matrix) -> sp.csr_array:
    """Return a map's rows in the cone program's entries, without those that cancel to rounding.

    Symmetry or a face can leave nothing else of a row, and scaling that up would invent one.
    """
    rows, squares = sp.csr_array(_coefficients(operator) @ entries), entries.power(2).sum(axis=1)
    shape = squares.shape if isinstance(operator, FreeMap) else operator.shape
    summands = operator.squared.apply(squares.reshape(shape))
    is_kept = rows.power(2).sum(axis=1) > SUMMED**2 * summands
    return rows if is_kept.all() else sp.csr_array(rows * is_kept[:, None])


def _coefficients(operator: Operator | FreeMap) -> sp.csr_array:
    """Return the explicit matrix. A few entries of a dense product are listed one by one."""
    if isinstance(operator, FreeMap) or explicit_size(operator) <= 4 * operator.rows * math.prod(
        operator.shape
    ):
        return explicit(operator, sparse=True)
    picks = (np.eye(1, operator.rows, k)[0] for k in range(operator.rows))
    rows = [sp.csr_array(formed(operator.adjoint(y)).reshape(1, -1)) for y in picks]
    return sp.vstack(rows, format="csr")


class Lifting:
    """Builds ``cone_program``. Every entry of it is near one at the program's natural sizes.

    The gauges' weights are lowered by the share ``margin``, so that the multipliers, which are
    feasible only in the limit, come to be feasible for the true weights.
    """

    def __init__(self, scales: Scales, margin: float) -> None:
        self._builder, program = Builder(), scales.program
        builder, self._shapes = self._builder, [b.gauge.shape for b in program.blocks]
        self._free = builder.free(scales.free_units)
        builder.pay(program.cost.free, self._free)
        self._blocks, sizes, self._held = zip(*map(self._block, scales.blocks), strict=True)
        self._balls = [
            builder.penalise(
                replace(h, slope=h.slope - margin * abs(h.slope)),
                builder.total(*(w * own for w, own in zip(row, sizes, strict=True))),
                unit,
            )
            for h, row, unit in zip(
                program.penalties, program.mixing, program.mixing @ scales.sizes, strict=True
            )
        ]
        self._terms = []
        for k, term in enumerate(program.terms):
            maps = [*(view.terms[k].operator for view in program.views), term.free]
            pairs = zip(maps, (*self._blocks, self._free), strict=True)
            parts = [_in_entries(A, entries) for A, entries in pairs if A]
            rows = builder.total(sp.csr_array((len(term.offset), 0)), *parts)
            self._terms.append(
                cast(Liftable, term.loss).lift(
                    builder, Argument(rows, term.offset, scales.row_sizes(term))
                )
            )
        self.cone_program, self._entries = builder.finished()

    def inverted(self, pair: Pair) -> Lifted:
        v, y = self._entries(pair.y), pair.x
        free, *blocks = (own @ v[: own.shape[1]] for own in (self._free, *self._blocks))
        return Lifted(
            [own.reshape(shape) for own, shape in zip(blocks, self._shapes, strict=True)],
            free,
            [dual(y) for dual in self._terms],
            [y[rows] for rows in self._held],
            tuple(max(float(y[rows].sum()), 0.0) for rows in self._balls),
        )

    def _block(self, scales: Scales) -> tuple[Matrix, Matrix, slice]:
        """Return a block's entries, its gauge, and the rows of what it holds fixed."""
        builder, block = self._builder, scales.program
        profile = scales.gauge_profile
        units = scales.gauge_unit * (
            profile[0].ravel() ** 0.5 if isinstance(profile, Dense) else 1.0
        )
        X, size, held = cast(LiftableGauge, block.gauge).lift(builder, units, scales.size)
        if block.cost.matrix is not None:
            builder.pay(formed(block.cost.matrix).ravel(), X)
        if block.cost.ridge:
            builder.pay_squares(np.full(X.shape[0], block.cost.ridge), X, scales.gauge_unit)
        return X, size, held
