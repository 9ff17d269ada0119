"""The rows of a constraint as lists of the entries that they read of one PSD variable."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather, Linear, Mix
from reductions.arrays import Array, accumulate, stored
from reductions.form import Gauge, Model, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Cone

_MAX_GROWTH = 8
"""A product is multiplied out only if that leaves at most this many entries for each it had."""


@dataclass(frozen=True, eq=False)
class Listed:
    """Row ``out[k]`` has the summand ``weights[k] Z[first[k], second[k]]``, with first <= second.

    No entry comes twice in a row. The rows that are not ``is_whole`` read more than is listed.
    """

    out: Array
    first: Array
    second: Array
    weights: Array
    is_whole: Array

    def sums(self, values: Array) -> Array:
        """Add up one number for each summand, row by row."""
        return accumulate(self.out, values, len(self.is_whole))


def cone_blocks(model: Model) -> list[tuple[Gauge, Cone, int]]:
    """Return the PSD blocks with their cones and orders."""
    return [
        (gauge, cone, model.variables[gauge.variable].shape[0])
        for gauge in model.gauges
        if isinstance(cone := gauge.norm, Cone)
    ]


def linear_constraints(model: Model, variable: int) -> list[Term]:
    return [
        t for t in model.terms_on(variable) if isinstance(t.loss, Piecewise) and t.is_constraint
    ]


def signs_of(term: Term) -> tuple[float, ...]:
    """Return the multiples of a linear constraint's rows that are at most zero."""
    return (1.0, -1.0) if term.loss.name == "equality" else (1.0,)


def without_rows(model: Model, term: Term, rows: Array) -> tuple[Model, Array]:
    """Return the model without some rows of a constraint, and the rows that are kept."""
    kept = np.setdiff1d(np.arange(term.argument.size), rows)
    rest = replace(term, argument=algebra.consolidated(term.argument.select(kept.shape, kept)))
    terms = tuple(rest if t is term else t for t in model.terms if t is not term or len(kept))
    return replace(model, terms=terms), kept


def bare_items(piece: Linear) -> Gather | None:
    """Return a piece as entries of its variable, if they are few."""
    source = piece.source
    if source.is_bare:
        return piece.listed() if isinstance(piece, Block | Gather | Mix) else None
    sides = [side for side in (source.left, source.right) if side is not None]
    if not isinstance(piece, Block | Gather) or not all(map(sp.issparse, sides)):
        return None
    read = piece.listed()
    room = len(read.out) + sum(stored(side).size for side in sides)
    return read.expanded() if read.expanded_size <= _MAX_GROWTH * room else None


def listed(expression: Affine, variable: int, order: int) -> Listed:
    is_whole, reads = np.ones(expression.size, bool), []
    for piece in expression.linear:
        if piece.source.leaf == variable and (read := bare_items(piece)):
            reads.append(read)
        else:
            is_whole[slice(None) if isinstance(piece, Block) else piece.out] = False
    out, rows, cols, weights = (
        np.concatenate([np.zeros(0, np.int64), *(getattr(read, name) for read in reads)])
        for name in ("out", "rows", "cols", "weights")
    )
    cells = np.minimum(rows, cols) * order + np.maximum(rows, cols)
    matrix = sp.csr_array(
        (weights, (out, cells)), shape=(expression.size, order * order), dtype=float
    )
    matrix.eliminate_zeros()
    out = np.repeat(np.arange(expression.size), np.diff(matrix.indptr))
    first, second = np.divmod(matrix.indices.astype(np.int64), order)
    return Listed(out, first, second, matrix.data, is_whole)
