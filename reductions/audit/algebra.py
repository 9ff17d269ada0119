"""Sums, products and spectra of values, which keep large ones factored or deferred."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions.arrays import Array, Matrix, Shape
from reductions.audit.maps import bare_sparse
from reductions.audit.values import (
    SMALL,
    Deferred,
    Factored,
    OutOfReach,
    Value,
    as_factored,
    compact,
    entrywise,
    formed,
    masked_product,
    sparsity,
    stretched,
    uniform,
)

_GATHER_COST = 16
"""Reading a column of a row-major matrix costs about this many times its share of a product."""
_FIRST_SKETCH, _LAST_SKETCH = 32, 512
"""The widths of the random blocks that look for a matrix's range."""
_MAX_DECOMPOSED = 1000
"""The largest side for a dense decomposition, where no sketch has found a low rank."""
_NEGLIGIBLE = 1e-11
"""A singular value or a cosine below this share of the largest is rounding."""


def _sparse_sum(parts: Sequence[Matrix]) -> Matrix:
    """Add in pairs, so that the work hardly grows with the number of parts."""
    half = len(parts) // 2
    return _sparse_sum(parts[:half]) + _sparse_sum(parts[half:]) if half else parts[0]


def added(values: Sequence[Value], shape: Shape) -> Value:
    """Return the sum of values that broadcast to ``shape``."""
    lone = [bare_sparse(v) if v.shape == shape else None for v in values]
    if len(merged := [part for part in lone if part is not None]) > 1:
        others = (v for v, part in zip(values, lone, strict=True) if part is None)
        values = [Factored.of_sparse(_sparse_sum(merged)), *others]
    if math.prod(map(int, shape)) > SMALL and not any(isinstance(v, Deferred) for v in values):
        parts = [part for v in values if (part := as_factored(stretched(v, shape)))]
        if len(parts) == len(values):
            sparse = [part.sparse for part in parts if part.sparse is not None]
            return Factored(
                np.hstack([part.left for part in parts]),
                np.hstack([part.right for part in parts]),
                _sparse_sum(sparse) if sparse else None,
            )
    return entrywise(lambda *arrays: functools.reduce(operator.add, arrays), values, shape)


def multiplied(a: Value, b: Value, shape: Shape) -> Value:
    """Return the entrywise product, which is zero under a zero whatever the other factor holds."""
    for one, other in ((a, b), (b, a)):
        if isinstance(other, Factored) and other.shape == shape and (factor := uniform(one)):
            return other.scaled(factor)
    product = entrywise(masked_product, (a, b), shape)
    if not isinstance(product, Deferred):
        return product
    a, b = stretched(a, shape), stretched(b, shape)
    for pattern, level in map(sparsity, (a, b)):
        if level == 0 and pattern is None:
            return np.broadcast_to(0.0, shape)
        if level == 0:
            return replace(product, support=pattern, background=0.0)
    for one, other in ((a, b), (b, a)):
        if isinstance(one, Factored) and (isinstance(other, Factored) or _is_plain(other)):
            return replace(product, total=functools.partial(_inner, one, other))
    return product


def _is_plain(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.flags.forc


def _inner(a: Factored, b: Value) -> float:
    product = b.times(a.right) if isinstance(b, Factored) else formed(b) @ a.right
    total = np.sum(a.left * product)
    if a.sparse is not None:
        listing = a.sparse.tocoo()
        rest = b.at(listing.coords) if isinstance(b, Factored) else formed(b)[listing.coords]
        total += listing.data @ rest
    return float(total)


def absolute(value: Value) -> Value:
    """Return a bound on the size of each entry, which stays factored."""
    if isinstance(value, np.ndarray):
        return stretched(np.asarray(np.abs(compact(value))), value.shape)
    if isinstance(value, Deferred):
        return entrywise(np.abs, [value], value.shape)
    sparse = None if value.sparse is None else abs(value.sparse)
    return Factored(np.abs(value.left), np.abs(value.right), sparse)


def product(a: Value, b: Value) -> Value:
    """Return ``a @ b``."""
    a, b = (as_factored(v) or formed(v) if isinstance(v, Deferred) else v for v in (a, b))
    if isinstance(a, Factored):
        return _factored_product(a, b) if len(b.shape) <= 2 else formed(a) @ formed(b)
    a = formed(a)
    if isinstance(b, Factored):
        return _factored_product(b.T, a.T).T if a.ndim <= 2 else a @ formed(b)
    b = formed(b)
    if a.ndim == b.ndim == 2 and len(a) * b.shape[1] > max(SMALL, a.size + b.size):
        return Factored(a, b.T)
    if a.ndim == 2 and b.ndim <= 2 and a.size > SMALL:
        used = np.flatnonzero(b.reshape(len(b), -1).any(axis=1))
        if len(used) * _GATHER_COST < len(b) * (b.size // len(b)):
            return np.asarray(a[:, used] @ b[used])
    return np.asarray(a @ b)


def _factored_product(a: Factored, b: Value) -> Array | Factored:
    if len(b.shape) == 1:
        return a.times(formed(b))
    shape = a.shape[0], b.shape[1]
    if not isinstance(b, Factored):
        thin = Factored(a.left, formed(b).T @ a.right)
        if a.sparse is None:
            return thin
        if math.prod(shape) > max(SMALL, _GATHER_COST * (b.size + a.sparse.nnz)):
            raise OutOfReach
        return a.times(formed(b))
    left, right = a.times(b.left), b.right
    if b.sparse is None:
        return Factored(left, right)
    sparse = None if a.sparse is None else (a.sparse @ b.sparse).tocsr()
    return Factored(np.hstack([left, a.left]), np.hstack([right, b.sparse.T @ a.right]), sparse)


def singular_values(matrix: Value) -> tuple[Array, bool]:
    """Return the singular values, and whether they are all. If not, each is an underestimate."""
    if isinstance(matrix, Factored) and matrix.sparse is None:
        return _of_factors(matrix.left, matrix.right), True
    operand = matrix if isinstance(matrix, Factored) else as_factored(matrix) or formed(matrix)
    side, width, rng = min(matrix.shape), _FIRST_SKETCH, np.random.default_rng(0)
    while width <= _LAST_SKETCH and (4 * width <= side or side > _MAX_DECOMPOSED):
        basis = np.linalg.qr(formed(product(operand, rng.normal(size=(matrix.shape[1], width)))))[0]
        found = np.linalg.svd(formed(product(operand.T, basis.conj())), compute_uv=False)
        if found[-1] <= _NEGLIGIBLE * found[0]:
            return found, True
        width *= 4
    if side > _MAX_DECOMPOSED:
        return found, False
    whole = formed(operand)
    tall = whole if len(whole) > side else whole.T  # LAPACK is slower on a wide matrix.
    return np.linalg.svd(tall, compute_uv=False), True


def _triangle(factor: Array) -> Array:
    return np.asarray(np.linalg.qr(factor, mode="r"))


def _of_factors(left: Array, right: Array) -> Array:
    grams = [factor.conj().T @ factor for factor in (left, right)]
    lengths = [np.sqrt(gram.diagonal().real) for gram in grams]
    if all(
        np.count_nonzero(np.abs(gram) > _NEGLIGIBLE * length[:, None] * length) <= len(length)
        and length.all()
        for gram, length in zip(grams, lengths, strict=True)
    ):
        return lengths[0] * lengths[1]
    core = _triangle(left) @ _triangle(right).T
    return np.linalg.svd(core, compute_uv=False)


def is_semidefinite(matrix: Value, margin: Value) -> bool:
    """Test whether changing each entry by its margin could make the Hermitian part semidefinite.

    A large matrix is tested on a principal block, unless it is in factors.
    """
    order = matrix.shape[-1]
    if isinstance(matrix, Factored) and matrix.sparse is None and order > 2 * matrix.rank:
        mix = _triangle(np.hstack([matrix.left, matrix.right.conj()]))
        core = mix[:, : matrix.rank] @ mix[:, matrix.rank :].conj().T
        shift = np.max(formed(product(margin, np.ones(order))))
        return bool(np.linalg.eigvalsh((core + core.conj().T) / 2).min(initial=0.0) >= -shift)
    if order > _MAX_DECOMPOSED and len(matrix.shape) == 2:
        kept = np.linspace(0, order - 1, _MAX_DECOMPOSED).astype(int)
        block = sp.eye_array(order, format="csr")[kept]
        sides = Factored.of_sparse(block), Factored.of_sparse(block.T)
        matrix, margin = (product(product(sides[0], v), sides[1]) for v in (matrix, margin))
    array, room = (formed(v) + formed(v).swapaxes(-1, -2).conj() for v in (matrix, margin))
    # Any Hermitian change within the margins is dominated by their row sums on the diagonal.
    array = array + room.sum(axis=-1)[..., None] * np.eye(array.shape[-1])
    least = np.linalg.eigvalsh(array).min()
    return bool(least >= -_NEGLIGIBLE * np.abs(array).max())
