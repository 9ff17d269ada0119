"""What the gauges with rank-one atoms share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.linalg import lapack

from gaugeopt.gauges.protocols import Curvature, Polar, Search
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.eigen import largest_eigenvalue
from gaugeopt.operators.explicit import listed
from gaugeopt.operators.operands import Factors
from gaugeopt.operators.spectrum import Spectrum
from reductions.arrays import Array, Matrix
from reductions.lowrank import LowRank

NEGLIGIBLE = 1e-14
"""The share of the largest weight below which an atom is only rounding."""
_QUICK_STEPS = 6
"""Lanczos steps for a bound that is wanted only to show progress."""
_WELL_CONDITIONED = 1e-6
"""The least eigenvalue of a correlation matrix at which it still orthogonalises to 1e-10."""


def lazy_qr(factor: Array) -> tuple[Callable[[Array], Array], Array]:
    """Return a product with Q, and R, where Q R = ``factor`` and Q has orthonormal columns.

    Where that is safe, it comes from the Gram matrix, and Q is never formed.
    """
    gram = matmul(factor.T, factor)
    lengths = np.sqrt(np.diag(gram))
    if lengths.size and lengths.min() > 0:
        upper, failed = lapack.dpotrf(gram / lengths / lengths[:, None])
        inverse = upper if failed else lapack.dtrtri(upper)[0]
        # The inverse's squared Frobenius norm is above one over the least eigenvalue.
        if not failed and np.vdot(inverse, inverse) * _WELL_CONDITIONED < 1:
            inverse /= lengths[:, None]
            return lambda block: matmul(factor, matmul(inverse, block)), upper * lengths
    basis, mix = np.linalg.qr(factor)
    return partial(matmul, basis), mix


def product_jacobian(U: Array, V: Array, start_of_V: int) -> Matrix:
    """Return the derivative of the entries of U V' in a vector that holds U first."""
    (m, rank), n = U.shape, len(V)
    i, j, k = np.ogrid[:m, :n, :rank]
    columns = np.stack(np.broadcast_arrays(i * rank + k, start_of_V + j * rank + k))
    values = np.stack(np.broadcast_arrays(V[None], U[:, None]))
    return listed((m * n, start_of_V + V.size), i * n + j, columns, values)


def for_each_column(matrix: Array, rank: int) -> Array:
    """Return the matrix that applies ``matrix`` to a factor whose entries lie row by row."""
    whole = np.zeros((len(matrix), rank, len(matrix), rank))
    whole[:, np.arange(rank), :, np.arange(rank)] = matrix
    return whole.reshape(len(matrix) * rank, len(matrix) * rank)


@dataclass(frozen=True, eq=False)
class RankOneAtoms:
    """A gauge whose points are `LowRank` matrices."""

    shape: tuple[int, int]

    @property
    def keeps_form(self) -> bool:
        return True

    def start(self, rng: np.random.Generator) -> LowRank:
        return LowRank(np.zeros((self.shape[0], 0)), np.zeros(0), np.zeros((self.shape[1], 0)))

    def normalised(self, atoms: LowRank) -> LowRank:
        raise NotImplementedError

    def adopt(self, value: object) -> LowRank | None:
        if isinstance(value, LowRank) and value.shape == self.shape:
            return self.normalised(value)
        return None

    def value(self, atoms: LowRank) -> LowRank:
        return atoms

    def measure(self, matrix: Array) -> float:
        return float(np.linalg.norm(matrix, "nuc"))

    def operand(self, atoms: LowRank) -> Factors:
        roots = np.sqrt(atoms.s)
        U = atoms.U * roots
        return Factors(U, U if atoms.V is atoms.U else atoms.V * roots)

    def atom_curvature(self, atoms: LowRank, curvature: Curvature) -> Array:
        return np.asarray(curvature(Factors(atoms.U, atoms.V))[2])

    def alignment(self, gradient: Matrix, atoms: LowRank) -> Array:
        return -np.einsum("ik,ik->k", atoms.U, matmul(gradient, atoms.V))

    def reweighted(self, atoms: LowRank, weights: Array) -> LowRank:
        keep = weights > 0
        U = atoms.U.compress(keep, axis=1)
        return LowRank(
            U, weights[keep], U if atoms.V is atoms.U else atoms.V.compress(keep, axis=1)
        )

    def joined(self, first: LowRank, second: LowRank) -> LowRank:
        U, s = np.hstack([first.U, second.U]), np.concatenate([first.s, second.s])
        return LowRank(U, s, U if second.V is second.U else np.hstack([first.V, second.V]))


def spectral_polar(
    spectrum: Spectrum,
    previous: Array | None,
    search: Search[LowRank],
    to_atoms: Callable[[Array], LowRank],
    squared: bool,
) -> Polar[LowRank]:
    """Return the polar that is an operator's largest eigenvalue, or its root if ``squared``."""

    def to_polar(eigenvalue: float) -> float:
        return float(np.sqrt(max(eigenvalue, 0.0))) if squared else float(eigenvalue)

    start = search.rng.standard_normal((spectrum.order, min(search.count, spectrum.order)))
    if previous is not None:
        # Some noise in each reused column lets the block notice what the last one missed.
        reused = previous[:, : start.shape[1]]
        start[:, : reused.shape[1]] *= 0.3 / np.sqrt(spectrum.order)
        start[:, : reused.shape[1]] += reused
    vectors = spectrum.leading(start, search.effort, search.expired, squared and search.is_rough)[1]

    # Whether a bound is asked for must not change the iterates, so proofs draw their own numbers.
    own_rng = cache(partial(np.random.default_rng, search.rng.integers(2**63)))

    def prove(target: float, thorough: bool) -> tuple[float, LowRank | None]:
        if not thorough:
            return to_polar(
                spectrum.upper_bound(-np.inf, own_rng(), search.expired, _QUICK_STEPS)[0]
            ), None
        goal = max(target, 0.0) ** 2 if squared else target
        bound, witness = spectrum.upper_bound(goal, own_rng(), search.expired)
        return to_polar(bound), None if witness is None else to_atoms(witness)

    return Polar(
        to_atoms(vectors),
        to_polar(spectrum.estimate),
        to_polar(spectrum.inside),
        prove,
        vectors.shape[1] >= spectrum.spare,
    )


def dense_polar(matrix: Array, nothing: LowRank, squared: bool) -> Polar[LowRank]:
    """Return the same for a dense matrix, from all its eigenvalues, with no candidates."""
    value, bound = (
        float(np.sqrt(max(v, 0.0))) if squared else v for v in largest_eigenvalue(matrix)
    )
    return Polar(nothing, value, value, lambda target, thorough: (bound, None))
