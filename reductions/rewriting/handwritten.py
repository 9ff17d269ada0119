"""Seeing the nuclear norm in its semidefinite form.

Over [[L, E], [E', R]] >> 0, the least a trace(L) + b trace(R) is 2 sqrt(a b) times the nuclear norm
of E. With E = U S V' and k = sqrt(b / a), it is reached at L = k U S U' and R = V S V' / k.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reductions.affine import algebra
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather
from reductions.arrays import MAX_DENSE_ENTRIES, Array, collapsed, dense
from reductions.form import Model, Rewritten, Solution, Term
from reductions.losses.base import Penalty
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank, factorise
from reductions.recognition.semidefinite import has_constant
from reductions.rewriting import matrices
from reductions.rewriting.substitution import whole_variable
from reductions.rounding import EPSILON

_SAME = 1e-13
"""Relative difference below which two ratios of weights are equal."""


@dataclass(frozen=True)
class _Corner:
    """A diagonal block of the matrix, which is ``scale`` times a whole variable."""

    variable: int
    start: int
    order: int
    scale: float


@dataclass(frozen=True, eq=False)
class _Bound:
    """One row of a term, which says ``weights @ (trace(L), trace(R)) <= limit``."""

    term: Term
    row: int
    weights: Array
    limit: float


def recognise_nuclear_norm(model: Model) -> Rewritten:
    """Replace an inequality by a nuclear norm, if only traces read its diagonal blocks."""
    for term in matrices.single_inequalities(model):
        order = matrices.order_of(term)
        corners = [c for piece in term.argument.linear if (c := _corner(piece, order))]
        corners.sort(key=lambda corner: corner.start)
        if len(corners) != 2 or corners[0].start or corners[0].order != corners[1].start:
            continue
        if corners[1].start + corners[1].order == order and (found := _read(model, term, corners)):
            return found
    return None


def _corner(piece: Any, order: int) -> _Corner | None:
    side, other = piece.source.shape
    if not isinstance(piece, Gather) or not piece.source.is_bare or side != other:
        return None
    if len(piece.out) != side**2 or np.ndim(scale := collapsed(piece.weights)) or scale <= 0:
        return None
    start = int(piece.out.min()) // order
    for rows, cols in ((piece.rows, piece.cols), (piece.cols, piece.rows)):
        is_placed = np.array_equal(piece.out, (rows + start) * order + cols + start)
        if is_placed and np.bincount(piece.cells).max() == 1:
            return _Corner(piece.source.leaf, start, side, float(scale))
    return None


def _trace_weights(row: Affine, corners: list[_Corner]) -> Array | None:
    """Return the weights of the blocks' traces, if one row reads nothing else of them."""
    weights = []
    for corner in corners:
        shape = (corner.order,) * 2
        cells, values = adjoint(row, corner.variable, shape, np.ones(1)).nonzeros()
        if len(cells):
            is_diagonal = np.array_equal(cells, np.arange(corner.order) * (corner.order + 1))
            if not is_diagonal or np.ptp(values) or values[0] < 0:
                return None
        weights.append(values[0] / corner.scale if len(cells) else 0.0)
    return np.array(weights)


def _uses(model: Model, corners: list[_Corner]) -> tuple[list[_Bound], list[Term]] | None:
    """Return the bounds on the traces, and the cones that the blocks are in anyway."""
    own, bounds, idle = {corner.variable for corner in corners}, [], []
    for term in (t for t in model.terms if t.argument.leaves & own):
        whole = matrices.limited_multiple(term)
        if whole and whole.scale > 0 and not has_constant(term.argument):
            idle.append(term)
            continue
        if term.loss.name != "inequality":
            return None
        rows = Affine.sum_of(term.argument.shape, map(term.argument.on, own)).live()
        rows = np.arange(term.argument.size) if rows is None else rows
        if len(rows) > len(corners):
            return None
        for row in rows:
            single = algebra.consolidated(term.argument.select((1,), np.array([row])))
            weights, limit = _trace_weights(single, corners), -single.to_array().item()
            if weights is None or not weights.any() or limit <= 0 or not single.leaves <= own:
                return None
            bounds.append(_Bound(term, int(row), weights, limit))
    return bounds, idle


def _budget(bounds: list[_Bound]) -> tuple[Array, list[float]] | None:
    """Return w and the bounds' shares in w @ traces <= 1, which allows the same norms as they do.

    Bounds on the two traces apart add up to that one, and hold where the weighted traces are equal.
    """
    shares = [1 / (len(bounds) * bound.limit) for bound in bounds]
    parts = np.array([share * bound.weights for share, bound in zip(shares, bounds, strict=True)])
    return (parts.sum(axis=0), shares) if (np.count_nonzero(parts, axis=0) == 1).all() else None


def _off_diagonal(term: Term, corners: list[_Corner]) -> Affine | None:
    """Return E, unless something besides the two variables is in the diagonal blocks."""
    (m, n), order = (corner.order for corner in corners), matrices.order_of(term)
    pieces = list(term.argument.linear)
    rest = [p for p in pieces if p.source.leaf not in {corner.variable for corner in corners}]
    if len(rest) + len(corners) != len(pieces):
        return None
    reads = []
    for read in (piece.listed() for piece in rest):
        rows, cols = np.divmod(matrices.upper_cells(read.out, order), order)
        if (rows >= m).any() or (cols < m).any():
            return None
        read = matrices.combined(read.take(slice(None), rows * n + cols - m, 0.5))
        reads.append(matrices.as_block(read, (m, n)))
    constant = matrices.symmetric_constant(term)
    if not reads or abs(constant[:m, :m]).sum() or abs(constant[m:, m:]).sum():
        return None
    linear = Affine((m, n), tuple(reads))
    return linear + Affine.of_constant(constant[:m, m:]) if abs(constant).sum() else linear


def _read(model: Model, term: Term, corners: list[_Corner]) -> Rewritten:
    cost, uses = (
        _trace_weights(model.linear, corners),
        _uses(matrices.without(model, term), corners),
    )
    if cost is None or uses is None or cost.any() != cost.all():
        return None
    bounds, idle = uses
    budget = _budget(bounds) if bounds else (np.zeros(2), [])
    if budget is None or (E := _off_diagonal(term, corners)) is None:
        return None
    spent, shares = budget
    if not np.isclose(cost[0] * spent[1], cost[1] * spent[0], rtol=_SAME, atol=0.0):
        return None
    weights = spent if bounds else cost if cost.any() else np.ones(2)
    radius = 1 / (2 * np.sqrt(spent.prod())) if bounds else np.inf
    shape = corners[0].order, corners[1].order
    loss = Nuclear(shape, Penalty(2 * float(np.sqrt(cost.prod())), radius=float(radius)))
    norm, own = Term(loss, E.flattened(), term.origin), [corner.variable for corner in corners]
    rest, kept_rows = matrices.without(model, term, *idle), {}
    for limiting in {bound.term for bound in bounds}:
        gone = [bound.row for bound in bounds if bound.term is limiting]
        kept_rows[limiting] = np.delete(np.arange(limiting.argument.size), gone)
    terms = [_with_rows(t, kept_rows[t]) if t in kept_rows else t for t in rest.terms]
    rest = replace(
        rest,
        variables={v: unknown for v, unknown in model.variables.items() if v not in own},
        terms=tuple(t for t in terms if t.argument.size),
        linear=model.linear.without(*own),
    )

    def invert(solution: Solution) -> Solution:
        factors, k = _factors(E, solution), np.sqrt(weights[1] / weights[0])
        values = {
            corner.variable: LowRank(side, factors.s * size / corner.scale, side)
            for corner, side, size in zip(corners, (factors.U, factors.V), (k, 1 / k), strict=True)
        }
        price = solution.prices[norm.key] * radius if bounds else 0.0
        duals = {**solution.duals, **{t.key: matrices.zero_dual(t) for t in idle}}
        for limiting, rows in kept_rows.items():
            duals[limiting.key] = np.zeros(limiting.argument.size)
            duals[limiting.key][rows] = solution.duals.get(limiting.key, 0.0)
        for bound, share in zip(bounds, shares, strict=True):
            duals[bound.term.key][bound.row] = price * share
        if term.argument.size <= MAX_DENSE_ENTRIES:
            a, b = cost + price * spent
            Y = _subgradient(rest, norm, solution, 2 * np.sqrt(a * b)).reshape(shape) / 2
            blocks = [[-a * np.eye(shape[0]), Y], [Y.T, -b * np.eye(shape[1])]]
            duals[term.key] = np.block(blocks).ravel()
        return replace(solution, values={**solution.values, **values}, duals=duals)

    is_idle = not bounds and not cost.any()
    return rest if is_idle else replace(rest, terms=(*rest.terms, norm)), invert


def _with_rows(term: Term, rows: Array) -> Term:
    return replace(term, argument=algebra.consolidated(term.argument.select(rows.shape, rows)))


def _factors(E: Affine, solution: Solution) -> LowRank:
    """Return the singular value decomposition of E, from its variable's factors if it has any."""
    block = whole_variable(E, E.linear[0].source.leaf) if len(E.pieces) == 1 else None
    if block and isinstance(value := solution.values[block.source.leaf], LowRank):
        value = value.T if block.transposed else value
        return LowRank(value.U, value.s * abs(block.scale), value.V * np.sign(block.scale))
    return factorise(evaluate(E, solution.values), max(E.shape) * EPSILON)


def _subgradient(rest: Model, norm: Term, solution: Solution, weight: float) -> Array:
    """Return the norm's multiplier, with a spectral norm of at most its weight.

    A norm that became a gauge leaves none. Then each of its rows reads an entry of its own, and
    the multiplier is whatever makes that entry stationary.
    """
    assert isinstance(norm.loss, Nuclear)
    if not weight:
        return np.zeros(norm.argument.size)
    if (y := solution.duals.get(norm.key)) is None:
        linear = Affine(norm.argument.shape, norm.argument.linear)
        ones = np.ones(linear.size)
        columns = {v: adjoint(linear, v, rest.variables[v].shape, ones) for v in linear.leaves}
        gradients = {v: dense(matrices.gradient_matrix(rest, solution, v)) for v in linear.leaves}
        for v, G in gradients.items():
            gradients[v] = (G + G.T) / 2 if rest.variables[v].symmetric_order == len(G) else G
        squares = evaluate(linear, {v: column.to_array() for v, column in columns.items()})
        y = -evaluate(linear, gradients) / squares
    Y = y.reshape(norm.loss.shape)
    gram = Y.T @ Y if Y.shape[0] > Y.shape[1] else Y @ Y.T
    return np.asarray(y * weight / max(np.sqrt(np.linalg.eigvalsh(gram)[-1]), weight))
