"""Douglas-Rachford steps for terms whose rows each read one entry of a dense variable.

Each term, and the gauge, gets a copy of the entries that it reads. The variable is their average,
moved by the proximal map of one entrywise term, the anchor, which therefore holds exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gaugeopt.kernels import copies, threads
from gaugeopt.kernels.pattern import parameter
from gaugeopt.losses.norms import NuclearLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.program.program import Program, Term
from gaugeopt.program.scales import positive
from reductions.arrays import Array, Values, accumulate, collapsed

T = TypeVar("T")

_RELAXATION = 1.5
_PRECISION = 1e-8
"""How exact a proximal map must be for the steps. The certificate does not rest on it."""


@dataclass(frozen=True, eq=False)
class Reading:
    """``loss(scale * weights * x[cells] + offset)``, with weights whose mean square is one.

    Its rows are the term's over ``units``, so its multipliers are the term's times those.
    """

    loss: Any
    cells: Array
    weights: Values
    scale: float
    offset: Values
    units: Values = 1.0

    @staticmethod
    def of(term: Term, shape: tuple[int, int]) -> "Reading | None":
        """Return None unless every row reads one entry and the loss has a proximal map."""
        A, loss, size = term.operator, term.loss, math.prod(shape)
        if not A or not (term.nonsmooth or isinstance(loss, ClippedSquares)):
            return None
        weights, probe = A.apply(np.ones(shape)), np.random.default_rng(0).random(size)
        if not weights.any():
            return None
        places = A.apply(np.arange(size, dtype=float).reshape(shape))
        places = np.rint(places / np.where(weights, weights, np.inf)).clip(0, size - 1)
        cells = places.astype(np.uint32)
        if not np.allclose(A.apply(probe.reshape(shape)), weights * probe[cells], 1e-12, 0):
            return None
        loss = replace(loss, precision=_PRECISION) if isinstance(loss, NuclearLoss) else loss
        units: Values = 1.0
        if isinstance(loss, ClippedSquares | Kinked):
            # One stiffness serves all rows, and a light row would barely move its entry.
            units = collapsed(positive(np.abs(weights)))
            loss, weights = _in_units(loss, units), weights / units
        scale, offset = float(np.sqrt(np.mean(weights**2))), collapsed(term.offset / units)
        return Reading(loss, cells, collapsed(weights / scale), scale, offset, units)

    @property
    def can_anchor(self) -> bool:
        is_entrywise = isinstance(self.loss, ClippedSquares | Kinked) and np.all(self.weights)
        return bool(is_entrywise and np.bincount(self.cells).max() == 1)

    def image(self, x: Array) -> Array:
        return np.asarray(self.weights * x[self.cells])

    def nearest(self, r: Array, stiffness: Values) -> Array:
        """Return the loss's proximal point."""
        loss = self.loss
        if isinstance(loss, NuclearLoss):
            return loss.nearest(r, stiffness)
        if isinstance(loss, ClippedSquares):
            loss = replace(loss, stiffness=1 / (1 / loss.stiffness + 1 / stiffness))
        else:
            loss = loss.envelope(stiffness)
        return np.asarray(r - loss.evaluate(r)[1] / stiffness)


def _in_units(loss: ClippedSquares | Kinked, units: Values) -> ClippedSquares | Kinked:
    """Return r -> loss(units * r)."""
    lower, upper = loss.lower * units, loss.upper * units
    if isinstance(loss, Kinked):
        return Kinked(lower, upper)
    return ClippedSquares(loss.stiffness * units**2, lower, upper)


def readings(program: Program) -> list[Reading] | None:
    """Return a reading for each term and a last one for the nuclear gauge, if all have one."""
    shape = program.gauge.shape
    found = [Reading.of(term, shape) for term in program.terms]
    loss, cells = NuclearLoss(program.penalty, shape, _PRECISION), np.arange(math.prod(shape))
    own = Reading(loss, cells.astype(np.uint32), 1.0, 1.0, 0.0)
    return [*filter(None, found), own] if all(found) else None


class Consensus:
    """The steps at one ``stiffness``. A state holds the copies end to end, in the variable's units.

    It stands for the variable x and multipliers y as  weights x[cells] - scale y / stiffness.
    """

    def __init__(self, parts: list[Reading], stiffness: float) -> None:
        self._parts, self.stiffness, size = parts, stiffness, len(parts[-1].cells)
        anchors = (part for part in parts if part.can_anchor)
        self._anchor = max(anchors, key=lambda part: len(part.cells), default=None)
        self._copies = [part for part in parts if part is not self._anchor]
        self._ends = np.cumsum([len(part.cells) for part in self._copies])
        self.length = int(self._ends[-1])
        self._rows = {part: np.empty(len(part.cells)) for part in self._copies}
        self._threads = min(threads.parts_for(self.length), len(self._copies))
        self._counts = collapsed(
            sum(
                accumulate(p.cells, np.broadcast_to(p.weights**2, len(p.cells)), size)
                for p in self._copies
            )
        )

    def _split(self, *arrays: Array) -> Any:
        return zip(self._copies, *(np.split(a, self._ends[:-1]) for a in arrays), strict=True)

    def state(self, x: Array, duals: list[Array]) -> Array:
        """Return the state for a point, and a multiplier for each of the readings."""
        pairs = (pair for pair in zip(self._parts, duals, strict=True) if pair[0] in self._copies)
        return np.concatenate(
            [p.image(x) - p.scale * p.units / self.stiffness * y for p, y in pairs]
        )

    def total(self, state: Array) -> Array:
        """Return the sum of the copies of each entry."""
        total = np.zeros(len(self._parts[-1].cells))
        for part, own in self._split(state):
            copies.collect(part.cells, parameter(part.weights), own, total)
        return total

    def _each(self, task: Callable[..., T], *arrays: Array) -> list[T]:
        """Call a task with each copy and its share of the arrays, on several threads."""
        jobs, count = list(self._split(*arrays)), self._threads
        done = threads.run(lambda k: [task(*job) for job in jobs[k::count]], count)
        return [done[k % count][k // count] for k in range(len(jobs))]

    def variable(self, total: Array) -> tuple[Array, Array | None]:
        """Turn a `total` into x, in place. Also return the anchor's multiplier."""
        total /= self._counts
        if not (anchor := self._anchor):
            return total, None
        weights = anchor.scale * anchor.weights
        counts = self._counts[anchor.cells] if np.ndim(self._counts) else self._counts
        stiffness, r = self.stiffness * counts / weights**2, weights * total[anchor.cells]
        nearest = anchor.nearest(r + anchor.offset, stiffness) - anchor.offset
        total[anchor.cells] = nearest / weights
        return total, stiffness * (r - nearest)

    def _projected(self, part: Reading, x: Array, state: Array) -> tuple[Array, Array]:
        rows, fixed = self._rows[part], (parameter(part.weights), parameter(part.offset))
        copies.reflect(part.cells, *fixed, part.scale, x, state, rows)
        return rows, part.nearest(rows, self.stiffness / part.scale**2)

    def step(self, state: Array, change: Array) -> None:
        """Advance a state in place, and write its ``change``."""
        x = self.variable(self.total(state))[0]

        def advance(part: Reading, own: Array, moved: Array) -> None:
            fixed = parameter(part.offset), part.scale, _RELAXATION
            copies.advance(*fixed, *self._projected(part, x, own), own, moved)

        self._each(advance, state, change)

    def solution(self, state: Array) -> tuple[Array, list[Array]]:
        """Return x, and a subgradient for each of the readings."""
        x, anchored = self.variable(self.total(state))

        def dual(part: Reading, own: Array) -> Array:
            y: Array = np.subtract(*self._projected(part, x, own))
            y *= self.stiffness / part.scale**2 / part.units
            return y

        duals = dict(zip(self._copies, self._each(dual, state), strict=True))
        return x, [duals[p] if p in duals else np.asarray(anchored) / p.units for p in self._parts]

    def balanced_stiffness(self, x: Array, duals: list[Array]) -> float:
        """Return the multipliers' size over the variable's."""
        pairs = [pair for pair in zip(self._parts, duals, strict=True) if pair[0] in self._copies]
        size = math.sqrt(float(np.sum(self._counts * x * x)))
        pull = math.hypot(*(part.scale * np.linalg.norm(part.units * y) for part, y in pairs))
        return pull / size if size else math.inf
