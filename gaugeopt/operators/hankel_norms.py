"""Upper bounds on the nuclear and spectral norms of Hankel matrices plus low rank."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.hankel import HankelMap, HankelPlus
from reductions.arrays import Array
from reductions.rounding import EPSILON, EXACT

_PASSES, _PROBES = 2, 4
"""The subspace iterations of a sketch, and the random vectors that sample what it leaves out."""
_RESOLVED, _CONVERGED = 1e-3, 10.0
"""A singular value is split off exactly above this share of the largest, since a Gram matrix would
lose the small ones beside it, if it is also this many times the sketch's last."""
_WITNESSES, _POWER_STEPS = 8, 4
"""The vectors that a failed proof returns, and the steps of a power or inverse iteration."""


class Sketch(NamedTuple):
    """The leading singular values ``s`` of a matrix, with their left vectors.

    The nuclear norm is from ``s.sum()`` to that plus ``tail``, and is about that plus ``likely``.
    """

    s: Array
    left: Array
    tail: float
    likely: float


def _basis(block: Array) -> Array:
    return np.asarray(scipy.linalg.qr(block.T, mode="economic", check_finite=False)[0].T)


def sketched(H: HankelMap, vector: Array, start: Array, rng: np.random.Generator) -> Sketch:
    """Split H(vector) into its projection on a few left vectors and a rest R.

    The nuclear norm of R is at most sqrt(rank) |R|_F, and at least |R|_F^3 / |R'R|_F. It is
    likely to be near their geometric mean.
    """
    matrix, right = H.at(vector), start
    for _ in range(_PASSES):
        left = _basis(matrix.lefts(right))
        basis, triangle = scipy.linalg.qr(matrix.rights(left).T, mode="economic")
        right = basis.T
    turn, s, _ = scipy.linalg.svd(triangle.T, lapack_driver="gesvd")
    left, total = matmul(turn.T, left), float(H.weights @ vector**2)
    rank = min(H.shape) - len(s)
    tail = math.sqrt(rank * (max(total - s @ s, 0.0) + EXACT * total))
    images = matrix.lefts(H.random(rng, _PROBES)) / math.sqrt(_PROBES * (1 + H.is_complex))
    images -= (images @ left.conj().T) @ left
    length, peak = np.linalg.norm(images), np.linalg.norm(matrix.rights(images))
    least = min(float(length**2 * (length / peak)), tail) if peak else 0.0
    return Sketch(s, left, tail, math.sqrt(least) * math.sqrt(tail))


def rough_norm(matrix: HankelPlus, rng: np.random.Generator) -> float:
    """Estimate the spectral norm from below, by a few power steps."""
    right = matrix.map.random(rng, _PROBES)
    for _ in range(_POWER_STEPS):
        right = matrix.rights(_basis(matrix.lefts(_basis(right))))
    return float(np.linalg.norm(right, 2))


def _gram(matrix: Array) -> Array:
    """Return the upper triangle of ``matrix.T @ matrix.conj()``, in LAPACK's order."""
    name = "herk" if matrix.dtype.kind == "c" else "syrk"
    return np.asarray(scipy.linalg.get_blas_funcs(name, (matrix,))(1.0, matrix.T))


def completed(H: HankelMap, vector: Array, sketch: Sketch) -> Sketch:
    """Find the rest of the singular values from a dense matrix, in cubic time."""
    is_split = sketch.s > max(_RESOLVED * sketch.s[0], _CONVERGED * sketch.s[-1])
    left, s = sketch.left[is_split], sketch.s[is_split]
    gram = _gram(HankelPlus(H, vector, -left, H.at(vector).rights(left)).toarray())
    squares = scipy.linalg.eigvalsh(gram, lower=False, overwrite_a=True, check_finite=False)
    rest = np.sqrt(np.maximum(squares[::-1], 0.0) + EPSILON * squares[-1])
    kept = len(sketch.s) - len(s)
    return Sketch(np.append(s, rest[:kept]), sketch.left, *[float(rest[kept:].sum())] * 2)


def least_bound(
    matrix: HankelPlus, bounds: Iterable[float], rng: np.random.Generator
) -> tuple[float, Array]:
    """Return the first of these that is above the spectral norm, and the top right vectors.

    A Cholesky factor of t^2 I - M'M proves the bound t. This forms M, and takes cubic time.
    """
    gram = _gram(matrix.toarray())
    factorise, solve = scipy.linalg.get_lapack_funcs(("potrf", "potrs"), (gram,))
    block = matrix.map.random(rng, _WITNESSES)
    for bound in bounds:
        shifted = np.negative(gram, order="F")
        shifted[np.diag_indices(len(gram))] += bound**2
        factor, failure = factorise(shifted, overwrite_a=True, clean=False)
        if not failure:
            for _ in range(_POWER_STEPS):
                block = _basis(solve(factor, block.T)[0].T)
            return bound * (1 + EPSILON * sum(matrix.map.shape)), block
    return math.inf, block[:0]
