"""Telling the models that proximal steps can take, with no rewriting."""

import math

from reductions.affine.pieces import Block, Gather
from reductions.form import Model, Term
from reductions.losses.largest import Largest, Sorted
from reductions.losses.norms import GroupNorms, Nuclear

_MOST_LOSSES, _ITEMS_PER_ROW = 8, 8
"""The most smooth terms, and the most coefficients that a norm's rows may have on average."""
_MOST_ORDER, _MOST_FREE = 100, 200
"""The most rows plus columns of a matrix that each step decomposes, and the most other entries."""


def is_norm(term: Term) -> bool:
    """Test for a weighted sum of Euclidean norms or absolute values, sorted or not."""
    loss = term.loss
    if isinstance(loss, Largest):
        return len(loss.weights) == 1 and not loss.is_constraint
    is_sum = loss.penalty.is_linear if isinstance(loss, GroupNorms) else loss.name == "l1"
    return (is_sum or isinstance(loss, Sorted)) and not term.in_budget


def _is_sparse(term: Term) -> bool:
    pieces = term.argument.linear
    if not all(isinstance(piece, Block | Gather) for piece in pieces):
        return False
    items = (
        p.source.size if p.source.is_bare and isinstance(p, Block) else p.listed().expanded_size
        for p in pieces
    )
    return sum(items) <= _ITEMS_PER_ROW * term.argument.size


def is_sum_of_norms(model: Model) -> bool:
    """Test quickly. Only listing the norms' rows shows whether they overlap."""
    norms = [term for term in model.terms if is_norm(term)]
    others = [term for term in model.terms if not is_norm(term)]
    if (
        not (norms and norms[0].argument.linear)
        or len(others) > _MOST_LOSSES
        or model.contradiction
    ):
        return False
    if not all(t.is_smooth and t.loss.is_convex and not t.loss.is_remote for t in others):
        return False
    (first, *pieces), loss = norms[0].argument.linear, norms[0].loss
    is_whole = not pieces and first.source.is_bare and isinstance(first, Block)
    is_one = len(norms) == 1 and is_whole and not isinstance(loss, Largest | Sorted)
    return _is_plain(model) and not is_one and all(map(_is_sparse, norms))


def _is_plain(model: Model) -> bool:
    return not any(own.symmetric_order or own.is_lift for own in model.variables.values())


def shrunk_matrix(model: Model) -> tuple[int, float] | None:
    """Return the variable and the weight, if the model is squares plus one small nuclear norm."""
    match [term for term in model.terms if term.loss.name != "squares"]:
        case [Term(Nuclear() as norm, argument, in_budget=False)] if len(model.terms) > 1:
            match argument.pieces:
                case (Block() as X,) if X.source.is_bare and X.grid == norm.shape:
                    free = sum(own.size for own in model.variables.values()) - math.prod(X.grid)
                    is_small = sum(X.grid) <= _MOST_ORDER and free <= _MOST_FREE
                    is_bare = _is_plain(model) and not (model.linear.linear or model.contradiction)
                    slope = abs(X.scale) * norm.penalty.slope * norm.penalty.is_linear
                    if is_small and is_bare and norm.is_plain and slope > 0:
                        return X.source.leaf, slope
    return None
