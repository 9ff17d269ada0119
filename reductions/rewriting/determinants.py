"""Preparing a log-determinant of whole variables, as in the graphical lasso.

Its domain replaces the inequalities that it implies. It takes in the linear cost, so that zero is
a dual point. And its variables get a diagonal congruence, which takes out the data's units.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reductions import memory
from reductions.affine import algebra
from reductions.affine.evaluation import adjoint
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather
from reductions.arrays import Array, accumulate, collapsed, dense
from reductions.form import Model, Rewritten, Solution, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.norms import GroupNorms, Nuclear
from reductions.losses.smooth_spectra import LogDet
from reductions.recognition.norms import as_group_norms
from reductions.recognition.semidefinite import has_constant, multiple_of_square
from reductions.rewriting import matrices
from reductions.rounding import FACTORED

_Moved = tuple[Term, Callable[[Array], Array]]
"""A term in new variables, and the map from its multiplier to that of the old one."""


def multiples(term: Term) -> dict[int, float]:
    """Return c, if a term on one symmetric part reads the sum of c[v] X_v and a constant."""
    order = term.loss.order if isinstance(term.loss, LogDet) else matrices.order_of(term)
    if order**2 != term.argument.size:
        return {}
    found = {v: multiple_of_square(term.argument.on(v)) for v in sorted(term.argument.leaves)}
    scales = {v: own.scale for v, own in found.items() if own and own.scale}
    return scales if len(scales) == len(found) else {}


def _determinants(model: Model) -> list[Term]:
    return [term for term in model.terms if isinstance(term.loss, LogDet) and multiples(term)]


def _cones(model: Model) -> dict[Term, dict[int, float]]:
    """Return the inequalities on sums of whole variables that have no constant."""
    found = {t: multiples(t) for t in model.terms if matrices.order_of(t)}
    return {t: own for t, own in found.items() if own and not has_constant(t.argument)}


def drop_implied_cone(model: Model) -> Rewritten:
    """Drop ``T >> 0`` or ``T - L >> 0`` beside ``log_det(T - L)``, where L is semidefinite."""
    domains = [multiples(t) for t in _determinants(model) if not has_constant(t.argument)]
    cones = _cones(model) if domains else {}
    for term, own in cones.items():
        lone = [c for t, c in cones.items() if t is not term and len(c) == 1]
        signs = {(v, scale > 0) for c in lone for v, scale in c.items()}
        for domain in domains:
            share = max((own[v] / domain[v] for v in own.keys() & domain.keys()), default=0.0)
            left = {v: own.get(v, 0.0) - share * domain.get(v, 0.0) for v in own | domain}
            if share > 0 and all(not c or (v, c > 0) in signs for v, c in left.items()):
                return _dropped(model, term)
    return None


def _dropped(model: Model, term: Term) -> Rewritten:
    def invert(solution: Solution) -> Solution:
        return replace(solution, duals={**solution.duals, term.key: matrices.zero_dual(term)})

    return matrices.without(model, term), invert


def _cost(model: Model, variable: int) -> Array:
    unknown = model.variables[variable]
    memory.require_entries(unknown.size)
    cost = adjoint(model.linear, variable, unknown.shape, np.ones(1)).to_array()
    return np.asarray((cost + cost.T) / 2 if unknown.symmetric_order else cost)


def _priced(variable: int, cost: Array) -> Affine:
    cells = np.flatnonzero(cost)
    whole = Affine.of_leaf(variable, cost.shape)
    return whole.select((1,), cells, np.zeros(len(cells), int), cost.ravel()[cells])


def absorb_cost(model: Model) -> Rewritten:
    """Tilt a log-determinant by the cost of one variable, preferably one without a cone."""
    for term in _determinants(model):
        own, held = multiples(term), {v for c in _cones(model).values() if len(c) == 1 for v in c}
        lead = min(own, key=lambda v: (v in held, own[v] < 0))
        if term.tilt is None and lead in model.linear.leaves:
            costs = {variable: _cost(model, variable) for variable in own}
            return _tilted(model, term, costs, (costs[lead] + costs[lead].T) / (2 * own[lead]))
    return None


def _tilted(model: Model, term: Term, costs: dict[int, Array], tilt: Array) -> Rewritten:
    flat = tilt.ravel()
    linear = model.linear.without(*costs) - algebra.filled(flat @ term.argument.to_array(), (1,))
    for variable, scale in multiples(term).items():
        left = costs[variable] - scale * tilt
        if (is_left := np.abs(left) > FACTORED * np.abs(costs[variable])).any():
            linear += _priced(variable, left * is_left)

    def invert(solution: Solution) -> Solution:
        dual = solution.duals[term.key] - flat
        return replace(solution, duals={**solution.duals, term.key: dual})

    terms = tuple(replace(t, tilt=flat) if t is term else t for t in model.terms)
    return replace(model, terms=terms, linear=algebra.consolidated(linear)), invert


def _entrywise_l1(term: Term) -> tuple[GroupNorms, Gather] | None:
    """Return the norm and its items, if it is an l1 norm of entries of one variable."""
    argument = term.argument
    is_bare = all(isinstance(p, Block | Gather) and p.source.is_bare for p in argument.linear)
    if len(argument.leaves) != 1 or not is_bare or term.tilt is not None or has_constant(argument):
        return None
    if not (norm := as_group_norms(term)) or norm.name != "l1":
        return None
    items = [piece.listed() for piece in argument.linear]
    columns = zip(*((p.out, p.rows, p.cols, p.weights) for p in items), strict=True)
    read = matrices.combined(Gather(items[0].source, *map(np.concatenate, columns)))
    return (norm, read) if len(read.out) and np.diff(read.out).all() else None


def _entry_weights(norm: GroupNorms, read: Gather) -> Array:
    weights = norm.weights[norm.labels[read.out]] * np.abs(read.weights)
    return accumulate(read.cells, weights, read.source.size).reshape(read.source.shape)


def reads_symmetric_part(model: Model, term: Term) -> bool:
    """Test for a log-determinant, or an l1 norm beside one, that transposing leaves as it is."""
    if isinstance(term.loss, LogDet):
        return bool(multiples(term))
    is_beside = any(term.argument.leaves <= t.argument.leaves for t in _determinants(model))
    if not (is_beside and (found := _entrywise_l1(term))):
        return False
    weights = _entry_weights(*found)
    return np.array_equal(weights, weights.T)


def even_out(model: Model) -> Rewritten:
    """Write a log-determinant's variables as D X D, for which the optimum has a diagonal near one.

    Where other terms have data of their own, or would lose their structure, the units stay.
    """
    for term in _determinants(model):
        assert isinstance(term.loss, LogDet)
        others = [t for t in model.terms if t.argument.leaves & term.argument.leaves]
        others.remove(term)
        is_rigid = any(
            isinstance(t.loss, Nuclear | LogDet) or (has_constant(t.argument) and not multiples(t))
            for t in others
        )
        if not (term.loss.aim or is_rigid or has_constant(term.argument)):
            norms = {t: found for t in others if (found := _entrywise_l1(t))}
            if (sizes := _diagonal_sizes(term, list(norms.values()))) is not None:
                return _congruent(model, term, norms, np.sqrt(np.outer(sizes, sizes)))
    return None


def _diagonal_sizes(term: Term, norms: list[tuple[GroupNorms, Gather]]) -> Array | None:
    """Return the best diagonal matrix, with each ball at the most that its multiplier can be."""
    loss, own = term.loss, multiples(term)
    assert isinstance(loss, LogDet)
    slopes = np.zeros(loss.order) if term.tilt is None else term.tilt[:: loss.order + 1].clip(0)
    for norm, read in norms:
        h = norm.penalty
        price = h.slope + (loss.weight * loss.order / h.radius if h.radius else 0.0)
        slopes = slopes + price * _entry_weights(norm, read).diagonal() / abs(own[read.source.leaf])
    if not slopes.any():
        return None
    return np.asarray(loss.weight / np.where(slopes, slopes, np.median(slopes[slopes > 0])))


def _congruent(
    model: Model, term: Term, norms: dict[Term, tuple[GroupNorms, Gather]], units: Array
) -> Rewritten:
    leaves, flat, loss = term.argument.leaves, units.ravel(), term.loss
    assert isinstance(loss, LogDet)
    cells = np.arange(units.size)
    values = {
        v: Affine.of_leaf(v, units.shape).select(units.shape, cells, None, flat) for v in leaves
    }

    def moved(old: Term) -> _Moved:
        if old is term:
            tilt = None if old.tilt is None else old.tilt * flat
            return replace(old, loss=replace(loss, aim=1.0), tilt=tilt), lambda y: y / flat
        if old in norms:
            return _moved_l1(model, old, *norms[old], units)
        if multiples(old) and old.argument.leaves <= leaves:
            rows = Affine(old.argument.shape, old.argument.linear)
            if has_constant(old.argument):
                rows += Affine.of_constant(old.argument.to_array() / flat)
            return replace(old, argument=rows), lambda y: dense(y).ravel() / flat
        return replace(old, argument=matrices.replaced(old.argument, values)), lambda y: y

    changes = list(map(moved, model.terms))
    level = -loss.weight * np.log(units.diagonal()).sum()
    linear = matrices.replaced(model.linear, values) + algebra.filled(level, (1,))

    def invert(solution: Solution) -> Solution:
        given = solution.duals
        duals = {new.key: back(given[new.key]) for new, back in changes if new.key in given}
        own = {v: units * dense(solution.values[v]) for v in leaves}
        return replace(solution, values={**solution.values, **own}, duals={**given, **duals})

    terms = tuple(new for new, _ in changes)
    return replace(model, terms=terms, linear=algebra.consolidated(linear)), invert


def _moved_l1(model: Model, term: Term, norm: GroupNorms, read: Gather, units: Array) -> _Moved:
    """Give the norm one row for each entry, and a symmetric variable symmetric weights."""
    variable, weights = read.source.leaf, _entry_weights(norm, read)
    is_symmetric = model.variables[variable].symmetric_order
    weights = (((weights + weights.T) / 2 if is_symmetric else weights) * units).ravel()
    cells, whole = np.flatnonzero(weights), Affine.of_leaf(variable, units.shape)
    rows = whole.flattened() if weights.all() else whole.select(cells.shape, cells)
    loss: GroupNorms | Piecewise = GroupNorms(np.arange(len(cells)), weights[cells], norm.penalty)
    if isinstance(term.loss, Piecewise):
        slopes = collapsed(norm.penalty.slope * weights[cells])
        loss = Piecewise("l1", math.inf, -slopes, slopes)

    def back(y: Array) -> Array:
        shares = accumulate(cells, y / weights[cells], units.size)[read.cells]
        own = shares * norm.weights[norm.labels[read.out]] * np.sign(read.weights)
        return accumulate(read.out, own, term.argument.size)

    return replace(term, loss=loss, argument=rows), back
