"""The compiled passes over observed entries, in single or double precision, at any rank.

A call covers the rows ``first:last``. The entries of row i in band b lie from ``pointers[b, i, 0]``
to the next number in that array, with columns ``cols``. They are taken in tiles of four, whose rows
of V stay in the first-level cache between the products and the updates. The factors and their
gradients have one width, of at least one, apart from the padding that ``cut`` asks of V and
``in_V``. A call writes those rows of ``in_U``, and its share of all of ``in_V``. Losses are
computed in double precision.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gaugeopt.kernels.cuts import Cut
from gaugeopt.kernels.emitting import (
    DOUBLE,
    INTEGER,
    Lanes,
    Memory,
    Value,
    Variable,
    at,
    chunks,
    least,
    most,
    span,
    sums,
    when,
    where,
)
from gaugeopt.kernels.native import Kernel

_TILE = 4
_ROWS = 8
"""The entries of so many typical rows stay in the first-level cache."""
_AHEAD, _ROWS_AHEAD = 128, 2
"""So many numbers, or rows of a band, take longer to use up than one takes to come from memory."""
Parameter = Memory | Value
Work = Callable[[Lanes], None]
"""Emits what is done to one vector of each row."""


class _Tile(NamedTuple):
    """Some ``entries``, where their row of U starts, and their columns.

    A row that is one vector has its share of Y V added up in a ``total``.
    """

    entries: Lanes
    own: Value
    cols: list[Value]
    cut: Cut
    width: Value
    total: Variable | None

    def _row(self, factor: Memory, j: Value, k: Lanes, is_padded: bool) -> tuple[Memory, Lanes]:
        """Return a row of V or ``in_V``, and the lanes to use in it."""
        if is_padded:
            return factor.row(j), Lanes(k.start, k.count)
        return factor.after(j * self.width), k

    def _gathered(self, V: Memory, j: Value, k: Lanes) -> Value:
        row, lanes = self._row(V, j, k, self.cut.pads_gathered)
        return row[lanes]

    def products(self, U: Memory, V: Memory, meanwhile: Work | None = None) -> Value:
        """Return the entries of U V', and do any other work in the same loop."""
        totals = [U.zeros(self.cut.lanes) for _ in self.cols]
        for k in self.cut.chunks(self.width):
            u = U.after(self.own)[k]
            for total, j in zip(totals, self.cols, strict=True):
                total += u * self._gathered(V, j, k)
            if meanwhile:
                meanwhile(k)
        return sums(totals)

    def spreading(
        self, y: Value, U: Memory | None, V: Memory | None, in_U: Memory | None, in_V: Memory | None
    ) -> Work:
        """Return the work of adding Y V to ``in_U`` and Y' U to ``in_V``, where they are given."""
        like = in_U or in_V
        assert like
        y = y.to(like.element)
        pairs = [(y[a], j) for a, j in enumerate(self.cols)]

        def work(k: Lanes) -> None:
            if in_U and V:
                products = [scale * self._gathered(V, j, k) for scale, j in pairs]
                share = (products[0] + products[1]) + (products[2] + products[3])
                if self.total is None:
                    in_U.after(self.own)[k] += share
                else:
                    self.total.set(self.total + share)
            if in_V and U:
                u = U.after(self.own)[k]
                for scale, j in pairs:
                    row, lanes = self._row(in_V, j, k, self.cut.is_padded)
                    row[lanes] += scale * u

        return work

    def spread(self, y: Value, *factors: Memory | None) -> None:
        work = self.spreading(y, *factors)
        for k in self.cut.chunks(self.width):
            work(k)


class _Waiting:
    """A tile of long rows with its slopes, which is spread during the next tile's products.

    Its rows are in the first-level cache by then, so that work fills the wait for the next ones.
    It starts as zeros in the row ``first``.
    """

    def __init__(self, first: Value, cut: Cut, U: Memory) -> None:
        self.y, self._own = U.zeros(_TILE), Variable(first * U.shape[1], INTEGER)
        self._cols = [Variable(0, INTEGER) for _ in range(_TILE)]
        self.tile = _Tile(Lanes(first, _TILE), self._own, [*self._cols], cut, U.shape[1], None)

    def set(self, tile: _Tile, y: Value) -> None:
        pairs = zip((self.y, self._own, *self._cols), (y, tile.own, *tile.cols), strict=True)
        for variable, value in pairs:
            variable.set(value)


def _runs(first: Value, last: Value, pointers: Memory) -> Iterator[tuple[Value, ...]]:
    """Loop over the bands and their rows, with the range of each one's entries.

    Also yields how far ahead to fetch. A band with gaps between its rows must skip them.
    """
    step = pointers.shape[2]
    for band in span(0, pointers.shape[0]):
        for i in span(first, last):
            own = pointers.after((band * pointers.shape[1] + i) * step)
            later = own[least(last - 1 - i, _ROWS_AHEAD) * step] - own[0]
            yield i, own[0], own[1], where(step > 1, later, _AHEAD)


def _fetch(streams: Iterable[Parameter | None], index: Value) -> None:
    """Ask for what lies at an index. Processors do not foresee masked reads."""
    for stream in streams:
        if isinstance(stream, Memory):
            stream.prefetch(index)


def _tiles(
    first: Value,
    last: Value,
    pointers: Memory,
    cols: Memory,
    cut: Cut,
    rows: tuple[Memory | None, Memory | None],
    streams: Iterable[Parameter | None],
) -> Iterator[_Tile]:
    """Loop over the tiles. A short one repeats its last column.

    The ``rows`` are U and ``in_U``. The ``streams`` are what else is used at each entry.
    """
    like, in_U = rows[0] or rows[1], rows[1]
    assert like
    width = like.shape[1]
    for i, start, stop, ahead in _runs(first, last, pointers):
        total = like.zeros(cut.lanes) if in_U and cut.is_one else None
        for line in range(0, cut.lanes if cut.is_one else 0, like.lanes):
            _fetch(rows, i * width + line + _AHEAD)
        for e in span(start, stop, _TILE):
            _fetch((cols, *streams), e + (_AHEAD if cut.is_one else ahead))
            others = [cols[least(e + a, stop - 1) if a else e] for a in range(_TILE)]
            yield _Tile(Lanes.before(e, stop, _TILE), i * width, others, cut, width, total)
        if in_U and total is not None:
            for k in cut.chunks(width):
                in_U.after(i * width)[k] += total


def _clear(first: Value, last: Value, in_U: Memory | None, in_V: Memory | None) -> None:
    if in_U:
        in_U.clear(first, last)
    if in_V:
        in_V.clear(0, in_V.shape[0])


def _clipped(r: Value, where: Lanes | Value, *loss: Parameter) -> tuple[Value, Value]:
    """Return a piecewise loss and its slope, from its curvature, lower and upper bounds."""
    curvature, lower, upper = (at(parameter, where) for parameter in loss)
    y = least(most(curvature * r, lower), upper)
    value = y * (r - y * (0.5 / curvature))
    return (where.only(value), where.only(y)) if isinstance(where, Lanes) else (value, y)


@Kernel
def piecewise(
    first: Value, last: Value, r: Memory, slopes: Memory | None, *loss: Parameter
) -> Value:
    """Return a piecewise loss of ``r[first:last]``, and write its gradient to any ``slopes``."""
    total = r.zeros()
    for k in chunks(first, last, r.lanes):
        value, y = _clipped(r[k], k, *loss)
        total += value
        if slopes:
            slopes[k] = y
    return total.sum()


@Kernel
def fused_piecewise(
    first: Value,
    last: Value,
    pointers: Memory,
    cols: Memory,
    cut: Cut,
    U: Memory,
    V: Memory,
    in_U: Memory | None,
    in_V: Memory | None,
    slopes: Memory | None,
    weights: Parameter,
    offset: Parameter,
    *loss: Parameter,
) -> Value:
    """Return a piecewise loss of the entries of U V', and write the gradients that have room."""
    _clear(first, last, in_U, in_V)
    total, factors = Variable(0, DOUBLE, _TILE), (U, V, in_U, in_V)
    waiting = _Waiting(first, cut, U) if in_U and not cut.is_one else None
    streams = slopes, weights, offset, *loss
    for tile in _tiles(first, last, pointers, cols, cut, (U, in_U), streams):
        e = tile.entries
        X = tile.products(U, V, waiting.tile.spreading(waiting.y, *factors) if waiting else None)
        weight = at(weights, e)
        value, y = _clipped(weight * X + at(offset, e), e, *loss)
        total += value
        if waiting:
            waiting.set(tile, weight * y)
        elif in_U:
            tile.spread(weight * y, *factors)
        if slopes:
            slopes[e] = y
    if waiting:
        with when(first < last):
            waiting.tile.spread(waiting.y, *factors)
    return total.sum()


@Kernel
def dense_piecewise(
    first: Value,
    last: Value,
    pointers: Memory,
    cols: Memory,
    X: Memory,
    gradient: Memory,
    slopes: Memory | None,
    weights: Parameter,
    offset: Parameter,
    *loss: Parameter,
) -> Value:
    """Return the same loss of a dense matrix's entries, and write its dense gradient."""
    total = Variable()
    gradient.clear(first, last)
    for i, start, stop, _ in _runs(first, last, pointers):
        own, out = X.row(i), gradient.row(i)
        for e in span(start, stop):
            weight, j = at(weights, e), cols[e]
            value, y = _clipped(weight * own[j] + at(offset, e), e, *loss)
            total += value
            out[j] += weight * y
            if slopes:
                slopes[e] = y
    return total


@Kernel
def sample(
    first: Value,
    last: Value,
    pointers: Memory,
    cols: Memory,
    cut: Cut,
    U: Memory,
    V: Memory,
    out: Memory,
) -> None:
    """Write the entries of U V' to ``out``."""
    for tile in _tiles(first, last, pointers, cols, cut, (U, None), [out]):
        out[tile.entries] = tile.products(U, V)


def _multiply(
    first: Value,
    last: Value,
    pointers: Memory,
    cols: Memory,
    cut: Cut | None,
    U: Memory | None,
    V: Memory | None,
    in_U: Memory | None,
    in_V: Memory | None,
    values: Parameter,
) -> None:
    if cut:
        for tile in _tiles(first, last, pointers, cols, cut, (U, in_U), [values]):
            tile.spread(tile.entries.only(at(values, tile.entries)), U, V, in_U, in_V)
        return
    for i, start, stop, _ in _runs(first, last, pointers):
        total, own, tail = Variable(), U and U[i], stop - ((stop - start) & (_TILE - 1))
        for begin, end, count in (start, tail, _TILE), (tail, stop, 1):
            for e in span(begin, end, count):
                pairs = [(at(values, e + a), cols[e + a]) for a in range(count)]
                if V:
                    total += sum(value * V[j] for value, j in pairs)
                for value, j in pairs:
                    if in_V:
                        in_V[j] += value * own
        if in_U:
            in_U[i] += total


@Kernel
def multiply(
    first: Value,
    last: Value,
    pointers: Memory,
    cols: Memory,
    cut: Cut | None,
    U: Memory | None,
    V: Memory | None,
    in_U: Memory | None,
    in_V: Memory | None,
    values: Parameter,
) -> None:
    """Write Y V to ``in_U`` and Y' U to ``in_V``, where given. Y holds ``values`` at the entries.

    Without a ``cut``, the factors are single columns. With an ``in_V`` and no U, it gets Y' Y V.
    Both products are then taken a few rows at a time, while those entries are in cache.
    """
    _clear(first, last, in_U, in_V)
    if U or not in_V:
        _multiply(first, last, pointers, cols, cut, U, V, in_U, in_V, values)
        return
    for start in span(first, last, _ROWS):
        own = start, least(start + _ROWS, last), pointers, cols, cut
        _multiply(*own, None, V, in_U, None, values)
        _multiply(*own, in_U, None, None, in_V, values)


@Kernel
def tally(
    rows: Memory,
    cols: Memory,
    scale: Value,
    per_band: Value,
    per_row: Value,
    cursors: Memory,
    order: Memory | None,
) -> Value:
    """Count each entry at its cursor, and return how often one belongs before its predecessor.

    Column j lies in band ``j scale / 2^32``. The cursors of two bands, and of two rows, are so many
    apart. With an ``order``, this is the last pass of a counting sort.
    """
    last, descents = Variable(0, INTEGER), Variable(0, INTEGER)
    for e in span(0, rows.shape[0]):
        key = ((cols[e] * scale) >> 32) * per_band + rows[e] * per_row
        place = cursors[key]
        cursors[key] = place + 1
        if order:
            order[place] = e
        descents.set(where(key < last, descents + 1, descents))
        last.set(key)
    return descents
