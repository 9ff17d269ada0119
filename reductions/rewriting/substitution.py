"""Replacing a variable by an expression, and eliminating one that an equality fixes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reductions.affine import algebra
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block
from reductions.arrays import Array
from reductions.form import Inverse, Model, Rewritten, Solution, Term, Unknown


def new_leaf(model: Model) -> int:
    """Return an id that neither the model nor CVXPY uses."""
    return min(0, *model.variables) - 1


def lagrangian_gradient(model: Model, duals: Mapping[int, Array], variable: int) -> Affine:
    """Return the gradient in ``variable`` of the linear part and the terms that have a dual."""
    shape = model.variables[variable].shape
    parts = [
        adjoint(t.argument, variable, shape, duals[t.key]) for t in model.terms if t.key in duals
    ]
    return Affine.sum_of(shape, [*parts, adjoint(model.linear, variable, shape, np.ones(1))])


def substitute(
    model: Model, variable: int, value: Affine, added: Mapping[int, Unknown]
) -> tuple[Model, Inverse]:
    """Replace ``variable`` everywhere by ``value``, which may use the ``added`` variables."""

    def rewrite(expression: Affine) -> Affine:
        if variable not in expression.leaves:
            return expression
        return algebra.consolidated(algebra.substituted(expression, variable, value))

    def invert(solution: Solution) -> Solution:
        matrix = evaluate(value, solution.values).reshape(model.variables[variable].shape)
        return replace(solution, values={**solution.values, variable: matrix})

    variables = {v: u for v, u in {**model.variables, **added}.items() if v != variable}
    terms = tuple(replace(term, argument=rewrite(term.argument)) for term in model.terms)
    return replace(model, variables=variables, terms=terms, linear=rewrite(model.linear)), invert


def whole_variable(expression: Affine, variable: int) -> Block | None:
    """Return the piece, if ``variable`` enters only as a multiple of itself or its transpose."""
    pieces = expression.on(variable).linear
    if len(pieces) == 1 and isinstance(pieces[0], Block) and pieces[0].source.is_bare:
        return pieces[0]
    return None


def unblocked(block: Block, rows: Affine) -> Affine:
    """Return the matrix X for which ``block`` of X equals ``rows``."""
    matrix = rows.scaled(1 / block.scale).reshaped(block.grid)
    return matrix.transposed() if block.transposed else matrix


def eliminate_fixed_variable(model: Model) -> Rewritten:
    """Solve an equality such as ``L + S == M`` for a variable that carries no gauge."""
    for term in model.terms:
        for variable in reversed(model.free) if term.loss.name == "equality" else ():
            is_budgeted = any(other.in_budget for other in model.terms_on(variable))
            if not is_budgeted and (block := whole_variable(term.argument, variable)):
                return _eliminate(model, term, variable, block)
    return None


def _eliminate(model: Model, equality: Term, variable: int, block: Block) -> tuple[Model, Inverse]:
    rest = replace(model, terms=tuple(term for term in model.terms if term is not equality))
    for gauge in model.gauges:
        if gauge.tie == equality.key:
            rest = rest.with_gauge(replace(gauge, tie=None))
    value = unblocked(block, equality.argument.without(variable).scaled(-1.0))
    reduced, restore = substitute(rest, variable, value, {})

    def invert(solution: Solution) -> Solution:
        # The equality's multiplier is whatever makes the eliminated variable stationary.
        gradient = lagrangian_gradient(rest, solution.duals, variable).to_array()
        dual = (gradient.T if block.transposed else gradient).ravel() / -block.scale
        return replace(restore(solution), duals={**solution.duals, equality.key: dual})

    return reduced, invert
