"""Evaluating a point beside multipliers that were found with it, and not from its gradient.

Any multipliers give a valid bound. A badly conditioned problem needs these very ones, since the
gradient's differ by the point's error times a stiffness.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.losses.hessians import Hessian, ImplicitHessian
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import Barrier
from gaugeopt.operators.blocks import each
from gaugeopt.operators.matrices import formed
from gaugeopt.program.program import Point, Term
from gaugeopt.program.smooth import Evaluation, SmoothProblem
from reductions.arrays import Array, Values


@dataclass(frozen=True, eq=False)
class _Given:
    """A loss whose gradient is taken to be ``y``."""

    term: Term
    y: Array

    def evaluate(self, r: Array) -> tuple[float, Array]:
        return 0.0 if self.term.nonsmooth else self.term.loss.value(r), self.y


@dataclass(frozen=True, eq=False)
class _Spanned:
    """Squares of the part of the rows along which a barrier's multiplier may move."""

    loss: Barrier
    stiffness: Values

    def evaluate(self, r: Array) -> tuple[float, Array]:
        y = self.stiffness * self.loss.in_span(r)
        return float(y @ r) / 2, y

    def curvature(self, r: Array, gradient: Array) -> Values:
        return self.stiffness

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        return ImplicitHessian(0.0, applied=lambda rows: self.stiffness * self.loss.in_span(rows))


def is_paired(evaluation: Evaluation) -> bool:
    """Test whether its multipliers came with the point, so that moving that changes none."""
    return any(isinstance(term.loss, _Given) for term in evaluation.problem.terms)


def projection(soft: SmoothProblem, duals: Sequence[Array], softness: float) -> SmoothProblem:
    """Return a problem in the free variables, whose gradients are multipliers near ``duals``.

    They are in the conjugates' domains, and at its minimum the free variables are stationary.
    ``soft`` has the nonsmooth terms' multipliers at this tiny share of their usual stiffness.
    """
    terms = []
    for own, term, y in zip(soft.terms, soft.program.terms, duals, strict=True):
        if isinstance(loss := term.loss, ClippedSquares):
            stiffness = softness * loss.stiffness
            own = replace(own, loss=replace(loss, stiffness=stiffness), offset=y / stiffness)
        elif isinstance(loss, Barrier):
            # Near a solution its domain is no limit, and the conjugate tells if it was.
            bends = own.loss.curvature(term.offset, y)
            own = replace(own, loss=_Spanned(loss, bends), offset=y / bends)
        elif term.nonsmooth:
            own = replace(own, offset=own.offset - term.offset)
        terms.append(replace(own, operator=None))
    return replace(soft, terms=tuple(terms))


def paired(
    problem: SmoothProblem, point: Point, duals: Sequence[Array], held: Sequence[Array]
) -> Evaluation:
    """``held`` has the multipliers of what each block fixes. ``problem`` has those of the balls."""
    program, terms = problem.program, []
    for own, term, y in zip(problem.terms, program.terms, duals, strict=True):
        loss: Any = _Given(term, y)
        terms.append(replace(own, loss=loss, offset=term.offset, multiplier=y))
    found = replace(problem, terms=tuple(terms)).evaluate(point)
    gradients, fixed, value = list(each(found.gradient)), list(found.fixed_duals), found.fixed_value
    for j, (block, given) in enumerate(zip(program.blocks, held, strict=True)):
        if isinstance(block.gauge, ConeGauge) and given.size:
            before, fixed[j] = fixed[j], given + block.held_slope
            gradients[j], added = block.gauge.shifted(gradients[j], fixed[j] - before)
            value += added
    gradients = list(map(formed, gradients))
    gradient = (
        replace(found.gradient, blocks=tuple(gradients)) if program.is_product else gradients[0]
    )
    return replace(found, gradient=gradient, fixed_duals=fixed, fixed_value=value)
