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
from reductions.curved import Curve, Maxima
from reductions.form import Logistic, Model, Piecewise, Rewritten, Softmax, Solution, Term

_CANCELLED = 1e-12
"""The share of its summands below which a difference of two equal coefficients is rounding."""
_PROBES = 3
"""Random signs on the rows show the size of a coefficient's summands. One draw may cancel."""


def absorb_linear_terms(model: Model) -> Rewritten:
    """Tilt a loss wherever that takes all of some variable's linear term."""
    for term in model.terms if model.linear.linear else ():
        if term.tilt is not None or not _wants_tilt(term):
            continue
        for piece in sorted(term.argument.linear, key=lambda p: -p.source.bare.size):
            tilt = _matching_tilt(model, term, piece)
            if tilt is not None and (rest := _remainder(model, term, tilt)) is not None:
                return _tilted(model, term, tilt, rest)
    return None


def _wants_tilt(term: Term) -> bool:
    if isinstance(term.loss, Piecewise):
        return term.loss.name in ("l1", "hinge")
    if isinstance(term.loss, Maxima):
        return bool(term.loss.is_line.all())
    if isinstance(term.loss, Curve):  # A divergence has its own already.
        return term.loss.name in ("exp", "log", "entropy") and not np.any(term.loss.slopes)
    return isinstance(term.loss, Logistic | Softmax)


def _matching_tilt(model: Model, term: Term, piece: Linear) -> Array | None:
    """Return row weights under which ``piece`` gives the linear term on the same source."""
    source = piece.source
    if isinstance(piece, Mix | Chain) or not (coefficients := _coefficients(model.linear, source)):
        return None
    read, (cells, values) = piece.listed(), coefficients
    if len(np.unique(read.out)) < len(read.out):
        return None
    # Repeated reads of a cell share its coefficient in proportion to their rows' loss weights.
    share = _row_weights(term)[read.out] * np.abs(read.weights)
    unique, slot = distinct(read.cells)
    totals = accumulate(slot, share, len(unique))[slot]
    known, item = join(cells, read.cells)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = values[known] * (share / (totals * read.weights))[item]
    tilt = accumulate(read.out[item], np.nan_to_num(parts), term.argument.size)
    if isinstance(term.loss, Softmax):
        _complete_runs(tilt, term)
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


def _row_weights(term: Term) -> Array:
    loss = term.loss
    if isinstance(loss, Softmax):
        return np.repeat(loss.weights, loss.width)
    if isinstance(loss, Curve | Maxima):
        return np.ones(term.argument.size)
    assert isinstance(loss, Logistic | Piecewise)
    weights = loss.weights if isinstance(loss, Logistic) else loss.upper
    return np.broadcast_to(weights, term.argument.size)


def _complete_runs(tilt: Array, term: Term) -> None:
    """Let the constant score of a reference class take the label mass that the others lack."""
    assert isinstance(term.loss, Softmax)
    live = term.argument.live()
    if live is not None:
        constant = np.setdiff1d(np.arange(len(tilt)), live)
        runs, first = np.unique(constant // term.loss.width, return_index=True)
        missing = term.loss.weights + tilt.reshape(-1, term.loss.width).sum(axis=1)
        tilt[constant[first]] -= missing[runs]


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
        is_left = np.abs(misses) > _CANCELLED * np.abs(sizes.select(cells.shape, cells).to_array())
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
