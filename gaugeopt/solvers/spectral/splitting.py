"""Douglas-Rachford steps, with one copy of the rows for each piece and for each block.

A step fits the variable to the copies, and takes each copy through its own proximal map. This is
ADMM, after Eckstein and Bertsekas, "On the Douglas-Rachford Splitting Method and the Proximal
Point Algorithm for Maximal Monotone Operators".
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from gaugeopt.kernels import copies, threads
from gaugeopt.kernels.pattern import parameter
from gaugeopt.losses import proximal
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import NonsmoothLoss
from gaugeopt.program.program import Point
from gaugeopt.solvers.numerics.extrapolation import extrapolation
from gaugeopt.solvers.spectral.balance import Balance
from gaugeopt.solvers.spectral.fitting import fit_for
from gaugeopt.solvers.spectral.layout import Layout, Pair, Piece
from gaugeopt.solvers.spectral.maps import Picks
from gaugeopt.solvers.spectral.penalised import Penalised, joined_atoms, penalised_blocks
from reductions.arrays import Array, Values

T = TypeVar("T")

RUN = 5
"""Steps between extrapolations."""
_RELAXATION = 1.7
_SLACK = 0.1
"""A proximal map may miss by this share of the last step."""


class Copy:
    """The rows of a piece, at a stiffness of ``level`` times ``metric``.

    For rows r and a multiplier y, its ``state`` is roots r - y / roots, with the stiffness's roots.
    """

    state: Array

    def __init__(self, piece: Piece, metric: Values, level: float) -> None:
        self.piece, self.metric, self.level = piece, metric, level
        A = piece.map
        self._picks = A if isinstance(A, Picks) else Picks.of_span(0, A.rows)
        self._reflected = np.empty(A.rows)
        self.stiffen(1.0)

    def stiffen(self, factor: float) -> None:
        self.level *= factor
        self.stiffness = self.level * self.metric
        self.roots = np.sqrt(self.stiffness)

    def reflected(self, x: Array) -> Array:
        """Return the argument of the proximal map, which the next call overwrites."""
        A, picks = self.piece.map, self._picks
        fixed = map(parameter, (picks.weights, self.piece.offset, self.roots))
        source = x if A is picks else A.apply(x)
        copies.reflect(picks.cells, *fixed, source, self.state, self._reflected)
        return self._reflected

    def nearest(self, v: Array, slack: float) -> Array:
        if isinstance(loss := self.piece.loss, Penalised):
            return loss.nearest(v, self.level, slack)
        return proximal.nearest(loss, v, self.stiffness)


class Splitting:
    """The steps of one solve. ``error`` is the last one's length, beside the point and multipliers.

    ``duals`` has a first multiplier for each of the layout's pieces.
    """

    def __init__(self, layout: Layout, duals: list[Array], expired: Callable[[], bool]) -> None:
        self._layout, self._fit = layout, fit_for(layout, expired)
        self.blocks, self.error, self._last = penalised_blocks(layout), math.inf, math.inf
        given, pull = dict(zip(layout.pieces, duals, strict=True)), -layout.cost
        for piece, y in given.items():
            piece.map.collect(y, pull, -1.0)
        self._copies = list(self._new_copies())
        ends = np.cumsum([0, *(copy.piece.map.rows for copy in self._copies)]).tolist()
        self._spans = list(map(slice, ends, ends[1:]))
        self._state, self._changes = np.empty(ends[-1]), np.empty((RUN, ends[-1]))
        for copy, span in zip(self._copies, self._spans, strict=True):
            piece, copy.state = copy.piece, self._state[span]
            y = given[piece] if piece in given else piece.map.apply(pull)
            copy.state[:] = copy.roots * piece.rows(layout.start) - y / copy.roots
        self._threads = max(min(threads.parts_for(ends[-1]), len(self._copies)), 1)
        self._balance, self._size = Balance(len(self._copies)), 0.0
        self._stiffen()

    def _new_copies(self) -> Iterator[Copy]:
        """Yield each at the stiffness that prices its rows' own size at a share of the objective."""
        layout = self._layout
        pieces = [p for p in layout.pieces if not (p.is_quadratic or p in self._fit.anchors)]
        worth = layout.scales.objective / (len(pieces) + len(self.blocks))
        for piece in pieces:
            yield Copy(piece, 1 / piece.sizes, worth / piece.map.rows)
        for block in self.blocks:
            if block.span.stop > block.span.start:
                piece = Piece(block, Picks.of_span(block.span.start, block.span.stop), 0.0)
                yield Copy(piece, block.metric, worth / block.norm**2)

    def _stiffen(self) -> None:
        self._fit.stiffen([(copy.piece.map, copy.stiffness) for copy in self._copies])
        self._pull = self._layout.quadratic[1].copy()
        for copy in self._copies:
            if np.any(copy.piece.offset):
                copy.piece.map.collect(copy.piece.offset, self._pull, -copy.stiffness)

    def _variable(self) -> Array:
        pull = self._pull.copy()
        for copy in self._copies:
            copy.piece.map.collect(copy.state, pull, copy.roots)
        return self._fit.solve(pull)

    def _each(self, task: Callable[[Copy, slice], T]) -> list[T]:
        """Call a task with each copy and its place in the state, on several threads."""
        jobs, count = list(zip(self._copies, self._spans, strict=True)), self._threads
        done = threads.run(lambda k: [task(*job) for job in jobs[k::count]], count)
        return [done[k % count][k // count] for k in range(len(jobs))]

    def _step(self, change: Array) -> float:
        """Advance the state, write its change, and return the length of that."""
        x, slack = self._variable(), _SLACK * self._last or math.ulp(0.0)

        def advance(copy: Copy, span: slice) -> None:
            v = copy.reflected(x)
            u = copy.nearest(v, slack)
            copies.advance(parameter(copy.roots), _RELAXATION, v, u, copy.state, change[span])

        self._each(advance)
        return float(np.linalg.norm(change))

    def _rebalance(self) -> None:
        """Change the stiffnesses, and keep the point and the multipliers as they are."""
        x = self._variable()
        rows = [copy.roots * copy.piece.rows(x) for copy in self._copies]
        pulls = [r - copy.state for r, copy in zip(rows, self._copies, strict=True)]
        factors = self._balance.factors(rows, pulls)
        for copy, r, y, factor in zip(self._copies, rows, pulls, factors.tolist(), strict=True):
            np.subtract(r, y, out=copy.state)
            copy.stiffen(factor)
        self._size = min(math.hypot(*map(np.linalg.norm, side)) for side in (rows, pulls))
        self._stiffen()

    def advance(self, goal: float, steps: int, halt: Callable[[], bool]) -> None:
        """Take about so many steps, or fewer if the error falls to the goal."""
        leap = None
        for _ in range(max(steps // RUN, 1)):
            for k, change in enumerate(self._changes[: self._balance.run or RUN]):
                length = self._step(change)
                if leap is not None and not k and length > self._last:
                    # The extrapolation did harm, which no plain step can.
                    self._state -= leap + change
                    length = self._step(change)
                self._last, self.error = length, length / self._size if self._size else math.inf
                if self.error <= goal or halt() or not math.isfinite(length):
                    return
            self._state += (leap := extrapolation(self._changes[: k + 1]))
            if self._balance.is_due():
                self._rebalance()
                leap = None

    def pair(self) -> Pair:
        """Return the blocks' proximal points, and the multipliers that go with them."""
        layout, x = self._layout, self._variable()
        duals = self._fit.duals()

        def finish(copy: Copy, span: slice) -> None:
            v, loss = copy.reflected(x), copy.piece.loss
            if not isinstance(loss, Penalised):
                u, has_slope = (
                    copy.nearest(v, 0.0),
                    isinstance(loss, NonsmoothLoss | ClippedSquares),
                )
                duals[copy.piece] = copy.stiffness * (v - u) if has_slope else u
            else:
                loss.shrink(v, copy.level, 0.0)

        self._each(finish)
        if not layout.split:
            self.blocks[0].shrink(x[:0], 1.0, 0.0)
        point = Point(joined_atoms(layout, self.blocks), x[layout.split :].copy())
        return layout.pair(point, x, duals, tuple(p for b in self.blocks for p in b.balls()))
