"""Bounds on norms and squares by rows that are variable themselves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reductions.arrays import Array
from reductions.losses.base import ConeCount, Formula, Loss
from reductions.losses.conic import NONNEG, ONE, ROTATED, ConicForm
from reductions.losses.domains import (
    Domain,
    Function,
    Limits,
    Slopes,
    by_entry,
    group_norms,
    quotients,
)
from reductions.losses.entrywise import Piecewise


@dataclass(frozen=True, eq=False)
class Epigraphs(Loss):
    """Each of the last rows is at least a sum over its groups of the rows before them.

    The rows with label g, of Euclidean norm n, add slopes[g] n + squares[g] n^2 to sum owners[g].
    """

    labels: Array
    owners: Array
    slopes: Array
    squares: Array
    name = "epigraph"
    is_constraint = True
    is_two_sided, is_smooth, can_fall = True, False, False

    @cached_property
    def count(self) -> int:
        """The number of sums."""
        return int(self.owners.max()) + 1

    def function(self) -> Function:
        groups, body = len(self.owners), len(self.labels)
        floors = np.append(np.full(body, -np.inf), np.zeros(self.count))

        def sums(r: Array) -> Limits:
            norms, slopes = group_norms(r[:body], self.labels, groups)
            totals = np.bincount(
                self.owners, self.slopes * norms + self.squares * norms**2, self.count
            )
            slopes = np.append(
                slopes * (self.slopes + 2 * self.squares * norms)[self.labels], -np.ones(self.count)
            )
            return Limits(
                totals - r[body:],
                by_entry(np.append(self.owners[self.labels], np.arange(self.count)), slopes),
            )

        def excess(y: Array) -> tuple[Array, Array]:
            norms, slopes = group_norms(y[:body], self.labels, groups)
            return norms + self.slopes * y[body + self.owners], slopes

        def prices(y: Array) -> Limits:
            (over, slopes), is_plain = excess(y), self.squares == 0
            rows, cols = (
                np.append(self.labels, np.arange(groups)),
                np.append(np.arange(body), body + self.owners),
            )
            return Limits(
                over * is_plain,
                Slopes(rows, cols, np.append(slopes, self.slopes) * is_plain[rows]),
            )

        def conjugate(y: Array) -> float:
            over = np.maximum(excess(y)[0], 0.0) * (self.squares > 0)
            return quotients(over**2, -4 * self.squares * y[body + self.owners])

        return Function(
            Domain(floors, limits=sums), Domain(upper=-floors, limits=prices), conjugate=conjugate
        )

    def conic(self, size: int) -> ConicForm:
        form, curved = ConicForm(size), np.flatnonzero(self.squares)
        norms, squares = form.unknowns(len(self.owners)), form.unknowns(len(curved))
        form.limit_norms(self.labels, len(norms), norms, 1.0)
        u, v = form.cones(np.arange(len(curved)), norms[curved], len(curved))
        form.add(ROTATED, u, squares)
        form.add(ROTATED, v, ONE, 1 / self.squares[curved])
        sums = form.rows(NONNEG, self.count)
        form.add(NONNEG, sums, len(self.labels) + np.arange(self.count))
        form.add(NONNEG, sums[self.owners], norms, -self.slopes)
        form.add(NONNEG, sums[self.owners[curved]], squares, -1.0)
        return form

    def recession(self) -> Loss:
        return Piecewise("equality") if self.squares.any() else self

    def formula(self, rows: str) -> Formula:
        return [], [f"{rows} is in the epigraph of a sum of norms and squares"]

    def cones(self, size: int) -> ConeCount:
        return ConeCount(size, 2 * size)
