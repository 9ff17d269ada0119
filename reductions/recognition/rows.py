"""Choosing the rows of an expression that a term has to keep."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.folding import constant_value
from reductions.affine.pieces import Block, Filled, Piece, Scattered
from reductions.arrays import (
    MAX_DENSE_ENTRIES,
    Array,
    Shape,
    Values,
    collapsed,
    dense,
    distinct,
    join,
    take,
)
from reductions.errors import UnsupportedProblem, not_finite
from reductions.rounding import RECOMPUTED

_LARGE, _FEW = 1_000_000, 0.1
"""A matrix with more entries is not listed, if all but this share have one weight and no data."""


def scalar_value(constant: Any) -> float:
    """Return the one number of a constant expression, which may be held in an array."""
    return float(dense(constant_value(constant)).item())


def require_nonnegative(weights: Values, atom: Any) -> None:
    if np.any(weights < 0):
        raise UnsupportedProblem("This term has a negative weight, so it is not convex", atom)


def divisor_of(atom: Any) -> float:
    """Return the denominator of a `quad_over_lin` or the scale of a `huber`, or refuse it."""
    if not atom.args[1].is_constant() or (divisor := scalar_value(atom.args[1])) <= 0:
        raise UnsupportedProblem("A denominator or a scale must be a positive constant", atom)
    if not np.isfinite(divisor):
        raise not_finite(atom)
    return divisor


def dead_values(argument: Affine, live: Array) -> tuple[Array, Array]:
    """Return the constants outside the positions ``live``, and how often each occurs."""
    pieces = argument.offset.pieces
    level = Affine(argument.shape, tuple(p for p in pieces if isinstance(p, Filled))).uniform()
    if level is None:
        values = np.delete(argument.to_array().ravel(), live)
        return values, np.ones(len(values))
    sparse = Affine(argument.shape, tuple(p for p in pieces if isinstance(p, Scattered)))
    positions, values = sparse.nonzeros()
    values = np.delete(values, join(live, positions)[1]) + level
    rest = argument.size - len(live) - len(values)
    if not rest:
        return values, np.ones(len(values))
    return np.append(values, level), np.append(np.ones(len(values)), rest)


def broken_rows(
    constants: Affine, live: Array, is_equality: bool, origin: Any, rounding: float = RECOMPUTED
) -> tuple[Array, Array]:
    """Return the positions and values of the rows outside ``live`` that are not zero, or above it.

    Rounding is judged by a row's own summands. Noise that the user's arithmetic left beside the
    other rows' constants is forgiven too, but only where it is tiny in absolute terms as well.
    """
    values = dead_values(constants, live)[0]
    miss = np.abs(values) if is_equality else values
    if np.isnan(miss).any() or np.isposinf(miss).any():
        raise not_finite(origin)
    if miss.max(initial=0.0) <= 0:
        return np.zeros(0, int), np.zeros(0)
    positions, values = constants.nonzeros()
    is_live = np.isin(positions, live)
    usual = min(np.median(np.abs(values[is_live])), 1.0) if is_live.any() else 0.0
    positions, values = positions[~is_live], values[~is_live]
    summands = (Affine(constants.shape, (piece,)) for piece in constants.pieces)
    own = sum(np.abs(part.select(positions.shape, positions).to_array()) for part in summands)
    with np.errstate(invalid="ignore"):
        is_broken = (np.abs(values) if is_equality else values) > rounding * np.maximum(own, usual)
    return positions[is_broken], values[is_broken]


def weighted_rows(
    argument: Affine, weights: Affine, function: Callable[[Array], Array]
) -> tuple[Affine, Values, float]:
    """Split the sum of ``weights * function(argument)`` into varying rows and a constant.

    Returns the rows that have a weight and depend on a variable, their weights, and the
    total over the other rows.
    """
    kept: Values = weights.uniform()
    if kept is None:
        positions, kept = weights.nonzeros()
        kept = collapsed(kept)
        if len(positions) < argument.size:
            argument = argument.select(positions.shape, positions)
    live = argument.live()
    if live is None:
        return argument.flattened(), kept, 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        if np.ndim(kept):
            dead = np.delete(argument.to_array().ravel(), live)
            remainder = np.delete(kept, live) @ function(dead)
        else:
            values, counts = dead_values(argument, live)
            remainder = kept * (counts @ function(values))
    return argument.select(live.shape, live), take(kept, live), float(remainder)


def above_a_floor(argument: Affine, weights: Affine) -> list[tuple[Affine, Affine]]:
    """Split a large matrix's weights into one for all entries, and what a few have beyond that.

    Factors can then take the squares with no rows, if the data are sparse too.
    """
    match argument.linear:
        case (Block() as X,) if X.source.is_bare and X.source.size > _LARGE and min(X.grid) > 1:
            if (data := _few_entries(argument.offset)) is None:
                return [(argument, weights)]
            rows = Affine(argument.shape, (X, *data))
            if weights.uniform() is not None:
                return [(rows, weights)]
            cells, each = weights.nonzeros()
            heavy = np.flatnonzero(each != (floor := float(each.min(initial=np.inf))))
            if len(cells) == argument.size and 0 < len(heavy) <= _FEW * len(cells):
                excess = Affine(argument.shape, (Scattered(heavy, each[heavy] - floor),))
                return [(rows, algebra.filled(floor, argument.shape)), (rows, excess)]
    return [(argument, weights)]


def _few_entries(constant: Affine) -> tuple[Piece, ...] | None:
    """Return the pieces of a constant with no dense one, or None if it is not sparse."""
    if not any(isinstance(piece, Filled) for piece in constant.pieces):
        return constant.pieces
    if constant.uniform() is not None or constant.size > MAX_DENSE_ENTRIES:
        return None
    if np.count_nonzero(constant.to_array()) > _FEW * constant.size:
        return None
    return (Scattered(*constant.nonzeros()),)


def grouped_rows(
    argument: Affine, axes: Shape | None, groups: Array
) -> tuple[Affine, Array, Array]:
    """Arrange the rows under Euclidean norms along ``axes``, for the outputs in ``groups``.

    Rows that are identically zero are left out. Returns the rows, the label of each, and for
    each label its index in ``groups``.
    """
    shape, live = argument.shape, argument.live()
    if axes is None or len(axes) == len(shape):
        if live is not None:
            kept = np.union1d(live, argument.nonzeros()[0])
            argument = argument.select(kept.shape, kept)
        count = min(argument.size, 1)
        return argument.flattened(), np.zeros(argument.size, np.intp), np.arange(count)
    if live is None and len(shape) == 2 and axes and len(groups) == shape[1 - axes[0]]:
        labels = np.broadcast_to(np.expand_dims(np.arange(len(groups)), axes[0]), shape)
        return argument.flattened(), labels.ravel(), np.arange(len(groups))
    kept = np.arange(argument.size) if live is None else np.union1d(live, argument.nonzeros()[0])
    reduced = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    output = np.ravel_multi_index(np.unravel_index(kept, shape), reduced, "clip")
    group, row = join(groups, np.asarray(output))
    if len(row) < argument.size:
        argument = argument.select(row.shape, kept[row])
    used, labels = distinct(group)
    return argument.flattened(), labels, used
