"""The gauges of a lift: a real matrix W that the program reads only as a complex one.

With J = [[0, -I], [I, 0]], the atoms u v' and (J u)(J v)' are one complex atom. Any solver could
treat W as real, but it would keep both, and so work at twice the rank.
"""

from dataclasses import replace

import numpy as np

from gaugeopt.gauges.cone import ConeChart, ConeGauge
from gaugeopt.gauges.nuclear import FactorChart, NuclearGauge
from gaugeopt.gauges.protocols import Polar, Search
from gaugeopt.operators.spectrum import orthonormal
from reductions.arrays import Array, Matrix
from reductions.lowrank import LowRank, complex_factors

_NEW = 0.5
"""A candidate is kept if this much of its squared length is outside the better ones' planes."""


def turned(factor: Array) -> Array:
    """Return J times a factor."""
    top, bottom = np.split(factor, 2)
    return np.concatenate([-bottom, top])


def _merged(atoms: LowRank) -> LowRank:
    """Return the lift of the same complex matrix with the fewest atoms, and the least gauge."""
    found = complex_factors(atoms)
    U = np.concatenate([found.U.real, found.U.imag])
    return LowRank(
        U, found.s, U if found.V is found.U else np.concatenate([found.V.real, found.V.imag])
    )


def _with_twins(atoms: LowRank) -> LowRank:
    """Return orthonormal bases of the atoms' planes, which is all that a search needs of them."""
    U, V = (np.hstack([F, turned(F)]) for F in (atoms.U, atoms.V))
    if not np.allclose(atoms.V.T @ V[:, atoms.rank :], 0.0, atol=1e-10):
        U, V = orthonormal(orthonormal(U)), orthonormal(orthonormal(V))
    rank = min(U.shape[1], V.shape[1])
    return LowRank(U[:, :rank], np.ones(rank), V[:, :rank])


def _one_of_each(polar: Polar[LowRank], count: int) -> Polar[LowRank]:
    found = polar.candidates
    vectors = np.split(found.V, 2)
    rest = vectors[0] + 1j * vectors[1]
    kept: list[int] = []
    for k in range(found.rank):
        if (square := np.vdot(rest[:, k], rest[:, k]).real) > _NEW and len(kept) < count:
            kept.append(k)
            rest = rest - np.outer(rest[:, k], rest[:, k].conj() @ rest / square)
    U = found.U[:, kept]
    V = U if found.V is found.U else found.V[:, kept]
    return replace(polar, candidates=LowRank(U, found.s[kept], V))


class _FactorChart(FactorChart):
    def atoms(self, x: Array) -> LowRank:
        U, V = self.operand(x)
        return _merged(LowRank(U, np.ones(U.shape[1]), V))


class PairedNuclear(NuclearGauge):
    def normalised(self, atoms: LowRank) -> LowRank:
        return _merged(atoms)

    def adopt(self, value: object) -> LowRank | None:
        found = super().adopt(value)
        return found and _merged(found)

    def chart(self, atoms: LowRank) -> FactorChart:
        return _FactorChart(self.operand(atoms))

    curved_chart = chart

    def polar(self, gradient: Matrix, atoms: LowRank, search: Search[LowRank]) -> Polar[LowRank]:
        if search.is_dense:
            return super().polar(gradient, atoms, search)
        return _one_of_each(super().polar(gradient, _with_twins(atoms), search), search.count)


class _ConeChart(ConeChart):
    def atoms(self, x: Array) -> LowRank:
        return _merged(super().atoms(x))


class PairedCone(ConeGauge):
    def normalised(self, atoms: LowRank) -> LowRank:
        return _merged(super().normalised(atoms))

    def chart(self, atoms: LowRank) -> ConeChart:
        return _ConeChart(self, self.operand(atoms).U)

    curved_chart = chart

    def polar(self, gradient: Matrix, atoms: LowRank, search: Search[LowRank]) -> Polar[LowRank]:
        if search.is_dense:
            return super().polar(gradient, atoms, search)
        return _one_of_each(super().polar(gradient, _with_twins(atoms), search), search.count)
