"""Making a PSD block of a matrix inequality, where its entries are variables of their own."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine import algebra
from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather
from reductions.arrays import Matrix, collapsed, dense, is_range
from reductions.form import Gauge, Inverse, Model, Rewritten, Solution, Term, Unknown
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Cone, Semidefinite
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank
from reductions.recognition.semidefinite import has_constant, multiple_of_square
from reductions.rewriting import matrices
from reductions.rewriting.matrices import order_of
from reductions.rewriting.substitution import new_leaf
from reductions.rounding import FACTORED

_MIN_OWN_SHARE = 0.25
"""The share of a block's entries that must be variables. Each other entry takes an equality, and
with mostly those the block has a high rank and costs more than a projection."""

_REMOTE = 1e4
"""A limit is remote where its slack would add this many times a term's own constants to them. The
rows of that term would then be measured in the limit's units, and lose their digits."""


def promote_inequalities(model: Model) -> Rewritten:
    """Drop the inequalities that a block implies, or else make one more block."""
    if implied := [term for term in model.terms if order_of(term) and _is_implied(model, term)]:

        def invert(solution: Solution) -> Solution:
            zeros = {term.key: matrices.zero_dual(term) for term in implied}
            return replace(solution, duals={**solution.duals, **zeros})

        return matrices.without(model, *implied), invert
    candidates = matrices.single_inequalities(model) if model.takes_another_gauge else []
    for term in candidates:
        if not term.argument.leaves <= set(model.free):
            continue
        if (whole := multiple_of_square(term.argument)) is None:
            if block := _assembled(model, term):
                return block
        elif model.variables[whole.variable].symmetric_order and (
            limit := _tightest(model, candidates, whole.variable)
        ):
            return _shifted(model, limit)
    return None


def _is_remote(model: Model, term: Term, values: Mapping[int, Affine]) -> bool:
    """Test an inequality whose variables are these ``values`` of its matrix, less its constant."""
    slack = np.maximum(matrices.symmetric_constant(term).diagonal(), 0.0)
    if not slack.any():
        return False
    memory.require_entries(term.argument.size / 4)
    point = {
        v: evaluate(Affine(value.shape, value.linear), dict.fromkeys(value.leaves, np.diag(slack)))
        for v, value in values.items()
    }
    others = [other.argument for other in matrices.without(model, term).terms]
    sizes = [np.abs(rows.nonzeros()[1]).max(initial=0.0) for rows in others]
    largest = max(sizes, default=0.0)
    for rows, size in zip(others, sizes, strict=True):
        # Rows without constants take their units from the rest of the model.
        if largest and (own := rows.leaves & point.keys()):
            added = sum(evaluate(rows.on(v), point) for v in own)
            if np.abs(added).max() > _REMOTE * (size or largest):
                return True
    return False


def _is_semidefinite(matrix: Matrix) -> bool:
    """Test a symmetric matrix, each row in its own units."""
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (2 * diagonal >= sums).all():
        return True
    used = np.flatnonzero(sums)
    if (diagonal[used] <= 0).any():
        return False
    units = np.sqrt(diagonal[used])
    scaled = dense(matrix[np.ix_(used, used)]) / units / units[:, None]
    return bool(np.linalg.eigvalsh(scaled)[0] >= -FACTORED * len(used))


def _is_implied(model: Model, term: Term) -> bool:
    """Test for a semidefinite constant, plus a multiple of a principal submatrix of a block."""
    order, pieces = order_of(term), term.argument.linear
    if order**2 != term.argument.size or len(term.argument.leaves) > 1:
        return False
    if pieces:
        gauge = model.gauge_on(pieces[0].source.leaf)
        if gauge is None or not isinstance(gauge.norm, Cone):
            return False
        whole = multiple_of_square(term.argument)
        if not (whole.scale >= 0 if whole else _is_principal(term.argument, order)):
            return False
    return _is_semidefinite(matrices.symmetric_constant(term))


def _is_principal(argument: Affine, order: int) -> bool:
    if len(argument.linear) > 1:
        return False
    read = argument.linear[0].listed()
    if not read.source.is_bare and len(read.out) == argument.size:
        sides = read.source.left, read.source.right
        read = read.expanded() if all(map(sp.issparse, sides)) else read
    read = matrices.combined(read)
    if not read.source.is_bare or not is_range(read.out, argument.size):
        return False
    index, side = read.rows[:: order + 1], read.source.shape[0]
    expected = matrices.upper_cells((index[:, None] * side + index).ravel(), side)
    is_positive = not np.ndim(weight := collapsed(read.weights)) and weight > 0
    return bool(is_positive) and np.array_equal(matrices.upper_cells(read.cells, side), expected)


def _is_attribute(term: Term) -> bool:
    return isinstance(term.loss, Semidefinite) and term.loss.is_attribute


def _tightest(model: Model, candidates: list[Term], variable: int) -> Term | None:
    """Choose among the limits on a variable. An attribute must hold exactly, so it leads."""
    matrix = Affine.of_leaf(variable, model.variables[variable].shape)
    limits = [
        (term, whole.scale)
        for term in candidates
        if (whole := multiple_of_square(term.argument)) and whole.variable == variable
        if whole.scale and not _is_remote(model, term, {variable: matrix.scaled(1 / whole.scale)})
    ]
    if not limits:
        return None
    limits.sort(key=lambda pair: (not _is_attribute(pair[0]), has_constant(pair[0].argument)))
    best, scale = limits[0]
    for term, own in limits[1:]:
        if own * scale > 0:
            slack = matrices.symmetric_constant(best) / abs(scale)
            if _is_semidefinite(slack - matrices.symmetric_constant(term) / abs(own)):
                best, scale = term, own
    return best


def _shifted(model: Model, term: Term) -> tuple[Model, Inverse]:
    """Turn c X + B >> 0 into a block Z, with X = sign(c) Z - B / c."""
    whole = multiple_of_square(term.argument)
    assert whole
    variable, scale, rest = whole.variable, whole.scale, matrices.without(model, term)
    is_shifted = has_constant(term.argument)
    if scale > 0 and not is_shifted:
        return _with_block(rest, term, variable, scale, lambda values: {})
    leaf, unknown = new_leaf(model), model.variables[variable]
    value = Affine.of_leaf(leaf, unknown.shape).scaled(np.sign(scale))
    if is_shifted:
        memory.require_entries(unknown.size / 4)
        shift = matrices.symmetric_constant(term) / -scale
        is_sparse = not sp.issparse(shift) and np.count_nonzero(shift) <= len(shift)
        value += Affine.of_constant(sp.csr_array(shift) if is_sparse else shift)

    def restore(values: Mapping[int, Any]) -> dict[int, Any]:
        if not is_shifted:
            return {variable: LowRank(values[leaf].U, values[leaf].s, -values[leaf].V)}
        matrix = evaluate(value, values)
        return {variable: (matrix + matrix.T) / 2}

    new = replace(unknown, name=unknown.name + "'")
    changed = matrices.in_new_variable(rest, {variable: value}, leaf, new)
    return _with_block(changed, term, leaf, abs(scale), restore)


def _assembled(model: Model, term: Term) -> Rewritten:
    """Where a matrix holds every entry of its variables, make them parts of one block.

    Its other entries, such as constants and repetitions, become equalities.
    """
    argument, order, leaf = term.argument, order_of(term), new_leaf(model)
    reads = [p for p in argument.linear if isinstance(p, Gather) and p.source.is_bare]
    has_norm = any(
        isinstance(t.loss, Nuclear) and t.argument.leaves & argument.leaves for t in model.terms
    )
    if has_norm or not len(reads) == len(argument.linear) == len(argument.leaves):
        return None
    unknowns = (model.variables[variable] for variable in argument.leaves)
    owned = sum(u.size * (1 + 1 / (u.symmetric_order or 1)) for u in unknowns)
    if owned < _MIN_OWN_SHARE * order * (order + 1):
        return None
    reads = [_on_triangle(read, order, model.variables[read.source.leaf]) for read in reads]
    crowding = np.bincount(np.concatenate([read.out for read in reads]), minlength=order**2)
    constant = Affine.of_constant(matrices.symmetric_constant(term))
    block = Affine.of_leaf(leaf, (order, order))
    is_tied, values = np.triu(np.ones((order, order), bool)).ravel(), {}
    for read in reads:
        unknown, alone = model.variables[read.source.leaf], np.flatnonzero(crowding[read.out] == 1)
        item, cells = np.full(unknown.size, -1), np.arange(unknown.size)
        item[read.cells[alone]] = alone
        side = unknown.symmetric_order
        item = item[matrices.upper_cells(cells, side) if side else cells]
        if item.min() < 0:
            return None
        is_tied[read.out[item]] = False
        weights = collapsed(1 / read.weights[item])
        values[read.source.leaf] = (block - constant).select(
            unknown.shape, read.out[item], weights=weights
        )
    tied = np.flatnonzero(is_tied)
    if _is_remote(model, term, values):
        return None
    rows = (Affine(block.shape, tuple(reads)) + constant - block).select(tied.shape, tied)
    ties = [Term(Piecewise("equality"), rows, term.origin)] if len(tied) else []
    rest = replace(model, terms=(*matrices.without(model, term).terms, *ties))
    changed = matrices.in_new_variable(rest, values, leaf, Unknown("Z", (order, order), order))

    def restore(found: Mapping[int, Any]) -> dict[int, Any]:
        return {variable: evaluate(value, found) for variable, value in values.items()}

    return _with_block(changed, term, leaf, 1.0, restore)


def _on_triangle(read: Gather, order: int, unknown: Unknown) -> Gather:
    """Return the upper triangle of the symmetric part, which reads only upper triangles."""
    if unknown.symmetric_order:
        ends = np.minimum(read.rows, read.cols), np.maximum(read.rows, read.cols)
        read = replace(read, rows=ends[0], cols=ends[1])
    shares = np.where(read.out % (order + 1), 0.5, 1.0)
    return matrices.combined(read.take(slice(None), matrices.upper_cells(read.out, order), shares))


def _with_block(
    model: Model,
    term: Term,
    block: int,
    scale: float,
    restore: Callable[[Mapping[int, Any]], dict[int, Any]],
) -> tuple[Model, Inverse]:
    """Give a variable the cone, in place of a term whose matrix was ``scale`` times it."""

    def invert(solution: Solution) -> Solution:
        duals = dict(solution.duals)
        G = None if _is_attribute(term) else matrices.gradient_matrix(model, solution, block)
        if G is not None:
            duals[term.key] = matrices.as_dual((G + G.T) / (-2 * scale))
        return replace(
            solution, values={**solution.values, **restore(solution.values)}, duals=duals
        )

    return model.with_gauge(Gauge(block, Cone())), invert


def batch_inequalities(model: Model) -> Rewritten:
    """Join the tiny inequalities that are left, into one term for each order."""
    by_order = defaultdict(list)
    for term in model.terms:
        if 0 < order_of(term) <= matrices.TINY_ORDER:
            by_order[order_of(term)].append(term)
    batches = {}
    for order, terms in by_order.items():
        if len(terms) > 1:
            rows = algebra.consolidated(algebra.concatenated([term.argument for term in terms]))
            batches[Term(Semidefinite(order), rows, terms[0].origin)] = terms
    if not batches:
        return None

    def invert(solution: Solution) -> Solution:
        duals = dict(solution.duals)
        for batch, terms in batches.items():
            ends = np.cumsum([term.argument.size for term in terms])
            parts = np.split(duals[batch.key], ends[:-1])
            duals |= {term.key: part for term, part in zip(terms, parts, strict=True)}
        return replace(solution, duals=duals)

    rest = matrices.without(model, *(term for terms in batches.values() for term in terms))
    return replace(rest, terms=(*rest.terms, *batches)), invert
