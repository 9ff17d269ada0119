"""Moving a program to coordinates in which its data have ordinary sizes.

The free variables are measured from their least-squares fit, which takes out large means, and a
PSD variable gets a diagonal congruence. The program keeps the inverse. A norm does not
survive a rescaling of its entries, so there the units go to `Scales` and the preconditioner.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.maps import Operator, Sandwich
from gaugeopt.operators.matrices import Product, Sum, for_products
from gaugeopt.operators.spectrum import Expired
from gaugeopt.operators.stacking import stacked
from gaugeopt.program.lifts import with_paired_gauges
from gaugeopt.program.program import Program, Term, joined
from gaugeopt.program.remote import free_loss
from gaugeopt.program.scales import Scales, demands
from gaugeopt.program.units import diagonal_sizes, levels, profile
from reductions.affine.evaluation import source_coefficients
from reductions.arrays import Array, Matrix, Values
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Cone
from reductions.rewriting.faces import orthonormalised
from reductions.rewriting.reach import is_centred
from reductions.rounding import EPSILON

_WORTHWHILE = 0.1
"""The origin moves only if that leaves at most this share of the data."""

_FIT_STEPS, _FIT_DIGITS = (10, 50, 50, 50, 50, 50), 1e-3
"""Each least-squares fit takes three digits off a mean. The first only looks for one."""

_FIT_CONDITION = 1e4
"""A fit stops short of directions that would move the origin this much further than the data."""

_LEFT_BEHIND = 1e-2
"""A new origin may miss a constraint by this share of its own distance from the old one."""

_LONE_FITS, _LONE_ENTRIES = 3, 64
"""So many of the smallest free variables are tried as intercepts, and so many entries of one."""

_MISSED = 1e-3
"""A variable holds a mean if it leaves at most this share of a constraint's constants."""

_ROUNDING, _EXACT = 4 * EPSILON, 30.0
"""A row's rounding, and the multiple of it within which a whole constraint is fitted exactly."""

_NOMINAL = 0.01
"""A block without a price is weighed as if it cost this share of the objective."""

_PROBES = 4
"""Random vectors that give the norm of a scaled cost, which only sets sizes."""


def scaled(program: Program, expired: Expired = lambda: False) -> Program:
    """Return an equivalent program. One whose data are well scaled comes back as it is."""
    program = _centred(program, expired)
    if not program.is_product:
        return with_paired_gauges(_with_congruence(program))
    views = program.views
    views = views if program.remote else list(map(_with_congruence, views, _row_shares(views)))
    whole = replace(joined(views, program.model), remote=program.remote)
    return with_paired_gauges(weighted(whole))


def weighted(program: Program) -> Program:
    """Weigh each block by its price, or if it has none, by a small one for its size."""
    if not program.is_product:
        return program
    scales = Scales(program)
    slopes = np.array([block.penalty.slope for block in program.blocks])
    weights = np.where(slopes > 0, slopes, _NOMINAL * scales.objective / scales.sizes)
    return replace(program, weights=weights)


def _is_two_sided(term: Term) -> bool:
    """Test whether a term pulls its rows to zero from either side."""
    written = term.written
    return written.loss.is_two_sided or (written.tilt is not None and not written.is_smooth)


def _is_inequality(term: Term) -> bool:
    return term.written.loss.name == "inequality"


def _misses(term: Term, origin: Array) -> Array:
    """Return a term's rows at an origin, with zero for an inequality that holds there."""
    assert term.free
    rows = term.offset + term.free.apply(origin)
    return np.maximum(rows, 0.0) if _is_inequality(term) else rows


def _least_squares(terms: list[Term], origin: Array, may_move: Array, steps: int) -> Array:
    """Return a step towards the fit of the rows that miss."""
    maps = [term.free for term in terms if term.free]
    misses = [_misses(term, origin) for term in terms]
    masks = [(r > 0) | (not _is_inequality(t)) for t, r in zip(terms, misses, strict=True)]
    columns, scale = stacked(maps, masks, may_move)
    limits = 0.0, _FIT_DIGITS, _FIT_DIGITS, _FIT_CONDITION, steps
    return np.asarray(scale * lsqr(columns, -np.concatenate(misses), *limits)[0])


def _fit(terms: list[Term], may_move: Array, expired: Expired) -> Array | None:
    """Return the z that minimises the terms' misses, or None if it explains little of them."""

    def miss(origin: Array) -> float:
        return math.hypot(*(np.linalg.norm(_misses(term, origin)) for term in terms))

    origin = np.zeros(len(may_move))
    for steps in _FIT_STEPS:
        moved = origin + _least_squares(terms, origin, may_move, steps)
        before, after = miss(origin), miss(moved)
        if expired() or not after < _WORTHWHILE * before:
            return (moved if after < before else origin) if origin.any() else None
        origin = moved
    return origin


def _is_left_behind(term: Term, origin: Array) -> bool:
    """Test whether a constraint holds its variables far from an origin."""
    assert term.free
    rows = [np.abs(_misses(term, at)) for at in (0 * origin, origin)]
    rows.append(np.sqrt(term.free.squared.apply(origin**2)))
    is_entrywise = isinstance(term.written.loss, Piecewise)
    before, after, distances = rows if is_entrywise else np.linalg.norm(rows, axis=1)
    return bool((after > np.maximum(before, _LEFT_BEHIND * distances)).any())


def _origin(program: Program, spans: Iterable[slice], expired: Expired) -> Array | None:
    """Fit these free variables, leaving at zero those that a constraint would pull back."""
    reading = [term for term in program.terms if term.free]
    fitted = [term for term in reading if _is_two_sided(term) or _is_inequality(term)]
    may_move = np.zeros(program.free_length)
    for span in spans:
        may_move[span] = 1.0
    while fitted and may_move.any() and (origin := _fit(fitted, may_move, expired)) is not None:
        held = [t for t in reading if t.written.is_constraint and _is_left_behind(t, origin)]
        if not held:
            return origin
        for span in (span for term in held if term.free for span, _ in term.free.parts):
            may_move[span] = 0.0
    return None


def _centred(program: Program, expired: Expired) -> Program:
    """Fit the smallest variables alone first, since a joint fit spreads a mean over all."""
    spans = sorted(program.spans.values(), key=lambda span: span.stop - span.start)
    for chosen in (*([span] for span in spans[:-1][:_LONE_FITS]), spans):
        if (origin := _origin(program, chosen, expired)) is not None:
            program = shifted(program, origin)
    return _centred_remote(program, spans)


def _centred_remote(program: Program, spans: list[slice]) -> Program:
    """Give a large mean of a remote loss's rows to a variable that can hold it, and best freely."""
    if not (remote := free_loss(program.remote)):
        return program
    rows, demand, _, mean = remote.sizes
    if demand - rows * mean**2 >= _WORTHWHILE**2 * demand:
        return program

    def readers(span: slice) -> list[Term]:
        return [t for t in program.terms if t.free and any(span == own for own, _ in t.free.parts)]

    for span in sorted(spans, key=lambda span: bool(readers(span))):
        if any(term.written.is_constraint for term in readers(span)):
            continue
        for moving in span, *range(span.start, span.stop)[:_LONE_ENTRIES]:
            step = np.zeros(program.free_length)
            step[moving] = 1.0
            if shift := remote.shift_of(step):
                return shifted(program, -mean / shift * step)
    return program


def shifted(program: Program, step: Array) -> Program:
    """Return the program with the origin of its free variables moved by a step."""

    def moved(term: Term) -> Term:
        if not term.free:
            return term
        offset = term.offset + term.free.apply(step)
        # What an exact fit leaves is rounding, and must not pass for the size of the data.
        noise = _ROUNDING * np.sqrt(term.free.squared.apply(step**2))
        is_exact = term.written.is_constraint and (np.abs(offset) <= _EXACT * noise).all()
        return replace(term, offset=offset * (np.abs(offset) > noise) * (not is_exact))

    cost = replace(program.cost, constant=program.cost.constant + float(program.cost.free @ step))
    remote = own.shifted(step) if (own := free_loss(program.remote)) else program.remote
    terms = tuple(map(moved, program.terms))
    return replace(
        program, terms=terms, cost=cost, origin=program.written_free(step), remote=remote
    )


def missed_means(program: Program, free: Array) -> Array | None:
    """Return the origin that a solution calls for, if its constraints were judged beside a mean.

    No fit can foresee the mean of an inequality that holds at zero, and is active at the optimum.
    """
    written, origin = program.written_free(free), np.zeros(len(free))
    for term in program.terms:
        if not (term.free and term.written.is_constraint):
            continue
        constants = program.written_offset(term)
        size = math.sqrt(term.offset @ term.offset + term.free.squared.apply(free**2).sum())
        for span, _ in term.free.parts:
            alone = np.zeros(len(free))
            alone[span] = written[span]
            left = np.linalg.norm(constants + term.free.apply(alone))
            can_be_chance = len(constants) <= span.stop - span.start
            if not can_be_chance and left < _MISSED * min(size, float(np.linalg.norm(constants))):
                origin[span] = written[span]
    return origin if origin.any() else None


def _targets(term: Term) -> Array:
    """Return the squared size that the term names for each row. A loss evens out its own."""
    sizes = np.abs(term.offset)
    if not sizes.any():
        return np.full(len(sizes), demands(term)[1] ** 2 / len(sizes))
    level = levels(sizes)
    return (
        np.asarray(
            (sizes if term.written.is_constraint else np.maximum(sizes, level)) * (level > 0)
        )
        ** 2
    )


def _cost_diagonal(program: Program) -> Array:
    assert program.model.gauge
    diagonal = np.full(program.gauge.shape[0], program.penalty.slope)
    for piece in program.model.linear.on(program.model.gauge.variable).linear:
        left, right = piece.source.left, piece.source.right
        core = sp.csr_array(source_coefficients(piece, np.ones(1)))
        core = core if right is None else core @ right.T
        if left is None:
            diagonal += core.diagonal()
        else:
            diagonal += sp.csr_array(left).multiply(core).sum(axis=0)
    return diagonal


def _row_shares(blocks: list[Program]) -> Iterator[list[Values]]:
    """Yield each block's part in every row of each term, beside the row where that is largest.

    A block with a stray tiny coefficient in a row is not the one that has to meet its constant.
    """
    totals = [
        sum(t.gauge_norms for t in own) for own in zip(*(b.terms for b in blocks), strict=True)
    ]
    for block in blocks:
        pairs = zip(block.terms, totals, strict=True)
        shares = [t.gauge_norms / np.where(total > 0, total, 1.0) for t, total in pairs]
        largest = max((own.max(initial=0.0) for own in shares), default=0.0) or 1.0
        yield [own / largest for own in shares]


def _natural_diagonal(program: Program, shares: list[Values] | None) -> Array:
    """Return the size of each diagonal entry, from the rows that read it or else from its cost."""
    order = program.gauge.shape[0]
    each = zip(program.terms, shares or [1.0] * len(program.terms), strict=True)
    pairs = ((term.operator, share * _targets(term)) for term, share in each if term.operator)
    sizes = diagonal_sizes(order, [(operator, t) for operator, t in pairs if t.any()])
    if sizes.all():
        return sizes
    costs = np.abs(_cost_diagonal(program))
    worth = (sizes * costs)[sizes * costs > 0]
    if not worth.size and sizes.any():
        worth = np.median(sizes[sizes > 0]) * costs[costs > 0]
    by_cost = (np.median(worth) if worth.size else 1.0) / np.where(costs > 0, costs, np.inf)
    return np.where(sizes > 0, sizes, by_cost)


def _between(operator: Operator, D: Matrix) -> Operator:
    if not isinstance(operator, Sandwich):
        return Sandwich(D, operator, D)
    left, right = operator.left, operator.right
    return Sandwich(
        D if left is None else left @ D, operator.inner, D if right is None else D @ right
    )


def _with_congruence(program: Program, shares: list[Values] | None = None) -> Program:
    """Even out the diagonal of a PSD variable, unless the model gives its rows one unit."""
    gauge, cost, h = program.gauge, program.cost, program.penalty
    if not isinstance(gauge, ConeGauge) or cost.ridge or not h.is_linear or is_centred(gauge.face):
        return program
    assert program.model.gauge and isinstance(program.model.gauge.norm, Cone)
    sums, is_priced = gauge.sums, h.slope and cost.matrix is None and gauge.fixed_size is None
    if (
        program.model.gauge.share
        or is_priced
        or (sums and np.sum(sums.labels >= 0) > len(sums.totals))
    ):
        return program
    diagonal = sums.spread(sums.totals) if sums else np.zeros(gauge.shape[0])
    if not diagonal.all():
        diagonal = np.where(diagonal > 0, diagonal, _natural_diagonal(program, shares))
    squares = profile(diagonal)
    if squares is None:
        return program
    units = np.sqrt(squares)
    D = sp.diags_array(units, format="csr")
    parts = [] if cost.matrix is None else [Product([D, cost.matrix, D])]
    parts += [for_products(sp.diags_array(h.slope * squares))] if h.slope else []
    if parts:
        matrix = Sum(gauge.shape, parts)
        probes = np.random.default_rng(0).standard_normal((len(units), _PROBES))
        norm = float(np.linalg.norm(matmul(matrix, probes))) / math.sqrt(_PROBES)
        cost = replace(cost, matrix=matrix, norm=norm)
    ceilings = program.model.gauge.norm.ceilings
    bound = program.blocks[0].size_bound / squares.min()
    terms = (replace(t, operator=t.operator and _between(t.operator, D)) for t in program.terms)
    return replace(program, terms=tuple(terms), cost=cost).with_block(
        0,
        gauge=replace(
            gauge,
            sums=sums and replace(sums, totals=sums.totals / sums.added(squares)),
            face=None if gauge.face is None else orthonormalised(units[:, None] * gauge.face),
        ),
        penalty=Penalty(),
        size_bound=bound if ceilings is None else min(bound, float(np.sum(ceilings / squares))),
        units=units,
    )
