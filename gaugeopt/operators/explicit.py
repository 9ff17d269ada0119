"""Operators as explicit matrices, for second-order steps and entry-by-entry checks."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.operators.blocks import Blockwise
from gaugeopt.operators.composite import Composed, Permuted, Picked
from gaugeopt.operators.designs import Design
from gaugeopt.operators.maps import Entries, FreeMap, Mixed, Operator, Sandwich, Total, Whole
from gaugeopt.operators.matrices import dense_if_full
from gaugeopt.operators.work import product_work
from reductions.arrays import Matrix, dense
from reductions.convolution import Convolution

_TINY = 40_000
"""Up to this many entries, a dense product takes less time than setting up a sparse one."""


def compact(matrix: Matrix) -> Matrix:
    """Return a matrix as an array if it is tiny or full, and otherwise in compressed rows."""
    if not sp.issparse(matrix):
        return matrix
    if matrix.shape[0] * matrix.shape[1] <= _TINY:
        return matrix.toarray()
    return dense_if_full(sp.csr_array(matrix))


def listed(shape: tuple[int, int], rows: Any, cols: Any, values: Any) -> Matrix:
    """Return the `compact` matrix with these entries. They broadcast, and repeats add up."""
    rows, cols, values = (np.ravel(part) for part in np.broadcast_arrays(rows, cols, values))
    if shape[0] * shape[1] <= _TINY:
        flat = np.bincount(rows * shape[1] + cols, values, shape[0] * shape[1])
        return flat.astype(float, copy=False).reshape(shape)
    return compact(sp.csr_array((values, (rows, cols)), shape=shape))


def side_by_side(blocks: list[Matrix]) -> Matrix:
    """Join matrices of one height."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sp.issparse, blocks)):
        return compact(sp.hstack([sp.csr_array(block) for block in blocks], format="csr"))
    return np.hstack(blocks)


def block_diagonal(blocks: list[Matrix]) -> Matrix:
    height, width = np.sum([block.shape for block in blocks], axis=0)
    if height * width <= _TINY:
        return scipy.linalg.block_diag(*map(dense, blocks))
    return compact(sp.block_diag([sp.coo_array(block) for block in blocks], format="csr"))


def _zeros(height: int, width: int) -> Matrix:
    return listed((height, width), *[np.zeros(0, int)] * 3)


def explicit(operator: Operator | FreeMap, sparse: bool = False) -> Matrix:
    """Return the matrix that maps the argument's entries, row by row, to the operator's rows.

    It is `compact`. If ``sparse``, it is in compressed rows, and no zeros are formed on the way.
    """
    kept, of = sp.csr_array if sparse else compact, partial(explicit, sparse=sparse)
    if isinstance(operator, FreeMap):
        blocks, end, height = [], 0, operator.parts[0][1].rows
        for span, part in operator.parts:
            blocks += [_zeros(height, span.start - end), of(part)]
            end = span.stop
        blocks.append(_zeros(height, operator.length - end))
        return kept(side_by_side([block for block in blocks if block.shape[1]]))
    (m, n), out = operator.shape, np.arange(operator.rows)
    match operator:
        case Whole(scale=scale, transposed=transposed):
            found = listed((m * n,) * 2, out, out % m * n + out // m if transposed else out, scale)
        case Entries(pattern, weights, flipped):
            cells = pattern.cells % m * n + pattern.cells // m if flipped else pattern.cells
            found = listed((len(out), m * n), out, cells, weights)
        case Blockwise(parts, shapes):
            pairs = zip(parts, shapes, strict=True)
            found = side_by_side([of(A) if A else _zeros(len(out), p * q) for A, (p, q) in pairs])
        case Mixed(matrix, inner):
            found = (kept(matrix) if sparse else matrix) @ of(inner)
        case Permuted(whole):
            found = listed((m * n, m * n), out, operator.moved(out), whole.scale)
        case Picked(inner, index, weights):
            found = kept(listed((len(out), inner.rows), out, index, weights)) @ of(inner)
        case Composed(outer, inner):
            found = of(outer) @ of(inner)
        case Total(summands):
            found = sum(map(of, summands[1:]), of(summands[0]))
        case Sandwich(inner=inner) if m * n * product_work(operator, 1) < explicit_size(inner):
            # A few columns of a fast map are found sooner than all of it is listed.
            found = np.empty((len(out), m * n))
            for k in range(m * n):
                found[:, k] = operator.apply(np.eye(1, m * n, k).reshape(m, n))
        case _:
            assert isinstance(operator, Sandwich)
            product = _kronecker(*_sides(operator))
            found = of(operator.inner) @ (kept(product) if sparse else product)
    return kept(found)


def _sides(operator: Sandwich) -> tuple[Matrix, Matrix]:
    """Return L and R for which the sandwich is L X R'."""
    left = operator.left.matrix if isinstance(operator.left, Design) else operator.left
    left = left.tocsr() if isinstance(left, Convolution) else left
    right = None if operator.right is None else operator.right.T
    identities = (np.arange(length) for length in operator.shape)
    first, second = (
        listed((len(k), len(k)), k, k, 1.0) if side is None else side
        for side, k in zip((left, right), identities, strict=True)
    )
    return first, second


def _kronecker(left: Matrix, right: Matrix) -> Matrix:
    if right.shape == (1, 1):
        return left * right.sum()
    left, right = compact(left), compact(right)
    is_dense = not (sp.issparse(left) or sp.issparse(right))
    if is_dense and left.size * right.size <= _TINY:
        return np.kron(left, right)
    return compact(sp.kron(sp.csr_array(left), sp.csr_array(right), format="csr"))


def explicit_size(operator: Operator | FreeMap) -> float:
    """Estimate the nonzeros that `explicit` forms, without forming them."""
    if isinstance(operator, FreeMap):
        return sum(explicit_size(part) for _, part in operator.parts)
    match operator:
        case Mixed(matrix, inner):
            each = explicit_size(inner) / max(inner.rows, 1)
            return explicit_size(inner) + float(matrix.size) * each
        case Picked(inner):
            return explicit_size(inner) * (1 + operator.rows / max(inner.rows, 1))
        case Composed(outer, inner):
            each = max(explicit_size(inner) / max(inner.rows, 1), 1.0)
            return explicit_size(inner) + explicit_size(outer) * each
        case Total(parts):
            return sum(map(explicit_size, parts))
        case Sandwich(left, inner, right):
            left = left.matrix if isinstance(left, Design) else left
            pairs = zip((left, right), operator.shape, strict=True)
            first, second = (float(n if side is None else side.size) for side, n in pairs)
            reads = explicit_size(inner) / max(inner.shape[0] * inner.shape[1], 1)
            return first * second * max(reads, 1.0)
    return float(operator.rows)
