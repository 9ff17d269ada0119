"""A program as a cone program. Each row of a term is one equality, with the same multiplier."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.losses.epigraphs import EpigraphsLoss, NuclearEpigraphLoss
from gaugeopt.losses.maxima import MaximaLoss
from gaugeopt.losses.norms import BallsLoss, GroupNormLoss, NuclearLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.losses.semidefinite import SemidefiniteLoss
from gaugeopt.operators.explicit import explicit, explicit_size
from gaugeopt.operators.maps import FreeMap, Operator
from gaugeopt.operators.matrices import formed
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.interior.conic import Builder, Pair, triangle
from reductions.arrays import Array, Matrix, Values, accumulate
from reductions.curved import Maxima
from reductions.form import Penalty

_CANCELLED = 1e-13
"""The share of its summands below which a row is only rounding."""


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
    is_kept = rows.power(2).sum(axis=1) > _CANCELLED**2 * summands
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


def _summing(weights: Values, labels: Array, count: int) -> sp.csr_array:
    """Return the matrix that adds up weighted entries by their labels."""
    index = np.arange(len(labels))
    return sp.csr_array(
        (np.broadcast_to(weights, len(labels)), (labels, index)), (count, len(index))
    )


def _total(weights: Values, rows: Matrix) -> sp.csr_array:
    return _summing(weights, np.zeros(rows.shape[0], int), 1) @ rows


def _face_basis(face: Array | None, order: int) -> sp.csr_array:
    """Return columns that span a face. They are those of an identity, but for a few full rows."""
    identity = sp.eye_array(order, format="csr")
    if face is None:
        return identity
    pivots = scipy.linalg.qr(face.T, mode="r", pivoting=True)[1][: face.shape[1]]
    others = np.delete(np.arange(order), pivots)
    shares = sp.csr_array(np.linalg.solve(face[pivots].T, face[others].T))
    return sp.csr_array(identity[:, others] - identity[:, pivots] @ shares)


def _implied_floors(f: Maxima) -> Array:
    """Return the least that each maximum can be, by its sums without a line."""
    floors, constants = np.full(len(f.weights), -np.inf), f.constants.copy()
    constants[f.owners[f.is_line]] = -np.inf
    np.maximum.at(floors, f.contests, constants)
    return floors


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
            self._penalise(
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
            maps = [*(block.terms[k].operator for block in program.blocks), term.free]
            pairs = zip(maps, (*self._blocks, self._free), strict=True)
            parts = [_in_entries(A, entries) for A, entries in pairs if A]
            rows = builder.total(sp.csr_array((len(term.offset), 0)), *parts)
            self._terms.append(self._term(term.loss, rows, term.offset, scales.row_sizes(term)))
        self.cone_program, self._places = builder.finished()

    def inverted(self, pair: Pair) -> Lifted:
        v, y = pair.v[self._places], pair.y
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
        builder, block, held = self._builder, scales.program, slice(0)
        gauge: Any = block.gauge
        if isinstance(gauge, GroupGauge):
            shape = scales.gauge_profile[0].ravel() ** 0.5 if scales.gauge_profile else 1.0
            lengths, X = self._groups(gauge.labels, len(gauge.weights), scales.gauge_unit * shape)
            size = _total(gauge.weights, lengths)
        elif isinstance(gauge, ConeGauge):
            order = gauge.shape[0]
            basis = _face_basis(gauge.face, order)
            X = builder.semidefinite(basis.shape[1], 1, scales.size / order)
            X = X if gauge.face is None else sp.kron(basis, basis, format="csr") @ X
            size = _total(1.0, diagonal := X[:: order + 1])
            if sums := gauge.sums:
                rows = _summing(1.0, sums.labels + 1, len(sums.totals) + 1)[1:] @ diagonal
                held = builder.require(rows, -sums.totals)
        else:
            size, X = self._nuclear(gauge.shape, scales.size)
        if block.cost.matrix is not None:
            builder.pay(formed(block.cost.matrix).ravel(), X)
        if block.cost.ridge:
            self._pay_squares(np.full(X.shape[0], block.cost.ridge), X, scales.gauge_unit)
        return X, size, held

    def _groups(self, labels: Array, count: int, units: Values) -> tuple[Matrix, Matrix]:
        """Return new entries of these sizes, after a bound on the norm of each group."""
        squares = accumulate(labels, np.broadcast_to(units, len(labels)) ** 2, count)
        bounds, entries = self._builder.second_order(
            np.bincount(labels, minlength=count), np.sqrt(np.where(squares > 0, squares, 1.0))
        )
        return bounds, entries[np.argsort(np.argsort(labels, kind="stable"))]

    def _nuclear(self, shape: tuple[int, int], size: float) -> tuple[Matrix, Matrix]:
        """Return a new matrix, after a bound on its nuclear norm: a PSD matrix's corner."""
        (m, _), order = shape, sum(shape)
        whole = self._builder.semidefinite(order, 1, size / order)
        corner = np.arange(order**2).reshape(order, order)[:m, m:].ravel()
        return _total(0.5, whole[:: order + 1]), whole[corner]

    def _squares(
        self, weights: Array, owners: Array, count: int, units: Values
    ) -> tuple[Matrix, Matrix]:
        """Return new entries, after a bound on each owner's sum of their weighted squares.

        The norm of (b, w) is at most a, and a - b = s. Then |w|^2 is at most s (a + b).
        """
        roots, builder = np.sqrt(weights), self._builder
        sizes = np.sqrt(accumulate(owners, (roots * units) ** 2, count))
        sizes = np.where(sizes > 0, sizes, 1.0)
        labels = np.concatenate([np.arange(count), owners])
        a, entries = self._groups(labels, count, np.concatenate([sizes, 0 * roots]))
        b, w = entries[:count], entries[count:]
        builder.require(a - b, -sizes)
        return sp.diags_array(sizes) @ (a + b), sp.diags_array(1 / roots) @ w

    def _pay_squares(self, weights: Array, rows: Matrix, units: Values) -> None:
        bound, copy = self._squares(weights, np.zeros(len(weights), int), 1, units)
        self._builder.pay(1.0, bound)
        self._builder.require(self._builder.total(rows, -copy), 0.0)

    def _penalise(self, h: Penalty, size: Matrix, unit: float) -> slice:
        """Add h(size), and return the row of its radius."""
        builder = self._builder
        builder.pay(h.slope, size)
        if h.coefficient:
            self._pay_squares(np.array([h.coefficient]), size, unit)
        if h.radius == math.inf:
            return slice(0)
        slack = builder.nonnegative(np.array([h.radius or unit]))
        return builder.require(builder.total(size, slack), -h.radius)

    def _term(
        self, loss: Any, rows: Matrix, offset: Array, units: Array
    ) -> Callable[[Array], Array]:
        """Add a term, and return the function that reads its multipliers."""
        builder = self._builder
        if not isinstance(loss, SemidefiniteLoss):
            span = builder.require(
                builder.total(rows, -self._argument(loss, units, offset)), offset
            )
            return lambda y: y[span]
        order, own = loss.order, triangle(loss.order)
        cells = np.arange(loss.size).reshape(-1, order, order)
        upper, lower = cells[:, own.rows, own.cols].ravel(), cells[:, own.cols, own.rows].ravel()
        sizes = np.hypot(units, offset).reshape(cells.shape).diagonal(0, 1, 2).mean(axis=1)
        slack = builder.semidefinite(order, len(cells), sizes)[upper]
        halves = builder.total((rows[upper] + rows[lower]) / 2, -slack)
        span = builder.require(halves, (offset[upper] + offset[lower]) / 2)
        return lambda y: own.unpacked(y[span].reshape(len(cells), -1) / own.weights).ravel()

    def _argument(self, loss: Any, units: Array, offset: Array) -> Matrix:
        """Return new entries at which the loss is paid, or which meet the constraint."""
        builder, size = self._builder, float(np.linalg.norm(units))
        match loss:
            case Kinked() | ClippedSquares():
                return self._piecewise(loss, np.hypot(units, offset))
            case GroupNormLoss(h, labels, weights):
                lengths, r = self._groups(labels, len(weights), units)
                self._penalise(h, _total(weights, lengths), loss.norm(units))
            case NuclearLoss(h, shape):
                norm, r = self._nuclear(shape, size)
                self._penalise(h, norm, size)
            case MaximaLoss(maxima, tilt):
                r = self._maxima(maxima, np.hypot(units, offset))
                builder.pay(tilt, r)
            case BallsLoss(labels, radii):
                lengths, r = self._groups(labels, len(radii), units)
                builder.require(lengths, -radii)
            case NuclearEpigraphLoss(shape):
                norm, r = self._nuclear(shape, size)
                r = sp.vstack([r, norm], format="csr")
            case EpigraphsLoss(f):
                lengths, r = self._groups(f.labels, len(f.owners), units[: len(f.labels)])
                sums = [_summing(f.slopes, f.owners, f.count) @ lengths]
                if (used := f.squares > 0).any():
                    sizes = np.sqrt(accumulate(f.labels, units[: len(f.labels)] ** 2, len(used)))
                    bounds, copy = self._squares(
                        f.squares[used], f.owners[used], f.count, sizes[used]
                    )
                    builder.require(builder.total(lengths[used], -copy), 0.0)
                    sums.append(bounds)
                sums.append(builder.nonnegative(units[len(f.labels) :]))
                r = sp.vstack([builder.total(r), builder.total(*sums)], format="csr")
        return r

    def _maxima(self, f: Maxima, units: Array) -> Matrix:
        """Pay for a level that is above the floor and each sum. A line is what its sum leaves."""
        builder, count, is_line = self._builder, len(f.contests), f.is_line[f.labels]
        sizes = np.sqrt(accumulate(f.labels, units**2, len(f.owners)))
        totals = accumulate(f.owners, sizes, count)
        heights = np.bincount(f.contests, totals) / np.bincount(f.contests)
        levels = builder.free(heights)
        builder.pay(f.weights, levels)
        if len(floored := np.flatnonzero(f.floors > _implied_floors(f))):
            slack = builder.nonnegative(heights[floored])
            builder.require(builder.total(levels[floored], -slack), -f.floors[floored])
        norms, lined = np.flatnonzero(~f.is_line), f.owners[f.labels[is_line]]
        own = np.searchsorted(norms, f.labels[~is_line])
        lengths, entries = self._groups(own, len(norms), units[~is_line])
        owners, used = f.owners[norms], f.squares[norms] > 0
        parts = [levels[f.contests], -_summing(1.0 * ~used, owners, count) @ lengths]
        if used.any():
            squared, slots = np.unique(owners[used], return_inverse=True)
            weights = f.squares[norms][used]
            bounds, copy = self._squares(weights, slots, len(squared), sizes[norms][used])
            builder.require(builder.total(lengths[used], -copy), 0.0)
            parts.append(-_summing(1.0, squared, count) @ bounds)
        parts.append(-_summing(1.0, lined, count) @ builder.nonnegative(totals[lined]))
        left, plain = builder.total(*parts), np.delete(np.arange(count), lined)
        builder.require(left[plain], -f.constants[plain])
        rows = sp.vstack([builder.total(entries), left[lined]], format="csr")
        return rows[np.argsort(np.argsort(is_line, kind="stable"))]

    def _piecewise(self, loss: Kinked | ClippedSquares, units: Array) -> Matrix:
        """Split each row into a part at each finite slope, and one that is squared."""
        builder, count = self._builder, len(units)
        parts = [sp.csr_array((count, 0))]
        for sign, bound in ((1, loss.upper), (-1, loss.lower)):
            slopes = np.broadcast_to(bound, count)
            if len(used := np.flatnonzero(np.isfinite(slopes))):
                part = builder.nonnegative(units[used])
                builder.pay(sign * slopes[used], part)
                parts.append(_summing(float(sign), used, count) @ part)
        if isinstance(loss, ClippedSquares):
            weights = np.broadcast_to(loss.stiffness / 2, count)
            bound, part = self._squares(weights, np.zeros(count, int), 1, units)
            builder.pay(1.0, bound)
            parts.append(part)
        return builder.total(*parts)
