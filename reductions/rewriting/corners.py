"""Infinity norms of short groups, as an l1 norm.

The unit ball of the infinity norm is the hull of its corners. So with V holding one of each pair of
opposite corners, |x|_inf is the least |a|_1 for which x = V a. That norm can be a gauge, with a
working set and exact zeros.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather
from reductions.arrays import Array, collapsed, spans
from reductions.form import Model, Rewritten, Solution, Term, Unknown
from reductions.losses.entrywise import Piecewise
from reductions.losses.maxima import Maxima
from reductions.rewriting.gauges import selection
from reductions.rewriting.substitution import lagrangian_gradient, new_leaf, substitute

_MAX_WIDTH = 7
"""A group of k entries has 2^(k - 1) corners. Up to this, a design grows less than tenfold."""
_BYTES_PER_COEFFICIENT = 24


def list_corners(model: Model) -> Rewritten:
    """Rewrite a sum of infinity norms of separate entries of a free vector."""
    for term in model.terms if model.takes_another_gauge else ():
        f = term.loss
        if not isinstance(f, Maxima) or not _is_of_entries(f) or len(term.argument.nonzeros()[0]):
            continue
        read, widths = selection(term.argument), np.bincount(f.contests)
        if not read or read.source.leaf not in model.free or widths.max() > _MAX_WIDTH:
            continue
        rows = sum(other.argument.size for other in model.terms_on(read.source.leaf))
        size = _BYTES_PER_COEFFICIENT * float(rows - len(f.labels)) * np.sum(2 ** (widths - 1))
        if read.source.leaf_shape[1] == 1 and memory.fits(size):
            return _listed(model, term, f, read)
    return None


def _is_of_entries(f: Maxima) -> bool:
    """Test whether every candidate is the absolute value of one row."""
    is_plain = not (f.is_line.any() or f.constants.any() or f.floors.any())
    return is_plain and len(f.labels) == len(f.contests) > 0


def _corners(f: Maxima, read: Gather) -> tuple[sp.csr_array, Array]:
    """Return V in the variable's own entries, and the weight of each of its columns."""
    sums = f.owners[f.labels]
    contests, counts = f.contests[sums], 2 ** (np.bincount(f.contests) - 1)
    places = sums - np.searchsorted(f.contests, contests)
    starts = (np.cumsum(counts) - counts)[contests]
    row, column = spans(starts, counts[contests])
    signs = 1 - 2 * ((column - starts[row]) >> places[row] & 1)
    layout = signs / read.weights[row], (read.cells[row], column)
    return sp.csr_array(layout, (read.source.size, counts.sum())), np.repeat(f.weights, counts)


def _listed(model: Model, term: Term, f: Maxima, read: Gather) -> Rewritten:
    variable, leaf, (V, weights) = read.source.leaf, new_leaf(model), _corners(f, read)
    name = model.variables[variable].name
    own = Affine.of_leaf(leaf, shape := (len(weights), 1))
    value, added = algebra.left_multiplied(V, own), {leaf: Unknown(f"corners of {name}", shape)}
    if len(others := np.flatnonzero(np.diff(V.indptr) == 0)):
        added[leaf - 1] = Unknown(name + "'", (len(others), 1))
        filler = sp.eye_array(V.shape[0], format="csc")[:, others]
        value += algebra.left_multiplied(filler, Affine.of_leaf(leaf - 1, (len(others), 1)))
    rest = replace(model, terms=tuple(t for t in model.terms if t is not term))
    changed, restore = substitute(rest, variable, value, added)
    slopes = collapsed(weights)
    norm = Term(Piecewise("l1", lower=-slopes, upper=slopes), own.flattened(), term.origin)

    def invert(solution: Solution) -> Solution:
        gradient = lagrangian_gradient(rest, solution.duals, variable).to_array().ravel()
        duals = {**solution.duals, term.key: -gradient[read.cells] / read.weights}
        return replace(restore(solution), duals=duals)

    return replace(changed, terms=(*changed.terms, norm)), invert
