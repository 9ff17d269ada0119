"""The upper side of a written model's optimum: the value at a point that is exactly feasible."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.checker.factors import Factored, Reading
from gaugeopt.checker.layout import Layout, absolute, linear_part
from gaugeopt.checker.maps import spans_of
from gaugeopt.checker.program import Program, Side, Term, is_sharp, worst_with_constant
from gaugeopt.checker.rounding import is_modest
from gaugeopt.checker.steps import Expired, at_once
from gaugeopt.checker.unlisted import unlisted_terms
from gaugeopt.checker.written import Evidence, Part, Written
from reductions import form
from reductions.affine.evaluation import evaluate
from reductions.affine.pieces import Block, Gather, Linear, Mix
from reductions.arrays import Array, dense, is_range
from reductions.losses.base import Penalty
from reductions.losses.domains import Domain
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank
from reductions.rounding import EPSILON

_SMALL, _AFFORDABLE = 40_000, 1_000_000
"""A matrix moves entry by entry at once up to the first size, and at last up to the second."""
_ENTRY = 1e-7
"""About the seconds that a repair takes for each entry, at the least."""
_REFUTING = 0.01
"""A repair that costs this share of the objective shows that the violations matter."""


class _Plan(NamedTuple):
    """Of the variables with factors, some are ``moving``. Those that are ``patched`` gain a matrix
    instead, whose norm is added to theirs. The others are held, and if ``is_still``, so is all."""

    factored: dict[int, Factored]
    moving: tuple[int, ...] = ()
    patched: tuple[int, ...] = ()
    is_still: bool = False


@np.errstate(all="ignore")
def upper_side(written: Written, evidence: Evidence, goal: float, expired: Expired) -> Side:
    """Return a proved value, or else an estimate. One that reaches the ``goal`` is not improved."""
    variables = written.model.variables
    values = {leaf: _symmetric(evidence.values[leaf], own) for leaf, own in variables.items()}
    evidence = replace(evidence, values=values)
    written, sides = _with_radii(written, evidence), list[Side]()
    for plan in _plans(written, _factored(written, evidence)):
        if sides and expired(_ENTRY * _entries(written, plan)):
            continue
        sides.append(side := _side(written, evidence, plan, at_once if plan.is_still else expired))
        if (side.is_proved and side.number <= goal) or expired():
            break
    if all(own.number > goal + _REFUTING * abs(goal) for own in sides if own.is_proved):
        sides = [own for own in sides if own.is_proved] or sides
    return min(sides, key=lambda own: (own.number > goal, not own.is_proved, own.number))


def _symmetric(value: Any, unknown: form.Unknown) -> Any:
    """Return a value that is as symmetric as its variable must be."""
    if not (order := unknown.symmetric_order):
        return value
    if isinstance(value, LowRank):
        if value.U is value.V or any(np.array_equal(value.U, sign * value.V) for sign in (1, -1)):
            return value
        U, V = np.hstack([value.U, value.V]), np.hstack([value.V, value.U])
        return LowRank(U, np.tile(value.s / 2, 2), V)
    stack = dense(value).reshape(-1, order, order)
    return ((stack + stack.mT) / 2).reshape(unknown.shape)


def _plans(written: Written, factored: dict[int, Factored]) -> Iterator[_Plan]:
    """Yield ways to repair, the cheapest first."""
    terms = written.beside({leaf: own.own for leaf, own in factored.items()})
    limits = [term.argument for term in terms if term.is_constraint]
    read = {leaf for rows in limits for leaf in rows.leaves}
    others = sum(written.model.variables[leaf].size for leaf in read - factored.keys())
    has_room = others >= sum(rows.size for rows in limits if rows.leaves & factored.keys())
    sizes = {leaf: own.own.unknown.size for leaf, own in factored.items() if leaf in read}
    patched = tuple(
        k for k in sizes if factored[k].own.norm and factored[k].own.h.radius == math.inf
    )
    yield _Plan(factored, is_still=True)
    if has_room:
        yield _Plan(factored)
    tried = []
    for most in (_SMALL, 0, _AFFORDABLE) if sizes else ():
        listed = tuple(leaf for leaf, size in sizes.items() if size <= most and leaf not in patched)
        moving = tuple(k for k in sizes if k not in (*listed, *patched) and factored[k].F.size)
        if listed not in tried and (most or max(sizes.values()) > _SMALL):
            tried.append(listed)
            yield _Plan({k: f for k, f in factored.items() if k not in listed}, moving, patched)


def _entries(written: Written, plan: _Plan) -> int:
    """Return how many unknowns and coefficients a plan's repair works with."""
    terms = written.beside({leaf: own.own for leaf, own in plan.factored.items()})
    pieces = (p for term in terms if term.is_constraint for p in term.argument.linear)
    listed = (own.size for k, own in written.model.variables.items() if k not in plan.factored)
    return sum(map(_coefficients, pieces)) + sum(listed)


def _coefficients(piece: Linear) -> int:
    if isinstance(piece, Mix):
        return int(piece.matrix.size)
    return len(piece.out) if isinstance(piece, Gather) else piece.source.size


def _factored(written: Written, evidence: Evidence) -> dict[int, Factored]:
    found = (
        Factored.of(own, evidence.values[leaf], written.sizes[leaf].ceilings)
        for leaf, own in written.owns.items()
    )
    return {own.own.leaf: own.within(own.own.h.radius) for own in found if own}


def _with_radii(written: Written, evidence: Evidence) -> Written:
    """Share the budget among its norms, in proportion to what they use of it."""
    if not (weights := written.budget_weights):
        return written
    sizes = {term.key: _norm(term, evidence) for term in written.model.terms if term.in_budget}
    sizes = sizes if any(sizes.values()) else dict.fromkeys(sizes, 1.0)
    share = written.model.budget / sum(weights[key] * size for key, size in sizes.items())
    return written.budgeted({key: Penalty(radius=share * size) for key, size in sizes.items()})


def _norm(term: Any, evidence: Evidence) -> float:
    """Return about a term's norm. That of a multiple of factors needs no decomposition."""
    piece, is_alone = term.argument.linear[0], len(term.argument.pieces) == 1
    is_multiple = is_alone and isinstance(piece, Block) and piece.source.is_bare
    value = (values := evidence.values)[piece.source.leaf]
    if isinstance(term.loss, Nuclear) and not term.loss.is_plain:
        alike = (own.limit for own in evidence.measured if term.loss.measures_as(own.norm))
        return next(alike, 0.0)
    if is_multiple and isinstance(value, LowRank) and isinstance(term.loss, Nuclear):
        return float(abs(piece.scale) * value.s.sum())
    return float(term.loss.size(evaluate(term.argument, values).ravel()))


def _side(written: Written, evidence: Evidence, plan: _Plan, expired: Expired) -> Side:
    model, factored = written.model, dict(plan.factored)
    cones = {
        leaf: own
        for leaf, own in written.owns.items()
        if leaf not in factored and own.norm is None and own.shift is None and len(own.keys) == 1
    }
    terms = written.beside(cones | {leaf: own.own for leaf, own in factored.items()})
    unlisted = unlisted_terms(written, terms, evidence)
    parts = [written.part(term, evidence) for term in terms if term.key not in unlisted]
    limits = [part for part in parts if not part.function.primal.is_everything]
    read = {
        leaf for part in limits for leaf in part.rows.leaves if not plan.is_still
    } | cones.keys()
    listed = {
        leaf: model.variables[leaf] for leaf in (*sorted(read - factored.keys()), *plan.patched)
    }
    layout = Layout(listed, [model.linear, *(part.rows for part in parts)])
    values = {**evidence.values, **{leaf: own.value for leaf, own in factored.items()}}

    moving = [factored[leaf] for leaf in plan.moving]
    spans = spans_of([own.F.size for own in moving], layout.length)
    x = np.concatenate([layout.vector(values), *(own.F.ravel() for own in moving)])
    held = {leaf: value for leaf, value in values.items() if leaf not in plan.moving}
    program = Program([_term(part, layout, factored, held) for part in limits], 0 * x)
    domains = [(span, own.domain()) for own, span in zip(moving, spans, strict=True)]
    for leaf, cone in cones.items():
        domain = Domain(order=cone.unknown.shape[0], sign=np.sign(cone.scale))
        domains.append((layout.entries[leaf].span, domain))
    expressions = [part.rows for part in limits]
    readings = [Reading(own, span, expressions) for own, span in zip(moving, spans, strict=True)]
    given, x = x, _clipped(program, x) if plan.patched else x
    start = program.matrix @ x + program.offset + sum(own.at(x)[0] for own in readings)
    z, rows = repair = program.feasible_point(x, start, expired, domains, readings)

    factored |= {own.own.leaf: own.at(z[span]) for own, span in zip(moving, spans, strict=True)}
    values |= layout.values(z) | {leaf: factored[leaf].value for leaf in plan.moving}
    gauges = {leaf: own.size for leaf, own in factored.items()}
    for leaf, entries in ((leaf, layout.entries[leaf]) for leaf in plan.patched):
        gauges[leaf] += _nuclear_limit(entries.matrix(z[entries.span] - given[entries.span]))
    numbers = [factored[leaf].own.h.at(gauge) for leaf, gauge in gauges.items()]
    if unlisted:
        moved = unlisted_terms(written, terms, replace(evidence, values=values))
        numbers += [own.value() for own in moved.values()]
    copies = iter(z[len(x) :][span] for span in program.spans)
    for function, own_rows, _ in parts:
        is_free = function.primal.is_everything
        numbers.append(
            function.value(evaluate(own_rows, values).ravel() if is_free else next(copies))
        )
    cost = linear_part(model.linear)
    size = float(evaluate(absolute(cost), _sizes(cost.leaves, values, factored)).item())
    size += sum(map(abs, numbers))
    y = np.abs(np.concatenate([np.zeros(0), *(part.y for part in limits)]))
    doubt = float(y @ np.abs(rows.misses[: len(y)]))
    number = float(evaluate(model.linear, values).item()) + sum(numbers) + doubt
    number += EPSILON * (size + float(y @ rows.sizes[: len(y)]))
    if not math.isfinite(number):
        return Side(math.inf, False, None, math.inf, math.inf)
    largest = max([float(np.abs(x).max(initial=0.0)), *gauges.values()])
    constants = [own.to_array().ravel() for own in expressions]
    miss = worst_with_constant(rows, joined := np.concatenate([np.zeros(0), *constants]))
    on_boundary = any(own.own.norm is None for own in factored.values())
    is_proved = repair.is_exact and (size > 0 or is_sharp(rows, constants))
    is_proved = is_proved and (not on_boundary or is_modest(rows.sizes, joined))
    return Side(number, is_proved, None, doubt, miss, largest, size)


def _clipped(program: Program, x: Array) -> Array:
    """Start with each entry inside the limits of the rows that read it alone."""
    x = x.copy()
    for function, A, offset, _ in program.terms:
        if function.primal.is_box and not A.operators and is_range(A.rows, len(offset)):
            r = A.values * x[A.cols] + offset
            inside = np.clip(r, function.primal.lower, function.primal.upper)
            moved = np.flatnonzero((inside != r) & (A.values != 0))
            x[A.cols[moved]] = (inside - offset)[moved] / A.values[moved]
    return x


def _nuclear_limit(matrix: Any) -> float:
    """A matrix is the sum of its rows, or of its columns, each of rank one."""
    squares = matrix * matrix
    return min(float(np.sqrt(squares.sum(axis=axis)).sum()) for axis in (0, 1))


def _term(
    part: Part, layout: Layout, factored: Mapping[int, Factored], values: Mapping[int, Any]
) -> Term:
    """Return a constraint in the layout's variables. Those that cannot move join its constant."""
    still = part.rows.leaves & values.keys() - layout.entries.keys()
    rows = linear_part(part.rows, still) + part.rows.offset
    sizes = evaluate(absolute(rows), _sizes(still, values, factored)).ravel()
    return Term(part.function, layout.map_of(part.rows), evaluate(rows, values).ravel(), sizes)


def _sizes(
    leaves: Iterable[int], values: Mapping[int, Any], factored: Mapping[int, Factored]
) -> dict[int, Any]:
    """Return for each variable a matrix that bounds the size of the terms in its entries."""

    def size(leaf: int, value: Any) -> Any:
        if leaf in factored:
            return factored[leaf].term_sizes
        if isinstance(value, LowRank):
            return LowRank(np.abs(value.U), np.abs(value.s), np.abs(value.V))
        return abs(value)

    return {leaf: size(leaf, values[leaf]) for leaf in leaves}
