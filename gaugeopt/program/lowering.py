"""From a model to a program, and from a program's point back to a solution of the model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gaugeopt.gauges.atomic import AtomicGauge
from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.gauges.hankel import HankelGauge
from gaugeopt.gauges.multiview import MultiviewGauge
from gaugeopt.gauges.nuclear import NuclearGauge
from gaugeopt.gauges.protocols import Gauge
from gaugeopt.losses.building import build_loss
from gaugeopt.losses.norms import GroupNormLoss, NuclearLoss
from gaugeopt.operators.blocks import each
from gaugeopt.operators.building import build_cost, build_operator, reordered, row_order
from gaugeopt.operators.effects import Effects
from gaugeopt.operators.maps import FreeMap
from gaugeopt.operators.matrices import Sum
from gaugeopt.program.blocks import NOTHING, Block
from gaugeopt.program.coupling import Coupling
from gaugeopt.program.program import Cost, Point, Program, Term, joined
from gaugeopt.program.remote import RemoteLoss
from reductions import form, memory
from reductions.affine import algebra
from reductions.affine.effects import gathered
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Filled
from reductions.arrays import LISTED_ROWS, MAX_DENSE_ENTRIES, Array
from reductions.hankel.mosaic import HankelNuclear
from reductions.losses.atomic import Atomic
from reductions.losses.base import Norm
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Cone
from reductions.losses.norms import GroupNorms, Nuclear
from reductions.losses.remote import Remote
from reductions.rewriting.designs import is_plain_squares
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
    is_joint = len(model.gauges) > 1 or any(gauge.share for gauge in model.gauges)
    ridges = [t for t in model.terms if expand_ridges and not is_joint and is_ridge(model, t)]
    couplings = {
        t: row for t in model.terms if is_joint and (row := _coupling(model, t)) is not None
    }
    listed = [
        t for t in model.terms if t not in ridges and t not in couplings and not t.loss.is_remote
    ]
    _require_memory(model, listed)
    starts = np.cumsum([0, *(model.variables[variable].size for variable in model.free)]).tolist()
    spans = dict(zip(model.free, map(slice, starts, starts[1:]), strict=True))
    terms = [_lower_term(model, term, spans, starts[-1]) for term in listed]
    remote: list[RemoteLoss] = [
        _remote(model, t, spans, starts[-1]) for t in model.terms if t.loss.is_remote
    ]
    if couplings:
        remote.append(Coupling(np.sum([np.outer(c, c) for c in couplings.values()], axis=0)))
    views = []
    for j in range(max(len(model.gauges), 1)):
        own = replace(model, gauges=model.gauges[j : j + 1])
        rows, cost = tuple(by_block[j] for by_block in terms), _cost(own, model.free, ridges)
        views.append(Program(own, rows, cost, (_block(own),), spans))
    return replace(joined(views, model), remote=next(iter(remote), None))


def _require_memory(model: form.Model, listed: list[form.Term]) -> None:
    sides = sum(sum(model.variables[g.variable].shape) for g in model.gauges if g.norm.is_factored)
    free = sum(model.variables[variable].size for variable in model.free)
    memory.require(_BYTES_PER_SIDE * sides, f"Factoring matrices with {sides:,} rows and columns")
    memory.require(
        sum(_BYTES_PER_ROW[t.is_smooth] * t.argument.size for t in listed)
        + _BYTES_PER_FREE_ENTRY * free
        + _BYTES_PER_SIDE * sides,
        f"Working with {sum(t.argument.size for t in listed) + free:,} explicit entries"
        + f" and factors of {sides:,} rows" * bool(sides),
        "Restrict each term to the observed entries, with gaugeopt.entries or a sparse mask.",
    )


def _coupling(model: form.Model, term: form.Term) -> Array | None:
    """Return c, if the term is |sum of c_j X_j|^2 over factored blocks and too large to list."""
    argument = term.argument
    if (
        not is_plain_squares(term)
        or argument.size <= _MIN_EXPANDED_SIZE
        or argument.offset.uniform() != 0
    ):
        return None
    pieces = [
        whole_variable(argument, g.variable) if g.norm.is_factored else None for g in model.gauges
    ]
    whole = [piece for piece in pieces if piece]
    if len(whole) < len(argument.linear) or len({(p.transposed, p.grid) for p in whole}) != 1:
        return None
    assert isinstance(term.loss, Piecewise)
    return np.array([p.scale if p else 0.0 for p in pieces]) * math.sqrt(term.loss.curvature / 2)


def _block(model: form.Model) -> Block:
    if not (own := model.gauge):
        return NOTHING
    norm, affordable = own.norm, model.budget / own.share if own.share else math.inf
    gauge = _gauge(norm, model.variables[own.variable].shape)
    return Block(gauge, norm.penalty, norm.is_cone, norm.trace_bound, affordable)


def _gauge(norm: Norm, shape: tuple[int, int]) -> Gauge[Any]:
    match norm:
        case GroupNorms(labels, weights):
            return GroupGauge(shape, labels, weights)
        case Cone(sums=sums, face=face):
            return ConeGauge(shape, sums, face)
        case HankelNuclear(mosaic=mosaic):
            # Only its own back end runs it, and that asks for no chart.
            return cast(Gauge[Any], HankelGauge(shape, mosaic))
        case Atomic(oracle=oracle):
            return AtomicGauge(shape, oracle)
        case Nuclear(views=views):
            return MultiviewGauge(shape, views) if views else NuclearGauge(shape)
    raise TypeError(f"The {norm.name} gauge has no computing class.")


def is_ridge(model: form.Model, term: form.Term) -> bool:
    """Test for w |c X + S|^2 with S zero or sparse, which factors can evaluate without rows."""
    argument = term.argument
    if not (
        model.gauge and model.gauge.norm.is_factored and argument.leaves == {model.gauge.variable}
    ):
        return False
    if not is_plain_squares(term) or not whole_variable(argument, model.gauge.variable):
        return False
    if argument.offset.uniform() == 0:
        return True
    is_sparse = not any(isinstance(piece, Filled) for piece in argument.pieces)
    return is_sparse and argument.size > _MIN_EXPANDED_SIZE


def _cost(model: form.Model, others: list[int], ridges: Sequence[form.Term]) -> Cost:
    linear, ridge = model.linear, 0.0
    for term in ridges:
        assert isinstance(term.loss, Piecewise) and model.gauge
        block = whole_variable(term.argument, model.gauge.variable)
        assert block
        k, centre = term.loss.curvature, term.argument.nonzeros()[1]
        ridge += k * block.scale**2 / 2
        cross = algebra.multiplied(term.argument.offset, Affine(term.argument.shape, (block,)))
        linear += algebra.summed(cross).scaled(k) + algebra.filled(k * (centre @ centre) / 2, (1,))
    linear = algebra.consolidated(linear)
    free = [adjoint(linear, v, model.variables[v].shape, np.ones(1)).to_array() for v in others]
    matrix, norm = None, 0.0
    if model.gauge and model.gauge.variable in linear.leaves:
        variable, symmetric = model.gauge.variable, model.gauge.norm.is_cone
        parts, norm = build_cost(linear.on(variable), symmetric)
        matrix = parts[0] if len(parts) == 1 else Sum(model.variables[variable].shape, parts)
    flat = np.concatenate([np.zeros(0), *(part.ravel() for part in free)])
    return Cost(ridge, matrix if norm else None, norm, flat, linear.to_array().item())


def _free_map(argument: Affine, spans: dict[int, slice], length: int) -> FreeMap | None:
    maps = ((span, build_operator(argument.on(v), factored=False)) for v, span in spans.items())
    parts = [(span, part) for span, part in maps if part]
    return FreeMap(parts, length) if parts else None


def _remote(model: form.Model, term: form.Term, spans: dict[int, slice], length: int) -> RemoteLoss:
    loss = term.loss
    assert isinstance(loss, Remote)
    rest = term.argument.without(*(gauge.variable for gauge in model.gauges))
    effects = gathered(rest, loss.source.shape) or ()
    maps = tuple(_free_map(own, spans, length) for own in effects)
    return loss.source.in_model(loss.weight, loss.constants, maps)


def _lower_term(
    model: form.Model, term: form.Term, spans: dict[int, slice], length: int
) -> list[Term]:
    """Return the term as each block sees it. The first factored one orders the rows."""
    argument, order, leaves = term.argument, None, term.argument.leaves
    factored = [g.variable for g in model.gauges if g.norm.is_factored and g.variable in leaves]
    if factored and term.loss.row_fields:
        order = row_order(argument.on(factored[0]))
        argument = argument if order is None else reordered(argument, order)
    operators = [build_operator(argument.on(g.variable), g.norm.is_factored) for g in model.gauges]
    effects = model.gauge and Effects.of(
        argument, model.gauge.variable, operators[0], spans, length
    )
    free = effects or _free_map(argument, spans, length)
    offset = np.ascontiguousarray(argument.to_array())
    loss = build_loss(term, order)
    return [Term(term, order, loss, operator, free, offset) for operator in operators or [None]]


def solution_of(
    program: Program,
    point: Point,
    duals: Sequence[Array | None],
    gauge_duals: Sequence[Array],
    share: float = 1.0,
) -> form.Solution:
    """Return a point and a ``share`` of the multipliers, in the model's own names and row orders.

    A multiplier that nothing will read may be None, and is written as zeros.
    """
    model, free = program.model, program.written_free(point.free)
    values = {v: free[s].reshape(model.variables[v].shape) for v, s in program.spans.items()}
    own = {}
    for gauge, block, atoms, dual in zip(
        model.gauges, program.blocks, each(point.atoms), gauge_duals, strict=False
    ):
        values[gauge.variable] = block.written_value(atoms)
        dual = share * dual - (1 - share) * block.held_slope
        if gauge.norm.sums:
            assert isinstance(block.gauge, ConeGauge) and block.gauge.sums
            dual = dual * block.gauge.sums.totals / gauge.norm.sums.totals
        own[gauge.variable] = dual
    by_key, prices = {}, {}
    for term, given in zip(program.terms, duals, strict=True):
        y = (
            np.broadcast_to(0.0, len(term.offset))
            if given is None
            else given
            if share == 1
            else share * given
        )
        by_key[term.written.key] = y if given is None else term.as_written(y)
        if isinstance(term.loss, GroupNormLoss | NuclearLoss) and term.written.is_constraint:
            prices[term.written.key] = term.loss.polar(y)
    most = MAX_DENSE_ENTRIES if any(block.symmetric for block in program.blocks) else LISTED_ROWS
    for written in model.terms:
        is_wanted = written.key not in by_key and written.argument.size <= most
        if is_wanted and isinstance(written.loss, Piecewise):
            by_key[written.key] = (
                share * written.loss.curvature * evaluate(written.argument, values)
            )
    if (
        share < 1
        and program.cost.ridge
        and model.gauge
        and model.gauge.variable in model.linear.leaves
    ):
        # The linear cost is shrunk as part of a ridge's gradient.
        ridge, leaf = next(t for t in model.terms if is_ridge(model, t)), model.gauge.variable
        if (whole := whole_variable(ridge.argument, leaf)) and ridge.key in by_key:
            cost = adjoint(model.linear, leaf, model.variables[leaf].shape, np.ones(1)).to_array()
            cost = np.ravel(cost.T if whole.transposed else cost) / whole.scale
            by_key[ridge.key] = by_key[ridge.key] - (1 - share) * cost
    budget = 0.0 if program.shares is None else float(gauge_duals[-1][0])
    return form.Solution(values, by_key, prices, own, budget, share=share)
