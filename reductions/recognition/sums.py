"""Reading each row of a convex expression as a sum of norms, squares and an affine part."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from reductions import deadline, memory
from reductions.adapter.nodes import Pnorm, Power
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.rules import reduced_axes
from reductions.arrays import Array, Values, collapsed, is_range
from reductions.errors import UnsupportedProblem
from reductions.recognition.collector import Collector
from reductions.recognition.rows import divisor_of, require_nonnegative, scalar_value

REMEDY = (
    "Each row may add up affine expressions, absolute values, hinges, Euclidean norms and squares."
)


class Read(NamedTuple):
    """Row ``out[k]`` adds ``weights[k]`` times the entry ``cells[k]`` of an atom."""

    atom: Any
    out: Array
    cells: Array
    weights: Array

    def where(self, which: Array) -> "Read":
        return Read(self.atom, self.out[which], self.cells[which], self.weights[which])


def separated(reader: Collector, rows: Affine) -> tuple[Affine, list[Read]]:
    """Split a vector into its affine part and what it reads of each atom."""
    pieces = defaultdict(list)
    for piece in rows.linear:
        if piece.source.leaf in reader.folder.atoms:
            pieces[piece.source.leaf].append(piece.listed().expanded())
    reads = []
    for leaf, items in pieces.items():
        columns = zip(*((own.out, own.cells, own.weights) for own in items), strict=True)
        read = Read(reader.folder.atoms[leaf], *map(np.concatenate, columns))
        order = np.argsort(read.cells, kind="stable")
        reads.append(read.where(order[read.weights[order] != 0]))
    return rows.without(*pieces), [read for read in reads if len(read.out)]


def taken(expression: Affine, positions: Array, weights: Values = 1.0) -> Affine:
    """Return weighted entries as a vector. A whole matrix stays one, so that it runs on BLAS."""
    weights = collapsed(weights)
    if is_range(positions, expression.size) and not np.ndim(weights):
        return expression.flattened().scaled(weights)
    return expression.select(positions.shape, positions, None, weights)


def members(atom: Any) -> Array:
    """Return, in one row for each entry of an axis atom, the positions that it reduces."""
    argument = atom.args[0]
    memory.require_entries(argument.size)
    axes = reduced_axes(atom) or tuple(range(argument.ndim))
    order = (*(axis for axis in range(argument.ndim) if axis not in axes), *axes)
    return np.arange(argument.size).reshape(argument.shape).transpose(order).reshape(atom.size, -1)


def arguments(reader: Collector, atom: Any) -> list[Affine]:
    """Return the arguments of an entrywise atom, each with the atom's shape."""
    return [algebra.broadcast(reader.folder.fold(arg), atom.shape) for arg in atom.args]


def is_kink(reader: Collector, atom: Any) -> bool:
    """Test for the maximum or minimum of two affine expressions."""
    is_pair = isinstance(atom, cp.maximum | cp.minimum) and len(atom.args) == 2
    return is_pair and not any(reader.atoms_in(reader.folder.fold(arg)) for arg in atom.args)


@dataclass(frozen=True, eq=False)
class Sums:
    """Sum s is ``lines[s]``, plus ``weights[g]`` times a norm for each g with ``owners[g] == s``.

    That is the Euclidean norm of the ``rows`` with label g, squared where ``is_squared[g]``.
    """

    lines: Affine
    rows: Affine
    labels: Array
    owners: Array
    weights: Array
    is_squared: Array

    @staticmethod
    def affine(lines: Affine) -> "Sums":
        none = np.zeros(0, int)
        return Sums(lines, Affine((0,)), none, none, 1.0 * none, none > 0)

    @staticmethod
    def total(parts: Sequence["Sums"]) -> "Sums":
        """Add up vectors of sums."""
        lines = Affine.sum_of(parts[0].lines.shape, (part.lines for part in parts))
        if not (parts := [part for part in parts if part.rows.size]):
            return Sums.affine(lines)
        starts = np.cumsum([0, *(len(part.owners) for part in parts)])
        columns = zip(*((p.owners, p.weights, p.is_squared) for p in parts), strict=True)
        labels = np.concatenate([p.labels + k for p, k in zip(parts, starts, strict=False)])
        rows = algebra.concatenated([part.rows for part in parts])
        return Sums(lines, rows, labels, *map(np.concatenate, columns))

    def on_rows(self, is_kept: Array) -> "Sums":
        """Return the sums without the other rows, and without the groups that this empties."""
        kept = np.flatnonzero(is_kept)
        is_used = np.bincount(self.labels[kept], minlength=len(self.owners)) > 0
        labels = (np.cumsum(is_used) - 1)[self.labels[kept]]
        columns = self.owners[is_used], self.weights[is_used], self.is_squared[is_used]
        return Sums(self.lines, taken(self.rows, kept), labels, *columns)

    def only(self, is_kept: Array) -> "Sums":
        """Return some of the sums."""
        own = self.on_rows(is_kept[self.owners[self.labels]])
        lines = taken(self.lines, np.flatnonzero(is_kept))
        return replace(own, lines=lines, owners=(np.cumsum(is_kept) - 1)[own.owners])


def is_live(expression: Affine) -> Array:
    """Return whether each entry depends on a variable."""
    live = expression.live()
    if live is None:
        return np.ones(expression.size, bool)
    return np.asarray(np.bincount(live, minlength=expression.size) > 0)


def sums_of(reader: Collector, rows: Affine) -> Sums:
    """Return a convex vector as sums, whose groups all depend on a variable, or refuse it."""
    sums = _sums(reader, rows.flattened())
    varies, constants, count = is_live(sums.rows), sums.rows.to_array(), len(sums.owners)
    is_fixed = np.bincount(sums.labels, varies, count) == 0
    squares = np.bincount(sums.labels, constants**2, count)
    values = sums.weights * np.where(sums.is_squared, squares, np.sqrt(squares))
    fixed = np.bincount(sums.owners[is_fixed], values[is_fixed], rows.size).astype(float)
    sums = sums.on_rows(~is_fixed[sums.labels] & (varies | (constants != 0)))
    return replace(sums, lines=algebra.consolidated(sums.lines + Affine.of_constant(fixed)))


def _sums(reader: Collector, rows: Affine) -> Sums:
    lines, reads = separated(reader, rows)
    parts = (part for read in reads for part in _summands(reader, read, rows.size))
    return Sums.total([Sums.affine(lines), *parts])


def _placed(expression: Affine, read: Read, table: Array, count: int) -> Affine:
    """Return the rows that read, for each entry of the atom, a sum of the expression's entries."""
    width = table.shape[1]
    out, weights = np.repeat(read.out, width), np.repeat(read.weights, width)
    return expression.select((count,), table[read.cells].ravel(), out, weights)


def _summands(reader: Collector, read: Read, count: int) -> Iterator[Sums]:
    deadline.check()
    atom, fold = read.atom, reader.folder.fold
    each, exponent = np.arange(atom.size)[:, None], None
    if isinstance(atom, Power):
        exponent = scalar_value(atom.p)
    if isinstance(atom, cp.norm1):
        yield _sums(reader, _placed(fold(cp.abs(atom.args[0])), read, members(atom), count))
    elif exponent == 1 or (isinstance(atom, cp.abs) and is_own_size(reader, atom.args[0])):
        yield _sums(reader, _placed(fold(atom.args[0]), read, each, count))
    elif isinstance(atom, cp.abs) or exponent == 2:
        yield _norms(reader, read, each, count, is_squared=exponent == 2)
    elif isinstance(atom, Pnorm) and atom.p == 2:
        yield _norms(reader, read, members(atom), count, is_squared=False)
    elif isinstance(atom, cp.quad_over_lin):
        read = read._replace(weights=read.weights / divisor_of(atom))
        yield _norms(reader, read, members(atom), count, is_squared=True)
    elif is_kink(reader, atom):
        # The larger of a and b is (a + b) / 2 + |a - b| / 2.
        (a, b), sign = arguments(reader, atom), 1.0 if isinstance(atom, cp.maximum) else -1.0
        yield Sums.affine(_placed((a + b).scaled(0.5), read, each, count))
        read = read._replace(weights=sign * read.weights / 2)
        yield _groups(taken(algebra.consolidated(a - b), read.cells), read, 1, count, False)
    else:
        reason = f"The atom {type(atom).__name__} is not recognised inside a maximum or a bound"
        raise UnsupportedProblem(reason, atom, REMEDY)


def is_own_size(reader: Collector, node: Any) -> bool:
    """Test for a convex expression that is its own absolute value."""
    return bool(reader.atoms_in(reader.folder.fold(node))) and node.is_nonneg()


def _groups(rows: Affine, read: Read, width: int, count: int, is_squared: bool) -> Sums:
    require_nonnegative(read.weights, read.atom)
    labels, squared = np.arange(rows.size) // width, np.full(len(read.out), is_squared)
    return Sums(Affine((count,)), rows, labels, read.out, read.weights, squared)


def _norms(reader: Collector, read: Read, table: Array, count: int, is_squared: bool) -> Sums:
    """Read Euclidean norms, of affine entries or of entries that are such norms themselves."""
    entries = taken(reader.folder.fold(read.atom.args[0]), table[read.cells].ravel())
    outer = _groups(entries, read, table.shape[1], count, is_squared)
    if not reader.atoms_in(entries):
        return outer
    inner = _sums(reader, entries)
    lines = algebra.consolidated(inner.lines)
    is_plain = not (inner.is_squared.any() or lines.linear or lines.to_array().any())
    if not is_plain or np.bincount(inner.owners, minlength=1).max() > 1:
        raise UnsupportedProblem("This norm is not of an affine expression", read.atom, REMEDY)
    rows = taken(inner.rows, np.arange(inner.rows.size), inner.weights[inner.labels])
    return replace(outer, rows=rows, labels=outer.labels[inner.owners[inner.labels]])
