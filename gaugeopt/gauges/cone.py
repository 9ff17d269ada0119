"""The trace on the PSD cone: |U|^2 for Z = U U'. Its atoms are u u'."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gaugeopt.gauges.factored import (
    NEGLIGIBLE,
    RankOneAtoms,
    for_each_column,
    product_jacobian,
    spectral_polar,
    thin_qr,
)
from gaugeopt.gauges.protocols import Expansion, Polar, Search
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.explicit import listed
from gaugeopt.operators.matrices import Sum, for_products
from gaugeopt.operators.operands import Factors
from gaugeopt.operators.spectrum import Spectrum
from reductions.arrays import Array, Matrix, Values
from reductions.lowrank import LowRank

_START_RANK = 12
"""With a fixed diagonal, a few columns too many converge faster than growing from one."""
_NEEDED = 1e-6
"""With a fixed size, only atoms below this share of the largest weight may be dropped."""

_PROBES = 8
"""Random vectors that estimate the gradient's row norms well enough to precondition."""


def eigen_form(factor: Array) -> LowRank:
    """Return the eigendecomposition of ``factor @ factor.T``."""
    basis, mix = thin_qr(factor)
    vectors, roots, _ = np.linalg.svd(mix, full_matrices=False)
    keep = roots**2 > NEGLIGIBLE * roots.max(initial=0.0) ** 2
    U = matmul(basis, vectors[:, keep])
    return LowRank(U, roots[keep] ** 2, U)


def _row_dots(A: Array, B: Array) -> Array:
    return np.asarray(np.einsum("ik,ik->i", A, B))


@dataclass(frozen=True, eq=False)
class ConeChart:
    """The entries of the factor, before the gauge rescales them to its fixed diagonal or trace."""

    gauge: "ConeGauge"
    factor: Array
    rows = None

    @property
    def start(self) -> Array:
        return self.factor.ravel()

    def operand(self, x: Array) -> Factors:
        U = self.gauge.rescaled(x.reshape(self.factor.shape))
        return Factors(U, U)

    def size(self, x: Array) -> float:
        return self.gauge.fixed_size or float(x @ x)

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        W, G = x.reshape(self.factor.shape), parts[0] + parts[1]
        if self.gauge.diagonal is not None:
            squares = _row_dots(W, W)
            G -= (_row_dots(G, W) / squares)[:, None] * W
            G *= np.sqrt(self.gauge.diagonal / squares)[:, None]
        elif self.gauge.trace is not None:
            G -= np.vdot(G, W) / (x @ x) * W
            G *= np.sqrt(self.gauge.trace / (x @ x))
        else:
            G += 2 * price * W
        return np.asarray(G.ravel())

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        return np.asarray(parts[0] + parts[1] + 2 * damping).ravel()

    def expansion(self, x: Array, gradient: Array, price: float) -> Expansion:
        gauge, U = self.gauge, self.operand(x).U
        slack, shift = (gradient + gradient.T) / 2, np.array(price)
        if gauge.fixed_size is not None:
            pull = -_row_dots(U, slack @ U)
            shift = pull.sum() / gauge.trace if gauge.diagonal is None else pull / gauge.diagonal
        slack.flat[:: len(U) + 1] += shift
        # The signs are turned in the slack's own units, so that a heavy row damps no other.
        units = np.sqrt(np.abs(slack).max(axis=1))
        units = np.outer(*[np.where(units > 0, units, 1.0)] * 2)
        values, vectors = np.linalg.eigh(slack / units)
        bending = for_each_column(2 * (vectors * np.abs(values)) @ vectors.T * units, U.shape[1])
        if gauge.fixed_size is None:
            return Expansion(product_jacobian(U, U, 0), 2 * x, bending)
        rescaling = self._rescaling(x)
        return Expansion(
            product_jacobian(U, U, 0) @ rescaling, 0 * x, rescaling.T @ bending @ rescaling
        )

    def _rescaling(self, x: Array) -> Matrix:
        """Return the derivative of the factor that has the fixed diagonal or trace."""
        diagonal = self.gauge.diagonal
        sizes = np.array([self.gauge.trace]) if diagonal is None else diagonal
        parts = x.reshape(len(sizes), -1)
        squares, index = _row_dots(parts, parts), np.arange(len(x)).reshape(parts.shape)
        radial = parts[:, :, None] * (parts / squares[:, None])[:, None]
        blocks = (np.eye(parts.shape[1]) - radial) * np.sqrt(sizes / squares)[:, None, None]
        return listed((len(x), len(x)), index[:, :, None], index[:, None], blocks)

    def atoms(self, x: Array) -> LowRank:
        return eigen_form(self.operand(x).U)


@dataclass(frozen=True, eq=False)
class ConeGauge(RankOneAtoms):
    """Its polar is the largest eigenvalue. A given ``diagonal`` or ``trace`` is held exactly."""

    diagonal: Array | None = None
    trace: float | None = None

    @property
    def fixed_size(self) -> float | None:
        return self.trace if self.diagonal is None else float(self.diagonal.sum())

    @property
    def keeps_form(self) -> bool:
        return self.fixed_size is None

    def is_needed(self, atoms: LowRank) -> Array:
        return (atoms.s >= _NEEDED * atoms.s.max(initial=0.0)) & (self.fixed_size is not None)

    def rescaled(self, factor: Array) -> Array:
        """Scale the rows, or the whole factor, to the fixed diagonal or trace."""
        if self.diagonal is not None:
            squares = np.maximum(_row_dots(factor, factor), np.finfo(float).tiny * self.diagonal)
            return np.asarray(factor * np.sqrt(self.diagonal / squares)[:, None])
        if self.trace is not None:
            return np.asarray(factor * np.sqrt(self.trace / np.vdot(factor, factor)))
        return factor

    def start(self, rng: np.random.Generator) -> LowRank:
        rank = 0 if self.fixed_size is None else min(_START_RANK, self.shape[0])
        return eigen_form(self.rescaled(rng.standard_normal((self.shape[0], rank))))

    def adopt(self, value: object) -> LowRank | None:
        if not isinstance(value, LowRank) or not np.array_equal(value.U, value.V):
            return None
        if self.fixed_size is not None and not _row_dots(value.U, value.U).all():
            return None
        return super().adopt(value)

    def normalised(self, atoms: LowRank) -> LowRank:
        return eigen_form(self.rescaled(self.operand(atoms).U))

    def chart(self, atoms: LowRank) -> ConeChart:
        return ConeChart(self, self.rescaled(self.operand(atoms).U))

    curved_chart = chart

    def with_multipliers(
        self, gradient: Matrix, atoms: LowRank
    ) -> tuple[Matrix, list[Array], float]:
        if self.fixed_size is None:
            return gradient, [np.zeros(0)], 0.0
        U = self.operand(atoms).U
        pull = -_row_dots(U, matmul(gradient, U))
        if self.diagonal is None:
            multipliers = np.array([pull.sum() / self.fixed_size])
        else:
            multipliers = pull / self.diagonal
        shifted, value = self.shifted(gradient, multipliers)
        return shifted, [multipliers], value

    def shifted(self, gradient: Matrix, multipliers: Array) -> tuple[Matrix, float]:
        """Add multipliers of what is fixed to a gradient. Also return their dual objective."""
        shift = for_products(sp.diags_array(np.full(self.shape[0], multipliers)))
        sizes = self.trace if self.diagonal is None else self.diagonal
        return Sum(self.shape, [gradient, shift]), -float(np.sum(multipliers * sizes))

    def polar(self, gradient: Matrix, atoms: LowRank, search: Search[LowRank]) -> Polar[LowRank]:
        def to_atoms(vectors: Array) -> LowRank:
            values = -np.einsum("ik,ik->k", vectors, matmul(gradient, vectors))
            return LowRank(vectors, values, vectors)

        spectrum = Spectrum(lambda block: -matmul(gradient, block), atoms.U)
        previous = None if search.previous is None else search.previous.U
        return spectral_polar(spectrum, previous, search, to_atoms, squared=False)

    def damping(self, gradient: Matrix, price: float, rng: np.random.Generator) -> Values:
        """Return the row norms of G + price I, which is the Hessian of a linear cost."""
        probes = rng.standard_normal((self.shape[0], _PROBES))
        image = matmul(gradient, probes) + price * probes
        squares = _row_dots(image, image) / _PROBES
        return np.sqrt(squares + 0.3 * squares.mean())[:, None]

    def thresholded(self, matrix: Array, threshold: float) -> LowRank:
        """Return the proximal point of ``threshold`` times the gauge."""
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        vectors = vectors[:, ::-1]
        return self.reweighted(LowRank(vectors, values, vectors), values[::-1] - threshold)
