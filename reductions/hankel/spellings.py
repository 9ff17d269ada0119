"""Seeing a mosaic in an expression, however it was put together.

The atoms that only move entries about are applied to integer labels in place of values. The
result has Hankel structure exactly if the expression has. Stacks of whole blocks are taken block
by block, so that nothing of full size is formed for the `hankel` atom.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from reductions import deadline, memory
from reductions.adapter.nodes import (
    Concatenate,
    Hstack,
    NegExpression,
    Vstack,
    Wrap,
    index,
    reshape,
    special_index,
    transpose,
)
from reductions.affine.scalars import summands
from reductions.arrays import Array
from reductions.atoms.entries import entries
from reductions.atoms.hankel import hankel, windows
from reductions.hankel.mosaic import Mosaic

_MOVES = Hstack, Vstack, Concatenate, index, special_index, entries, reshape, transpose, Wrap
_MOST_CHANNELS = 64
"""The most rows or columns that one sample of a vector-valued sequence is taken to fill."""
_LEAST_BLOCK = 16
"""The FFT saves nothing on a block with a shorter side."""

_Tiles: TypeAlias = list[list[tuple[int, Array]]]
"""A grid of blocks, each as a sign and labels."""


class Spelling(NamedTuple):
    """The mosaic's vector is at ``positions`` among the entries of ``sources``, end to end."""

    mosaic: Mosaic
    sources: list[Any]
    positions: Array


class _Unstructured(Exception):
    """The expression is no mosaic."""


class _Labeller:
    """Numbers the entries of the ``sources`` from one, of which there may be at most ``most``."""

    def __init__(self, most: int) -> None:
        self.sources: list[Any] = []
        self._count, self._most = 0, min(most, np.iinfo(np.int32).max - 1)
        self._done: dict[int, Array] = {}

    def labels(self, root: Any) -> Array:
        done, stack = self._done, [root]
        while stack:
            if id(node := stack.pop()) in done:
                continue
            deadline.check()
            if not isinstance(node, (*_MOVES, hankel, NegExpression)):
                done[id(node)] = self._new(node)
            elif waiting := [arg for arg in node.args if id(arg) not in done]:
                stack += [node, *waiting]
            else:
                done[id(node)] = _moved(node, [done[id(arg)] for arg in node.args])
        return done[id(root)]

    def _new(self, node: Any) -> Array:
        start, self._count = self._count, self._count + int(node.size)
        if self._count > self._most:
            raise _Unstructured
        self.sources.append(node)
        return np.arange(start + 1, self._count + 1, dtype=np.int32).reshape(node.shape)

    def tiles(self, node: Any, depth: int = 4) -> _Tiles:
        """Split a matrix into blocks, as `bmat` has joined them, to this depth of its tree."""
        parts = summands(node)
        if len(parts) != 1 or abs(parts[0][1]) != 1 or parts[0][0].shape != node.shape:
            raise _Unstructured
        node, sign = parts[0][0], int(parts[0][1])
        shapes = {arg.shape for arg in node.args}
        is_stack = depth and isinstance(node, Hstack | Vstack) and len(shapes) == 1
        if not (is_stack and node.args[0].ndim == 2 and min(node.args[0].shape) >= _LEAST_BLOCK):
            return [[(sign, self.labels(node))]]
        grids = [self.tiles(arg, depth - 1) for arg in node.args]
        if len({grid[0][0][1].shape for grid in grids}) > 1:
            raise _Unstructured
        rows = [row for grid in grids for row in grid]
        if isinstance(node, Hstack):
            rows = [[tile for row in own for tile in row] for own in zip(*grids, strict=True)]
        return [[(sign * own, labels) for own, labels in row] for row in rows]


def _moved(node: Any, args: list[Array]) -> Array:
    if isinstance(node, hankel):
        return windows(args[0], node.rows)
    if not isinstance(node, index | transpose | Wrap):
        memory.require_entries(node.size / 8)
    if isinstance(node, special_index):
        return np.reshape(args[0][node.key], node.shape)
    return np.reshape(node.numeric(args), node.shape).astype(np.int32, copy=False)


def _sequence(block: Array) -> Array | None:
    """Return the first column and the last row, if each antidiagonal is constant."""
    is_view = block.strides[0] == block.strides[1]
    if not is_view and not all(
        np.array_equal(block[1:rows, :-1], block[: rows - 1, 1:]) for rows in (2, len(block))
    ):
        return None
    return np.concatenate([block[:, 0], block[-1, 1:]])


def _sequences(tiles: _Tiles, p: int, q: int) -> Array | None:
    """Return the blocks' labels, if every p-th row and q-th column of each tile is Hankel."""
    found = []
    for row in tiles:
        for a in range(p):
            for sign, labels in row:
                for b in range(q):
                    if (sequence := _sequence(labels[a::p, b::q])) is None:
                        return None
                    found.append(sign * sequence)
    return np.reshape(found, (len(tiles) * p, len(tiles[0]) * q, -1))


def _blocks(tiles: _Tiles) -> tuple[Array, tuple[int, int]]:
    """Return the sequences and the blocks' shape. The order of rows and columns is immaterial."""
    for step in (1, -1):
        turned = [[(sign, labels[::step]) for sign, labels in row] for row in tiles]
        first = turned[0][0][1]
        (m, n), edge = first.shape, slice(1, _MOST_CHANNELS + 1)
        for p, q in np.argwhere(first[edge, :1] == first[:1, edge]) + 1:
            block = int(m // p), int(n // q)
            fits = m % p == n % q == 0 and min(block) >= _LEAST_BLOCK
            if fits and (labels := _sequences(turned, p, q)) is not None:
                return labels, block
    raise _Unstructured


def spelling_of(matrix: Any) -> Spelling | None:
    """Return a mosaic with the nuclear norm of this matrix expression, if there is one."""
    parts = summands(matrix)
    if matrix.ndim != 2 or len(parts) != 1 or parts[0][0].shape != matrix.shape:
        return None
    (node, scale), labeller = parts[0], _Labeller(_MOST_CHANNELS * int(sum(matrix.shape)))
    try:
        labels, block = _blocks(labeller.tiles(node))
    except _Unstructured:
        return None
    used, slots = np.unique(np.abs(labels), return_inverse=True)
    labels = np.sign(labels) * (slots.reshape(labels.shape) + 1)
    return Spelling(Mosaic.of(labels, block, scale), labeller.sources, used.astype(np.int64) - 1)
