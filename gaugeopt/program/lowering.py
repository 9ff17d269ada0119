"""From a model to a program, and from a program's point back to a solution of the model."""

import math
from collections.abc import Sequence

import numpy as np

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.gauges.multiview import MultiviewGauge
from gaugeopt.gauges.nuclear import NuclearGauge
from gaugeopt.gauges.protocols import Gauge
from gaugeopt.losses.building import allows_any_order, build_loss
from gaugeopt.losses.norms import GroupNormLoss, NuclearLoss
from gaugeopt.operators.building import build_cost, build_operator, reordered, row_order
from gaugeopt.operators.maps import FreeMap
from gaugeopt.operators.matrices import Sum
from gaugeopt.program.program import Cost, Point, Program, Term
from reductions import form, memory
from reductions.affine import algebra
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Filled
from reductions.arrays import MAX_DENSE_ENTRIES, Array
from reductions.rewriting.substitution import whole_variable

_MIN_EXPANDED_SIZE = 1_000_000
"""Expanding |X - S|^2 costs digits, so it is done only where listing X - S would be slow."""
_BYTES_PER_ROW = {True: 56, False: 120}
"""Peak working memory for each row of a term, by whether the term is smooth."""
_BYTES_PER_FREE_ENTRY = 200
_BYTES_PER_SIDE = 1000
"""The first search for atoms, for each row and column of the gauge's variable."""


def lower(model: form.Model, expand_ridges: bool = True) -> Program:
    """Build the operators, losses and gauge of a model.

    With ``expand_ridges``, a squared Frobenius norm goes into the cost and has no rows.
    """
    ridges = [term for term in model.terms if expand_ridges and _is_ridge(model, term)]
    remote = [
        t.loss.source.weighted(t.loss.weight)
        for t in model.terms
        if isinstance(t.loss, form.Remote)
    ]
    listed = [t for t in model.terms if t not in ridges and not isinstance(t.loss, form.Remote)]
    sides = sum(model.variables[model.gauge.variable].shape) if model.gauge else 0
    sizes = [model.variables[variable].size for variable in model.free]
    memory.require(
        sum(_BYTES_PER_ROW[t.is_smooth] * t.argument.size for t in listed)
        + _BYTES_PER_FREE_ENTRY * sum(sizes)
        + _BYTES_PER_SIDE * sides * _is_factored(model),
        f"Working with {sum(t.argument.size for t in listed) + sum(sizes):,} explicit entries",
        "Restrict each term to the observed entries, with gaugeopt.entries or a sparse mask.",
    )
    starts = np.cumsum([0, *sizes]).tolist()
    spans = dict(zip(model.free, map(slice, starts, starts[1:]), strict=True))
    norm = model.gauge.norm if model.gauge else None
    return Program(
        model,
        tuple(_lower_term(model, term, spans, starts[-1]) for term in listed),
        _cost(model, ridges),
        _gauge(model),
        norm.penalty if norm else form.Penalty(),
        spans,
        norm.trace_bound if isinstance(norm, form.Cone) else math.inf,
        isinstance(norm, form.Cone),
        *remote,
    )


def _is_factored(model: form.Model) -> bool:
    return model.gauge is not None and not isinstance(model.gauge.norm, form.GroupNorms)


def _gauge(model: form.Model) -> Gauge:
    if model.gauge is None:
        return GroupGauge((0, 1), np.zeros(0, int), np.zeros(0))
    shape = model.variables[model.gauge.variable].shape
    match model.gauge.norm:
        case form.GroupNorms(labels, weights):
            return GroupGauge(shape, labels, weights)
        case form.Cone(diagonal=diagonal, trace=trace):
            return ConeGauge(shape, diagonal, trace)
        case form.Nuclear(views=views) if views:
            return MultiviewGauge(shape, views)
    return NuclearGauge(shape)


def _is_ridge(model: form.Model, term: form.Term) -> bool:
    """Test for w |c X + S|^2 with S zero or sparse, which factors can evaluate without rows."""
    loss, argument = term.loss, term.argument
    if not (model.gauge and _is_factored(model) and argument.leaves == {model.gauge.variable}):
        return False
    if not isinstance(loss, form.Piecewise) or loss.name != "squares" or np.ndim(loss.curvature):
        return False
    if not whole_variable(argument, model.gauge.variable):
        return False
    if argument.offset.uniform() == 0:
        return True
    is_sparse = not any(isinstance(piece, Filled) for piece in argument.pieces)
    return is_sparse and argument.size > _MIN_EXPANDED_SIZE


def _cost(model: form.Model, ridges: Sequence[form.Term]) -> Cost:
    linear, ridge = model.linear, 0.0
    for term in ridges:
        assert isinstance(term.loss, form.Piecewise) and model.gauge
        block = whole_variable(term.argument, model.gauge.variable)
        assert block
        k, centre = term.loss.curvature, term.argument.nonzeros()[1]
        ridge += k * block.scale**2 / 2
        cross = algebra.multiplied(term.argument.offset, Affine(term.argument.shape, (block,)))
        linear += algebra.summed(cross).scaled(k) + algebra.filled(k * (centre @ centre) / 2, (1,))
    linear = algebra.consolidated(linear)
    free = [adjoint(linear, v, model.variables[v].shape, np.ones(1)).to_array() for v in model.free]
    matrix, norm = None, 0.0
    if model.gauge and model.gauge.variable in linear.leaves:
        variable, symmetric = model.gauge.variable, isinstance(model.gauge.norm, form.Cone)
        parts, norm = build_cost(linear.on(variable), symmetric)
        matrix = parts[0] if len(parts) == 1 else Sum(model.variables[variable].shape, parts)
    flat = np.concatenate([np.zeros(0), *(part.ravel() for part in free)])
    return Cost(ridge, matrix if norm else None, norm, flat, linear.to_array().item())


def _lower_term(model: form.Model, term: form.Term, spans: dict[int, slice], length: int) -> Term:
    argument, order, operator = term.argument, None, None
    if model.gauge:
        variable, factored = model.gauge.variable, _is_factored(model)
        if factored and allows_any_order(term):
            order = row_order(argument.on(variable))
        argument = argument if order is None else reordered(argument, order)
        operator = build_operator(argument.on(variable), factored)
    maps = ((span, build_operator(argument.on(v), factored=False)) for v, span in spans.items())
    parts = [(span, part) for span, part in maps if part]
    free = FreeMap(parts, length) if parts else None
    offset = np.ascontiguousarray(argument.to_array())
    return Term(term, order, build_loss(term, order), operator, free, offset)


def solution_of(
    program: Program, point: Point, duals: Sequence[Array], gauge_duals: Array
) -> form.Solution:
    """Return a point and the terms' multipliers under the model's own names and row orders."""
    model, frame = program.model, program.frame
    free = frame.written_free(point.free)
    values = {v: free[s].reshape(model.variables[v].shape) for v, s in program.spans.items()}
    if model.gauge:
        values[model.gauge.variable] = frame.written_value(program.gauge.value(point.atoms))
    if frame.units is not None and program.fixed_size is not None:
        gauge_duals = gauge_duals / frame.units**2
    by_key, prices = {}, {}
    for term, dual in zip(program.terms, duals, strict=True):
        by_key[term.written.key] = term.as_written(dual)
        if isinstance(term.loss, GroupNormLoss | NuclearLoss) and term.written.is_constraint:
            prices[term.written.key] = term.loss.polar(dual)
    for written in model.terms if program.symmetric else ():
        if written.key not in by_key and written.argument.size <= MAX_DENSE_ENTRIES:
            assert isinstance(written.loss, form.Piecewise)
            by_key[written.key] = written.loss.curvature * evaluate(written.argument, values)
    own = {model.gauge.variable: gauge_duals} if model.gauge else {}
    return form.Solution(values, by_key, prices, own)
