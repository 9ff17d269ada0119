"""Coordinate sweeps with momentum, for a sparse linear cost under a fixed diagonal.

This is the mixing method, over-relaxed. Given the others, the best unit row of the factor is the
direction of its pull. Each row moves past that, by a share that tends to one as Nesterov's momentum
does. Every such move lowers the cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gaugeopt.gauges.cone import ConeGauge, eigen_form
from gaugeopt.gauges.retraction import row_dots
from gaugeopt.kernels import symmetric
from gaugeopt.kernels.pattern import Pattern
from gaugeopt.operators.matrices import as_sparse
from gaugeopt.program.program import Point, Program
from reductions.arrays import Array, Matrix
from reductions.lowrank import LowRank

_COLUMNS, _LEAST_WIDTH = 16, 32
"""A row is a whole number of vectors. Spare columns fade, and speed the others up."""
_RANK_PER_ROOT, _GAP_RANK = 1.4, 2.5
"""On random graphs, the optimum's rank is below the first times the cube root of the order. A lower
rank k leaves a gap of at most about (second / k)^2."""
_FULL, _WIDER = 0.1, 1.5
"""A factor that stalls with its least weight at this share of the mean widens so much."""
_FAINT = 0.01
"""Spare columns start at most at this share of a typical entry, except in a factor that is new."""
_AIM = 0.03
"""The later half of the sweeps may gain this share of the tolerance, and the gap is up to ten times
that. A proof takes some tol^(-1/2) steps, so after as many sweeps it is risked sooner."""
_LEAST_SWEEPS, _MORE, _MOST_SWEEPS = 20, 1.5, 2000
"""A search after a failed check starts its momentum afresh, and is so many times as long."""
_PATIENCE = 2
"""After so many searches that fail to halve the error, other steps take over."""
_BYTES_PER_ENTRY = 32
_SINGLE = 1e-11
"""Sweeps go on in double precision once their squared moves are this share of the pulls."""


class Mixing:
    """The sweeps of one solve."""

    def __init__(
        self, cost: Matrix, constant: float, diagonal: Array, max_rank: float, tol: float
    ) -> None:
        self._roots, self._max_rank, self._tol = (
            np.sqrt(diagonal),
            min(max_rank, len(diagonal)),
            tol,
        )
        units = sp.diags_array(self._roots)
        couplings = sp.csr_array(-units @ (cost - sp.diags_array(cost.diagonal())) @ units)
        couplings.eliminate_zeros()
        self._sizes = abs(couplings).max(axis=1).toarray().ravel()
        self._values = couplings.data / np.repeat(self._sizes, np.diff(couplings.indptr))
        self._pattern = Pattern(couplings.shape, couplings.indptr, couplings.indices)
        self._constant = constant + float(cost.diagonal() @ diagonal)
        self._total = float(self._sizes.sum()) or 1.0
        self._kind: type = np.float32
        self._width = self._sweeps = self._slow = 0
        self._noise, self._error = _FAINT, math.inf

    @staticmethod
    def of(program: Program, max_rank: float, tol: float) -> Mixing | None:
        gauge, cost = program.gauge, program.cost
        if type(gauge) is not ConeGauge or gauge.face is not None or not gauge.sums:
            return None
        is_diagonal = gauge.sums.is_complete and len(gauge.sums.totals) == gauge.shape[0]
        if not is_diagonal or program.terms or program.remote or program.free_length or cost.ridge:
            return None
        matrix = None if cost.matrix is None else as_sparse(cost.matrix)
        return (
            None
            if matrix is None
            else Mixing(
                matrix,
                cost.constant + program.penalty.slope * gauge.sums.totals.sum(),
                gauge.sums.spread(gauge.sums.totals),
                max_rank,
                tol,
            )
        )

    def _wanted_width(self, atoms: LowRank) -> int:
        first = min(_RANK_PER_ROOT * len(self._roots) ** (1 / 3), _GAP_RANK / math.sqrt(self._tol))
        is_full = atoms.rank == self._width < self._max_rank and self._slow > 0
        is_full = is_full and atoms.s.min() > _FULL * atoms.s.mean()
        width = max(
            min(first, self._max_rank),
            _LEAST_WIDTH,
            atoms.rank,
            self._width * (_WIDER if is_full else 1),
        )
        return _COLUMNS * math.ceil(width / _COLUMNS)

    @property
    def is_spent(self) -> bool:
        return self._slow >= _PATIENCE

    def watch(self, error: float) -> None:
        """Note the error of the latest point."""
        self._slow += bool(self._sweeps) and not error < self._error / 2
        self._error = error if self._sweeps else math.inf

    def memory(self, point: Point) -> float:
        """Return the bytes that the next search and its check will take."""
        assert isinstance(point.atoms, LowRank)
        return _BYTES_PER_ENTRY * len(self._roots) * self._wanted_width(point.atoms)

    def _unit_rows(self, atoms: LowRank, is_near: bool, rng: np.random.Generator) -> Array:
        """Return the factor with rows of about unit length, and noise in its spare columns."""
        (order, rank), width = atoms.U.shape, self._wanted_width(atoms)
        noise = 1.0 if width > self._width and (self._width or not is_near) else self._noise
        if width > self._width:
            self._width, self._sweeps, self._slow, self._error = width, 0, 0, math.inf
        rows = rng.random((order, width), self._kind)
        rows -= 0.5
        rows *= (
            noise * math.sqrt(12 / width) * (np.arange(width) < self._max_rank).astype(self._kind)
        )
        np.multiply(atoms.U, np.sqrt(atoms.s), out=rows[:, :rank], casting="same_kind")
        rows[:, :rank] /= self._roots[:, None]
        rows /= np.sqrt(row_dots(rows, rows))[:, None]
        return np.asarray(rows)

    def _value(self, rows: Array) -> float:
        return self._constant - float(
            self._sizes @ row_dots(rows, self._pattern.multiply(self._values, rows))
        )

    def improved(
        self, point: Point, is_near: bool, rng: np.random.Generator, expired: Callable[[], bool]
    ) -> tuple[Point, int]:
        """Return a better point and the count of sweeps. A first one may be near the optimum."""
        assert isinstance(point.atoms, LowRank)
        rows, gains = self._unit_rows(point.atoms, is_near, rng), [0.0]
        values, value = self._values.astype(rows.dtype), self._value(rows)
        least = max(_LEAST_SWEEPS, _MORE * self._sweeps)
        pattern = self._pattern.pointers, self._pattern.cols
        for count in range(1, _MOST_SWEEPS):
            relaxation = 2 - 4 / (count + 6)
            moved = symmetric.sweep(
                *pattern, values, self._sizes, rows, str(self._width), relaxation
            )
            gains.append(gains[-1] + moved * (2 - relaxation) / relaxation)
            if rows.dtype == np.float32 and moved < _SINGLE * self._total:
                self._kind, rows, values = np.float64, rows.astype(float), self._values
            allowed = _AIM * (1 + count**2 * self._tol) * self._tol * abs(value - gains[-1])
            if expired() or (count >= least and gains[-1] - gains[count // 2] <= allowed):
                break
        self._sweeps, self._noise = count, min(_FAINT, math.sqrt(moved / self._total))
        factor = rows.astype(float, copy=False)
        del rows
        factor *= (self._roots / np.sqrt(row_dots(factor, factor)))[:, None]
        return Point(eigen_form(factor), point.free), count
