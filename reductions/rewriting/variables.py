"""Cutting free variables down to the entries that the model reads."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather, Source
from reductions.arrays import MAX_DENSE_ENTRIES, Array, Matrix, accumulate
from reductions.form import Model, Rewritten, Solution, Unknown

_MIN_UNREAD_FACTOR = 4
"""A free variable is cut down when it has this many times more entries than reads."""


def scattered_matrix(shape: tuple[int, int], cells: Array, values: Array) -> Matrix:
    """Return the matrix with ``values`` at the flat ``cells``, sparse if it is very large."""
    if shape[0] * shape[1] > MAX_DENSE_ENTRIES:
        return sp.csr_array((values, np.divmod(cells, shape[1])), shape=shape)
    return accumulate(cells, values, shape[0] * shape[1]).reshape(shape)


def shrink_free_variable(model: Model) -> Rewritten:
    """Replace a free variable that is mostly unread by a vector. Its other entries are zero."""
    expressions = [model.linear, *(term.argument for term in model.terms)]
    for variable in model.free:
        pieces = [piece for e in expressions for piece in e.on(variable).linear]
        reads = [p for p in pieces if isinstance(p, Gather) and p.source.is_bare]
        count = sum(len(read.out) for read in reads)
        if (
            len(reads) == len(pieces)
            and _MIN_UNREAD_FACTOR * count < model.variables[variable].size
        ):
            cells = np.unique(np.concatenate([np.zeros(0, int), *(read.cells for read in reads)]))
            return _shrink(model, variable, cells)
    return None


def _shrink(model: Model, variable: int, cells: Array) -> Rewritten:
    old, source = model.variables[variable], Source(variable, (len(cells), 1))

    def rewrite(expression: Affine) -> Affine:
        reads = (piece.listed() for piece in expression.on(variable).linear)
        moved = tuple(
            Gather(source, p.out, np.searchsorted(cells, p.cells), np.zeros_like(p.cols), p.weights)
            for p in reads
        )
        return expression.without(variable) + Affine(expression.shape, moved)

    def invert(solution: Solution) -> Solution:
        entries = np.ravel(solution.values.get(variable, np.zeros(0)))
        value = scattered_matrix(old.shape, cells, entries)
        return replace(solution, values={**solution.values, variable: value})

    variables = {**model.variables, variable: Unknown(old.name, source.leaf_shape)}
    if not len(cells):
        del variables[variable]
    terms = tuple(replace(term, argument=rewrite(term.argument)) for term in model.terms)
    return replace(model, variables=variables, terms=terms, linear=rewrite(model.linear)), invert
