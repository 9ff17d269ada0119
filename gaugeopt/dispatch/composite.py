"""The attempt on a smooth loss beside norms that overlap, are sorted or read differences."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gaugeopt.certificates.gap import ZERO_SHARE
from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.layout import gradient
from gaugeopt.checker.values import upper_side
from gaugeopt.checker.verdicts import Verdict, judged, zero_scale
from gaugeopt.checker.written import Evidence, Written
from gaugeopt.dispatch.attempts import PROXIMAL
from gaugeopt.dispatch.cones.starts import Given
from gaugeopt.dispatch.estimates import Cost, proximal_cost
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, with_verdict
from gaugeopt.options import Options, Progress
from gaugeopt.result import Proof, Result
from gaugeopt.solvers.control.allowance import NEEDED, Allowance
from gaugeopt.solvers.control.monitor import INTERRUPTED, OUT_OF_TIME
from gaugeopt.solvers.proximal.descent import Descent, Point, WorkingSets
from gaugeopt.solvers.proximal.penalties import Penalties, penalties_of, term_duals
from gaugeopt.solvers.proximal.smooth import Smooth
from reductions.affine.pieces import Block
from reductions.arrays import Array, dense
from reductions.composite import is_norm, may_be_composite
from reductions.form import Model, Solution, Term
from reductions.losses.largest import Largest, Sorted
from reductions.reduction import Reduction

_ROOM, _SELECTING, _TIGHTENING = 0.6, 1e-3, 0.1
"""The share of the tolerance that is aimed at, a further share where the zeros must be the
optimum's, and a further one after each refusal."""
_MARGIN = 0.05
"""The multipliers shrink by this share of the tolerance, which leaves room for their repair."""
_REFUSALS, _PATIENCE = 4, 30
"""The steps end after so many refusals, or if the error fails to halve in so many runs, and in as
many as went before."""
_LEAST_WIDE = 300
"""A variable with fewer rows gains nothing from a working set."""


@dataclass(frozen=True, eq=False)
class Composite:
    """A model's ``losses`` and its ``norms``, which are listed in ``penalties``."""

    model: Model
    losses: list[Term]
    norms: list[Term]
    penalties: Penalties

    @staticmethod
    def of(model: Model) -> "Composite | None":
        """Rows with data and several variables are a loss, which these steps would crawl on."""
        if not may_be_composite(model):
            return None
        norms = sorted(
            filter(is_norm, model.terms), key=lambda t: isinstance(t.loss, Largest | Sorted)
        )
        if not (own := penalties_of(model, norms)) or own.offset[own.counts != 1].any():
            return None
        is_gauge = not own.sorted and own.counts.max() <= 1 >= np.bincount(own.D.indices).max(
            initial=0
        )
        losses = [term for term in model.terms if not is_norm(term)]
        is_open = bool(losses or own.offset.any())
        return Composite(model, losses, norms, own) if is_open and not is_gauge else None

    @property
    def cost(self) -> Cost:
        return proximal_cost(self.model, self.penalties.D.nnz)

    @property
    def fit(self) -> Block | None:
        """The piece of a loss that is squares of the only variable less some data, if it is."""
        if len(self.losses) != 1 or len(self.model.variables) != 1:
            return None
        (term,), pieces = self.losses, self.losses[0].argument.linear
        if len(pieces) != 1 or not isinstance(piece := pieces[0], Block):
            return None
        return piece if piece.source.is_bare and term.loss.name == "squares" else None

    def account(self) -> str:
        return "The norms are taken together, by their proximal map, which gives exact zeros."


class _Run:
    def __init__(
        self,
        parts: Composite,
        reduction: Reduction,
        options: Options,
        start: Given | None,
        started: float,
        turn: float,
    ) -> None:
        from gaugeopt.losses.building import build_loss

        self._parts, self._reduction, self._options = parts, reduction, options
        self._started, self._deadline = started, started + (options.time_limit or math.inf)
        self._end = min(self._deadline, time.perf_counter() + turn)
        model, self._penalties = parts.model, parts.penalties
        self._written, self._allowance = Written.of(model), Allowance(started, options.time_limit)
        shapes = {leaf: own.shape for leaf, own in model.variables.items()}
        cost = np.concatenate(
            [gradient([(model.linear, np.ones(1))], *own) for own in shapes.items()]
        )
        losses = [build_loss(term, None) for term in parts.losses]
        self._smooth = smooth = Smooth(
            shapes, [term.argument for term in parts.losses], losses, cost
        )
        x = np.zeros(len(cost)) if parts.fit else smooth.level(self._penalties.D)
        self._size, duals = smooth.at(x, rows := smooth.rows(x))
        self._size = abs(self._size) + self._penalties.value(self._penalties.offset)
        for leaf, value in start.values.items() if start else ():
            if leaf in shapes and np.isrealobj(value) and np.size(value) == math.prod(shapes[leaf]):
                x[smooth.spans[leaf]] = dense(value).ravel()
        self._method = self._method_from(x, self._metric(smooth.diagonal(rows, duals)))
        self._history: list[Progress] = []

    def _metric(self, diagonal: Array) -> Array:
        """A variable that no loss bends takes the others' curvature, or the norms' slope."""
        if diagonal.any():
            return np.where(diagonal > 0, diagonal, diagonal[diagonal > 0].mean())
        own = self._penalties
        data = own.offset[own.offset != 0]
        spread = (
            float(np.abs(data - np.median(data)).mean() or np.abs(data).mean())
            if len(data)
            else 1.0
        )
        return np.full(len(diagonal), 10 * float(own.weights.mean()) / spread)

    def _method_from(self, x: Array, metric: Array) -> Descent | WorkingSets:
        smooth, own, leaf = self._smooth, self._penalties, self._smooth.wide()
        if leaf is not None and smooth.shapes[leaf][0] >= _LEAST_WIDE and self._selects:
            return WorkingSets(smooth, own, metric, x, self._expired, leaf)
        return Descent(smooth, own, metric, x, self._expired, self._parts.fit is not None)

    @property
    def _selects(self) -> bool:
        return bool(self._penalties.counts.max() <= 1 and not self._penalties.offset.any())

    def _expired(self) -> bool:
        return time.perf_counter() > self._end

    def _scale(self, value: float) -> float:
        return max(min(abs(value), abs(value + self._written.constant)), ZERO_SHARE**2 * self._size)

    def _reaches(self, share: float, point: Point | None) -> tuple[Point, bool]:
        """Step until the error is a share of the tolerance, and return whether it got there."""
        record, patience, method = math.inf, self._method.count + _PATIENCE, self._method
        scale = self._scale(point.value) if point else self._size
        while True:
            point = method.run(share * self._options.tol * scale / 2)
            scale, seconds = self._scale(point.value), time.perf_counter() - self._started
            value = self._parts.model.sense * (point.value + self._written.constant)
            used = int(np.count_nonzero(point.x))
            row = Progress(len(self._history), value, None, math.inf, 0.0, used, seconds)
            self._history.append(row)
            Log(self._options.verbose).progress(row)
            self._latest = point
            if point.error < record / 2:
                record, patience = point.error, 2 * method.count + _PATIENCE
            is_there = point.error <= share * self._options.tol * scale
            if (
                is_there
                or self._expired()
                or method.count >= patience
                or not math.isfinite(point.error)
            ):
                return point, is_there

    def _duals(self, point: Point) -> dict[int, Array]:
        """Let the variable's squares, or else a row that reads it alone, take up the slopes."""
        own, z, duals = self._penalties, point.z.copy(), list(point.duals)
        if fit := self._parts.fit:
            pull = np.reshape(-(z @ own.D + self._smooth.cost) / fit.scale, fit.source.shape)
            duals[0] = np.ravel(pull.T if fit.transposed else pull)
        else:
            rows = np.flatnonzero(own.counts == 1)
            homes = np.full(len(point.x), -1)
            homes[own.D.indices[own.D.indptr[rows]]] = rows
            z[homes[homes >= 0]] -= (
                point.slopes[homes >= 0] / own.D.data[own.D.indptr[homes[homes >= 0]]]
            )
        paid = own.value(own.rows(point.x))
        margin = (
            _MARGIN * self._options.tol * min(self._scale(point.value) / (paid or math.inf), 1.0)
        )
        share = (1 - margin) / max(own.polar(z), 1.0)
        losses = {term.key: share * y for term, y in zip(self._parts.losses, duals, strict=True)}
        return losses | term_duals(self._parts.norms, own, share * z)

    def _judged(
        self, point: Point, is_there: bool
    ) -> tuple[Verdict, dict[int, Any], dict[int, Array]]:
        """The point with exact zeros and fused neighbours comes first."""
        tol, constant, duals = self._options.tol, self._written.constant, self._duals(point)
        goal = point.value + constant - tol * self._scale(point.value)
        evidence = Evidence(self._smooth.values(point.x), duals)
        low = lower_side(
            self._written, evidence, goal if is_there else -math.inf, self._allowance(NEEDED)
        )
        verdicts = []
        for x in (self._penalties.snapped(point.x, point.z, self._method.metric), point.x):
            values = self._smooth.values(x)
            high = upper_side(
                self._written, Evidence(values, duals), math.inf, self._allowance(NEEDED)
            )
            zero = ZERO_SHARE * zero_scale(ZERO_SHARE * self._size, self._size, high.terms)
            verdicts.append((judged(high.number, low, high, tol, zero, constant), values, duals))
            if verdicts[-1][0].is_optimal:
                break
        return min(verdicts, key=lambda own: own[0].gap)

    def outcome(self) -> Outcome:
        share, point, is_interrupted = _ROOM * (_SELECTING if self._selects else 1.0), None, False
        for _ in range(_REFUSALS):
            try:
                point, is_there = self._reaches(share, point)
            except KeyboardInterrupt:
                if not self._history:
                    raise
                point, is_there, is_interrupted = self._latest, False, True
            is_near = point.error <= self._options.tol * self._scale(point.value)
            verdict, values, duals = self._judged(point, is_near)
            if verdict.is_optimal or not is_there:
                break
            share *= _TIGHTENING
        answer, history = self._reduction.answer(Solution(values, duals)), tuple(self._history)
        result = Result(
            "", 0.0, None, 0.0, 0.0, False, PROXIMAL, len(history), 0.0, history, "", answer.values
        )
        result, state = with_verdict(result, verdict, self._parts.model.sense), Given(None, values)
        proof = Proof.of_written(self._parts.model, values, duals)
        outcome = Outcome(result, answer.duals, state, proof=proof)
        if not verdict.is_optimal and (is_interrupted or time.perf_counter() > self._deadline):
            cause = (INTERRUPTED if is_interrupted else OUT_OF_TIME).message
            result = replace(result, status="user_limit", message=cause)
            return replace(outcome, result=result, interrupted=is_interrupted)
        return replace(outcome, stalled=not verdict.is_optimal)


def solve_composite(
    parts: Composite,
    reduction: Reduction,
    options: Options,
    start: Given | None,
    started: float,
    turn: float,
) -> Outcome:
    """At the end of its turn, it has stalled."""
    with np.errstate(all="ignore"):
        return _Run(parts, reduction, options, start, started, turn).outcome()
