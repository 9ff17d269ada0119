"""What one worker does with its share of the observations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.kernels.linear import taken
from gaugeopt.kernels.pattern import Pattern, sorting_order
from gaugeopt.losses.logistic import LogisticLoss
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.operators.maps import Entries
from gaugeopt.operators.operands import Dense, Factors
from gaugeopt.program.smooth import SmoothTerm
from reductions.arrays import Array
from reductions.lowrank import checked_indices
from reductions.rounding import EPSILON

_NO_FREE = np.zeros(0)
_POINTS_KEPT = 3
"""A solve reads the gradient at its current point, and at one or two trials."""

Sums: TypeAlias = tuple[Any, ...]
Lines: TypeAlias = tuple[Array, Array, Array]


def added(summands: Sequence[Sums]) -> Sums:
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*summands, strict=True))


def lines_of(table: Any, shape: tuple[int, int], name: str) -> Lines:
    """Return the checked rows, columns and values of one partition."""
    values = table.iloc[:, 2].to_numpy(dtype=float, na_value=np.nan)
    seen = ~table.iloc[:, 2].isna().to_numpy() & ~np.isnan(values)
    rows, cols = checked_indices(*(table.iloc[seen, k].to_numpy() for k in (0, 1)), shape)  # type: ignore[call-arg]
    if np.isinf(values).any() or (name == "logistic" and (np.abs(values[seen]) != 1).any()):
        raise ValueError(
            f"The column {table.columns[2]!r} must be finite, and -1 or 1 for the logistic loss."
        )
    return rows, cols, values[seen]


def _term(lines: Sequence[Lines], shape: tuple[int, int], name: str, width: float) -> SmoothTerm:
    rows, cols, values = map(np.concatenate, zip(*lines, strict=True))
    flipped = shape[0] < shape[1]
    upright, rows, cols = (shape[::-1], cols, rows) if flipped else (shape, rows, cols)
    if (order := sorting_order(upright, rows, cols)) is not None:
        rows, cols, values = (taken(part, order) for part in (rows, cols, values))
    pattern = Pattern.of_sorted(upright, rows, cols)
    if name == "logistic":
        operator = Entries(pattern, -values, flipped)
        return SmoothTerm(LogisticLoss(1.0), operator, None, np.zeros(len(values)))
    slope = 2 * width if name == "huber" else np.inf
    operator = Entries(pattern, 1.0, flipped)
    return SmoothTerm(ClippedSquares(2.0, -slope, slope), operator, None, -values)


def _gradients(term: SmoothTerm, U: Array, V: Array) -> Sums:
    if not len(term.offset):
        return 0.0, np.zeros_like(U), np.zeros_like(V)
    value, parts, _ = term.gradients(Factors(U, V), _NO_FREE)
    return value, *parts


@dataclass(frozen=True, eq=False)
class _Point:
    """Some observations at one point, which is a sum of ``operands``."""

    term: Any
    operands: list[Factors | Dense]

    @cached_property
    def _moved(self) -> Any:
        """The term with its origin at this point."""
        return replace(self.term, offset=self._rows())

    def _rows(self) -> Array:
        rows: Array = self.term.rows(self.operands[0], _NO_FREE)
        for operand in self.operands[1:]:
            rows += operand.image(self.term.operator)
        return rows

    @cached_property
    def _loss(self) -> tuple[float, Array]:
        return self.term.consume(self._rows())

    def summary(self) -> Sums:
        """Return the loss, y'y and y'offset, for its gradient y."""
        value, y = self._loss
        return value, y @ y, y @ self.term.offset

    def moments(self) -> Sums:
        rows = self._rows()
        return len(rows), rows.sum(), rows @ rows

    def curvature(self, U: Array, V: Array) -> Sums:
        y = self._loss[1]
        return tuple(Factors(U, V).curvature(self.term.operator, self.term.loss.curvature(y, y)))

    def _multiplier(self, theta: float, U: Array, V: Array) -> Array:
        """Return theta y, plus the first-order change in y if U V' were added to the point."""
        y, term = self._loss[1], self.term
        if not (U.size and len(y)):
            return y if theta == 1 else theta * y
        return np.asarray(
            theta * y + term.loss.curvature(y, y) * Factors(U, V).image(term.operator)
        )

    def dual_value(self, *moved: Any) -> Sums:
        """Return y'offset - f*(y) for a `_multiplier`, less what rounding may have added."""
        y, offset = self._multiplier(*moved), self.term.offset
        conjugate = self.term.loss.conjugate(y) if len(y) else 0.0
        return (y @ offset - conjugate - EPSILON * (np.abs(y) @ np.abs(offset) + abs(conjugate)),)

    def times(self, block: Array, transposed: bool, *moved: Any) -> Sums:
        matrix = self.term.operator.adjoint(self._multiplier(*moved))
        return ((matrix.T if transposed else matrix) @ block,)

    def sums(self, shape: tuple[int, int], is_absolute: bool, *moved: Any) -> Sums:
        """Return those of each row and each column of the gradient that a `_multiplier` gives."""
        operator, y = self.term.operator, self._multiplier(*moved)
        matrix = operator.adjoint(np.copysign(y, operator.weights) if is_absolute else y)
        return matrix @ np.ones((shape[1], 1)), matrix.T @ np.ones((shape[0], 1))

    def gradients_beyond(self, U: Array, V: Array) -> Sums:
        """Return the loss at this point plus U V', and its gradients in U and V."""
        return _gradients(self._moved, U, V)


class Shard:
    """Several partitions as one pattern, since a pass costs the factors' size for each pattern.

    A worker with more threads than the kernels use gets several patterns, which run at once.
    """

    def __init__(
        self,
        lines: list[Lines],
        shape: tuple[int, int],
        name: str,
        width: float,
        cores: int,
        level: float,
    ) -> None:
        count = min(max(cores // threads.thread_count(), 1), len(lines))
        self._terms = [_term(lines[k::count], shape, name, width) for k in range(count)]
        self._points: dict[str, list[_Point]] = {}
        if level:
            self.subtract(level)

    @staticmethod
    def _total(tasks: list[Callable[[], Sums]]) -> Sums:
        if len(tasks) == 1:
            return tasks[0]()
        with ThreadPoolExecutor(len(tasks)) as pool:
            return added([future.result() for future in list(map(pool.submit, tasks))])

    def subtract(self, level: float) -> None:
        """Take a number off every value."""
        self._terms = [replace(term, offset=term.offset + level) for term in self._terms]
        self._points = {}

    def gradients(self, U: Array, V: Array) -> Sums:
        """Return the loss at U V', and its gradients in U and V."""
        return self._total([partial(_gradients, term, U, V) for term in self._terms])

    def visit(self, token: str, *arrays: Array) -> Sums:
        """Keep a point, and return its summary. It is U V', or with three arrays, X + U V'."""
        operands: list[Factors | Dense] = [*map(Dense, arrays[:-2]), Factors(*arrays[-2:])]
        kept = list(self._points.items())[1 - _POINTS_KEPT :]
        self._points = dict(kept) | {token: [_Point(term, operands) for term in self._terms]}
        return self._total([point.summary for point in self._points[token]])

    def ask(self, token: str, method: str, *arguments: Any) -> Sums | None:
        """Call a method of a point, or return None if that is no longer kept."""
        if (points := self._points.get(token)) is None:
            return None
        return self._total([partial(getattr(point, method), *arguments) for point in points])
