"""What the constraints and the cost say about the trace of a PSD variable."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reductions.affine import algebra
from reductions.affine.evaluation import adjoint
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather, Source
from reductions.arrays import Array, accumulate
from reductions.form import Gauge, Model, Rewritten, Solution, Term
from reductions.losses.matrices import MAX_FACE, Cone, DiagonalSums
from reductions.rewriting.listing import (
    bare_items,
    cone_blocks,
    linear_constraints,
    signs_of,
    without_rows,
)
from reductions.rewriting.matrices import gradient_matrix
from reductions.rewriting.reach import implied_limits, is_centred

_SAME = 1e-12
"""Relative difference below which two constants that should be equal are taken to be."""

_LENGTHS_TRIED = 4
"""Rows of so many lengths are each tried as the shortest of a set of sums."""

_Pin = tuple[Term, Array, Array]
"""A term, some of its rows, and multipliers that add at least one to each entry that they read."""


@dataclass(frozen=True, eq=False)
class _DiagonalRows:
    """The rows ``index`` of a constraint, which say ``matrix @ diag(Z)`` = or <= ``limits``."""

    term: Term
    index: Array
    matrix: sp.csr_array
    limits: Array

    @property
    def counts(self) -> Array:
        return np.diff(self.matrix.indptr)


def _diagonal_rows(term: Term, variable: int, order: int) -> _DiagonalRows:
    mixed = np.zeros(term.argument.size, bool)
    matrix = sp.csr_array((term.argument.size, order))
    for piece in term.argument.linear:
        is_read = piece.source.leaf == variable and not isinstance(piece, Block)
        if not (read := bare_items(piece) if is_read else None):
            mixed[slice(None) if isinstance(piece, Block) else piece.out] = True
            continue
        on = read.rows == read.cols
        mixed[read.out[~on & (read.weights != 0)]] = True
        matrix += sp.csr_array((read.weights[on], (read.out[on], read.rows[on])), matrix.shape)
    matrix.eliminate_zeros()
    index = np.flatnonzero(~mixed & (np.diff(matrix.indptr) > 0))
    return _DiagonalRows(term, index, matrix[index], -term.argument.to_array()[index])


def _all_diagonal_rows(model: Model, variable: int, order: int) -> list[_DiagonalRows]:
    terms = linear_constraints(model, variable)
    listed = (t for t in terms if not any(isinstance(p, Block) for p in t.argument.linear))
    return [rows for t in listed if len((rows := _diagonal_rows(t, variable, order)).index)]


def fix_on_factor(model: Model) -> Rewritten:
    """Move equalities that fix the diagonal, the trace or other sums of it into the gauge."""
    candidates = (_fixed(model, *block) for block in cone_blocks(model) if block[1].is_plain)
    return next(filter(None, candidates), None)


def _disjoint_sums(rows: _DiagonalRows) -> tuple[Array, DiagonalSums]:
    """Return rows that fix plain sums of separate entries, the shortest that cover the most."""
    matrix, starts = rows.matrix, rows.matrix.indptr[:-1]
    low, high = np.minimum.reduceat(matrix.data, starts), np.maximum.reduceat(matrix.data, starts)
    is_even = (high - low <= _SAME * np.abs(low)) & (rows.limits * low > 0)
    best = np.zeros(0, int)
    for count in np.unique(rows.counts[is_even])[:_LENGTHS_TRIED]:
        # Each entry goes to the shortest row of at least this length, which must win all its own.
        index = np.flatnonzero(is_even & (rows.counts >= count))
        index = index[np.argsort(rows.counts[index], kind="stable")]
        owners = np.repeat(np.arange(len(index)), rows.counts[index])
        won = owners[np.unique(matrix[index].indices, return_index=True)[1]]
        index = index[np.bincount(won, minlength=len(index)) == rows.counts[index]]
        best = index if rows.counts[index].sum() > rows.counts[best].sum() else best
    labels = np.full(matrix.shape[1], -1)
    labels[matrix[best].indices] = np.repeat(np.arange(len(best)), rows.counts[best])
    return best, DiagonalSums(labels, rows.limits[best] / low[best])


def _fixed(model: Model, own: Gauge, cone: Cone, order: int) -> Rewritten:
    if not cone.penalty.is_linear or own.share:
        return None
    every = _all_diagonal_rows(model, own.variable, order)
    options = [(rows, *_disjoint_sums(rows)) for rows in every if rows.term.loss.name == "equality"]
    # A few entries of fixed size are held too, as in the corner of a moment matrix.
    options = [
        (rows, chosen, sums)
        for rows, chosen, sums in options
        if sums.is_complete or (model.allows_blocks and 0 < np.sum(sums.labels >= 0) <= MAX_FACE)
    ]
    if not options:
        return None
    rows, chosen, sums = max(options, key=lambda own: (own[2].is_complete, len(own[1])))
    smaller, kept = without_rows(model, rows.term, rows.index[chosen])

    def invert(solution: Solution) -> Solution:
        dual = np.zeros(rows.term.argument.size)
        dual[kept] = solution.duals.get(rows.term.key, 0.0)
        weights = rows.limits[chosen] / sums.totals
        dual[rows.index[chosen]] = solution.gauge_duals[own.variable] / weights
        return replace(solution, duals={**solution.duals, rows.term.key: dual})

    return smaller.with_gauge(replace(own, norm=replace(cone, sums=sums))), invert


def bound_trace(model: Model) -> Rewritten:
    """Bound the trace by the rows that limit the diagonal, at once or through other entries.

    The bound is for the certificate. A multiple of the trace that the cost's sparse part is sure
    to contain, by Gershgorin's theorem, also becomes the gauge's weight.
    """
    blocks = [own for own in cone_blocks(model) if not (own[1].sums and own[1].sums.is_complete)]
    bounded, pinned = model, []
    for block in blocks:
        bounded, pins = _bounded(bounded, *block)
        pinned += [(block[0], pins)] if pins else []

    def invert(solution: Solution) -> Solution:
        for gauge, pins in pinned if solution.reads_duals else ():
            solution = _with_pinning_duals(model, solution, gauge, pins)
        return solution

    return (bounded, invert) if blocks else None


def _with_pinning_duals(
    model: Model, solution: Solution, gauge: Gauge, pins: list[_Pin]
) -> Solution:
    """Raise the multipliers of the rows that hold a block at zero, until its gradient is PSD.

    That is free in the dual objective, so a certificate with a trace bound of zero never asks it.
    """
    if (G := gradient_matrix(model, solution, gauge.variable)) is None or sp.issparse(G):
        return solution
    lack = -np.linalg.eigvalsh((G + G.T) / 2)[0] - gauge.norm.penalty.slope
    duals = dict(solution.duals)
    for term, rows, steps in pins if lack > 0 else ():
        duals[term.key] = duals[term.key] + accumulate(rows, lack * steps, term.argument.size)
    return replace(solution, duals=duals)


def _bounded(model: Model, gauge: Gauge, cone: Cone, order: int) -> tuple[Model, list[_Pin]]:
    """Return the model with the bound, and the rows that make it zero, if it is."""
    variable, pins = gauge.variable, []
    bound, ceilings = np.inf, np.full(order, np.inf)
    ceilings = cone.sums.spread(cone.sums.totals, np.inf) if cone.sums else ceilings
    for rows in _all_diagonal_rows(model, variable, order):
        for sign in signs_of(rows.term):
            data, starts = sign * rows.matrix.data, rows.matrix.indptr[:-1]
            least = np.minimum.reduceat(data, starts)
            limits = np.maximum(sign * rows.limits, 0.0)
            whole = (least > 0) & (rows.counts == order)
            bound = (limits[whole] / least[whole]).min(initial=bound)
            usable = np.repeat(least > 0, rows.counts)
            if cover := np.bincount(rows.matrix.indices[usable], minlength=order).min():
                bound = min(bound, np.sum(limits[least > 0] / least[least > 0]) / cover)
            each = np.repeat(limits, rows.counts)[usable] / data[usable]
            np.minimum.at(ceilings, rows.matrix.indices[usable], each)
            if (zero := (least > 0) & (limits == 0)).any():
                pins.append((rows.term, rows.index[zero], sign / least[zero]))
    spread, is_limited = np.inf, np.isfinite(ceilings)
    if is_centred(cone.face) or (is_limited.any() and not is_limited.all()):
        ceilings, spread = implied_limits(model, variable, ceilings, cone.face)
    bound = float(min(bound, spread, ceilings.sum()))
    weight, linear = _trace_weight(model, variable, order)
    penalty = replace(cone.penalty, slope=cone.penalty.slope + weight)
    cone = replace(cone, penalty=penalty, trace_bound=bound, ceilings=ceilings, spread=spread)
    model = replace(model, linear=linear).with_gauge(replace(gauge, norm=cone))
    return model, [] if bound else pins


def _trace_weight(model: Model, variable: int, order: int) -> tuple[float, Affine]:
    """Split the cost into w trace(Z), with the largest w >= 0 found, and the rest."""
    pieces = model.linear.on(variable).linear
    bare = Affine((1,), tuple(piece for piece in pieces if piece.source.is_bare))
    others = Affine((1,), tuple(piece for piece in pieces if not piece.source.is_bare))
    cells, values = adjoint(bare, variable, (order, order), np.ones(1)).nonzeros()
    rows, cols = np.divmod(cells, order)
    signed = np.where(rows == cols, values, -np.abs(values)) / 2
    weight = (accumulate(rows, signed, order) + accumulate(cols, signed, order)).min()
    if weight <= _SAME * np.abs(values).max(initial=0.0):
        return 0.0, model.linear
    values = values - weight * (rows == cols)
    keep = values != 0
    source, out = Source(variable, (order, order)), np.zeros(keep.sum(), int)
    rest = Affine((1,), (Gather(source, out, rows[keep], cols[keep], values[keep]),))
    return float(weight), algebra.consolidated(model.linear.without(variable) + others + rest)
