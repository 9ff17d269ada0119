"""The nuclear norm: the least (|U|^2 + |V|^2) / 2 over U V' = X. Its atoms are u v'."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gaugeopt.conic.builder import Builder
from gaugeopt.gauges.factored import (
    NEGLIGIBLE,
    RankOneAtoms,
    dense_polar,
    for_each_column,
    lazy_qr,
    product_jacobian,
    spectral_polar,
)
from gaugeopt.gauges.protocols import Expansion, Polar, Search
from gaugeopt.gauges.thresholding import SingularShrinker
from gaugeopt.kernels import linear
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.matrices import formed, gram_product
from gaugeopt.operators.operands import Factors
from gaugeopt.operators.spectrum import Spectrum
from reductions.arrays import Array, Matrix, Values
from reductions.lowrank import LowRank, factorise

_ORTHONORMAL = 1e-12
_SHORT_STEP = 0.1


def balanced(U: Array, V: Array) -> LowRank:
    """Return the singular value decomposition of U V'."""
    (left, left_mix), (right, right_mix) = lazy_qr(U), lazy_qr(V)
    core = factorise(left_mix @ right_mix.T, NEGLIGIBLE)
    return LowRank(left(core.U), core.s, right(core.V))


def _is_svd(matrix: LowRank) -> bool:
    s, identity = matrix.s, np.eye(matrix.rank)
    if not (len(s) and (s[1:] < s[:-1]).all() and s[-1] > NEGLIGIBLE * s[0] > 0):
        return False
    return all(np.abs(matmul(F.T, F) - identity).max() < _ORTHONORMAL for F in (matrix.U, matrix.V))


@dataclass(frozen=True, eq=False)
class FactorChart:
    """The entries of U, then those of V."""

    factors: Factors
    rows = None

    @cached_property
    def start(self) -> Array:
        return np.concatenate([self.factors.U.ravel(), self.factors.V.ravel()])

    def operand(self, x: Array) -> Factors:
        U, V = self.factors
        return Factors(x[: U.size].reshape(U.shape), x[U.size :].reshape(V.shape))

    def rebalance(self, x: Array) -> None:
        """Rewrite x with the same product and less size, by a Newton step towards U'U = V'V.

        The step takes the columns to be orthogonal, and is left out unless it is short.
        """
        U, V = self.operand(x)
        left, right = matmul(U.T, U), matmul(V.T, V)
        squares = left.diagonal() + right.diagonal()
        mix = np.divide(right - left, squares + squares[:, None], dtype=float)
        if np.vdot(mix, mix) < _SHORT_STEP**2:
            mix.flat[:: len(mix) + 1] += 1
            U[:] = matmul(U, mix.astype(x.dtype))
            V[:] = matmul(V, np.linalg.inv(mix).astype(x.dtype))

    def size(self, x: Array) -> float:
        return linear.squared_length(x) / 2

    def gradient(
        self, x: Array, parts: tuple[Array, ...], price: float, gradient: Array | None = None
    ) -> Array:
        gradient = np.empty_like(x) if gradient is None else gradient
        for own, part, out in zip(self.operand(x), parts, self.operand(gradient), strict=True):
            linear.add_multiple(part, price, own, out)
        return gradient

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        diagonal = np.concatenate([parts[0].ravel(), parts[1].ravel()], dtype=float)
        diagonal += damping
        return diagonal

    def expansion(self, x: Array, gradient: Array, price: float) -> Expansion:
        (U, V), (m, n) = self.operand(x), gradient.shape
        left, values, right = np.linalg.svd(gradient, full_matrices=False)
        # These directions have the eigenvalues price - values, whose signs are turned.
        turned = np.vstack([left, -right.T]) * np.sqrt(np.maximum(values - price, 0.0))
        block = price * np.eye(m + n) + turned @ turned.T
        block[:m, m:] += gradient
        block[m:, :m] += gradient.T
        return Expansion(product_jacobian(U, V, U.size), x, for_each_column(block, U.shape[1]))

    def atoms(self, x: Array) -> LowRank:
        return balanced(*self.operand(x))


class NuclearGauge(RankOneAtoms):
    """Its polar is the largest singular value, found from the Gram matrix of the shorter side."""

    def normalised(self, atoms: LowRank) -> LowRank:
        return balanced(*self.operand(atoms))

    def adopt(self, value: object) -> LowRank | None:
        fits = isinstance(value, LowRank) and value.shape == self.shape
        return (
            value
            if isinstance(value, LowRank) and fits and _is_svd(value)
            else super().adopt(value)
        )

    def chart(self, atoms: LowRank) -> FactorChart:
        return FactorChart(self.operand(atoms))

    curved_chart = chart

    def polar(self, gradient: Matrix, atoms: LowRank, search: Search[LowRank]) -> Polar[LowRank]:
        flip = self.shape[0] < self.shape[1]
        tall = gradient.T if flip else gradient
        if search.is_dense:
            tall = formed(tall)
            return dense_polar(matmul(tall.T, tall), self.start(search.rng), squared=True)

        def oriented(matrix: LowRank) -> LowRank:
            return matrix.T if flip else matrix

        def to_atoms(right: Array) -> LowRank:
            left = matmul(tall, right)
            values = np.linalg.norm(left, axis=0)
            return oriented(LowRank(left / -np.where(values > 0, values, 1.0), values, right))

        spectrum = Spectrum(partial(gram_product, tall), oriented(atoms).V)
        previous = None if search.previous is None else oriented(search.previous).V
        return spectral_polar(spectrum, previous, search, to_atoms, squared=True)

    def lift(self, builder: Builder, units: Values, size: float) -> tuple[Matrix, Matrix, slice]:
        norm, entries = builder.nuclear(self.shape, size)
        return entries, norm, slice(0)

    def decomposed(self, matrix: Array) -> LowRank:
        return factorise(matrix, 0.0)

    def shrinker(self, curvature: Values) -> SingularShrinker:
        return SingularShrinker(self.shape)
