"""Models that only fix diagonal blocks of one PSD variable, as pose graphs and rotations do."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gaugeopt.certificates.gap import ZERO_SHARE
from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.listing import Cells, as_one_term, summed
from gaugeopt.checker.steps import at_once
from gaugeopt.checker.values import upper_side
from gaugeopt.checker.verdicts import Verdict, cancelled, judged, zero_scale
from gaugeopt.checker.written import Evidence, Written
from gaugeopt.dispatch.attempts import STAIRCASE
from gaugeopt.dispatch.cones.fill import factor_of_graph
from gaugeopt.dispatch.cones.listed import symmetry_duals
from gaugeopt.dispatch.estimates import Cost, staircase_cost
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, with_verdict, without_point
from gaugeopt.kernels.threads import serial_blas
from gaugeopt.options import Options, Progress
from gaugeopt.result import Result
from gaugeopt.solvers.control.monitor import INTERRUPTED, OUT_OF_TIME
from gaugeopt.solvers.staircase import Point, Staircase
from reductions.affine.pieces import listed_size
from reductions.arrays import MAX_DENSE_ENTRIES, Array
from reductions.form import Model, Solution
from reductions.lowrank import LowRank, from_root
from reductions.reduction import Reduction

_LARGEST_BLOCK, _FEW_BLOCKS = 12, 8
_ROOM, _TIGHTENING, _ROUNDS = 0.5, 0.01, 30
"""The bound gives up this share of the tolerance. A refused point is improved by the second."""


@dataclass(frozen=True, eq=False)
class FixedBlocks:
    """Minimise <C, X> over PSD X whose blocks on the ``groups`` are those of ``roots`` roots'.

    Row k of the one term in ``written`` reads ``weights[k]`` times X at ``cells[k]``.
    """

    written: Written
    C: Any
    groups: list[Array]
    roots: Any
    inverse: Any
    cells: tuple[Array, Array]
    weights: Array

    @staticmethod
    def of(model: Model) -> "FixedBlocks | None":
        """Return None unless that is the model, with definite blocks that are not all scalars."""
        names = {term.loss.name for term in model.terms}
        if (
            len(model.variables) != 1
            or names != {"equality", "semidefinite"}
            or model.contradiction
        ):
            return None
        written = Written.of(model)
        own, terms = next(iter(written.owns.values()), None), written.beside(written.owns)
        if not (own and own.shift is None and own.scale > 0 and terms) or any(
            t.loss.symmetric_order for t in terms
        ):
            return None
        order = own.unknown.shape[0]
        most, pieces = 2 * _LARGEST_BLOCK * order, [p for t in terms for p in t.argument.linear]
        if sum(term.argument.size for term in terms) > most or sum(map(listed_size, pieces)) > most:
            return None
        written = as_one_term(written)
        (term,) = written.beside(written.owns)
        (read,) = term.argument.linear
        return _blocks(written, read.listed(), -term.argument.to_array(), order)

    @property
    def cost(self) -> Cost:
        return staircase_cost(self.C.nnz, self.C.shape[0], lambda: factor_of_graph(self.C))

    def account(self) -> str:
        counts = (f"{len(rows):,} of order {rows.shape[1]}" for rows in self.groups)
        return f"Diagonal blocks are held exactly in a factor: {', '.join(counts)}."


def _blocks(written: Written, read: Any, goals: Array, order: int) -> FixedBlocks | None:
    if not np.array_equal(read.out, np.arange(len(goals))):
        return None
    i, j, values = read.rows, read.cols, goals / read.weights
    graph = sp.csr_array((np.ones(2 * len(i)), (np.append(i, j), np.append(j, i))), (order, order))
    labels = connected_components(graph, directed=False)[1]
    sizes, is_held = np.bincount(labels)[labels], np.diff(graph.indptr) > 0
    is_full = np.array_equal(np.diff(graph.indptr)[is_held], sizes[is_held])
    if not (
        is_full
        and 1 < sizes.max() <= _LARGEST_BLOCK
        and len(np.unique(labels[is_held])) > _FEW_BLOCKS
    ):
        return None
    by_label, places = np.argsort(labels, kind="stable"), np.zeros((2, order), int)
    groups, parts, free = [], [], np.flatnonzero(~is_held)
    for size in np.unique(sizes[is_held]).tolist():
        groups.append(rows := by_label[((sizes == size) & is_held)[by_label]].reshape(-1, size))
        places[:, rows] = np.indices(rows.shape)
        own, blocks = sizes[i] == size, np.zeros((*rows.shape, size))
        at = places[0, i[own]], places[1, i[own]], places[1, j[own]]
        blocks[at] = blocks.mT[at] = values[own]
        try:
            roots = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            return None
        index = np.broadcast_arrays(rows[..., None], rows[:, None])
        parts.append([np.ravel(a) for a in (*index, roots, np.linalg.inv(roots))])
    maps = (
        summed([(free, free, 1.0), *((p[0], p[1], p[k]) for p in parts)], (order, order))
        for k in (2, 3)
    )
    items = Cells(written.model).listed([written.model.linear])
    is_cost = items.cells >= 0
    half = summed(
        [(*np.divmod(items.cells[is_cost], order), items.weights[is_cost] / 2)], (order, order)
    )
    return FixedBlocks(written, half + half.T, groups, next(maps), next(maps), (i, j), read.weights)


class _Run:
    def __init__(
        self, blocks: FixedBlocks, reduction: Reduction, options: Options, started: float
    ) -> None:
        self._blocks, self._reduction, self._options, self._started = (
            blocks,
            reduction,
            options,
            started,
        )
        self._constant, self._sense = blocks.written.constant, reduction.model.sense
        cost = blocks.roots.T @ blocks.C @ blocks.roots
        self._method = Staircase(cost, blocks.groups, self._expired, options.seed)
        lightest, size = self._method.lightest, cancelled(self._method.size, options.tol)
        self._zero = zero_scale(ZERO_SHARE * lightest * cost.shape[0], lightest, size)
        self._history: list[Progress] = []

    def _expired(self) -> bool:
        return time.perf_counter() > self._started + (self._options.time_limit or math.inf)

    def _room(self, point: Point) -> float:
        tol, sizes = self._options.tol, (abs(point.value), abs(point.value + self._constant))
        return _ROOM * tol * min(max(own, self._zero * (own < tol * self._zero)) for own in sizes)

    def _note(self, point: Point) -> Point:
        value, seconds = (
            self._sense * (point.value + self._constant),
            time.perf_counter() - self._started,
        )
        self._history.append(
            Progress(len(self._history), value, None, math.inf, 0.0, point.F.shape[1], seconds)
        )
        Log(self._options.verbose).progress(self._history[-1])
        return point

    def outcome(self) -> Outcome:
        if not (point := self._method.start()):
            message = "The cost is not convex in the rows that no block fixes."
            return replace(
                without_point("user_limit", self._sense, STAIRCASE, message), stalled=True
            )
        self._note(point)
        share, is_interrupted = 1.0, False
        for _ in range(_ROUNDS):
            try:
                for point in self._method.descent(point, lambda own: share * self._room(own)):  # noqa: B020, B023
                    self._note(point)
            except KeyboardInterrupt:
                is_interrupted = True
            verdict, value, y = self._judged(point)
            if verdict.is_optimal or is_interrupted or self._expired() or share < _TIGHTENING**3:
                break
            wider = share < 1 and self._method.widened(point, self._room(point))
            point, share = (self._note(wider), 1.0) if wider else (point, share * _TIGHTENING)
        return self._outcome(verdict, value, y, is_interrupted)

    def _judged(self, point: Point) -> tuple[Verdict, LowRank, Array]:
        blocks, written = self._blocks, self._blocks.written
        value, (i, j) = from_root(blocks.roots @ point.F), blocks.cells
        whole = (
            blocks.inverse.T @ self._method.multipliers(point, self._room(point)) @ blocks.inverse
        )
        copies = np.unique(i * len(point.F) + j, return_inverse=True, return_counts=True)
        y = -whole[i, j] * np.where(i == j, 1.0, 2.0) / blocks.weights / copies[2][copies[1]]
        (leaf,), (term,) = written.owns, written.beside(written.owns)
        evidence = Evidence({leaf: value}, {term.key: y}, may_factor=True)
        low = lower_side(written, evidence, -math.inf, at_once)
        high = upper_side(written, evidence, math.inf, at_once)
        rules, near = (
            (self._options.tol, self._zero, self._constant),
            self._options.tol * self._zero,
        )
        return judged(point.value + self._constant, low, high, *rules, near=near), value, y

    def _outcome(self, verdict: Verdict, value: LowRank, y: Array, is_interrupted: bool) -> Outcome:
        reduction, (own,) = self._reduction, self._blocks.written.owns.values()
        written = Written.of(reduction.written)
        terms, (i, j) = written.beside(written.owns), self._blocks.cells
        parts = np.split(y, np.cumsum([term.argument.size for term in terms]))
        duals: dict[int, Any] = dict(zip((term.key for term in terms), parts, strict=False))
        half = sp.csr_array((y * self._blocks.weights / 2, (i, j)), own.unknown.shape)
        S = (self._blocks.C + half + half.T) / -own.scale
        if not any(getattr(term.loss, "is_attribute", False) for term in written.model.terms):
            duals[min(own.keys)] = (
                S if own.unknown.size > MAX_DENSE_ENTRIES else S.toarray().ravel()
            )
        duals |= symmetry_duals(reduction, written, duals, True)
        answer, history = reduction.answer(Solution({own.leaf: value}, duals)), tuple(self._history)
        result = Result(
            "",
            0.0,
            None,
            0.0,
            verdict.high.miss,
            False,
            STAIRCASE,
            len(history) - 1,
            0.0,
            history,
            "",
            answer.values,
        )
        result = with_verdict(result, verdict, self._sense)
        if not verdict.is_optimal and (is_interrupted or self._expired()):
            cause = (INTERRUPTED if is_interrupted else OUT_OF_TIME).message
            return Outcome(
                replace(result, status="user_limit", message=cause),
                answer.duals,
                interrupted=is_interrupted,
            )
        return Outcome(result, answer.duals, stalled=not verdict.is_optimal)


def solve_on_blocks(
    blocks: FixedBlocks, reduction: Reduction, options: Options, started: float
) -> Outcome:
    with serial_blas():
        return _Run(blocks, reduction, options, started).outcome()
