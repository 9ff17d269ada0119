"""Maxima and minima, which are unfolded into the candidates that they choose from."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from reductions import deadline, memory
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.arrays import Array, accumulate, distinct
from reductions.errors import not_finite
from reductions.form import Term
from reductions.losses.maxima import Maxima
from reductions.recognition.collector import Collector
from reductions.recognition.rows import require_nonnegative
from reductions.recognition.sums import (
    Read,
    Sums,
    arguments,
    is_kink,
    is_live,
    is_own_size,
    members,
    separated,
    sums_of,
    taken,
)

Candidates = list[tuple[Affine, Array]]
"""Vectors, each with the row of another for which each of its entries is a candidate."""

_ALONG_AXES, _ENTRYWISE = (cp.max, cp.min, cp.norm_inf), (cp.maximum, cp.minimum)


def _pools(reader: Collector, atom: Any) -> Iterator[tuple[Affine, Array]]:
    """Yield expressions, each with the positions that every entry of the atom chooses from."""
    if isinstance(atom, _ENTRYWISE):
        memory.require_entries(atom.size)
        yield from ((arg, np.arange(atom.size)[:, None]) for arg in arguments(reader, atom))
    else:
        node = atom.args[0]
        node = (
            cp.abs(node)
            if isinstance(atom, cp.norm_inf) and not is_own_size(reader, node)
            else node
        )
        yield reader.folder.fold(node), members(atom)


def _sign(atom: Any) -> float:
    return -1.0 if isinstance(atom, cp.min | cp.minimum) else 1.0


def _is_choice(read: Read) -> bool:
    return isinstance(read.atom, _ALONG_AXES + _ENTRYWISE)


def unfolded(reader: Collector, rows: Affine, may_repeat: bool) -> Candidates:
    """Replace each row whose only atom is a maximum by its candidates, or return none.

    Unless it ``may_repeat`` them, a maximum that several rows read stays as it is.
    """
    base, reads = separated(reader, rows := rows.flattened())
    if not any(map(_is_choice, reads)):
        return []
    counts = np.bincount(np.concatenate([read.out for read in reads]), minlength=rows.size)
    found, is_left = [], np.ones(rows.size, bool)
    for whole in filter(_is_choice, reads):
        deadline.check()
        read = whole.where(counts[whole.out] == 1)
        if not len(read.out) or not (may_repeat or np.diff(read.cells).all()):
            continue
        require_nonnegative(_sign(read.atom) * read.weights, read.atom)
        is_left[read.out] = False
        for pool, table in _pools(reader, read.atom):
            order = np.argsort(positions := table[read.cells].ravel(), kind="stable")
            item = order // table.shape[1]
            own = taken(pool, positions[order], read.weights[item]) + taken(base, read.out[item])
            found.append((own, read.out[item]))
    left = np.flatnonzero(is_left)
    return [*found, (taken(rows, left), left)] if found and len(left) else found


def bounded(reader: Collector, rows: Affine) -> tuple[Affine, Affine] | None:
    """Put a new variable in place of the maxima in some rows, if they have any.

    Also returns the rows which, where they are at most zero, make it bound those maxima.
    """
    reads = separated(reader, rows := rows.flattened())[1]
    reads = [read for read in reads if _is_choice(read) and not is_kink(reader, read.atom)]
    if not reads:
        return None
    cells = [distinct(read.cells) for read in reads]
    ends = np.cumsum([0, *(len(own) for own, _ in cells)])
    bounds, ties = reader.new_variable("maxima", int(ends[-1])), []
    leaves = {id(atom): leaf for leaf, atom in reader.folder.atoms.items()}
    parts = [rows.without(*(leaves[id(read.atom)] for read in reads))]
    for read, (own, slots), start in zip(reads, cells, ends, strict=False):
        require_nonnegative(weights := _sign(read.atom) * read.weights, read.atom)
        parts.append(bounds.select(rows.shape, start + slots, read.out, weights))
        ties.append(taken(reader.folder.fold(read.atom), own, _sign(read.atom)))
    return Affine.sum_of(rows.shape, parts), algebra.concatenated(ties) - bounds


def _leaves(reader: Collector, rows: Affine, owners: Array) -> Candidates:
    parts = unfolded(reader, rows, may_repeat=True)
    found = [leaf for own, parents in parts for leaf in _leaves(reader, own, owners[parents])]
    return found or [(rows, owners)]


def maxima(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    """The rule for a maximum or minimum along axes or of several arguments, and for `norm_inf`."""
    if isinstance(atom, _ENTRYWISE):
        pools = [(arg, np.arange(arg.size)[:, None]) for arg in args]
    else:
        pools = list(_pools(reader, atom))
    if len(pools) == 1 and pools[0][1].shape[1] == 1:
        reader.add_weighted(pools[0][0].reshaped(weights.shape), weights, atom)
        return
    used, kept = weights.scaled(_sign(atom)).nonzeros()
    require_nonnegative(kept, atom)
    found: Candidates = []
    for pool, table in pools if len(used) else ():
        order = np.argsort(positions := table[used].ravel())
        rows = taken(pool, positions[order], _sign(atom))
        found += _leaves(reader, rows, order // table.shape[1])
    if found:
        sums = sums_of(reader, algebra.concatenated([rows for rows, _ in found]))
        _add(reader, atom, sums, np.concatenate([owners for _, owners in found]), kept)


def _add(reader: Collector, atom: Any, sums: Sums, contests: Array, weights: Array) -> None:
    """Add the weighted maxima of sums. Constant candidates become their floors."""
    constants, has_line = sums.lines.to_array(), is_live(sums.lines)
    if not (constants < np.inf).all():
        raise not_finite(atom)
    floors = np.full(len(weights), -np.inf)
    np.maximum.at(floors, contests[~has_line], constants[~has_line])
    varies = has_line | (np.bincount(sums.owners, minlength=len(contests)) > 0)
    varies &= constants > -np.inf
    is_open = np.bincount(contests[varies], minlength=len(weights)) > 0
    contests = (np.cumsum(is_open) - 1)[contests[varies]]
    loss, rows = _described(sums.only(varies), contests, floors[is_open], weights[is_open])
    reader.add_term(Term(loss, rows, atom), float(weights[~is_open] @ floors[~is_open]))


def _described(sums: Sums, contests: Array, floors: Array, weights: Array) -> tuple[Maxima, Affine]:
    """Scale the rows to the unit of their sums, and list the sums by maximum."""
    count, groups, constants = len(contests), len(sums.owners), sums.lines.to_array()
    # A square has a slope of about one at the level where the data put its maximum.
    at_zero = sums.weights * accumulate(sums.labels, sums.rows.to_array() ** 2, groups)
    levels = np.zeros(len(weights))
    np.maximum.at(levels, contests[sums.owners], at_zero * sums.is_squared)
    squares = sums.is_squared / (4 * np.where(levels, levels, 1.0)[contests[sums.owners]])
    factors = np.where(squares, np.sqrt(sums.weights / np.where(squares, squares, 1)), sums.weights)
    # The multiplier of a sum with squares is read from its line, so even a constant one is a row.
    has_line = is_live(sums.lines) | (np.bincount(sums.owners, squares, count) > 0)
    lined, order = np.flatnonzero(has_line), np.argsort(contests, kind="stable")
    rows = taken(sums.rows, np.arange(sums.rows.size), factors[sums.labels])
    parts = [own for own in (rows, taken(sums.lines, lined)) if own.size] or [rows]
    loss = Maxima(
        np.append(sums.labels, groups + np.arange(len(lined))),
        np.argsort(order)[np.append(sums.owners, lined)],
        np.append(squares, np.zeros(len(lined))),
        np.arange(groups + len(lined)) >= groups,
        np.where(has_line, 0.0, constants)[order],
        contests[order],
        floors,
        weights,
    )
    return loss, algebra.consolidated(algebra.concatenated(parts))
