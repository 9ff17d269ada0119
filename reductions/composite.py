"""Telling the models that proximal steps can take, with no rewriting."""

import math
from typing import NamedTuple

import numpy as np

from reductions.affine.pieces import Block, listed_size
from reductions.form import Model, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.largest import Largest, Sorted
from reductions.losses.norms import GroupNorms, Nuclear

_MOST_LOSSES, _ITEMS_PER_ROW = 8, 8
"""The most smooth terms, and the most coefficients that a norm's rows may have on average."""
_MOST_ORDER, _MOST_FREE = 100, 200
"""The most rows plus columns of a matrix that each step decomposes, and the most other entries."""
_SHORT, _ASPECT, _LEAST_ENTRIES = 300, 50, 20_000
"""Robust PCA gains from a Gram matrix up to this side, if the other is so many times as long and
the matrix is not tiny."""


def is_norm(term: Term) -> bool:
    """Test for a weighted sum of Euclidean norms or absolute values, sorted or not."""
    loss = term.loss
    if isinstance(loss, Largest):
        return len(loss.weights) == 1 and not loss.is_constraint
    is_sum = loss.penalty.is_linear if isinstance(loss, GroupNorms) else loss.name == "l1"
    return (is_sum or isinstance(loss, Sorted)) and not term.in_budget


def _is_sparse(term: Term) -> bool:
    return sum(map(listed_size, term.argument.linear)) <= _ITEMS_PER_ROW * term.argument.size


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


def _whole(term: Term) -> Block | None:
    """Return the piece, if the rows are a multiple of one variable and nothing else."""
    match term.argument.pieces:
        case (Block() as X,) if X.source.is_bare and not term.in_budget:
            return X
    return None


def _weighted_matrix(model: Model) -> tuple[Block, float, list[Term]] | None:
    """Return the only nuclear norm's variable and weight, and the other terms."""
    norms = [term for term in model.terms if isinstance(term.loss, Nuclear)]
    if len(norms) != 1 or model.linear.linear or model.contradiction or not _is_plain(model):
        return None
    norm, X, others = norms[0].loss, _whole(norms[0]), [t for t in model.terms if t is not norms[0]]
    assert isinstance(norm, Nuclear)
    if not (X and X.grid == norm.shape and norm.is_plain and norm.penalty.is_linear and others):
        return None
    return (X, slope, others) if (slope := abs(X.scale) * norm.penalty.slope) > 0 else None


def shrunk_matrix(model: Model) -> tuple[int, float] | None:
    """Return the variable and the weight, if the model is squares plus one small nuclear norm."""
    if not (found := _weighted_matrix(model)):
        return None
    X, slope, others = found
    free = sum(own.size for own in model.variables.values()) - math.prod(X.grid)
    is_small = sum(X.grid) <= _MOST_ORDER and free <= _MOST_FREE
    is_fit = all(term.loss.name == "squares" for term in others)
    return (X.source.leaf, slope) if is_small and is_fit else None


class Outliers(NamedTuple):
    """``slope`` |X|_* + ``weight`` |M - X|_1 for the variable ``low``.

    The rows of ``errors`` are ``scale`` (X - M), plus any ``sparse`` variable times its own scale.
    """

    low: int
    slope: float
    weight: float
    errors: Term
    scale: float
    sparse: tuple[int, float] | None


def outliers_of(model: Model) -> Outliers | None:
    """Read robust PCA with a short side, written with or without a variable for the outliers."""
    if not (found := _weighted_matrix(model)):
        return None
    (X, slope, others), shape = found, found[0].source.shape
    cost, *rest = sorted(others, key=lambda term: term.is_constraint)
    if not (isinstance(l1 := cost.loss, Piecewise) and l1.name == "l1" and not np.ndim(l1.upper)):
        return None
    S, errors = _whole(cost), rest[0] if rest else cost
    pieces = errors.argument.linear
    scales = {
        p.source.leaf: p.scale
        for p in pieces
        if isinstance(p, Block) and p.source.is_bare and not p.transposed and p.grid == shape
    }
    is_whole = len(scales) == len(pieces) == len(model.variables) == len(others) <= 2
    is_short = (
        min(shape) <= min(_SHORT, max(shape) / _ASPECT) and math.prod(shape) >= _LEAST_ENTRIES
    )
    if not (is_whole and is_short and all(scales.values())):
        return None
    scale, weight, sparse = scales[X.source.leaf], float(l1.upper), None
    if rest:
        if not S or S.source.leaf == X.source.leaf or errors.loss.name != "equality":
            return None
        sparse = S.source.leaf, scales[S.source.leaf]
        weight *= abs(S.scale / sparse[1])
    return Outliers(X.source.leaf, slope, weight * abs(scale), errors, scale, sparse)
