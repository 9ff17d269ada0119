"""Minimising over the free variables alone, which makes the gradient dual feasible."""

from dataclasses import replace

import numpy as np

from gaugeopt.certificates.duality import DualFunction
from gaugeopt.operators.operands import Dense
from gaugeopt.operators.spectrum import Expired
from gaugeopt.program.program import Point
from gaugeopt.program.scales import REMOTE, Scales
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.numerics import lbfgs
from gaugeopt.solvers.steps.local import free_diagonal
from reductions.arrays import Array

_REDUCTION, _ITERATIONS = 1e-12, 500
"""Steps end at the rounding of the first gradient, or after this many."""
_MARGIN = 10.0
"""They end sooner once the gradient is so many times below what a bound needs."""


def settled(scales: Scales, expired: Expired, evaluation: Evaluation) -> Evaluation:
    """Take quasi-Newton steps, and no more than a bound needs.

    What it needs depends on the multipliers at the end. Where those at the start misjudge that, the
    steps go on to rounding.
    """
    (atoms, free), problem = evaluation.point, evaluation.problem
    pairs = zip(problem.terms, evaluation.rows, strict=True)
    terms = tuple(replace(term, operator=None, offset=r) for term, r in pairs if term.free)
    alone = replace(problem, terms=terms, cost=replace(problem.cost, ridge=0.0, matrix=None))
    dual, last = DualFunction(evaluation, ()), [np.zeros(0)] * 2
    limit = REMOTE * np.maximum(scales.free_units, np.abs(free))

    def function(move: Array) -> tuple[float, Array]:
        value, _, gradient = alone.gradients(Dense(np.zeros(0)), move)
        if remote := evaluation.remote_in_free:
            remote_value, remote_gradient = remote.after(move)
            value, gradient = value + remote_value, gradient + remote_gradient
        last[:] = move, gradient
        return value, gradient

    def halt(move: Array) -> bool:
        return expired() or bool((np.abs(move) > limit).any())

    def is_enough(move: Array) -> bool:
        return halt(move) or (move is last[0] and dual.vanishes(_MARGIN * last[1]))

    diagonal, stop = free_diagonal(evaluation, scales), lbfgs.Stop(_REDUCTION, _ITERATIONS, halt)
    move = lbfgs.minimise(function, 0 * free, diagonal, replace(stop, halt=is_enough))[0]
    found = problem.evaluate(Point(atoms, free + move))
    if halt(move) or not is_enough(move) or DualFunction(found, ()).is_stationary:
        return found
    return problem.evaluate(Point(atoms, free + lbfgs.minimise(function, move, diagonal, stop)[0]))
