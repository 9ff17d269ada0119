"""A program as pieces on one flat vector, and the way back to its points and multipliers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.gauges.protocols import Atoms
from gaugeopt.losses import penalty
from gaugeopt.losses.norms import GroupNormLoss, NuclearLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.losses.protocols import PooledLoss
from gaugeopt.operators.blocks import Blockwise, each
from gaugeopt.operators.maps import Mixed, Whole
from gaugeopt.operators.matrices import formed
from gaugeopt.program.coupling import Coupling
from gaugeopt.program.program import Point, Term
from gaugeopt.program.scales import Scales, positive
from gaugeopt.solvers.spectral.maps import Map, Mixes, Picks, simplest
from reductions.arrays import Array, Values, collapsed, dense
from reductions.lowrank import LowRank

_PRECISION = 1e-8
"""How exact a proximal map must be for the steps. The certificate does not rest on it."""


@dataclass(frozen=True, eq=False)
class Piece:
    """``loss(map(x) + offset)``, whose rows have about these squared ``sizes``."""

    loss: Any
    map: Map
    offset: Values
    sizes: Values = 1.0

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.loss, ClippedSquares) and self.loss.is_quadratic

    def rows(self, x: Array) -> Array:
        rows = self.map.apply(x)
        if np.ndim(self.offset) or self.offset:
            rows += self.offset
        return rows


@dataclass(frozen=True, eq=False)
class Pair:
    """A point with multipliers for the terms, for what each block holds, and for the balls.

    ``rows`` holds, for a smooth term, where its multiplier is the gradient.
    """

    point: Point
    duals: list[Array]
    rows: list[Array | None]
    held: list[Array]
    balls: tuple[float, ...]


def _spread(block: Scales, atoms: Atoms) -> float:
    """Return how many times a block's norm is a typical weight of its atoms, or is likely to be."""
    even = math.sqrt(max(min(block.program.gauge.shape), 1))
    if not isinstance(atoms, LowRank) or not atoms.rank:
        return even
    return max(float(np.linalg.norm(atoms.s) / np.median(atoms.s)), even)


class Layout:
    """Minimise the ``pieces`` + ``cost``'x + the penalties of the blocks, which lie at ``spans``.

    The first pieces are the program's terms. Where the objective is one Euclidean norm, its square
    stands in for it, since that has the same minima and is strongly convex.
    """

    def __init__(self, scales: Scales, start: Point) -> None:
        self.scales, self.program = scales, scales.program
        program = self.program
        ends = np.cumsum([math.prod(block.gauge.shape) for block in program.blocks]).tolist()
        self.spans = list(map(slice, [0, *ends], ends))
        self.split, self.length = ends[-1], ends[-1] + program.free_length
        self.start = self.flat(start)
        self.spread = max(map(_spread, scales.blocks, each(start.atoms)))
        self.cost = np.zeros(self.length)
        self.cost[self.split :] = program.cost.free
        if program.cost.matrix is not None:
            self.cost[: self.split] = formed(program.cost.matrix).ravel()
        self.terms = list(map(self._piece, program.terms))
        if (k := self._lone_norm) is not None:
            squares = ClippedSquares(self._secant(self.start), -math.inf, math.inf)
            self.terms[k] = replace(self.terms[k], loss=squares)
        self.held = dict(self._held())
        self.pieces = [*self.terms, *self.held.values(), *self._unlisted()]

    def flat(self, point: Point) -> Array:
        pairs = zip(self.program.blocks, each(point.atoms), strict=True)
        return np.concatenate([*(dense(b.gauge.value(a)).ravel() for b, a in pairs), point.free])

    def _piece(self, term: Term) -> Piece:
        loss: Any = term.loss
        mixes = Mixes(term.operator, term.free, len(term.offset), self.split)
        piece = Piece(loss, simplest(mixes, self.length), collapsed(term.offset))
        if piece.is_quadratic:
            return piece
        sizes: Values = self.scales.row_sizes(term) ** 2
        if isinstance(loss, PooledLoss):
            sizes = positive(loss.pooled(self.scales.row_squares(term), term.offset))
        elif not isinstance(loss, ClippedSquares | Kinked):
            sizes = float(sizes.mean())
        loss = replace(loss, precision=_PRECISION) if isinstance(loss, NuclearLoss) else loss
        return replace(piece, loss=loss, sizes=collapsed(sizes))

    def _held(self) -> Iterator[tuple[int, Piece]]:
        """Yield the sums that a block's diagonal holds, as an equality."""
        for j, (block, span) in enumerate(zip(self.program.blocks, self.spans, strict=True)):
            if not (sums := getattr(block.gauge, "sums", None)):
                continue
            count, used = len(sums.totals), np.flatnonzero(sums.labels >= 0)
            cells, labels = span.start + used * (len(sums.labels) + 1), sums.labels[used]
            own: Map = Picks(cells[np.argsort(labels)].astype(np.uint32))
            if len(used) > count:
                matrix = sp.csr_array((np.ones(len(used)), (labels, cells)), (count, self.split))
                own = Mixes(Mixed(matrix, Whole((self.split, 1))), None, count, self.split)
            yield j, Piece(Kinked(-math.inf, math.inf), own, -sums.totals, sums.totals**2)

    def _unlisted(self) -> Iterator[Piece]:
        """Yield the squares that the program keeps without rows."""
        program = self.program
        if program.cost.ridge:
            squares = ClippedSquares(2 * program.cost.ridge, -math.inf, math.inf)
            yield Piece(squares, Picks.of_span(0, self.split), 0.0)
        if isinstance(program.remote, Coupling):
            shapes = tuple(block.gauge.shape for block in program.blocks)
            values, vectors = np.linalg.eigh(program.remote.matrix)
            for value, vector in zip(values, vectors.T, strict=True):
                if value > _PRECISION * values[-1]:
                    pairs = zip(shapes, vector * (np.abs(vector) > _PRECISION), strict=True)
                    A = Blockwise(tuple(Whole(s, c) if c else None for s, c in pairs), shapes)
                    squares = ClippedSquares(2 * value, -math.inf, math.inf)
                    yield Piece(squares, Mixes(A, None, A.rows, self.split), 0.0)

    @cached_property
    def _lone_norm(self) -> int | None:
        """The position of a Euclidean norm that is all of the objective."""
        program = self.program
        is_priced = any(h.slope or h.coefficient for h in program.penalties)
        if is_priced or self.cost.any() or program.cost.ridge or program.remote:
            return None
        valued = [
            (k, term)
            for k, term in enumerate(program.terms)
            if not term.written.is_constraint or self.scales.term_value(term)
        ]
        if len(valued) != 1 or (term := valued[0][1]).written.is_constraint:
            return None
        is_norm = isinstance(term.loss, GroupNormLoss) and len(term.loss.weights) == 1
        return valued[0][0] if is_norm else None

    def _secant(self, x: Array) -> float:
        """Return the stiffness at which squares have the lone norm's gradient at x."""
        assert self._lone_norm is not None
        loss: Any = self.program.terms[self._lone_norm].loss
        weight = float(loss.weights[0])
        length = float(np.linalg.norm(self.terms[self._lone_norm].rows(x))) or 1.0
        return weight * penalty.slope(loss.h, weight * length) / length

    @cached_property
    def quadratic(self) -> tuple[Array, Array]:
        """The diagonal of the squares' Hessian, and minus their gradient at zero with the cost."""
        diagonal, pull = np.zeros(self.length), -self.cost
        for piece in self.pieces:
            if piece.is_quadratic:
                piece.map.squared.collect(piece.loss.stiffness, diagonal)
                piece.map.collect(piece.offset, pull, -piece.loss.stiffness)
        return diagonal, pull

    def pair(
        self, point: Point, x: Array, duals: dict[Piece, Array], balls: tuple[float, ...]
    ) -> Pair:
        """Complete the multipliers with the squares' gradients at x.

        For a smooth piece that is not piecewise, ``duals`` holds its rows.
        """
        factor, found, rows = 1.0, [], []
        if (k := self._lone_norm) is not None:
            factor = self._secant(x) / self.terms[k].loss.stiffness
        for term, piece in zip(self.program.terms, self.terms, strict=True):
            y = piece.loss.stiffness * piece.rows(x) if piece.is_quadratic else duals[piece]
            is_curved = not (term.nonsmooth or isinstance(term.loss, ClippedSquares))
            rows.append(y if is_curved else None)
            found.append(piece.loss.evaluate(y)[1] if is_curved else y if k is None else factor * y)
        held = [
            factor * duals[self.held[j]] if j in self.held else np.zeros(0)
            for j in range(len(self.spans))
        ]
        return Pair(point, found, rows, held, tuple(factor * price for price in balls))
