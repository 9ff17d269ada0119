"""The Newton equations: A dx + ds and P dx + A'dy are given, and dy = g - H ds within the cones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import Cones
from gaugeopt.checker.maps import spans_of
from gaugeopt.conic.cholesky import Cholesky
from gaugeopt.conic.interior.cones import Cone, Matrices, Orthant, Rotated
from gaugeopt.conic.interior.costs import least_step_seconds
from gaugeopt.conic.interior.overlaps import Turned, overlaps_in
from gaugeopt.conic.interior.scaling import Scaled
from gaugeopt.conic.interior.schur import Items, MatrixShare, VectorShare
from gaugeopt.conic.interior.sides import Pair
from reductions.arrays import Array
from reductions.rounding import EPSILON, ratio

_GROWTH, _RETREAT = 10.0, 3.0
"""The pivots' damping grows by the first when one fails, and falls by the second each step."""
_DEPENDENT, _IDLE = 1e-10, 1e30
"""A first pivot with this share of its terms may be dependent. This multiple of them idles it."""
_BARE = 1e-8
"""An equality whose variables are in no cone has this share of the least pivot of the others."""
_REFINEMENTS, _GAIN, _PATIENCE = 40, 0.5, 6
"""The most rounds. They end after so many in a row that leave more than this share."""
_LINK, _SQUARE, _SOLVES = 1.5e-8, 1e-9, 3e-9
"""Seconds in a step for each entry of the equalities, of the cones' squares, and of the factor."""
_ROW_BYTES, _COEFFICIENT_BYTES = 500.0, 200.0
_FEW = 30_000
"""A matrix with so few entries is applied sooner as a dense one."""
_TRUSTED = 0.01
"""A round that would leave only this share takes the factor's step as it is."""


class Newton:
    """Holds the cones, each with its span of the rows, and the factor at their points."""

    def __init__(self, data: Scaled, cones: Cones) -> None:
        self.data, self.zero, width = data, cones.zero, len(data.c)
        lengths = np.ones(cones.nonneg, int), np.array(cones.rotated, int)
        self._orders = orders = np.array(cones.psd, np.int64)
        spans = spans_of([*map(sum, lengths), int(orders @ orders)], cones.zero)
        self.cones: list[tuple[slice, Cone]] = []
        self.shares: list[VectorShare | MatrixShare] = []
        for span, own, is_linear in zip(spans, lengths, (True, False), strict=False):
            if len(own):
                self.cones.append((span, cone := Orthant(len(own)) if is_linear else Rotated(own)))
                self.shares.append(VectorShare(cone, data.A[span], own))
        if len(orders):
            self.cones.append((spans[2], matrices := Matrices(orders)))
            self.shares.append(
                MatrixShare(matrices, Items.of(matrices.layout, data.A[spans[2]]), width)
            )
        self.A: Any = data.A.toarray() if data.A.shape[0] * width <= _FEW else sp.csc_array(data.A)
        self.AT, equalities = self.A.T, data.A[: cones.zero]
        self._fixed, self._squares = _bordered(data.P, equalities), equalities.power(2)
        squares = sp.vstack([own.squares for own in self.shares], format="csr")
        squares.resize(squares.shape[0], width + cones.zero)
        is_loose = np.bincount(squares.indices, minlength=width) == 0
        if data.P is not None:
            is_loose &= data.P.diagonal() == 0
        stages = np.append(2 * is_loose, np.ones(cones.zero, int))
        self.factor = Cholesky(squares, self._fixed, stages)
        self._signs, self._is_loose = (-1.0) ** stages, is_loose
        self._is_idle, self._is_new = np.zeros(len(stages), bool), True
        self._damping = {1.0: 0.0, -1.0: 0.0}
        self.is_strained = False
        """Whether rounding has begun to spoil the factor."""
        self._turned: Turned | None = None
        self._may_turn = len(orders) > 1
        self._entered: Pair | None = None
        self.factorised: Pair | None = None

    @property
    def seconds(self) -> float:
        """About the time of one step."""
        rows, orders = sum(self.A.shape) - int(self._orders @ self._orders), self._orders.tolist()
        least = least_step_seconds(rows, self.data.A.nnz, orders) + _LINK * self._fixed.nnz
        shares = sum(own.seconds + _SQUARE * own.entries for own in self.shares)
        return least + shares + self.factor.seconds + _SOLVES * self.factor.entries

    @property
    def bytes(self) -> float:
        entries = self.factor.entries + sum(own.entries for own in self.shares)
        return 8.0 * entries + _ROW_BYTES * sum(self.A.shape) + _COEFFICIENT_BYTES * self.data.A.nnz

    def restarted(self) -> Array:
        """Forget the rounding of an earlier path, and return the centre of the cones."""
        self._damping = dict.fromkeys(self._damping, 0.0)
        self.is_strained = False
        return self.joined([cone.centre for _, cone in self.cones])

    def residuals(self, pair: Pair) -> tuple[Array, Array]:
        data = self.data
        slopes = data.c + self.AT @ pair.y + (0.0 if data.P is None else data.P @ pair.x)
        return data.b - self.A @ pair.x - pair.s, -slopes

    def enters(self, pair: Pair) -> bool:
        """Move the cones to a pair, and return whether it is inside."""
        is_inside = all(cone.move_to(pair.s[span], pair.y[span]) for span, cone in self.cones)
        self._entered = pair if is_inside else None
        return is_inside

    def factorises(self, pair: Pair) -> bool:
        """Make the equations those at a pair, and return whether that could be done."""
        if self._entered is not pair and not self.enters(pair):
            return False
        if self.factorised is not pair:
            self.factorised = None
            self.factorised = pair if self._factorises() else None
        return self.factorised is pair

    def _factorises(self) -> bool:
        self._damping = {sign: own / _RETREAT for sign, own in self._damping.items()}
        if self._is_new:
            self._is_new, sizes = False, self._pivots()
            if (
                sizes is None
                or not (marks := self.factor.diagonal() ** 2 < _DEPENDENT * sizes).any()
            ):
                return sizes is not None
            self._is_idle = self._dependent(marks)
        if self.is_strained and self._may_turn:
            self._may_turn, self._turned = False, self._turning()
        if self._turned:
            self._turned.follow()
        return self._pivots() is not None

    def _turning(self) -> Turned | None:
        """Take any overlaps in a better basis from now on."""
        (span, cone), A, width = self.cones[-1], self.data.A, self.A.shape[1]
        if not isinstance(cone, Matrices):
            return None
        items, may_turn = Items.of(cone.layout, A[span]), ~self._is_idle[:width]
        may_turn[A.indices[: A.indptr[span.start]]] = may_turn[
            self._fixed.col[self._fixed.col < width]
        ] = False
        if not (overlaps := list(overlaps_in(items, may_turn))):
            return None
        self.shares[-1] = MatrixShare(turned := Turned(cone, items, overlaps), turned.items, width)
        self.is_strained = False
        return turned

    def _solved(self, left: Array) -> Array:
        if not self._turned:
            return self.factor.solve(left)
        return self._turned.out_of(self.factor.solve(self._turned.into(left)))

    def _pivots(self) -> Array | None:
        """Factorise, with as little damping as will do. Return the size of each pivot's terms."""
        factor, fixed, width = self.factor, self._fixed, self.A.shape[1]
        while max(self._damping.values()) < 1:
            factor.clear()
            factor.add_entries(fixed.row, fixed.col, fixed.data)
            for share in self.shares:
                share.add_to(factor)
            if not np.isfinite(sizes := factor.diagonal()).all():
                return None
            if self._damping[1.0] and isinstance(last := self.shares[-1], MatrixShare):
                sizes[:width] = np.maximum(sizes[:width], last.term_sizes())
            if self.zero:
                sizes[width:] = self._squares @ ratio(1.0, sizes[:width])
                is_bare = sizes[width:] == 0
                sizes[width:][is_bare] = _BARE * sizes[width:][~is_bare].min(initial=1.0)
                sizes[:width] += self._is_loose * (ratio(1.0, sizes[width:]) @ self._squares)
            shares = np.where(self._signs > 0, self._damping[1.0], self._damping[-1.0])
            if self.zero:
                shares[width:][is_bare] = 1.0
            factor.add_diagonal(
                self._signs * (np.where(self._is_idle, _IDLE, shares) * sizes + (sizes == 0))
            )
            if not (sign := factor.factorise()):
                return sizes
            self._damping[sign] = max(_GROWTH * self._damping[sign], 2 * EPSILON)
        return None

    def _dependent(self, marks: Array) -> Array:
        """Keep the marks of the variables and equalities that others imply, with their data.

        Rounding would make them disagree, and a step would then run away along the difference.
        """
        self._is_idle, self._damping, data = marks, dict.fromkeys(self._damping, 0.0), self.data
        if self._pivots() is not None:
            reached = self._applied(np.random.default_rng(0).standard_normal(len(marks)))[1]
            for goal in (reached, np.append(data.c, data.b[: self.zero])):
                left = goal
                for _ in range(2):
                    left = left - self._applied(self.factor.solve(left))[1]
                marks = marks & (np.abs(left) <= _DEPENDENT * np.abs(goal).max())
        return marks

    def _applied(self, step: Array) -> tuple[Array, Array]:
        """Return the change in the multipliers for a step, and the matrix times the step."""
        (x, head), P = np.split(step, [self.A.shape[1]]), self.data.P
        y = self.weighted(moved := self.A @ x, head)
        return y, np.append(self.AT @ y + (0.0 if P is None else P @ x), moved[: self.zero])

    def joined(self, parts: list[Array], head: Array | float = 0.0) -> Array:
        """Return a vector for all rows, from one for each kind of cone."""
        if len(parts) == 1 and not self.zero:
            return parts[0]
        return np.concatenate([np.zeros(self.zero) + head, *parts])

    def weighted(self, ds: Array, head: Array | float = 0.0) -> Array:
        return self.joined([cone.weighted(ds[span]) for span, cone in self.cones], head)

    def solve(
        self, primal: Array, dual: Array, dy: Array, is_done: Callable[[Array, float], bool] | None
    ) -> tuple[Pair, bool]:
        """Return the step for these residuals, where ``dy`` is g - H ``primal``.

        Conjugate gradients refine it until it ``is_done``, by what is left of the equations and by
        that's square in the factor's inverse. Also return whether they got there.
        """
        A, (_, width), zero = self.A, self.A.shape, self.zero
        left, dx = np.append(dual - self.AT @ dy, primal[:zero]), np.zeros(width)
        earlier: list[tuple[Array, Array, Array]] = []
        record, patience = np.inf, _PATIENCE
        for count in range(_REFINEMENTS if is_done else 1):
            step = self._solved(left)
            worth = abs(step[:width] @ left[:width]) + abs(step[width:] @ left[width:])
            record, patience = (
                (worth, _PATIENCE) if worth < _GAIN * record else (record, patience - 1)
            )
            has_ended = bool(count and is_done and is_done(left * ~self._is_idle, worth))
            if has_ended or not (patience and worth):
                break
            y, image = self._applied(step)
            if count and abs(step @ (image - left)) > _TRUSTED * worth:
                self.is_strained = True
                for old in earlier:
                    share = old[0] @ image / (old[0] @ old[2])
                    step, y, image = (
                        step - share * old[0],
                        y - share * old[1],
                        image - share * old[2],
                    )
                if not (square := step @ image):
                    break
                length = step @ left / square
                earlier.append((step, y, image))
                step, y, image = length * step, length * y, length * image
            dx, dy, left = dx + step[:width], np.add(y, dy, out=y), left - image
        ds = primal - A @ dx
        ds[:zero] = 0.0
        return Pair(dx, dy, ds), has_ended or not worth


def _bordered(P: Any, equalities: Any) -> Any:
    """Return the part of the matrix that does not change."""
    (count, width), E = equalities.shape, equalities.tocoo()
    parts = [(E.data, width + E.row, E.col), (E.data, E.col, width + E.row)]
    parts += [] if P is None else [((own := P.tocoo()).data, own.row, own.col)]
    values, rows, cols = map(np.concatenate, zip(*parts, strict=True))
    return sp.coo_array((values, (rows, cols)), (count + width,) * 2)
