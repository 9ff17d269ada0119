"""The trace on the PSD cone: |U|^2 for Z = U U'. Its atoms are u u'."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.conic.builder import Builder, summing, weighted_sum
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
from gaugeopt.gauges.retraction import Retraction, row_dots
from gaugeopt.gauges.shrinking import EigenShrinker
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.explicit import compact
from gaugeopt.operators.inertia import SparseSymmetric
from gaugeopt.operators.matrices import Projected, Shifted, Sum, formed
from gaugeopt.operators.operands import Factors
from gaugeopt.operators.spectrum import Spectrum
from reductions.arrays import Array, Matrix, Values
from reductions.losses.matrices import DiagonalSums
from reductions.lowrank import LowRank

_START_RANK = 12
"""With a fixed diagonal, a few columns too many converge faster than growing from one."""
_NEEDED = 1e-6
"""With a fixed size, only atoms below this share of the largest weight may be dropped."""

_PROBES = 8
"""Random vectors that estimate the gradient's row norms well enough to precondition."""

_NUDGES = 10.0 ** np.arange(-8, 3)
"""The sizes of the random columns that are tried in turn on a factor that cannot be rescaled."""


def eigen_form(factor: Array) -> LowRank:
    """Return the eigendecomposition of ``factor @ factor.T``."""
    basis, mix = lazy_qr(factor)
    vectors, roots, _ = np.linalg.svd(mix, full_matrices=False)
    keep = roots**2 > NEGLIGIBLE * roots.max(initial=0.0) ** 2
    U = basis(vectors[:, keep])
    return LowRank(U, roots[keep] ** 2, U)


def _face_basis(face: Array | None, order: int) -> sp.csr_array:
    """Return columns that span a face. They are those of an identity, but for a few full rows."""
    identity = sp.eye_array(order, format="csr")
    if face is None:
        return identity
    pivots = scipy.linalg.qr(face.T, mode="r", pivoting=True)[1][: face.shape[1]]
    others = np.delete(np.arange(order), pivots)
    shares = sp.csr_array(np.linalg.solve(face[pivots].T, face[others].T))
    return sp.csr_array(identity[:, others] - identity[:, pivots] @ shares)


class ConeChart:
    """The entries of the factor, before the gauge takes them to its face and its fixed sums."""

    rows = None

    def __init__(self, gauge: "ConeGauge", factor: Array) -> None:
        self.gauge, self.factor, self.start = gauge, factor, factor.ravel()
        self._last: tuple[Array, Retraction] | None = None

    def at(self, x: Array) -> Retraction:
        """Return the map at x, which the operand and the gradient share."""
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x, self.gauge.retraction(x.reshape(self.factor.shape))
        return self._last[1]

    def operand(self, x: Array) -> Factors:
        U = x.reshape(self.factor.shape) if self.gauge.keeps_form else self.at(x).factor
        return Factors(U, U)

    def size(self, x: Array) -> float:
        return self.gauge.fixed_size or float(np.vdot(*self.operand(x)))

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        G = parts[0] + parts[1]
        if self.gauge.fixed_size is None:
            G += 2 * price * self.operand(x).U
        return np.asarray((G if self.gauge.keeps_form else self.at(x).derivative(G)).ravel())

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        return np.asarray(parts[0] + parts[1] + 2 * damping).ravel()

    def expansion(self, x: Array, gradient: Array, price: float) -> Expansion:
        gauge, U = self.gauge, self.operand(x).U
        slack = (gradient + gradient.T) / 2
        slack.flat[:: len(U) + 1] += price
        if gauge.sums:
            slack.flat[:: len(U) + 1] += gauge.sums.spread(gauge.multipliers(slack, U))
        slack = slack if gauge.face is None else Projected(slack, gauge.face).toarray()
        # The signs are turned in the slack's own units, so that a heavy row damps no other.
        units = np.sqrt(np.abs(slack).max(axis=1))
        units = np.outer(*[np.where(units > 0, units, 1.0)] * 2)
        values, vectors = np.linalg.eigh(slack / units)
        bending = for_each_column(2 * (vectors * np.abs(values)) @ vectors.T * units, U.shape[1])
        if gauge.keeps_form:
            return Expansion(product_jacobian(U, U, 0), 2 * x, bending)
        change = self.at(x).matrix()
        size = 0 * x if gauge.fixed_size else 2 * change @ U.ravel()
        return Expansion(
            compact(product_jacobian(U, U, 0) @ change), size, change @ bending @ change
        )

    def atoms(self, x: Array) -> LowRank:
        return eigen_form(self.operand(x).U)


@dataclass(frozen=True, eq=False)
class ConeGauge(RankOneAtoms):
    """Its polar is the largest eigenvalue. The ``sums`` and the ``face`` of `Cone` hold exactly."""

    sums: DiagonalSums | None = None
    face: Array | None = None

    @cached_property
    def fixed_size(self) -> float | None:
        return float(self.sums.totals.sum()) if self.sums and self.sums.is_complete else None

    @property
    def keeps_form(self) -> bool:
        return self.sums is None and self.face is None

    def is_needed(self, atoms: LowRank) -> Array:
        if self.sums and not self.sums.is_complete:
            held = self.sums.spread(1 / self.sums.totals)
            return np.asarray(held @ atoms.U**2 * atoms.s >= _NEEDED)
        return (atoms.s >= _NEEDED * atoms.s.max(initial=0.0)) & (self.sums is not None)

    def retraction(self, factor: Array) -> Retraction:
        return Retraction(self.sums, self.face, factor)

    def rescaled(self, factor: Array) -> Array:
        """Return a factor near this one that meets what is held, with more columns if need be."""
        found = self.retraction(factor).factor
        if not (sums := self.sums):
            return found
        for size in _NUDGES:
            if np.allclose(sums.added(row_dots(found, found)), sums.totals, 1e-9, 0):
                break
            noise = np.random.default_rng(0).standard_normal((len(factor), 2))
            noise *= size * np.sqrt(sums.spread(sums.totals))[:, None]
            found = self.retraction(np.hstack([factor, noise])).factor
        return found

    def start(self, rng: np.random.Generator) -> LowRank:
        order = self.shape[0]
        if self.fixed_size is not None:
            return eigen_form(self.rescaled(rng.standard_normal((order, min(_START_RANK, order)))))
        if self.sums:
            return eigen_form(self.rescaled(self.sums.spread(self.sums.totals)[:, None]))
        return eigen_form(np.zeros((order, 0)))

    def adopt(self, value: object) -> LowRank | None:
        if not isinstance(value, LowRank) or not np.array_equal(value.U, value.V):
            return None
        if self.fixed_size is not None and not value.rank:
            return None
        return super().adopt(value)

    def normalised(self, atoms: LowRank) -> LowRank:
        return eigen_form(self.rescaled(self.operand(atoms).U))

    def chart(self, atoms: LowRank) -> ConeChart:
        return ConeChart(self, self.rescaled(self.operand(atoms).U))

    curved_chart = chart

    def multipliers(self, gradient: Matrix, U: Array, weights: Array | None = None) -> Array:
        """Return those of the fixed sums that best cancel a gradient at U diag(weights) U'."""
        assert self.sums
        if weights is not None and self.face is not None:
            return self.multipliers(gradient, U * np.sqrt(weights))
        pull = matmul(gradient, U)
        pull = pull if self.face is None else pull - self.retraction(U).across(pull)
        dots = row_dots(U, pull) if weights is None else np.einsum("ik,ik,k->i", U, pull, weights)
        return -self.sums.added(dots) / self.sums.totals

    def with_multipliers(
        self, gradient: Matrix, atoms: LowRank, price: float
    ) -> tuple[Matrix, list[Array], float]:
        multipliers = np.zeros(0)
        if self.sums:
            multipliers = self.multipliers(gradient, atoms.U, atoms.s)
            multipliers -= price if self.fixed_size is None else 0.0
        shifted, value = self.shifted(gradient, multipliers)
        return shifted, [multipliers], value

    def shifted(self, gradient: Matrix, multipliers: Array) -> tuple[Matrix, float]:
        """Return a gradient on the face, with these multipliers. Also return their dual value."""
        value = 0.0
        if self.sums:
            gradient = Shifted(gradient, self.sums.spread(multipliers))
            value = -float(multipliers @ self.sums.totals)
        return gradient if self.face is None else Projected(gradient, self.face), value

    def polar(self, gradient: Matrix, atoms: LowRank, search: Search[LowRank]) -> Polar[LowRank]:
        def to_atoms(vectors: Array) -> LowRank:
            values = -np.einsum("ik,ik->k", vectors, matmul(gradient, vectors))
            return LowRank(vectors, values, vectors)

        bare = gradient.matrix if isinstance(gradient, Projected) else gradient
        if self.face is not None:
            # The directions off the face get a value that keeps them well away from the top.
            probe = np.random.default_rng(0).standard_normal((self.shape[0], 1))
            level = np.linalg.norm(matmul(bare, probe)) / np.linalg.norm(probe)
            gradient = Projected(bare, self.face, float(level))
        if search.is_dense:
            return dense_polar(-formed(gradient), self.reweighted(atoms, 0 * atoms.s), False)
        spectrum = Spectrum(
            Sum(self.shape, [gradient], -1.0).__matmul__,
            atoms.U,
            lambda: SparseSymmetric.of(bare, self.face),
        )
        previous = None if search.previous is None else search.previous.U
        return spectral_polar(spectrum, previous, search, to_atoms, squared=False)

    def damping(self, gradient: Matrix, price: float, rng: np.random.Generator) -> Values:
        """Return the row norms of G + price I, which is the Hessian of a linear cost."""
        probes = rng.standard_normal((self.shape[0], _PROBES))
        image = matmul(gradient, probes) + price * probes
        squares = row_dots(image, image) / _PROBES
        return np.sqrt(squares + 0.3 * squares.mean())[:, None]

    def lift(self, builder: Builder, units: Values, size: float) -> tuple[Matrix, Matrix, slice]:
        order, held = self.shape[0], slice(0)
        basis = _face_basis(self.face, order)
        X = builder.semidefinite(basis.shape[1], 1, size / order)
        X = X if self.face is None else sp.kron(basis, basis, format="csr") @ X
        diagonal = X[:: order + 1]
        if sums := self.sums:
            rows = summing(1.0, sums.labels + 1, len(sums.totals) + 1)[1:] @ diagonal
            held = builder.require(rows, -sums.totals)
        return X, weighted_sum(1.0, diagonal), held

    def decomposed(self, matrix: Array) -> LowRank:
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
        atoms = self.reweighted(LowRank(vectors, values, vectors), values)
        return atoms if self.keeps_form else self.normalised(atoms)

    def shrinker(self, curvature: Values) -> EigenShrinker:
        return EigenShrinker(curvature, self.face, self.rescaled)
