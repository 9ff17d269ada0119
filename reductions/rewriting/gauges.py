"""Making each norm the gauge of a whole variable, where that is cheaper than leaving it a loss."""

import functools
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Gather, Mix
from reductions.affine.stacking import in_row_order
from reductions.arrays import (
    MAX_DENSE_ENTRIES,
    Array,
    Matrix,
    collapsed,
    dense,
    distinct,
    is_range,
)
from reductions.errors import UnsupportedProblem
from reductions.form import Gauge, Inverse, Model, Rewritten, Solution, Term, Unknown
from reductions.losses.atomic import Atomic
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Cone
from reductions.losses.norms import GroupNorms, Nuclear
from reductions.lowrank import LowRank
from reductions.recognition.norms import as_group_norms
from reductions.recognition.semidefinite import has_constant
from reductions.rewriting.matrices import gradient_matrix
from reductions.rewriting.substitution import (
    lagrangian_gradient,
    new_leaf,
    substitute,
    unblocked,
    whole_variable,
)
from reductions.views import Views

_TINY, _NARROW = 1_000, 128
"""A further nuclear norm of an expression stays a loss, with a dense SVD at each step, if it has a
side this narrow or is shaped like an unfolding. One with this few entries is a block all the same,
so that Newton steps apply."""


def _views(term: Term) -> Views | None:
    return term.loss.views if isinstance(term.loss, Nuclear) else None


def _kind(norm: object) -> Hashable:
    return norm.kind if isinstance(norm, Nuclear) else None


def _plain_block(term: Term) -> Block | None:
    """Return the piece, if the term's matrix is a multiple of a variable or of its transpose."""
    if not isinstance(term.loss, Nuclear) or len(term.argument.leaves) != 1:
        return None
    if has_constant(term.argument):
        return None
    piece = term.argument.linear[0]
    if not term.loss.is_even:
        block = whole_variable(term.argument, piece.source.leaf)
        is_itself = block and block.scale == 1 and not block.transposed
        return block if is_itself and piece.source.leaf_shape == term.loss.shape else None
    if term.argument.size == 1 and len(term.argument.linear) == 1 and isinstance(piece, Gather):
        piece = Block(piece.source, piece.weights.sum()) if piece.source.bare.size == 1 else piece
        return piece if isinstance(piece, Block) and piece.source.is_bare else None
    block = whole_variable(term.argument, piece.source.leaf)
    if block is None or not block.on_grid(term.loss.shape):
        return None
    is_upright = not block.transposed and block.grid == term.loss.shape
    return block if is_upright or not term.loss.views else None


def selection(argument: Affine) -> Gather | None:
    """Return the items in row order, if each row reads its own entry of one variable."""
    if len(argument.linear) != 1 or isinstance(piece := argument.linear[0], Mix | Chain):
        return None
    sides = (piece.source.left, None if piece.source.right is None else piece.source.right.T)
    if argument.size > piece.source.bare.size or any(_picks(side) is None for side in sides):
        return None
    items = piece.listed().expanded()
    read = in_row_order(items, argument.size)
    is_injective = read and read.weights.all() and len(distinct(read.cells)[0]) == argument.size
    return read if is_injective else None


def _picks(side: Matrix | None) -> Array | None:
    """Return the indices, if a left side only picks distinct rows. No side picks none."""
    if side is None:
        return np.zeros(0, int)
    if not sp.issparse(side):
        return None
    side = sp.csr_array(side)
    is_plain = (np.diff(side.indptr) == 1).all() and (side.data == 1).all()
    return side.indices if is_plain and len(np.unique(side.indices)) == side.shape[0] else None


def _own_variable(model: Model, term: Term, shape: tuple[int, int]) -> Rewritten:
    """Change variables so that the term's argument is a new variable of this shape.

    This works where the argument shifts, scales, reorders or slices one variable. The entries
    that it leaves out become a free variable.
    """
    argument, leaf = term.argument, new_leaf(model)
    if len(argument.linear) != 1 or argument.linear[0].source.leaf not in model.free:
        return None
    (piece,), rest_leaf = argument.linear, leaf - 1
    source, name = piece.source, model.variables[piece.source.leaf].name
    added = {leaf: Unknown(name + "'", shape)}
    centred = Affine.of_leaf(leaf, shape).flattened() - argument.offset

    def left_out(rest_shape: tuple[int, int]) -> Affine:
        added[rest_leaf] = Unknown(name + "''", rest_shape)
        return Affine.of_leaf(rest_leaf, rest_shape)

    if isinstance(piece, Block) and source.is_bare:
        value = unblocked(piece, centred)
    elif (read := selection(argument)) is None:
        return None
    elif isinstance(piece, Block) and (source.left is None or source.right is None):
        by_columns = source.left is None
        picker: Matrix = source.left if source.right is None else source.right.T
        inner = unblocked(piece, centred)
        inner = inner.transposed() if by_columns else inner
        value = algebra.left_multiplied(picker.T, inner)
        others = np.setdiff1d(np.arange(picker.shape[1]), sp.csr_array(picker).indices)
        if len(others):
            filler = sp.eye_array(picker.shape[1], format="csc")[:, others]
            value += algebra.left_multiplied(filler, left_out((len(others), inner.shape[1])))
        value = value.transposed() if by_columns else value
    else:
        grid = source.leaf_shape
        value = centred.select(grid, read.out, read.cells, 1 / read.weights)
        others = np.flatnonzero(np.bincount(read.cells, minlength=source.bare.size) == 0)
        if len(others):
            value += left_out((len(others), 1)).moved(grid, others.__getitem__)
    changed, invert = substitute(model, source.leaf, value, added)
    return _owning(changed, term, leaf), invert


def _owning(model: Model, term: Term, leaf: int) -> Model:
    own = replace(term, argument=Affine.of_leaf(leaf, model.variables[leaf].shape).flattened())
    return replace(model, terms=tuple(own if t.key == term.key else t for t in model.terms))


def _unstacked(model: Model, term: Term, shape: tuple[int, int]) -> Rewritten:
    """Where the term's argument is a stack of whole variables, make them parts of one."""
    argument, leaf = term.argument, new_leaf(model)
    reads = [
        p for p in argument.linear if isinstance(p, Gather) and p.source.is_bare and p.weights.all()
    ]
    if not len(reads) == len(argument.linear) == len(argument.leaves) or not argument.leaves <= set(
        model.free
    ):
        return None
    if not all(is_range(np.sort(read.cells), read.source.size) for read in reads):
        return None
    if not is_range(np.sort(np.concatenate([read.out for read in reads])), argument.size):
        return None
    centred, inverses = Affine.of_leaf(leaf, shape).flattened() - argument.offset, []
    for read in reads:
        value = centred.select(read.source.shape, read.out, read.cells, 1 / read.weights)
        model, inverse = substitute(model, read.source.leaf, value, {leaf: Unknown("W", shape)})
        inverses.append(inverse)
    return _owning(model, term, leaf), lambda solution: functools.reduce(
        lambda s, f: f(s), inverses, solution
    )


def _lifted(model: Model, term: Term, shape: tuple[int, int]) -> tuple[Model, Inverse]:
    """Give the term's argument a variable of its own, tied to it by an equality."""
    memory.require_entries(term.argument.size)
    if (views := _views(term)) and not views.is_exact:
        raise UnsupportedProblem("With labels, multiview_norm must apply to variables", term.origin)
    if isinstance(term.loss, Atomic):
        remedy = "Give it a variable of its own, tied to that by an equality."
        raise UnsupportedProblem("atomic_norm must apply to a variable", term.origin, remedy)
    leaf = new_leaf(model)
    own = Affine.of_leaf(leaf, shape).flattened()
    tie = Term(Piecewise("equality"), term.argument - own, term.origin)
    terms = (*(replace(t, argument=own) if t is term else t for t in model.terms), tie)
    variables = {**model.variables, leaf: Unknown("W", shape)}
    assert isinstance(term.loss, Nuclear)
    gauge = Gauge(leaf, replace(term.loss, penalty=Penalty()), tie.key)

    def invert(solution: Solution) -> Solution:
        return replace(solution, duals={**solution.duals, term.key: solution.duals[tie.key]})

    return replace(model, variables=variables, terms=terms).with_gauge(gauge), invert


def promote_matrix_norms(model: Model) -> Rewritten:
    """Make a gauge of the nuclear norms of a plain variable, or else give an expression's one."""
    return _promoted(model) or _isolated(model)


def _isolated(model: Model) -> Rewritten:
    """Arrange that the largest matrix norm of an expression is applied to a plain variable."""
    norms = [t for t in model.terms if isinstance(t.loss, Nuclear) and t.argument.linear]
    norms = [t for t in norms if _views(t) and not model.gauges] or [
        t for t in norms if not _views(t)
    ]
    norms.sort(key=lambda t: (not isinstance(t.loss, Atomic), -t.argument.size))
    for term in norms if model.takes_another_gauge else ():
        assert isinstance(term.loss, Nuclear)
        shape = term.loss.shape
        if _plain_block(term):
            continue
        if own := _own_variable(model, term, shape) or _unstacked(model, term, shape):
            return own
        is_dear = min(shape) > max(_NARROW, max(shape) ** 0.5) or term.argument.size <= _TINY
        if not model.gauges or term.in_budget or is_dear or isinstance(term.loss, Atomic):
            return _lifted(model, term, shape)
    return None


def _promoted(model: Model) -> Rewritten:
    """Move the nuclear norms of one plain variable into its gauge. The largest goes first.

    On a PSD variable the nuclear norm is the trace, which is that cone's gauge.
    """
    plain = [(term, block) for term in model.terms if (block := _plain_block(term))]
    has_views = any(map(_views, model.terms))
    plain.sort(key=lambda pair: (not isinstance(pair[0].loss, Atomic), -pair[1].source.size))
    for term, block in plain:
        source, views, kind = block.source, _views(term), _kind(term.loss)
        gauge = model.gauge_on(source.leaf)
        may_start = not model.gauges if views else model.takes_another_gauge and not has_views
        if gauge is None and may_start:
            assert isinstance(term.loss, Nuclear)
            norm = replace(term.loss, shape=source.leaf_shape, penalty=Penalty())
            gauge = Gauge(source.leaf, norm)
        if gauge is not None and _kind(gauge.norm) == kind:
            own = [
                (t, b) for t, b in plain if (b.source.leaf, _kind(t.loss)) == (source.leaf, kind)
            ]
            if absorbing := _absorbed(model, gauge, own):
                return absorbing
    return None


def _absorbed(model: Model, gauge: Gauge, plain: list[tuple[Term, Block]]) -> Rewritten:
    norm, share, absorbed, binding = gauge.norm, gauge.share, set(), None
    for term, block in plain:
        assert isinstance(term.loss, Nuclear)
        own = term.loss.penalty.of_multiple(abs(block.scale))
        if term.in_budget:
            share += own.slope
            absorbed.add(term.key)
        elif total := norm.penalty.plus(own):
            if own.radius < norm.penalty.radius:
                binding = term.key, abs(block.scale)
            norm = replace(norm, penalty=total)
            absorbed.add(term.key)
    if not absorbed:
        return None

    def invert(solution: Solution) -> Solution:
        prices = {**solution.prices, **dict.fromkeys(absorbed, 0.0)}
        if binding:
            prices[binding[0]] = float(solution.gauge_duals[gauge.variable][0]) / binding[1]
        duals = dict(solution.duals)
        own = [(term, block) for term, block in plain if term.key in absorbed]
        if isinstance(norm, Cone):
            duals |= _trace_duals(own, prices, solution)
        elif (
            absorbed.intersection(solution.wanted or ())
            and own[0][0].argument.size <= MAX_DENSE_ENTRIES
        ):
            duals |= _shared_gradient(rest, own, prices, solution)
        return replace(solution, prices=prices, duals=duals)

    rest = replace(model, terms=tuple(term for term in model.terms if term.key not in absorbed))
    return rest.with_gauge(replace(gauge, norm=norm, share=share)), invert


def _steepness(term: Term, block: Block, prices: dict[int, float], solution: Solution) -> float:
    """Return what one more unit of an absorbed norm costs."""
    assert isinstance(term.loss, Nuclear)
    h, value = term.loss.penalty, solution.values[block.source.leaf]
    # With no factors, the norms are one and the same, and any size shares out the gradient.
    size = abs(block.scale) * value.s.sum() if isinstance(value, LowRank) else 1.0
    slope = h.slope + h.coefficient * h.exponent * size ** (h.exponent - 1)
    return float(slope * (solution.budget_dual if term.in_budget else 1.0) + prices[term.key])


def _trace_duals(
    own: list[tuple[Term, Block]], prices: dict[int, float], solution: Solution
) -> dict[int, Array]:
    """Return multiples of the identity, the nuclear norm's subgradients on the PSD cone."""
    return {
        term.key: np.ravel(
            _steepness(term, block, prices, solution) * np.sign(block.scale) * np.eye(block.grid[0])
        )
        for term, block in own
        if term.argument.size <= MAX_DENSE_ENTRIES
    }


def _shared_gradient(
    rest: Model, own: list[tuple[Term, Block]], prices: dict[int, float], solution: Solution
) -> dict[int, Array]:
    """Return multipliers of one variable's norms that together make it stationary."""
    G = dense(gradient_matrix(rest, solution, own[0][1].source.leaf))
    slopes = [_steepness(term, block, prices, solution) for term, block in own]
    total = sum(slope * abs(block.scale) for slope, (_, block) in zip(slopes, own, strict=True))
    return {
        term.key: np.ravel(G.T if block.transposed else G)
        * (-np.sign(block.scale) * slope / (total or 1.0))
        for slope, (term, block) in zip(slopes, own, strict=True)
    }


def _group_candidate(model: Model) -> tuple[Term, GroupNorms, Gather] | None:
    """Return the l1 or group term that reads the most entries of a free variable, each once.

    Beside another gauge, a single Euclidean norm stays a loss.
    """
    found, free = [], set(model.free)
    for term in model.terms if model.takes_another_gauge else ():
        norm = as_group_norms(term) if term.argument.leaves <= free else None
        is_plain = norm and len(norm.weights) == 1 and model.gauges and not term.in_budget
        if norm and not is_plain and (read := selection(term.argument)):
            sizes = np.abs(read.weights)
            first = np.zeros(len(norm.weights))
            first[norm.labels] = sizes
            if np.array_equal(first[norm.labels], sizes):
                found.append((term, replace(norm, weights=norm.weights * first), read))

    def merit(entry: tuple[Term, GroupNorms, Gather]) -> tuple[bool, int, bool, int]:
        term, norm, _ = entry
        groups = len(norm.weights)
        return groups > 1, term.argument.size, not has_constant(term.argument), -groups

    return max(found, key=merit, default=None)


def promote_group_norms(model: Model) -> Rewritten:
    """Make a gauge of an l1 or group norm, after arranging that it covers a whole variable."""
    if not (candidate := _group_candidate(model)):
        return None
    term, norm, read = candidate
    variable, cells = read.source.leaf, read.cells
    if len(cells) < read.source.size or has_constant(term.argument):
        piece = term.argument.linear[0]
        shape = piece.grid if isinstance(piece, Block) else (term.argument.size, 1)
        return _own_variable(model, term, shape)
    labels = np.empty_like(norm.labels)
    labels[cells], largest = norm.labels, float(norm.weights.max())
    rest = replace(model, terms=tuple(t for t in model.terms if t is not term))

    def invert(solution: Solution) -> Solution:
        gradient = np.zeros(len(cells))
        if solution.reads_duals or solution.wanted:
            gradient = lagrangian_gradient(rest, solution.duals, variable).to_array().ravel()
        duals = {**solution.duals, term.key: -gradient[cells] / collapsed(read.weights)}
        prices = {**solution.prices, term.key: float(solution.gauge_duals[variable][0]) / largest}
        return replace(solution, duals=duals, prices=prices)

    h = norm.penalty.of_multiple(largest)
    scaled = GroupNorms(labels, norm.weights / largest, Penalty() if term.in_budget else h)
    return rest.with_gauge(Gauge(variable, scaled, share=h.slope * term.in_budget)), invert
