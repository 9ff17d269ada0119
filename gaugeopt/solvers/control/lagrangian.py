"""The augmented Lagrangian: smooth problems whose minima approach the program's.

With multiplier y and stiffness rho, a nonsmooth f(r) becomes its Moreau envelope at r + y / rho.
The envelope's gradient at the minimum is the next multiplier.
"""

import math
from typing import Any

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.losses.protocols import PooledLoss
from gaugeopt.program.penalties import JointPenalty, SmoothPenalty
from gaugeopt.program.program import Term
from gaugeopt.program.scales import Scales, positive
from gaugeopt.program.smooth import SmoothProblem, SmoothTerm
from gaugeopt.solvers.control.overshoot import Overshoot, has_faint_atoms
from gaugeopt.solvers.starts import Multipliers
from reductions.arrays import Array, Values, collapsed

_FIRST_STIFFNESS = 10.0
"""Rows that are all wrong by their typical size first cost this many times the objective."""
_BALL_STIFFNESS = 10.0
_GROWTH, _NEWTON_GROWTH = 3.0, 10.0
"""A term whose error does not fall by this factor in one update is made this much stiffer.
Newton's method minds stiffness less."""

_MAX_GROWTH = 1e14

_RESISTANCE, _STIFF = 3, 20.0
"""Constraints resist if so many updates barely help them, at this many times their stiffness."""


class Lagrangian:
    """The multipliers and stiffnesses of one solve."""

    def __init__(
        self, scales: Scales, tol: float, start: Multipliers | None, growth: float = 1.0
    ) -> None:
        self._program, self.tol = scales.program, tol
        terms = self._program.terms
        self._base = [self._first_stiffness(term, scales) for term in terms]
        penalties, sizes = self._program.penalties, self._program.mixing @ scales.sizes
        self._ball_bases = [
            _BALL_STIFFNESS * scales.objective / (h.radius or 1e-3 * size) / size
            for h, size in zip(penalties, sizes.tolist(), strict=True)
        ]
        self._growth = np.full(len(terms) + len(penalties), growth)
        self._errors = np.full(len(self._growth), math.inf)
        self._residuals: list[float] = []
        self._overshoot = Overshoot()
        self.multipliers = Multipliers(
            tuple(np.zeros(len(t.offset)) if t.nonsmooth else None for t in terms),
            (0.0,) * len(penalties),
        )
        if start and start.lengths == self.multipliers.lengths:
            self.multipliers = start

    def _first_stiffness(self, term: Term, scales: Scales) -> Values:
        if not term.nonsmooth:
            return 0.0
        squares: Values = scales.row_sizes(term) ** 2
        squares = collapsed(squares) if term.nonsmooth.is_separable else float(squares.mean())
        if isinstance(term.loss, PooledLoss):
            squares = positive(term.loss.pooled(scales.row_squares(term), term.offset))
        if not term.written.is_constraint:
            return (
                _FIRST_STIFFNESS
                * (scales.term_value(term) or scales.objective)
                / len(term.offset)
                / squares
            )
        rows = sum(len(t.offset) for t in self._program.terms if t.written.is_constraint)
        return _FIRST_STIFFNESS * max(scales.objective, scales.reward) / rows / squares

    def smooth_problem(self, extra: float) -> SmoothProblem:
        """Return the current smooth problem, with ``extra`` added to the gauge's weight."""
        program, terms = self._program, []
        for term, y, base, growth in zip(
            program.terms, self.multipliers.terms, self._base, self._growth, strict=False
        ):
            loss: Any = term.loss
            offset = term.offset
            if term.nonsmooth:
                loss, offset = term.nonsmooth.envelope(base * growth), offset + y / (base * growth)
            terms.append(SmoothTerm(loss, term.operator, term.free, offset, y))
        balls = zip(
            self.multipliers.balls, self._ball_bases, self._growth[len(terms) :], strict=True
        )
        parts = tuple(
            SmoothPenalty(h, 0.0, y, base * growth)
            for h, (y, base, growth) in zip(program.penalties, balls, strict=True)
        )
        penalty = (
            JointPenalty(parts, program.mixing, program.weights) if program.is_product else parts[0]
        )
        return SmoothProblem(program, tuple(terms), program.cost, penalty).with_extra(extra)

    def errors(self, check: Check) -> Array:
        """Return how far each term, and then each ball, is from being enforced."""
        errors = np.maximum(check.primal.violations, check.primal.slacks / check.magnitude)
        return np.asarray(np.maximum(errors, self.tol * check.is_unsettled))

    def update(self, check: Check, inner_error: float, is_newton: bool) -> None:
        """Take the gradients as the new multipliers, and stiffen the terms that lag."""
        evaluation, errors = check.evaluation, self.errors(check)
        pairs = zip(self._program.terms, evaluation.duals, strict=True)
        balls = tuple(np.atleast_1d(evaluation.problem.penalty.ball_price(evaluation.point.sizes)))
        found = [y if t.nonsmooth else None for t, y in pairs]
        if not is_newton and has_faint_atoms(evaluation.point.atoms):
            for k, (term, old) in enumerate(
                zip(self._program.terms, self.multipliers.terms, strict=True)
            ):
                if old is not None and term.written.loss.name == "equality":
                    found[k] = self._overshoot.multiplier(k, old, evaluation.duals[k])
        self.multipliers = Multipliers(tuple(found), balls)
        # Stiffness makes the smooth problem harder, so it grows only for the largest errors.
        matters = errors > max(0.3 * self.tol, 0.1 * errors.max(), inner_error)
        growth = _NEWTON_GROWTH if is_newton else _GROWTH
        self._growth[matters & (growth * errors > 0.9 * self._errors)] *= growth
        self._growth[errors < 0.1 * min(self.tol, 0.01 * inner_error)] /= _GROWTH
        self._growth = np.clip(self._growth, 1.0, _MAX_GROWTH)
        self._errors = errors
        self._residuals.append(check.primal.residual)

    @property
    def is_resisting(self) -> bool:
        """Whether the violations have stopped falling, so that there may be no feasible point."""
        residuals = self._residuals
        if len(residuals) <= _RESISTANCE:
            return False
        return (
            min(residuals[-_RESISTANCE:]) > 0.7 * residuals[-_RESISTANCE - 1]
            and self._growth.max() > _STIFF
        )
