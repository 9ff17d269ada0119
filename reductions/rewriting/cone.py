"""What the constraints and the cost say about the trace of a PSD variable."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reductions.affine import algebra
from reductions.affine.evaluation import adjoint
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather, Mix, Source
from reductions.arrays import Array, accumulate, is_range
from reductions.form import Cone, Gauge, Model, Piecewise, Rewritten, Solution, Term
from reductions.rewriting.matrices import gradient_matrix

_SAME = 1e-12
"""Relative difference below which two constants that should be equal are taken to be."""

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


def _diagonal_rows(term: Term, variable: int, order: int) -> _DiagonalRows | None:
    if not isinstance(term.loss, Piecewise) or not term.is_constraint:
        return None
    mixed = np.zeros(term.argument.size, bool)
    matrix = sp.csr_array((term.argument.size, order))
    for piece in term.argument.linear:
        if not isinstance(piece, Gather | Mix):
            return None
        if piece.source.leaf != variable or not piece.source.is_bare:
            mixed[piece.out] = True
            continue
        read = piece.listed()
        on = read.rows == read.cols
        mixed[read.out[~on & (read.weights != 0)]] = True
        matrix += sp.csr_array((read.weights[on], (read.out[on], read.rows[on])), matrix.shape)
    matrix.eliminate_zeros()
    index = np.flatnonzero(~mixed & (np.diff(matrix.indptr) > 0))
    return _DiagonalRows(term, index, matrix[index], -term.argument.to_array()[index])


def _cones(model: Model) -> list[tuple[Gauge, Cone, int]]:
    """Return the PSD blocks that hold nothing fixed yet, with their cones and orders."""
    return [
        (gauge, cone, model.variables[gauge.variable].shape[0])
        for gauge in model.gauges
        if isinstance(cone := gauge.norm, Cone) and cone.diagonal is None and cone.trace is None
    ]


def _all_diagonal_rows(model: Model, variable: int, order: int) -> list[_DiagonalRows]:
    return [rows for t in model.terms_on(variable) if (rows := _diagonal_rows(t, variable, order))]


def fix_on_factor(model: Model) -> Rewritten:
    """Move equalities that fix the whole diagonal, or else the trace, into the gauge."""
    candidates = (_fixed(model, *block) for block in _cones(model))
    return next(filter(None, candidates), None)


def _fixed(model: Model, own: Gauge, cone: Cone, order: int) -> Rewritten:
    variable = own.variable
    if not cone.penalty.is_linear or own.share:
        return None
    equalities = [
        r for r in _all_diagonal_rows(model, variable, order) if r.term.loss.name == "equality"
    ]
    for rows in equalities:
        single = np.flatnonzero(rows.counts == 1)
        entry, first = np.unique(rows.matrix[single].indices, return_index=True)
        if is_range(entry, order):
            chosen = single[first]
            weights = rows.matrix[chosen].data
            if ((diagonal := rows.limits[chosen] / weights) > 0).all():
                fixed = replace(cone, diagonal=diagonal)
                return _moved(
                    model, rows.term, rows.index[chosen], weights, replace(own, norm=fixed)
                )
    for rows in equalities:
        for row in np.flatnonzero(rows.counts == order):
            weights = rows.matrix[[row]].data
            trace = rows.limits[row] / weights[0]
            if trace > 0 and np.ptp(weights) <= _SAME * abs(weights[0]):
                gauge = replace(own, norm=replace(cone, trace=float(trace)))
                return _moved(model, rows.term, rows.index[[row]], weights[:1], gauge)
    return None


def _moved(model: Model, term: Term, rows: Array, weights: Array, gauge: Gauge) -> Rewritten:
    kept = np.setdiff1d(np.arange(term.argument.size), rows)
    rest = replace(term, argument=algebra.consolidated(term.argument.select(kept.shape, kept)))
    terms = tuple(rest if t is term else t for t in model.terms if t is not term or len(kept))

    def invert(solution: Solution) -> Solution:
        dual = np.zeros(term.argument.size)
        dual[kept] = solution.duals.get(term.key, 0.0)
        dual[rows] = solution.gauge_duals[gauge.variable] / weights
        return replace(solution, duals={**solution.duals, term.key: dual})

    return replace(model, terms=terms).with_gauge(gauge), invert


def bound_trace(model: Model) -> Rewritten:
    """Bound the trace by the rows that limit a positive combination of diagonal entries.

    The bound is for the certificate. A multiple of the trace that the cost's sparse part is sure
    to contain, by Gershgorin's theorem, also becomes the gauge's weight.
    """
    bounded, blocks, pinned = model, _cones(model), []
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
    for rows in _all_diagonal_rows(model, variable, order):
        for sign in (1.0, -1.0) if rows.term.loss.name == "equality" else (1.0,):
            if len(rows.index):
                data, starts = sign * rows.matrix.data, rows.matrix.indptr[:-1]
                least = np.minimum.reduceat(data, starts)
                limits = np.maximum(sign * rows.limits, 0.0)
                whole = (least > 0) & (rows.counts == order)
                bound = (limits[whole] / least[whole]).min(initial=bound)
                usable = np.repeat(least > 0, rows.counts)
                each = np.repeat(limits, rows.counts)[usable] / data[usable]
                np.minimum.at(ceilings, rows.matrix.indices[usable], each)
                if (zero := (least > 0) & (limits == 0)).any():
                    pins.append((rows.term, rows.index[zero], sign / least[zero]))
    weight, linear = _trace_weight(model, variable, order)
    penalty = replace(cone.penalty, slope=cone.penalty.slope + weight)
    bound = float(min(bound, ceilings.sum()))
    cone = replace(cone, penalty=penalty, trace_bound=bound, ceilings=ceilings)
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
