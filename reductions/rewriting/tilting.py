"""Moving linear terms into the losses that they belong to.

The multinomial loss is written as log-sum-exp minus a linear term, and the quantile loss as l1
plus one. Alone, such a linear term is unbounded below. Once it is a tilt of its loss, zero is a
dual-feasible point, and the certificate can shrink any gradient towards it.
"""

import itertools
from dataclasses import replace

import numpy as np

from reductions.affine.evaluation import adjoint, source_coefficients
from reductions.affine.expression import Affine
from reductions.affine.pieces import Chain, Gather, Linear, Mix, Source
from reductions.affine.stacking import distinct_rows
from reductions.arrays import Array, accumulate, distinct, join
from reductions.form import Model, Rewritten, Solution, Term
from reductions.rounding import RECOMPUTED

_PROBES = 3
"""Random signs on the rows show the size of a coefficient's summands. One draw may cancel."""


def absorb_linear_terms(model: Model) -> Rewritten:
    """Tilt a loss wherever that takes all of some variable's linear term."""
    for term in model.terms if model.linear.linear else ():
        if term.tilt is not None or (shares := term.loss.tilt_shares(term.argument.size)) is None:
            continue
        for piece in sorted(term.argument.linear, key=lambda p: -p.source.bare.size):
            tilt = _matching_tilt(model, term, piece, shares)
            if tilt is not None and (rest := _remainder(model, term, tilt)) is not None:
                return _tilted(model, term, tilt, rest)
    return None


def _matching_tilt(model: Model, term: Term, piece: Linear, shares: Array) -> Array | None:
    """Return row weights under which ``piece`` gives the linear term on the same source."""
    source = piece.source
    if isinstance(piece, Mix | Chain) or not (coefficients := _coefficients(model.linear, source)):
        return None
    read, (cells, values) = piece.listed(), coefficients
    if len(np.unique(read.out)) < len(read.out):
        return None
    # Repeated reads of a cell share its coefficient in proportion to their rows' loss weights.
    share = shares[read.out] * np.abs(read.weights)
    unique, slot = distinct(read.cells)
    totals = accumulate(slot, share, len(unique))[slot]
    known, item = join(cells, read.cells)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = values[known] * (share / (totals * read.weights))[item]
    tilt = accumulate(read.out[item], np.nan_to_num(parts), term.argument.size)
    if (live := term.argument.live()) is not None:
        tilt = term.loss.completed_tilt(tilt, np.delete(np.arange(len(tilt)), live))
    return tilt if tilt.any() else None


def _coefficients(linear: Affine, source: Source) -> tuple[Array, Array] | None:
    if source.is_bare and source.leaf in linear.leaves:
        return adjoint(linear, source.leaf, source.shape, np.ones(1)).nonzeros()
    same = [read for piece in linear.linear if (read := _reading(piece, source))]
    parts = [Affine.of_constant(source_coefficients(p, np.ones(1))) for p in same]
    return Affine.sum_of(source.shape, parts).nonzeros() if parts else None


def _reading(piece: Linear, source: Source) -> Linear | None:
    """Return the piece on ``source``, if it reads that or some of the samples in its design."""
    own = piece.source
    if own.equals(source):
        return piece
    if not isinstance(piece, Gather) or own.leaf != source.leaf:
        return None
    is_left = own.right is None and source.right is None
    if not is_left and not (own.left is None and source.left is None):
        return None
    whole, part = (source.left, own.left) if is_left else (source.right, own.right)
    if not isinstance(whole, np.ndarray) or not isinstance(part, np.ndarray):
        return None
    whole, part = (whole, part) if is_left else (whole.T, part.T)
    first, slot = distinct_rows(np.vstack([whole, part]))
    samples = first[slot[len(whole) :]]
    if samples.max(initial=0) >= len(whole):
        return None
    if is_left:
        return replace(piece, source=source, rows=samples[piece.rows])
    return replace(piece, source=source, cols=samples[piece.cols])


def _remainder(model: Model, term: Term, tilt: Array) -> Affine | None:
    """Return the linear part less ``tilt @ argument``, if that leaves none of the variables."""
    rest = model.linear.without(*term.argument.leaves)
    for leaf in term.argument.leaves:
        if not _cancels(model, term, tilt, leaf):
            return None
    return rest - Affine.of_constant(np.array([tilt @ term.argument.to_array()]))


def _cancels(model: Model, term: Term, tilt: Array, leaf: int) -> bool:
    """Test whether the tilt gives each entry of a variable its coefficient, to its own rounding."""
    shape, rng = model.variables[leaf].shape, np.random.default_rng(0)
    wanted = adjoint(model.linear, leaf, shape, np.ones(1))
    cells, misses = (wanted - adjoint(term.argument, leaf, shape, tilt)).nonzeros()
    probes = (
        adjoint(term.argument, leaf, shape, tilt * rng.normal(size=len(tilt)))
        for _ in range(_PROBES)
    )
    for sizes in itertools.chain([wanted], probes):
        is_left = np.abs(misses) > RECOMPUTED * np.abs(sizes.select(cells.shape, cells).to_array())
        cells, misses = cells[is_left], misses[is_left]
        if not len(cells):
            return True
    return False


def _tilted(model: Model, term: Term, tilt: Array, linear: Affine) -> Rewritten:
    def invert(solution: Solution) -> Solution:
        return replace(
            solution, duals={**solution.duals, term.key: solution.duals[term.key] - tilt}
        )

    terms = tuple(replace(t, tilt=tilt) if t is term else t for t in model.terms)
    return replace(model, terms=terms, linear=linear), invert
