"""Newton steps on the factor of a large PSD variable, whose rows each read a few entries.

With dual matrix S and the rows' Jacobian J, the Hessian is J'H J + 2 S on each column. Conjugate
gradients solve with it. Their preconditioner is the same matrix without its links between bands
of columns, and with S shifted to be definite, which a sparse factorisation can take.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.gauges.cone import ConeChart, ConeGauge
from gaugeopt.operators.inertia import Factorisation, SparseSymmetric
from gaugeopt.operators.matrices import as_sparse
from gaugeopt.operators.spectrum import Expired
from gaugeopt.program.program import Program
from gaugeopt.program.smooth import SmoothProblem
from gaugeopt.solvers.numerics.newton import FLOOR
from reductions.arrays import Array, Matrix, Values
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import DiagonalSums
from reductions.rewriting.listing import listed

_MAX_PAIRS = 2e7
"""The most pairs of the factor's rows that the terms' rows may link."""
_BAND_WORK = 2e8
"""A band is as wide as this much work allows, since a wider one saves conjugate gradients."""
_PRODUCTS, _ACCURACY = 60, 0.03
"""Conjugate gradients stop after so many steps, or at this share of the first residual."""
_TYPICAL_PRODUCTS, _SHIFT_TRIALS = 30, 3
_SMALL_SUM, _RADIAL = 8, 100.0
"""A fixed sum of so few entries is in the preconditioner, as a row this much stiffer than S."""
_LEAST_SHIFT = 1e-10

_Map = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Stars:
    """Row ``owners[t]`` changes by the product of dU[centres[t]] and (``tips`` U)[t]."""

    owners: Array
    centres: Array
    tips: sp.csr_array
    count: int

    @staticmethod
    def of(
        out: Array, first: Array, second: Array, weights: Array, shape: tuple[int, int]
    ) -> Stars:
        """List the summands of so many rows, for a variable of this order."""
        count, order = shape
        keys, star = np.unique(
            np.r_[out * order + first, out * order + second], return_inverse=True
        )
        tips = sp.csr_array(
            (np.r_[weights, weights], (star, np.r_[second, first])), (len(keys), order)
        )
        return Stars(keys // order, keys % order, tips, count)

    def jacobian(self, U: Array) -> sp.csr_array:
        rank = U.shape[1]
        columns = (self.centres[:, None] * rank + np.arange(rank)).ravel()
        starts = np.searchsorted(self.owners, np.arange(self.count + 1)) * rank
        return sp.csr_array(((self.tips @ U).ravel(), columns, starts), (self.count, U.size))


class Structure:
    """What the steps on one program share. ``stars`` has the terms' rows, and then small sums."""

    def __init__(self, gauge: ConeGauge, cost: Matrix, stars: Stars) -> None:
        self.gauge, self.cost, self.stars, self.shift = gauge, cost, stars, _LEAST_SHIFT
        ones = np.ones(len(stars.owners))
        reads = sp.csr_array((ones, (stars.owners, stars.centres)), (stars.count, gauge.shape[0]))
        self.links = SparseSymmetric(reads.T @ reads + abs(cost))

    @staticmethod
    def of(program: Program) -> Structure | None:
        """Return None unless the program is one for these steps."""
        gauge, cost, h = program.gauge, program.cost, program.penalty
        if not isinstance(gauge, ConeGauge) or program.spans or cost.ridge or program.remote:
            return None
        matrix = sp.csr_array(gauge.shape) if cost.matrix is None else as_sparse(cost.matrix)
        is_entrywise = all(isinstance(t.written.loss, Piecewise) for t in program.terms)
        if matrix is None or not is_entrywise or not h.is_linear or not program.model.gauge:
            return None
        order, count, parts = gauge.shape[0], 0, []
        units = np.ones(order) if (own := program.blocks[0].units) is None else own
        for term in program.terms:
            rows = listed(term.written.argument, program.model.gauge.variable, order)
            if not rows.is_whole.all() or np.sum(np.bincount(rows.out) ** 2.0) > _MAX_PAIRS:
                return None
            out = rows.out if term.order is None else np.argsort(term.order)[rows.out]
            weights = rows.weights * units[rows.first] * units[rows.second]
            parts.append((count + out, rows.first, rows.second, weights))
            count += len(term.offset)
        sums = gauge.sums or DiagonalSums(np.full(order, -1), np.zeros(0))
        held = np.flatnonzero(sums.spread(sums.added(np.ones(order)), math.inf) <= _SMALL_SUM)
        parts.append((count + sums.labels[held], held, held, np.ones(len(held))))
        out, first, second, weights = map(np.concatenate, zip(*parts, strict=True))
        stars = Stars.of(out, first, second, weights, (count + len(sums.totals), order))
        return Structure(gauge, matrix, stars)

    def width(self, rank: int) -> int:
        """Return the number of columns in a band."""
        return max([1, *(w for w in range(2, rank + 1) if self.links.work_at(w) <= _BAND_WORK)])

    def work(self, rank: int, gradient: float) -> float:
        """Estimate a step's work, given that of one gradient."""
        width = self.width(rank)
        factoring = math.ceil(rank / width) * self.links.work_at(width)
        products = _TYPICAL_PRODUCTS * (gradient + 2 * self.links.fill * rank * width)
        return factoring + _SHIFT_TRIALS * self.links.work + products


class SparseModel:
    """The second-order model of a smooth problem at one point of a chart."""

    def __init__(
        self,
        structure: Structure,
        problem: SmoothProblem,
        chart: ConeChart,
        diagonal: Array,
        expired: Expired,
        x: Array,
    ) -> None:
        self._structure, self._diagonal, self._expired = structure, diagonal, expired
        gauge, operand, self._at = structure.gauge, chart.operand(x), chart.at(x)
        self._U, self._terms = operand.U, problem.terms
        rows = [term.rows(operand, x[:0]) for term in problem.terms]
        duals = [term.loss.evaluate(r)[1] for term, r in zip(problem.terms, rows, strict=True)]
        stiffness = [
            np.full(len(r), term.loss.hessian(r, y).diagonal, float)
            for term, r, y in zip(problem.terms, rows, duals, strict=True)
        ]
        stars, order = structure.stars, len(self._U)
        y = np.concatenate([*duals, np.zeros(stars.count - sum(map(len, duals)))])
        layout = y[stars.owners] / 2, (stars.centres, np.arange(len(stars.centres)))
        S = sp.csr_array(layout, (order, len(stars.centres))) @ stars.tips + structure.cost
        S = S + problem.penalty.price(chart.size(x)) * sp.eye_array(order)
        radial = np.zeros(0)
        if sums := gauge.sums:
            S = S + sp.diags_array(sums.spread(gauge.multipliers(S, self._U)))
            radial = _RADIAL * sums.added(abs(S).sum(axis=1)) / sums.totals
        self._S, self._J = sp.csr_array(S), stars.jacobian(self._U)
        self._stiffness = np.concatenate([*stiffness, 0 * radial])
        self._guide = np.concatenate([*stiffness, radial])

    @cached_property
    def _shifted(self) -> Matrix:
        """S, plus about the least multiple of its rows' sizes that makes it definite."""
        structure, sizes = self._structure, abs(self._S).sum(axis=1)
        sizes = np.sqrt(sizes + (sizes.mean() or 1.0))
        units = sp.diags_array(1 / sizes)
        face = None if structure.gauge.face is None else structure.gauge.face / sizes[:, None]
        start = max(structure.shift / 16, _LEAST_SHIFT)
        found = structure.links.like(units @ self._S @ units, face).least_shift(start, 3 * start)
        structure.shift = found[0] if found else 1.0
        return self._S + sp.diags_array(2 * structure.shift * sizes**2)

    def _factored(self, added: Array) -> list[tuple[slice, Factorisation | None]]:
        structure, rank = self._structure, self._U.shape[1]
        width, used, bands = structure.width(rank), np.flatnonzero(self._guide), []
        for band in (slice(k, k + width) for k in range(0, rank, width)):
            U, face = self._U[:, band], structure.gauge.face
            J = sp.diags_array(self._guide[used] ** 0.5) @ structure.stars.jacobian(U)[used]
            matrix = J.T @ J + sp.kron(2 * self._shifted, sp.eye_array(U.shape[1]), format="csr")
            face = None if face is None else np.kron(face, np.eye(U.shape[1]))
            matrix += sp.diags_array(added[:, band].ravel())
            bands.append((band, structure.links.factored_alike(matrix, face)))
        return bands

    def step(self, gradient: Array, damping: float) -> tuple[Array, Values] | None:
        shape, change, J = self._U.shape, self._at.derivative, self._J
        added = damping * FLOOR * self._diagonal.reshape(shape)
        bands = self._factored(added)
        if not all(factors for _, factors in bands):
            return None

        def product(D: Array) -> Array:
            E = change(D)
            bent = (J.T @ (self._stiffness * (J @ E.ravel()))).reshape(shape) + 2 * (self._S @ E)
            return change(bent) + added * D

        def precondition(R: Array) -> Array:
            parts = [f.solve(R[:, band].ravel()).reshape(len(R), -1) for band, f in bands if f]
            return np.hstack(parts)

        step = _solved(product, precondition, -gradient.reshape(shape), self._expired)
        moved = change(step)
        curve = self._structure.stars.jacobian(moved) @ moved.ravel() / 2
        drift = change((J.T @ (self._stiffness * curve)).reshape(shape))
        return step.ravel(), _solved(product, precondition, -drift, self._expired).ravel()


def _solved(product: _Map, precondition: _Map, residual: Array, expired: Expired) -> Array:
    """Run conjugate gradients, up to the first direction without curvature."""
    solution, direction = np.zeros(residual.shape), precondition(residual)
    energy = first = float(np.vdot(residual, direction))
    for count in range(_PRODUCTS):
        if not energy > _ACCURACY**2 * first or (count and expired()):
            break
        image = product(direction)
        if not (curvature := float(np.vdot(direction, image))) > 0:
            return solution if count else direction
        solution, residual = (
            solution + energy / curvature * direction,
            residual - energy / curvature * image,
        )
        scaled, before = precondition(residual), energy
        energy = float(np.vdot(residual, scaled))
        direction = scaled + energy / before * direction
    return solution
