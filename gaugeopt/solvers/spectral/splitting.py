"""Douglas-Rachford steps, with one copy of the rows for each piece and for each block.

A step fits the variable to the copies, and takes each copy through its own proximal map. This is
ADMM, after Eckstein and Bertsekas, "On the Douglas-Rachford Splitting Method and the Proximal
Point Algorithm for Maximal Monotone Operators".
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.kernels.deferred import copies
from gaugeopt.kernels.pattern import parameter
from gaugeopt.losses import proximal
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import Barrier, NonsmoothLoss
from gaugeopt.program.program import Point
from gaugeopt.solvers.control.rounds import Rounds
from gaugeopt.solvers.numerics.extrapolation import extrapolation
from gaugeopt.solvers.spectral.balance import Balance
from gaugeopt.solvers.spectral.completing import absorber, completed
from gaugeopt.solvers.spectral.fitting import fit_for
from gaugeopt.solvers.spectral.layout import Layout, Pair, Piece
from gaugeopt.solvers.spectral.maps import Picks
from gaugeopt.solvers.spectral.penalised import Penalised, joined_atoms, penalised_blocks
from reductions.arrays import Array, Values

T = TypeVar("T")

RUN = 5
"""Steps between extrapolations."""
_RELAXATION = 1.7
"""Any factor below two converges, and those from 1.5 to 1.9 measure about alike."""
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

    def start(self, x: Array, y: Array, state: Array) -> None:
        self._rows, self._multiplier, self.state = self.piece.rows(x), y, state
        self.stiffen(1.0)

    def measured(self, x: Array) -> Array:
        """Note the rows and the multiplier at x. Return how far each has moved, and its length."""
        squares = np.zeros(4)
        noted = self.piece.rows(x), self.state, self._rows, self._multiplier
        copies.measure(parameter(self.roots), *noted, squares)
        return np.sqrt(squares)

    def stiffen(self, factor: float) -> None:
        """Change the stiffness, and write the state for the rows and multiplier last noted."""
        self.level *= factor
        self.stiffness = self.level * self.metric
        self.roots = np.sqrt(self.stiffness)
        copies.restate(parameter(self.roots), self._rows, self._multiplier, self.state)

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
            y = given[copy.piece] if copy.piece in given else copy.piece.map.apply(pull)
            copy.start(layout.start, y, self._state[span])
        self._threads = max(min(threads.parts_for(ends[-1]), len(self._copies)), 1)
        self._absorber = absorber(layout)
        self._balance, self._size = Balance(len(self._copies)), 0.0
        self._stiffen()

    def _new_copies(self) -> Iterator[Copy]:
        """Yield each at the stiffness that prices its rows' size at a share of the objective."""
        layout = self._layout
        pieces = [p for p in layout.pieces if not (p.is_quadratic or p in self._fit.anchors)]
        worth = layout.scales.objective / (len(pieces) + len(self.blocks))
        # A loss at zero may be far larger than at the solution, which a price on a gauge is not.
        prices = (own.program.penalty.slope * own.size for own in layout.scales.blocks)
        worth = layout.spread * min(worth, max(prices) or math.inf)
        terms = (term for term in layout.program.terms if isinstance(term.loss, Barrier))
        # A barrier bends by its own weight, however low that price is.
        worth = max([worth, *map(layout.scales.term_value, terms)])
        for piece in pieces:
            yield Copy(piece, 1 / piece.sizes, worth / piece.map.rows)
        for block in self.blocks:
            if block.span.stop > block.span.start:
                piece = Piece(block, Picks.of_span(block.span.start, block.span.stop), 0.0)
                yield Copy(piece, block.metric, worth / block.norm**2)

    def _stiffen(self) -> None:
        self._leap: Array | None = None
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

    def _restiffen(self, lean: float = 1.0) -> None:
        """Change the stiffnesses, and keep the point and the multipliers as they are."""
        x = self._variable()
        measures = np.array([copy.measured(x) for copy in self._copies]).reshape(-1, 4)
        self._size = float(np.linalg.norm(measures[:, 2:], axis=0).min())
        factors = self._balance.factors(measures[:, :2])
        for copy, own in zip(self._copies, factors, strict=True):
            copy.stiffen(lean * float(own))
        self._stiffen()

    def _run(self, steps: int, goal: float, halt: Callable[[], bool]) -> bool:
        """Take a few steps, and extrapolate from them. Return False if there is reason to stop."""
        for change in self._changes[:steps]:
            length, leap, self._leap = self._step(change), self._leap, None
            if leap is not None and length > self._last:
                # The extrapolation did harm, which no plain step can.
                self._state -= leap + change
                length = self._step(change)
            self._last, self.error = length, length / self._size if self._size else math.inf
            if self.error <= goal or halt() or not math.isfinite(length):
                return False
        self._leap = extrapolation(self._changes[:steps])
        self._state += self._leap
        return True

    def advance(self, rounds: Rounds, halt: Callable[[], bool]) -> None:
        """Take a round of steps, which ends early if the error falls to its goal."""
        for block in self.blocks:
            block.discount = rounds.discount
        self._balance.lean(rounds.lean)
        if rounds.lean != 1:
            self._restiffen(rounds.lean)
        for _ in range(max(rounds.steps // RUN, 1)):
            if not self._run(self._balance.run or RUN, rounds.goal, halt):
                break
            if self._balance.is_due():
                self._restiffen()

    def pair(self) -> Pair:
        """Return the blocks' proximal points, and the multipliers that go with them."""
        layout, x = self._layout, self._variable()
        duals = self._fit.duals()

        def finish(copy: Copy, span: slice) -> None:
            v, loss = copy.reflected(x), copy.piece.loss
            if self._absorber and copy.piece is self._absorber[0]:
                return
            if not isinstance(loss, Penalised):
                u, has_slope = (
                    copy.nearest(v, 0.0),
                    isinstance(loss, NonsmoothLoss | ClippedSquares),
                )
                duals[copy.piece] = copy.stiffness * (v - u) if has_slope else u
            elif self._absorber:
                duals[copy.piece] = copy.stiffness * (v - copy.nearest(v, 0.0))
            else:
                loss.shrink(v, copy.level, 0.0)

        self._each(finish)
        if self._absorber:
            duals[self._absorber[0]] = completed(layout, x, duals, *self._absorber)
        if not layout.split:
            self.blocks[0].shrink(x[:0], 1.0, 0.0)
        point = Point(joined_atoms(layout, self.blocks), x[layout.split :].copy())
        return layout.pair(point, x, duals, tuple(p for b in self.blocks for p in b.balls()))
