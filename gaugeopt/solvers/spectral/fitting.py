"""The step of a splitting that fits the variable to all of its copies, and to the squares."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels.deferred import copies
from gaugeopt.kernels.pattern import parameter
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.operators.explicit import compact
from gaugeopt.operators.factoring import Solve, damped_solver
from gaugeopt.solvers.spectral.layout import Layout, Piece
from gaugeopt.solvers.spectral.maps import Map, Mixes, Picks
from reductions.arrays import Array, Matrix, Values, collapsed, dense

Stiffened = list[tuple[Map, Values]]
"""Maps with the stiffness of their rows. They stand for the sum of the matrices A' K A."""

_MOST_FACTORED, _MOST_LISTED = 1_000, 4_000_000
"""A Cholesky factor is used up to this many unknowns, and this many coefficients in the rows."""
_DAMPING = 1e-11
"""Added to a factored matrix, since free variables may have a null space."""
_REDUCTION, _MOST_PRODUCTS = 1e-3, 200
"""Conjugate gradients start from the last fit, so their error is this share of the fit's change."""


def _is_bound(piece: Piece) -> bool:
    """Test for a constraint, whose proximal map is a projection whatever the stiffness."""
    loss = piece.loss
    return isinstance(loss, Kinked) and not any(
        np.any(np.isfinite(slope) & (slope != 0)) for slope in (loss.lower, loss.upper)
    )


def _anchors(layout: Layout) -> list[Piece]:
    """Choose entrywise pieces whose proximal maps, one after the other, are that of their sum.

    That is so where they read different entries, or are all constraints. Equalities come last.
    """
    chosen, (is_read, has_loss) = [], np.zeros((2, layout.length), bool)
    for piece in sorted(layout.pieces, key=lambda piece: -piece.map.rows):
        A = piece.map
        if piece.is_quadratic or not isinstance(piece.loss, ClippedSquares | Kinked):
            continue
        assert isinstance(A, Picks)
        is_plain = np.all(A.weights) and A.cells.max() < layout.split
        is_taken = (has_loss if _is_bound(piece) else is_read)[A.cells].any()
        if is_plain and not is_taken and np.bincount(A.cells).max() == 1:
            chosen.append(piece)
            is_read[A.cells], has_loss[A.cells] = True, not _is_bound(piece)
    return sorted(
        chosen, key=lambda piece: bool(np.all(piece.loss.lower) & np.all(piece.loss.upper))
    )


def _diagonal(layout: Layout, stiffened: Stiffened) -> Array:
    diagonal = layout.quadratic[0].copy()
    for A, stiffness in stiffened:
        A.squared.collect(stiffness, diagonal)
    return diagonal


class EntrywiseFit:
    """Where every row reads one entry, each entry is fitted alone.

    The fit then also takes in some entrywise pieces, the ``anchors``, which need no copies.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self.anchors = layout, _anchors(layout)
        self._slopes = [np.zeros(piece.map.rows) for piece in self.anchors]

    def stiffen(self, stiffened: Stiffened) -> None:
        diagonal = _diagonal(self._layout, stiffened)
        self._steps = collapsed(1 / np.where(diagonal > 0, diagonal, np.inf))

    def solve(self, pull: Array) -> Array:
        """Return the x that minimises x'H x / 2 - pull'x and the anchors, in place of the pull."""
        pull *= self._steps
        for piece, slopes in zip(self.anchors, self._slopes, strict=True):
            A, loss = piece.map, piece.loss
            assert isinstance(A, Picks)
            curvature = loss.stiffness if isinstance(loss, ClippedSquares) else math.inf
            fixed = A.weights, piece.offset, curvature, loss.lower, loss.upper, self._steps
            copies.anchor(A.cells, *map(parameter, fixed), pull, slopes)
        return pull

    def duals(self) -> dict[Piece, Array]:
        """Return the anchors' multipliers. An entry's pull goes to the last that moved it."""
        pairs, pull = (
            list(zip(self.anchors, self._slopes, strict=True)),
            np.zeros(self._layout.length),
        )
        for piece, slopes in pairs:
            piece.map.collect(slopes, pull)
        found = {}
        for piece, slopes in reversed(pairs):
            A = piece.map
            assert isinstance(A, Picks)
            wanted = np.where(slopes, pull[A.cells] / A.weights, 0.0)
            found[piece] = np.clip(wanted, piece.loss.lower, piece.loss.upper)
            A.collect(found[piece], pull, -1.0)
        return found


class LinearFit:
    """Otherwise the normal equations are solved, by a factor or by conjugate gradients."""

    anchors: tuple[Piece, ...] = ()

    def __init__(self, layout: Layout, expired: Callable[[], bool]) -> None:
        self._layout, self._expired, self._x = layout, expired, layout.start
        self._squares = [(p.map, p.loss.stiffness) for p in layout.pieces if p.is_quadratic]
        self._listed: dict[Map, Matrix] = {}

    @cached_property
    def _is_small(self) -> bool:
        length, maps = self._layout.length, (piece.map for piece in self._layout.pieces)
        rows = sum(A.rows for A in maps if isinstance(A, Mixes))
        return length <= _MOST_FACTORED and rows * length <= _MOST_LISTED

    def stiffen(self, stiffened: Stiffened) -> None:
        diagonal = _diagonal(self._layout, stiffened)
        self._jacobi = 1 / np.where(diagonal > 0, diagonal, np.inf)
        every, self._entrywise = self._squares + stiffened, np.zeros(len(diagonal))
        self._mixing = [(A, stiffness) for A, stiffness in every if isinstance(A, Mixes)]
        for A, stiffness in every:
            if isinstance(A, Picks):
                A.squared.collect(stiffness, self._entrywise)
        self._factored: Solve | None = None
        if self._is_small:
            self._matrix = sum(map(self._gram, self._mixing), np.diag(self._entrywise))
            sizes = np.maximum(self._matrix.diagonal(), diagonal)
            self._factored = damped_solver(self._matrix, np.where(sizes > 0, _DAMPING * sizes, 1.0))

    def _gram(self, pair: tuple[Map, Values]) -> Array:
        A, stiffness = pair
        if A not in self._listed:
            self._listed[A] = compact(A.explicit(self._layout.length))
        rows = self._listed[A]
        return dense(rows.T @ (sp.diags_array(np.full(A.rows, stiffness)) @ rows))

    def _product(self, x: Array) -> Array:
        if self._is_small:
            return np.asarray(self._matrix @ x)
        total: Array = self._entrywise * x
        for A, stiffness in self._mixing:
            A.collect(A.apply(x), total, stiffness)
        return total

    def solve(self, pull: Array) -> Array:
        """Return the x that minimises x'H x / 2 - pull'x."""
        pull -= self._product(self._x)
        self._x = self._x + (self._factored or self._conjugate_gradients)(pull)
        return self._x

    def _conjugate_gradients(self, residual: Array) -> Array:
        step, direction = np.zeros(len(residual)), self._jacobi * residual
        energy = first = float(residual @ direction)
        for _ in range(_MOST_PRODUCTS):
            if not energy > _REDUCTION**2 * first or self._expired():
                break
            product = self._product(direction)
            if not (curvature := float(direction @ product)) > 0:
                break
            step += energy / curvature * direction
            residual -= energy / curvature * product
            scaled, before = self._jacobi * residual, energy
            energy = float(residual @ scaled)
            direction *= energy / before
            direction += scaled
        return step

    def duals(self) -> dict[Piece, Array]:
        return {}


def fit_for(layout: Layout, expired: Callable[[], bool]) -> EntrywiseFit | LinearFit:
    is_entrywise = all(isinstance(piece.map, Picks) for piece in layout.pieces)
    return EntrywiseFit(layout) if is_entrywise else LinearFit(layout, expired)
