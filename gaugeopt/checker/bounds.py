"""The lower side of a written model's optimum, from multipliers."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.checker.blocks import Gradient, Own
from gaugeopt.checker.claims import Unreadable
from gaugeopt.checker.layout import Layout
from gaugeopt.checker.program import Program, Side, Term
from gaugeopt.checker.steps import Expired, at_once
from gaugeopt.checker.unlisted import unlisted_terms
from gaugeopt.checker.written import Evidence, Written, whole
from reductions.affine.evaluation import evaluate
from reductions.arrays import Array
from reductions.losses.base import Penalty
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank
from reductions.rounding import EPSILON

_OVERSHOOT, _ROOM = 3.0, 0.4
"""Multipliers grow by this multiple of what seems needed, or by this share of the goal's room."""
_SMALL = 250_000
"""A variable with up to this many entries can have its own multiplier repaired with the others."""


@np.errstate(all="ignore")
def lower_side(written: Written, evidence: Evidence, goal: float, expired: Expired) -> Side:
    """Return a bound, or else an estimate. The search ends at a bound that reaches the ``goal``."""
    weights, spent = written.budget_weights, 0.0
    if weights:
        price = max(evidence.price, 0.0)
        spent = price * written.model.budget
        written = written.budgeted({k: Penalty(price * w) for k, w in weights.items()})
    side = _side(written, written.owns, {}, evidence, expired)
    if not side.is_proved and side.number >= goal > -math.inf and side.number and not weights:
        # Against a negative definite cost, slightly larger multipliers make the dual matrix PSD.
        spent_room = max(_OVERSHOOT * side.doubt, _ROOM * (side.number - goal))
        growth = 1 + spent_room / abs(side.number - written.constant or 1.0)
        larger = replace(evidence, duals={key: growth * y for key, y in evidence.duals.items()})
        if (other := _side(written, written.owns, {}, larger, at_once)).is_proved:
            side = other
    unlisted = unlisted_terms(written, written.beside(written.owns), evidence).values()
    large = {
        leaf: own
        for leaf, own in written.owns.items()
        if own.unknown.size > _SMALL or len(own.keys) > 1 or unlisted or _kind(own)
    }
    if (
        goal > -math.inf
        and not (side.is_proved and side.number - spent >= goal)
        and len(large) < len(written.owns)
        and not expired()
    ):
        small = {leaf: own for leaf, own in written.owns.items() if leaf not in large}
        other = _side(written, large, small, evidence, expired)
        side = max(
            side, other, key=lambda own: (own.is_proved and own.number - spent >= goal, own.number)
        )
    return replace(side, number=side.number - spent, terms=side.terms + spent)


def _side(
    written: Written,
    owns: Mapping[int, Own],
    listed: Mapping[int, Own],
    evidence: Evidence,
    expired: Expired,
) -> Side:
    """Make the other variables stationary, and then charge what is left in each of the ``owns``."""
    model = written.model
    evidence = _with_own_duals(written, listed, evidence)
    unlisted = unlisted_terms(written, others := written.beside(owns), evidence)
    if any(own.leaves - owns.keys() for own in unlisted.values()):
        raise Unreadable
    parts = {term.key: written.part(term, evidence) for term in others if term.key not in unlisted}
    free = {leaf: unknown for leaf, unknown in model.variables.items() if leaf not in owns}
    layout = Layout(free, [model.linear, *(own.rows for own in (parts | unlisted).values())])
    terms, repaired, number, size = [], [], written.constant, 0.0
    for key, (function, rows, y) in parts.items():
        offset = rows.to_array().ravel()
        if rows.leaves & free.keys() or not function.dual.is_box:
            terms.append(Term(function, layout.map_of(rows), offset, np.abs(offset)))
            repaired.append(key)
            continue
        if not function.dual.is_everything:
            parts[key] = parts[key]._replace(
                y=(y := np.clip(y, function.dual.lower, function.dual.upper))
            )
        conjugate = function.conjugate(y)
        number += float(y @ offset) - conjugate
        size += float(np.abs(y) @ np.abs(offset)) + abs(conjugate)
    held = [own.dual_term(layout) for own in unlisted.values()]
    cost = layout.map_of(model.linear).adjoint(np.ones(1))
    program = Program([*terms, *(term for term, _ in held)], cost)
    starts = [np.zeros(0), *(parts[key].y for key in repaired), *(start for _, start in held)]
    side = program.lower_side(layout.vector(evidence.values), np.concatenate(starts), expired)
    moved = (side.witness[span] for span in program.spans)
    for key in repaired:
        parts[key] = parts[key]._replace(y=next(moved))
    adjoints = [(own.rows, *own.gradients(next(moved))) for own in unlisted.values()]
    pairs = [(model.linear, np.ones(1)), *((rows, y) for rows, _, y in adjoints)]
    for leaf, own in owns.items():
        reading = (parts[term.key] for term in written.readers[leaf] if term.key in parts)
        G = Gradient(
            leaf,
            own.unknown.shape,
            [*pairs, *((part.rows, part.y) for part in reading)],
            [matrices[leaf] for _, matrices, _ in adjoints if leaf in matrices],
        )
        if evidence.may_factor and own.norm is None and own.shift is None and G.is_sparse:
            worth, excess = 0.0 if own.is_met_sparsely(G) else -math.inf, 0.0
        else:
            worth, excess = own.dual_value(G, evidence.claims.get(leaf), written.sizes[leaf].trace)
        if excess:
            doubt = excess * abs(own.scale) * _size(evidence.values[leaf])
            side = replace(
                side, number=side.number - doubt, is_proved=False, doubt=side.doubt + doubt
            )
        number, size = number + worth, size + abs(worth)
    number += side.number - EPSILON * size
    if not math.isfinite(number):
        return Side(-math.inf, False, None, math.inf, math.inf)
    largest = max((float(np.abs(y).max(initial=0.0)) for *_, y in parts.values()), default=0.0)
    duals = {t.key: whole(parts[t.key].y, t) for t in others if t.key in parts}
    return replace(side, number=number, witness=duals, size=largest, terms=side.terms + size)


def _kind(own: Own) -> object:
    return own.norm.kind if isinstance(own.norm, Nuclear) else None


def _size(value: Any) -> float:
    """Return at least about the gauge of a variable."""
    return float(np.abs(value.s if isinstance(value, LowRank) else value).sum())


def _with_own_duals(written: Written, listed: Mapping[int, Own], evidence: Evidence) -> Evidence:
    """Start each of these variables' own multipliers at what makes the variable stationary."""
    if not listed:
        return evidence
    parts = [written.part(term, evidence) for term in written.beside(written.owns)]
    pairs = [(written.model.linear, np.ones(1)), *((part.rows, part.y) for part in parts)]
    duals: dict[int, Array] = {}
    for term in written.model.terms:
        own = listed.get(min(term.argument.leaves, default=0))
        if own and term.key in own.keys:
            G = Gradient(own.leaf, own.unknown.shape, pairs).formed()
            image = evaluate(term.argument.on(own.leaf), {own.leaf: G})
            gain = evaluate(term.argument.on(own.leaf), {own.leaf: np.ones(G.shape)})
            duals[term.key] = -image / gain**2
    return replace(evidence, duals={**evidence.duals, **duals})
