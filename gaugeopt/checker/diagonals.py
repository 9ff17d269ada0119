"""What the rows that read only a PSD variable's diagonal, with one sign, say of its size."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.blocks import Own
from gaugeopt.checker.layout import listing
from reductions import form
from reductions.affine.pieces import Block, Gather
from reductions.arrays import Array
from reductions.rounding import EXACT


class Sizes(NamedTuple):
    """Every feasible matrix has at most this trace, and at most these entries on its diagonal."""

    trace: float
    ceilings: Array


def sizes_of(own: Own, terms: Sequence[form.Term]) -> Sizes:
    order, trace = own.unknown.shape[0], math.inf
    if own.norm is not None or own.shift is not None:
        return Sizes(trace, np.zeros(0))
    ceilings = np.full(order, np.inf)
    for rows, room in (found for term in terms for found in _limits(own, term)):
        counts, totals = (
            np.diff(rows.indptr),
            room / np.minimum.reduceat(rows.data, rows.indptr[:-1]),
        )
        if cover := np.bincount(rows.indices, minlength=order).min():
            trace = min(trace, float(totals.sum()) / cover)
        trace = float(totals[counts == order].min(initial=trace))
        np.minimum.at(ceilings, rows.indices, np.repeat(room, counts) / rows.data)
    return Sizes(min(trace, float(ceilings.sum())) * (1 + EXACT), ceilings)


def _limits(own: Own, term: form.Term) -> Iterator[tuple[Any, Array]]:
    """Yield rows with positive weights on the diagonal, and what each may add up to."""
    argument, order = term.argument, own.unknown.shape[0]
    if term.loss.name not in ("equality", "inequality") or own.leaf not in argument.leaves:
        return
    is_mixed, matrix = np.zeros(argument.size, bool), sp.csr_array((argument.size, order))
    for piece in argument.linear:
        is_few = isinstance(piece, Gather) and piece.source.leaf == own.leaf
        if read := is_few and listing(piece, argument.size):
            on = read.rows == read.cols
            is_mixed[read.out[~on & (read.weights != 0)]] = True
            items = read.weights[on] / own.scale, (read.out[on], read.rows[on])
            matrix += sp.csr_array(items, matrix.shape)
        else:
            is_mixed[slice(None) if isinstance(piece, Block) else piece.out] = True
    if not len(index := np.flatnonzero(~is_mixed & (np.diff(matrix.indptr) > 0))):
        return
    for sign in (1.0, -1.0) if term.loss.name == "equality" else (1.0,):
        rows, room = sign * matrix[index], np.maximum(-sign * argument.to_array()[index], 0.0)
        if (is_positive := np.minimum.reduceat(rows.data, rows.indptr[:-1]) > 0).any():
            yield rows[is_positive], room[is_positive]
