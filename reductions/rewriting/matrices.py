"""What the rewritings of symmetric matrices and their inequalities share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions.affine import algebra
from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather
from reductions.arrays import MAX_DENSE_ENTRIES, Array, Matrix, collapsed, is_range
from reductions.form import Model, Solution, Term, Unknown
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Semidefinite
from reductions.recognition.semidefinite import Multiple, multiple_of_square
from reductions.rewriting.substitution import lagrangian_gradient

TINY_ORDER, CROWD = 10, 8
"""More than this many matrices, of at most this order, share one batched eigendecomposition. As
blocks, each would cost more in calls than in arithmetic."""


def order_of(term: Term) -> int:
    """Return the order of a matrix inequality, and zero for any other term."""
    return term.loss.order if isinstance(term.loss, Semidefinite) else 0


def limited_multiple(term: Term) -> Multiple | None:
    """Return the multiple of one variable that an inequality limits, if it reads nothing else."""
    is_single = order_of(term) ** 2 == term.argument.size
    return multiple_of_square(term.argument) if is_single else None


def single_inequalities(model: Model) -> list[Term]:
    """Return the inequalities on one matrix each that are not best batched, the largest first."""
    found = [t for t in model.terms if order_of(t) ** 2 == t.argument.size and t.argument.linear]
    large = [term for term in found if order_of(term) > TINY_ORDER]
    return sorted(large if len(found) - len(large) > CROWD else found, key=lambda t: -order_of(t))


def without(model: Model, *terms: Term) -> Model:
    keys = {term.key for term in terms}
    return replace(model, terms=tuple(term for term in model.terms if term.key not in keys))


def zero_dual(term: Term) -> Any:
    """Return the multiplier of an idle term on a square matrix."""
    size = term.argument.size
    return np.zeros(size) if size <= MAX_DENSE_ENTRIES else sp.csr_array((round(size**0.5),) * 2)


def as_dual(matrix: Matrix) -> Any:
    """Return a multiplier row by row. A sparse one, which is too large for that, stays a matrix."""
    return matrix if sp.issparse(matrix) else np.ravel(matrix)


def symmetric_constant(term: Term) -> Matrix:
    """Return the symmetric part of an inequality's constant."""
    order, offset = order_of(term), term.argument.offset
    if offset.uniform() == 0:
        return sp.csr_array((order, order))
    matrix = offset.reshaped((order, order)).to_matrix()
    return (matrix + matrix.T) / 2


def gradient_matrix(model: Model, solution: Solution, variable: int) -> Matrix | None:
    """Return the Lagrangian's gradient in a variable, unless it is dense and too large to store."""
    # A multiplier that is stored sparsely is that of an idle term.
    terms = [t for t in model.terms_on(variable) if not sp.issparse(solution.duals.get(t.key))]
    is_large = model.variables[variable].size > MAX_DENSE_ENTRIES
    for expression in (model.linear, *(term.argument for term in terms)) if is_large else ():
        for piece in expression.on(variable).linear:
            sides = piece.source.left, piece.source.right
            is_dense = any(side is not None and not sp.issparse(side) for side in sides)
            if is_dense or expression.size > MAX_DENSE_ENTRIES:
                return None
    duals = {t.key: solution.duals[t.key] for t in terms if t.key in solution.duals}
    for term in terms:
        # Squares that the solver evaluates on the factors leave no multiplier.
        if term.key not in duals and isinstance(term.loss, Piecewise) and term.is_smooth:
            slopes = term.loss.curvature * evaluate(term.argument, solution.values)
            duals[term.key] = solution.share * np.clip(slopes, term.loss.lower, term.loss.upper)
    gradient = lagrangian_gradient(replace(model, terms=tuple(terms)), duals, variable)
    return gradient.to_matrix() if is_large else gradient.to_array()


def replaced(expression: Affine, values: Mapping[int, Affine]) -> Affine:
    """Replace many variables at once, in time that is linear in the number of pieces."""
    leaves = expression.leaves & values.keys()
    if not leaves:
        return expression
    parts = [
        algebra.substituted(Affine(expression.shape, (piece,)), leaf, values[leaf])
        for piece in expression.linear
        if (leaf := piece.source.leaf) in leaves
    ]
    kept = tuple(piece for piece in expression.linear if piece.source.leaf not in leaves)
    rest = Affine(expression.shape, kept) + expression.offset
    return algebra.consolidated(Affine.sum_of(expression.shape, [rest, *parts]))


def in_new_variable(model: Model, values: Mapping[int, Affine], leaf: int, new: Unknown) -> Model:
    """Return the model in which some variables are these expressions in a new one."""
    variables = {v: unknown for v, unknown in model.variables.items() if v not in values}
    return replace(
        model,
        variables={**variables, leaf: new},
        terms=tuple(replace(t, argument=replaced(t.argument, values)) for t in model.terms),
        linear=replaced(model.linear, values),
    )


def combined(read: Gather) -> Gather:
    """Add up the items that take one cell to one position, and sort them by position."""
    if not len(read.out):
        return read
    keys = read.out.astype(np.int64) * read.source.size + read.cells
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    weights = np.add.reduceat(read.weights[order], starts)
    kept = order[starts[weights != 0]]
    return replace(read.take(kept, read.out[kept]), weights=weights[weights != 0])


def as_block(read: Gather, shape: tuple[int, int]) -> Block | Gather:
    """Return sorted items as a multiple of their whole source, or of its transpose, if they are."""
    size = shape[0] * shape[1]
    if is_range(read.out, size) and not np.ndim(scale := collapsed(read.weights)):
        for block in (Block(read.source, float(scale), flag) for flag in (False, True)):
            rows, cols = (read.cols, read.rows) if block.transposed else (read.rows, read.cols)
            if block.grid == shape and is_range(rows * shape[1] + cols, size):
                return block
    return read


def upper_cells(positions: Array, order: int) -> Array:
    """Return the flat position, on or above the diagonal, of each entry or of its mirror image."""
    rows, cols = np.divmod(positions, order)
    return np.asarray(np.minimum(rows, cols) * order + np.maximum(rows, cols))
