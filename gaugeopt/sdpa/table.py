"""The entries of a file: reading them in bulk, and checking them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gaugeopt.sdpa import tokens
from gaugeopt.sdpa.decoding import Unreadable
from gaugeopt.sdpa.header import ENTRY_WIDTH, Header
from reductions.arrays import Array

_CHUNK = 1 << 18
"""Characters parsed at a time. Only a chunk with something unusual is read line by line."""
_MAX_VALUE = np.finfo(float).max / 2
"""An entry off the diagonal is doubled."""


@dataclass(frozen=True, eq=False)
class Table:
    """The nonzeros of the upper triangles, each once.

    Matrix ``matrix[t]`` has ``value[t]`` at the place ``slot[t]``. Place p is ``row[p]``,
    ``column[p]`` of ``block[p]``, all from zero. The places are distinct and sorted.
    """

    matrix: Array
    slot: Array
    value: Array
    block: Array
    row: Array
    column: Array


def read_table(text: str, header: Header) -> Table:
    """Read and check everything after the header."""
    try:
        listing, lines = _listing(text, header)
        _check(listing, lines, header)
        return _merged(listing, lines, header)
    except Unreadable as error:
        if not _has_dense_count(text, header):
            raise
        raise Unreadable(
            f"{error.cause}. The file has as many numbers as SDPA's dense format (.dat) would. "
            "Only the sparse format (.dat-s) is read, with one entry on each line",
            error.line,
        ) from None


def _chunks(text: str, start: int) -> Iterator[str]:
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield tokens.bare(text[start:end])
        start = end


def _listing(text: str, header: Header) -> tuple[Array, Array]:
    """Return the five numbers of each entry, and its line."""
    parts, places, first = [np.empty((0, ENTRY_WIDTH))], [np.empty(0, np.int64)], header.lines + 1
    for chunk in _chunks(text, header.end):
        lines = tokens.with_plain_exponents(chunk).split("\n")
        if used := [place for place, line in enumerate(lines, first) if line.strip()]:
            parts.append(_parsed(chunk, lines, used, first))
            places.append(np.array(used))
        first += len(lines) - 1
    return np.concatenate(parts), np.concatenate(places)


def _parsed(chunk: str, plain: list[str], used: list[int], first: int) -> Array:
    with suppress(ValueError):
        part = np.loadtxt(plain, comments=None, ndmin=2)
        if part.shape == (len(used), ENTRY_WIDTH):
            return part
    lines = chunk.split("\n")
    return np.array([_entry(lines[place - first], place) for place in used])


def _entry(line: str, place: int) -> list[float]:
    found = tokens.numbers(line, place)
    if len(found) != ENTRY_WIDTH:
        hint = ". A decimal mark must be a point" if len(found) == ENTRY_WIDTH + 1 else ""
        raise Unreadable(
            "an entry has five numbers (matrix, block, row, column, value), "
            f"and this line has {len(found)}{hint}",
            place,
        )
    return found


def _check(listing: Array, lines: Array, header: Header) -> None:
    matrix, block, row, column, value = listing.T
    _require_range("matrix number", matrix, 0, len(header.c), lines)
    _require_range("block number", block, 1, len(header.sizes), lines)
    size = header.sizes[block.astype(np.int64) - 1]
    _require_range("row", row, 1, np.abs(size), lines)
    _require_range("column", column, 1, np.abs(size), lines)
    if (t := _first(~(np.abs(value) <= _MAX_VALUE))) is not None:
        fault = "too large" if np.isfinite(value[t]) else "not finite"
        raise Unreadable(f"the value {value[t]} is {fault}", lines[t])
    if (t := _first((size < 0) & (row != column) & (value != 0))) is not None:
        raise Unreadable(
            f"entry ({row[t]:.0f}, {column[t]:.0f}) is off the diagonal of block {block[t]:.0f}, "
            f"which its size of {size[t]} makes diagonal",
            lines[t],
        )


def _require_range(name: str, index: Array, least: int, most: Array | int, lines: Array) -> None:
    is_valid = (least <= index) & (index <= most) & (index == np.floor(index))
    if (t := _first(~is_valid)) is not None:
        limit = np.broadcast_to(most, index.shape)[t]
        cause = f"the {name} must be a whole number from {least} to {limit}, not {index[t]:.15g}"
        raise Unreadable(cause, lines[t])


def _first(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _merged(listing: Array, lines: Array, header: Header) -> Table:
    """Fold the lower triangles onto the upper ones, and refuse what is then given twice."""
    matrix, block, i, j = (listing[:, field].astype(np.int64) for field in range(4))
    orders = np.abs(header.sizes)
    starts = np.cumsum(orders**2) - orders**2
    place = starts[block - 1] + (np.minimum(i, j) - 1) * orders[block - 1] + np.maximum(i, j) - 1
    is_lower = i > j
    del block, i, j
    order = np.lexsort((2 * matrix + is_lower, place))
    matrix, place, is_lower, value = matrix[order], place[order], is_lower[order], listing[order, 4]
    is_again = (place[1:] == place[:-1]) & (matrix[1:] == matrix[:-1])
    is_mirror = (is_lower[1:] != is_lower[:-1]) & (value[1:] == value[:-1])
    if len(clashes := np.flatnonzero(is_again & ~is_mirror)):
        pairs = np.sort([order[clashes], order[clashes + 1]], axis=0)
        earliest = pairs[:, pairs[1].argmin()]
        raise _clash(listing[earliest], lines[earliest])
    keep = value != 0
    keep[1:] &= ~is_again
    places, slot = np.unique(place[keep], return_inverse=True)
    block = np.searchsorted(starts, places, side="right") - 1
    row, column = np.divmod(places - starts[block], orders[block])
    return Table(matrix[keep], slot, value[keep], block, row, column)


def _clash(pair: Array, lines: Array) -> Unreadable:
    (_, _, first_row, _, before), (matrix, block, row, column, value) = pair
    entry = f"entry ({row:.0f}, {column:.0f}) of matrix {matrix:.0f}, block {block:.0f}"
    if row == first_row:
        return Unreadable(f"{entry} was already given on line {lines[0]}", lines[1])
    cause = f"{entry} is {value}, but its mirror image on line {lines[0]} is {before}"
    return Unreadable(cause, lines[1])


def _has_dense_count(text: str, header: Header) -> bool:
    each = sum(size**2 if size > 0 else -size for size in header.sizes.tolist())
    count = each * (len(header.c) + 1)
    if count > len(text):
        return False
    return count == sum(map(tokens.count_words, _chunks(text, header.end)))
