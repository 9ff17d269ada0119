"""Row and column effects, as pieces that cover a whole matrix without listing it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Linear, Source
from reductions.arrays import Matrix


def spread(effects: Affine, axis: int, shape: tuple[int, int]) -> Affine | None:
    """Repeat the linear part of one number for each row (axis 0) or column over a matrix.

    Returns None if it reads a variable that is not a vector.
    """
    pieces, across = [], shape[1 - axis]
    for read in (piece.listed().expanded() for piece in effects.linear):
        leaf, (p, q) = read.source.leaf, read.source.leaf_shape
        if min(p, q) > 1:
            return None
        B = sp.csr_array((read.weights, (read.out, read.rows + read.cols)), (shape[axis], p * q))
        sides = (B, np.ones((1, across))) if q == 1 else (np.ones((across, 1)), B.T)
        pieces.append(Block(Source(leaf, (p, q), *sides), transposed=(q == 1) == bool(axis)))
    return Affine(shape, tuple(pieces))


def _repeats_a_row(matrix: Matrix | None) -> bool:
    return isinstance(matrix, np.ndarray) and bool((matrix == matrix[:1]).all())


def _narrowed(piece: Linear, shape: tuple[int, int]) -> tuple[int, Block] | None:
    """Return the axis along which a piece varies, and the piece's one column or row."""
    if not isinstance(piece, Block) or piece.grid != shape:
        return None
    source: Source = piece.source
    if source.right is not None and _repeats_a_row(source.right.T):
        return int(piece.transposed), replace(
            piece, source=replace(source, right=source.right[:, :1])
        )
    if source.left is not None and _repeats_a_row(source.left):
        return int(not piece.transposed), replace(
            piece, source=replace(source, left=source.left[:1])
        )
    return None


def gathered(matrix: Affine, shape: tuple[int, int]) -> tuple[Affine, Affine] | None:
    """Invert `spread`: return the row and the column effects, if the pieces are nothing else."""
    found: tuple[list[Block], list[Block]] = [], []
    for piece in matrix.linear:
        if not (narrow := _narrowed(piece, shape)):
            return None
        found[narrow[0]].append(narrow[1])
    if matrix.offset.pieces:
        return None
    return Affine(shape[:1], tuple(found[0])), Affine(shape[1:], tuple(found[1]))
