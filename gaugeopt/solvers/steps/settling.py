"""Minimising over the free variables alone, which makes the gradient dual feasible."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.certificates.duality import DualFunction
from gaugeopt.losses.hessians import Hessian
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.operators.explicit import explicit, explicit_size
from gaugeopt.operators.factoring import Solve, damped_solver
from gaugeopt.operators.operands import Dense
from gaugeopt.operators.spectrum import Expired
from gaugeopt.program.program import Point
from gaugeopt.program.remote import free_loss
from gaugeopt.program.scales import REMOTE, Scales
from gaugeopt.program.smooth import Evaluation, SmoothProblem
from gaugeopt.solvers.control.step_choice import CALL, MAX_NONZEROS, SPARSE_SLOWDOWN
from gaugeopt.solvers.numerics import lbfgs, newton
from gaugeopt.solvers.steps.local import free_diagonal
from reductions.arrays import DENSE_SPEEDUP, Array, Matrix
from reductions.losses.entrywise import Entrywise

_REDUCTION, _ITERATIONS, _NEWTON_STEPS = 1e-12, 500, 50

_MARGIN = 10.0
"""Steps end once the gradient is so many times below what a bound needs."""

_PASSES_SAVED = 30, 300
"""The gradients that one factorisation is worth, and one that serves a whole solve."""

_SINGULAR = 1e-11
"""The damping of a factorisation that is kept. Row and column effects always have a null space."""


@dataclass(frozen=True, eq=False)
class _Gram:
    """The Hessian in the free variables, as Newton's method takes it."""

    matrix: Matrix
    floor: Array
    lone: slice

    def solver(self, damping: float) -> Solve | None:
        added = damping * np.maximum(self.matrix.diagonal(), self.floor)
        return damped_solver(self.matrix, added, self.lone)

    def step(self, gradient: Array, damping: float) -> tuple[Array, float] | None:
        solve = self.solver(damping)
        return (-solve(gradient), 0.0) if solve else None


def _factoring_work(order: int) -> float:
    return order**3 / 3 / DENSE_SPEEDUP + 10.0 * order**2


class Settler:
    """Settles the free variables of one program, by factoring their Gram matrix where that pays."""

    def __init__(self, scales: Scales, expired: Expired) -> None:
        self._scales, self._expired = scales, expired
        self._kept: Solve | None = None
        self._terms = [term for term in scales.program.terms if term.free]
        self._is_quadratic = all(
            isinstance(t.loss, ClippedSquares) and t.loss.is_quadratic for t in self._terms
        )

    @cached_property
    def _columns(self) -> tuple[list[Matrix], slice] | None:
        """Each term's matrix, and the largest variable that no row reads twice, if affordable."""
        program = self._scales.program
        size = sum(explicit_size(term.free) for term in self._terms if term.free)
        if free_loss(program.remote):
            return None
        if size > MAX_NONZEROS or not all(t.written.loss.has_hessian for t in self._terms):
            return None
        largest = max((s.stop - s.start for s in program.spans.values()), default=0)
        longest_pass = CALL + 5.0 * size + 10.0 * sum(len(term.offset) for term in self._terms)
        if _factoring_work(program.free_length - largest) > max(_PASSES_SAVED) * longest_pass:
            return None
        columns = [explicit(term.free) for term in self._terms if term.free]
        if not columns:
            return None
        lone, work = slice(0, 0), 0.0
        is_diagonal = all(isinstance(t.written.loss, Entrywise) for t in self._terms)
        if is_diagonal and all(map(sp.issparse, columns)):
            spans = [
                s
                for s in program.spans.values()
                if all(np.diff(B[:, s].indptr).max() <= 1 for B in columns)
            ]
            lone = max(spans, key=lambda s: s.stop - s.start, default=lone)
        rest = program.free_length - (lone.stop - lone.start)
        for B in columns:
            if not sp.issparse(B):
                work += B.size * B.shape[1] / DENSE_SPEEDUP
                continue
            reads = np.bincount(B.indices, minlength=B.shape[1])[lone]
            fill = np.minimum(reads, rest).astype(float)
            work += SPARSE_SLOWDOWN * (fill @ fill + np.sum(np.diff(B.indptr).astype(float) ** 2))
        work += _factoring_work(rest)
        one_pass = CALL + sum(
            10.0 * B.shape[0] + (5.0 * B.nnz if sp.issparse(B) else B.size) for B in columns
        )
        return (columns, lone) if work <= _PASSES_SAVED[self._is_quadratic] * one_pass else None

    def _descended(
        self, evaluation: Evaluation, function: lbfgs.Function, diagonal: Array, stop: lbfgs.Stop
    ) -> Evaluation:
        """Take quasi-Newton steps, and no more than a bound needs.

        What it needs depends on the multipliers at the end. Where those at the start misjudge
        that, the steps go on to rounding.
        """
        (atoms, free), problem = evaluation.point, evaluation.problem
        dual, last = DualFunction(evaluation, ()), [np.zeros(0)] * 2

        def watched(move: Array) -> tuple[float, Array]:
            value, gradient = function(move)
            last[:] = move, gradient
            return value, gradient

        def is_enough(move: Array) -> bool:
            return stop.halt(move) or (move is last[0] and dual.vanishes(_MARGIN * last[1]))

        move = lbfgs.minimise(watched, 0 * free, diagonal, replace(stop, halt=is_enough))[0]
        found = problem.evaluate(Point(atoms, free + move))
        if stop.halt(move) or not is_enough(move) or DualFunction(found, ()).is_stationary:
            return found
        move = lbfgs.minimise(function, move, diagonal, stop)[0]
        return problem.evaluate(Point(atoms, free + move))

    def __call__(self, evaluation: Evaluation) -> Evaluation:
        problem, point = evaluation.problem, evaluation.point
        terms = tuple(
            replace(term, operator=None, offset=r)
            for term, r in zip(problem.terms, evaluation.rows, strict=True)
            if term.free
        )
        cost = replace(problem.cost, ridge=0.0, matrix=None)
        alone, nothing = (
            SmoothProblem(problem.program, terms, cost, problem.penalty),
            Dense(np.zeros(0)),
        )
        limit = REMOTE * np.maximum(self._scales.free_units, np.abs(point.free))

        def function(move: Array) -> tuple[float, Array]:
            value, _, gradient = alone.gradients(nothing, move)
            if remote := evaluation.remote_in_free:
                remote_value, remote_gradient = remote.after(move)
                return value + remote_value, gradient + remote_gradient
            return value, gradient

        def halt(move: Array) -> bool:
            return self._expired() or bool((np.abs(move) > limit).any())

        diagonal, move = free_diagonal(evaluation, self._scales), np.zeros(len(point.free))
        if self._columns is None:
            stop = lbfgs.Stop(_REDUCTION, _ITERATIONS, halt)
            return self._descended(evaluation, function, diagonal, stop)
        columns, lone = self._columns

        def model(move: Array) -> _Gram:
            rows = (term.rows(nothing, move) for term in terms)
            hessians: list[Hessian] = [
                t.loss.hessian(r, t.loss.evaluate(r)[1]) for t, r in zip(terms, rows, strict=True)
            ]
            parts = [hessian.between(B) for hessian, B in zip(hessians, columns, strict=True)]
            return _Gram(sum(parts[1:], parts[0]), newton.FLOOR * diagonal, lone)

        if self._is_quadratic and self._kept is None:
            self._kept = model(move).solver(_SINGULAR)
        if self._kept:
            for _ in range(2):  # The second step takes out what the damping left.
                move = move - self._kept(function(move)[1])
        else:
            stop = lbfgs.Stop(_REDUCTION, _NEWTON_STEPS, halt)
            move = newton.minimise(function, model, move, 1 / np.sqrt(diagonal), stop)[0]
        return problem.evaluate(Point(point.atoms, point.free + move))
