"""A remote loss on Dask: the functions that run on each partition, and the calls that sum them.

Every task is a pure function of the frame and of arrays that travel inside the task graph, so Dask
can recompute whatever a lost worker held.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import numpy as np

from gaugeopt.kernels.pattern import Pattern, sorting_order
from gaugeopt.losses.logistic import LogisticLoss
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.operators.maps import Entries
from gaugeopt.operators.operands import Dense, Factors, Operand
from gaugeopt.program.remote import RemoteSizes
from gaugeopt.program.smooth import SmoothTerm
from reductions.arrays import Array, dense
from reductions.lowrank import LowRank, checked_indices

_NO_FREE = np.zeros(0)
_FAN_IN = 8
"""How many partitions' results are added in one task."""

Sums = tuple[Any, ...]


def _prepare(table: Any, shape: tuple[int, int], name: str, width: float) -> SmoothTerm:
    values = table.iloc[:, 2].to_numpy(dtype=float, na_value=np.nan)
    seen = ~np.isnan(values)
    rows, cols = checked_indices(*(table.iloc[seen, k].to_numpy() for k in (0, 1)), shape)  # type: ignore[call-arg]
    if np.isinf(values).any() or (name == "logistic" and (np.abs(values[seen]) != 1).any()):
        raise ValueError(
            f"The column {table.columns[2]!r} must be finite, and -1 or 1 for the logistic loss."
        )
    flipped = shape[0] < shape[1]
    upright, rows, cols = (shape[::-1], cols, rows) if flipped else (shape, rows, cols)
    order = sorting_order(upright, rows, cols)
    rows, cols, values = (
        part if order is None else part[order] for part in (rows, cols, values[seen])
    )
    pattern = Pattern.of_sorted(upright, rows, cols)
    if name == "logistic":
        return SmoothTerm(
            LogisticLoss(1.0), Entries(pattern, -values, flipped), None, np.zeros(len(values))
        )
    slope = 2 * width if name == "huber" else np.inf
    return SmoothTerm(
        ClippedSquares(2.0, -slope, slope), Entries(pattern, 1.0, flipped), None, -values
    )


def _sizes(term: SmoothTerm) -> Sums:
    count = len(term.offset)
    demand = count if isinstance(term.loss, LogisticLoss) else term.offset @ term.offset
    return count, demand, term.loss.evaluate(term.offset)[0]


def _gradients(term: SmoothTerm, factors: Factors) -> Sums:
    if not len(term.offset):
        return 0.0, *(np.zeros(factor.shape) for factor in factors)
    value, parts, _ = term.gradients(factors, _NO_FREE)
    return value, *parts


@dataclass(frozen=True, eq=False)
class _State:
    """A partition with its loss and gradient at one point."""

    term: Any
    value: float
    y: Array


def _state(term: SmoothTerm, operand: Factors | Dense) -> _State:
    return _State(term, *term.consume(term.rows(operand, _NO_FREE)))


def _value(state: _State) -> Sums:
    return (state.value,)


def _product(state: _State, block: Array, transposed: bool) -> Sums:
    matrix = state.term.operator.adjoint(state.y)
    return ((matrix.T if transposed else matrix) @ block,)


def _dual_value(state: _State, theta: float) -> Sums:
    y = theta * state.y
    return (y @ state.term.offset - state.term.loss.conjugate(y) if len(y) else 0.0,)


def _curvature(state: _State, factors: Factors) -> Sums:
    return tuple(
        factors.curvature(state.term.operator, state.term.loss.curvature(state.y, state.y))
    )


def _add(*summands: Sums) -> Sums:
    return tuple(map(sum, zip(*summands, strict=True)))


@dataclass(frozen=True, eq=False)
class _Shared:
    """Arguments that Dask ships once for all partitions, without looking inside them."""

    arguments: tuple[Any, ...]


def _call(function: Callable[..., Any], part: Any, shared: _Shared) -> Any:
    return function(part, *shared.arguments)


def _mapped(function: Callable[..., Any], parts: Sequence[Any], *arguments: Any) -> list[Any]:
    shared = dask.delayed(_Shared(arguments), pure=False, traverse=False)
    return [dask.delayed(_call, pure=False)(function, part, shared) for part in parts]


def _run(action: Callable[..., Any], *tasks: Any) -> Any:
    with warnings.catch_warnings():
        # Scattered factors would be lost with a worker, so they go in the graph on purpose.
        warnings.filterwarnings("ignore", "Sending large graph")
        return action(*tasks)


def _total(function: Callable[..., Sums], parts: Sequence[Any], *arguments: Any) -> Sums:
    """Apply a function to every partition, and add the results on the workers."""
    level = _mapped(function, parts, *arguments)
    while len(level) > 1:
        level = [
            dask.delayed(_add, pure=False)(*level[k : k + _FAN_IN])
            for k in range(0, len(level), _FAN_IN)
        ]
    return tuple(_run(dask.compute, level[0])[0])


@dataclass(frozen=True, eq=False)
class _Gradient:
    """The `RemoteGradient` of a weighted loss, which is also its own matrix."""

    states: Sequence[Any]
    weight: float
    transposed: bool = False

    @cached_property
    def value(self) -> float:
        return self.weight * float(_total(_value, self.states)[0])

    @property
    def matrix(self) -> _Gradient:
        return self

    @property
    def T(self) -> _Gradient:
        return replace(self, transposed=not self.transposed)

    def __matmul__(self, block: Array) -> Array:
        return np.asarray(self.weight * _total(_product, self.states, block, self.transposed)[0])

    def dual_value(self, theta: float) -> float:
        return self.weight * float(_total(_dual_value, self.states, theta)[0])

    def curvature(self, operand: Operand) -> tuple[Array, ...]:
        return tuple(self.weight * part for part in _total(_curvature, self.states, operand))


class PartitionedLoss:
    """The `RemoteLoss` of a Dask DataFrame with row, column and value columns."""

    def __init__(self, frame: Any, shape: tuple[int, int], name: str, width: float) -> None:
        self.name, self._weight = name, 1.0
        self._parts = _run(dask.persist, *_mapped(_prepare, frame.to_delayed(), shape, name, width))
        self._sizes = RemoteSizes(*map(float, _total(_sizes, self._parts)))

    def weighted(self, weight: float) -> PartitionedLoss:
        """Return a multiple of this loss, on the same partitions."""
        multiple = copy.copy(self)
        multiple._weight = weight
        return multiple

    @property
    def sizes(self) -> RemoteSizes:
        return self._sizes._replace(at_zero=self._weight * self._sizes.at_zero)

    def value(self, X: Any) -> float:
        """Return the loss at a dense or factored matrix."""
        operand = Factors(X.U * X.s, X.V) if isinstance(X, LowRank) else Dense(dense(X))
        return _Gradient(_mapped(_state, self._parts, operand), self._weight).value

    def gradients(self, operand: Operand) -> tuple[float, tuple[Array, ...]]:
        value, *parts = (self._weight * part for part in _total(_gradients, self._parts, operand))
        return float(value), tuple(parts)

    def at(self, operand: Operand) -> _Gradient:
        return _Gradient(_run(dask.persist, *_mapped(_state, self._parts, operand)), self._weight)
