"""The losses that choose among their rows: maxima, and their smooth form."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

from reductions.arrays import Array, accumulate
from reductions.losses.base import ConeCount, Formula, Loss, joined_labels, times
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
class Maxima(Loss):
    """The sum over m of weights[m] times the largest of floors[m] and the sums in contest m.

    Sum s is in ``contests[s]``, which are sorted. It is ``constants[s]`` plus a part for each g
    with ``owners[g] == s``. For the rows with label g, that part is their Euclidean norm, or its
    square times a nonzero ``squares[g]``, or the one row itself where ``is_line[g]``. A sum has at
    most one line, and has one if it has a square.
    """

    labels: Array
    owners: Array
    squares: Array
    is_line: Array
    constants: Array
    contests: Array
    floors: Array
    weights: Array
    name = "maximum"
    row_fields, is_two_sided = ("labels",), True
    is_constraint = is_smooth = False
    merge_key = "maximum"

    @property
    def can_fall(self) -> bool:
        return bool(np.isinf(self.floors).any())

    def joined(self, losses: Sequence[Any], sizes: Sequence[int]) -> Loss:
        def column(name: str) -> Array:
            parts = [getattr(f, name) for f in losses]
            if name not in counted:
                return np.concatenate(parts)
            return joined_labels(parts, [len(getattr(f, counted[name])) for f in losses])

        counted = {"labels": "owners", "owners": "contests", "contests": "weights"}
        return Maxima(**{name: column(name) for name in vars(self)})

    def function(self) -> Function:
        """A dual point shares each maximum's weight among its sums and its floor."""
        groups, count, contests = len(self.owners), len(self.contests), len(self.weights)
        line_rows = np.flatnonzero(self.is_line[self.labels])
        line_of = np.full(count, -1)
        line_of[self.owners[self.labels[line_rows]]] = line_rows
        is_norm = ~self.is_line & (self.squares == 0)

        def value(r: Array) -> float:
            norms = group_norms(r, self.labels, groups)[0]
            parts = np.where(is_norm, norms, self.squares * norms**2)
            parts[self.labels[line_rows]] = r[line_rows]
            peaks = self.floors.copy()
            np.maximum.at(
                peaks, self.contests, self.constants + np.bincount(self.owners, parts, count)
            )
            return float(self.weights @ peaks)

        def shares(y: Array) -> tuple[Array, Array, Array]:
            """A sum's share is its line's multiplier, or else the largest of its groups'."""
            norms, slopes = group_norms(y, self.labels, groups)
            np.maximum.at(largest := np.zeros(count), self.owners, norms)
            return np.where(line_of >= 0, y[line_of], largest), norms, slopes

        def limits(y: Array) -> Limits:
            own, norms, slopes = shares(y)
            lines, index = line_of[self.owners], np.arange(len(y))
            is_under, is_top = is_norm & (lines >= 0), (lines < 0) & (norms == own[self.owners])
            slopes[line_rows], under = 1.0, np.flatnonzero(is_under)
            rows = np.concatenate(
                [
                    np.where(is_under, contests + np.arange(groups), self.contests[self.owners])[
                        self.labels
                    ],
                    contests + under,
                ]
            )
            values = np.append(
                slopes * (is_under | is_top | self.is_line)[self.labels], -np.ones(len(under))
            )
            excess = np.append(
                np.bincount(self.contests, own, contests) - self.weights,
                (norms - own[self.owners]) * is_under,
            )
            gradients = Slopes(rows, np.append(index, lines[under]), values)
            return Limits(
                excess, gradients, np.append(np.isinf(self.floors), np.zeros(groups, bool))
            )

        def conjugate(y: Array) -> float:
            own, norms, _ = shares(y)
            left = self.weights - np.bincount(self.contests, own, contests)
            squares = quotients(norms**2 * (self.squares > 0), 4 * self.squares * own[self.owners])
            return squares - float(
                own @ self.constants + left @ np.where(np.isinf(self.floors), 0.0, self.floors)
            )

        dual = Domain(np.where(self.is_line[self.labels], 0.0, -np.inf), limits=limits)
        return Function(dual=dual, value=value, conjugate=conjugate)

    def recession(self) -> Loss:
        if self.squares.any():
            return Piecewise("equality")
        floors = np.where(np.isinf(self.floors), self.floors, 0.0)
        return replace(self, constants=0 * self.constants, floors=floors)

    def formula(self, rows: str) -> Formula:
        return [times(self.weights, f"sum_maximum({rows})")], []

    def cones(self, size: int) -> ConeCount:
        lines = int(self.is_line.sum())
        entries = size + len(self.is_line) - lines
        return ConeCount(size + len(self.contests) - lines, entries, len(self.weights))

    def tilt_shares(self, size: int) -> Array | None:
        return np.ones(size) if self.is_line.all() else None


@dataclass(frozen=True, eq=False)
class Softmax(Loss):
    """Sum of weights * log(sum(exp(r))) over consecutive runs of ``width`` rows."""

    weights: Array
    width: int
    name = "log-sum-exp"
    is_smooth = can_fall = True
    is_constraint = is_two_sided = False

    @property
    def merge_key(self) -> Hashable:
        return self.name, self.width

    def joined(self, losses: Sequence[Any], sizes: Sequence[int]) -> Loss:
        return Softmax(np.concatenate([f.weights for f in losses]), self.width)

    def function(self) -> Function:
        def totals(y: Array) -> Limits:
            slopes = by_entry(np.arange(len(y)) // self.width, np.ones(len(y)))
            return Limits(y.reshape(-1, self.width).sum(axis=1) - self.weights, slopes, True)

        return Function(
            dual=Domain(0.0, limits=totals),
            value=lambda r: float(self.weights @ logsumexp(r.reshape(-1, self.width), axis=1)),
            conjugate=lambda y: float(np.sum(xlogy(y, y / np.repeat(self.weights, self.width)))),
        )

    def recession(self) -> None:
        return None

    def formula(self, rows: str) -> Formula:
        return [times(self.weights, f"sum_log_sum_exp({rows})")], []

    def cones(self, size: int) -> None:
        return None

    def tilt_shares(self, size: int) -> Array:
        return np.repeat(self.weights, self.width)

    def completed_tilt(self, tilt: Array, constant_rows: Array) -> Array:
        """Let the constant score of a reference class take the label mass that the others lack."""
        runs, first = np.unique(constant_rows // self.width, return_index=True)
        missing = self.weights + tilt.reshape(-1, self.width).sum(axis=1)
        return tilt - accumulate(constant_rows[first], missing[runs], len(tilt))
