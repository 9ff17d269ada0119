"""Finding limits that are far beyond any size that the other data ask for.

Such a limit seldom binds, but it gives every solver a wrong idea of the variable's size. So a solve
first goes without it. That is a guess, which the answer has to confirm.
"""

import math

import numpy as np

from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.arrays import Array
from reductions.form import Model, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.norms import GroupNorms, PowerNorms
from reductions.lowrank import LowRank

_FAR = 30.0
"""A limit is remote if a variable of this many times its likely norm could not reach it."""
_PROBES, _MOST_ROWS = 3, 200_000
"""The random points that measure the rows. Larger models are not worth so many passes."""


def remote_limits(model: Model) -> frozenset[int]:
    """Return the keys of the constraints that are remote in every row."""
    limits = {term: room for term in model.terms if (room := _room(term)) is not None}
    others = [t for t in model.terms if t not in limits and t.argument.offset.uniform() != 0]
    if not limits or sum(term.argument.size for term in others) > _MOST_ROWS:
        return frozenset()
    rng, sizes = np.random.default_rng(0), dict[int, float]()
    leaves = {leaf for term in limits for leaf in term.argument.leaves}
    probes = [{k: _signs(model.variables[k].shape, rng) for k in leaves} for _ in range(_PROBES)]
    for term in others:
        for leaf in term.argument.leaves & leaves:
            lengths, demands = _lengths(term.argument.on(leaf), probes), _demands(term)
            if (is_telling := (lengths > 0) & (demands > 0)).any():
                size = float(np.quantile(demands[is_telling] / lengths[is_telling], 0.9))
                sizes[leaf] = max(size, sizes.get(leaf, 0.0))

    def reach(term: Term, leaf: int) -> float:
        norm = sizes.get(leaf, math.inf) * math.sqrt(model.variables[leaf].size)
        return float(_lengths(term.argument.on(leaf), probes).max()) * norm

    return frozenset(
        term.key
        for term, room in limits.items()
        if room > _FAR * sum(reach(term, leaf) for leaf in term.argument.leaves) > 0
    )


def _room(term: Term) -> float | None:
    """Return how far a limit's nearest row is from binding at zero, if zero is inside it."""
    loss, argument = term.loss, term.argument
    if argument.size > _MOST_ROWS or term.in_budget:
        return None
    if isinstance(loss, Piecewise) and loss.name == "inequality":
        return room if (room := -float(argument.to_array().max())) > 0 else None
    if argument.offset.uniform() != 0:
        return None
    if isinstance(loss, GroupNorms) and len(loss.weights) == 1 and term.is_constraint:
        return loss.penalty.radius / float(loss.weights[0])
    return float(loss.sizes.min()) if isinstance(loss, PowerNorms) and loss.are_balls else None


def _demands(term: Term) -> Array:
    """Return how far the term moves each row from zero."""
    constants = term.argument.to_array().ravel()
    if isinstance(term.loss, Piecewise) and term.loss.name == "inequality":
        return np.maximum(constants, 0.0)
    return np.abs(constants)


def _signs(shape: tuple[int, int], rng: np.random.Generator) -> LowRank:
    U, V = (rng.choice([-1.0, 1.0], (side, 1)) for side in shape)
    return LowRank(U, np.ones(1), V)


def _lengths(rows: Affine, probes: list[dict[int, LowRank]]) -> Array:
    """Return about the norm of each row's coefficients."""
    return np.asarray(
        np.sqrt(np.mean([evaluate(rows, own).ravel() ** 2 for own in probes], axis=0))
    )
