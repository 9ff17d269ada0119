"""A model that follows one Parameter, without being recognised again at each value."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import PSD, AffAtom
from reductions.adapter.state import values_set
from reductions.arrays import Array, dense
from reductions.errors import UnsupportedProblem
from reductions.form import Model
from reductions.inspection import nodes
from reductions.losses.base import Penalty
from reductions.reduction import Reduction, reduce
from reductions.rounding import RECOMPUTED

_LOW, _HIGH = 2.0**-100, 2.0**100
"""Values beyond any in use, at which a line shows its intercept and its rate to every digit."""
_CLEAR_RATE = 1e-3
"""A rate of this share of the slope loses only three digits when the intercept is subtracted."""
_LABELS = {"key", "origin", "tie"}
"""Fields that differ between two readings of one problem."""


@contextmanager
def set_to(parameter: Any, value: float) -> Iterator[None]:
    """Give a Parameter a value for a while."""
    before = parameter.value
    parameter.value = np.full(parameter.shape, value)
    try:
        yield
    finally:
        parameter.value = before


def probing(parameter: Any, value: float) -> AbstractContextManager[None]:
    """Give a Parameter a value of our own choosing for a while, which its attributes may forbid."""
    return values_set([parameter], [np.full(parameter.shape, value)])


@dataclass(frozen=True, eq=False)
class _Line:
    """An array as an affine function of the Parameter."""

    intercept: Array
    rate: Array

    @staticmethod
    def through(low: Array, high: Array, far: float) -> "_Line":
        with np.errstate(invalid="ignore"):
            rate = np.where(low == high, 0.0, (high - low) / far)
            return _Line(low - _LOW * rate, rate)

    def at(self, value: float) -> Array:
        return np.asarray(self.intercept + value * self.rate)


@dataclass(frozen=True, eq=False)
class Family:
    """The reduction at the value one, and how one ``block``'s penalty grows with the Parameter."""

    reduction: Reduction
    block: int
    _penalty: _Line
    _computed: list[tuple[Any, _Line]]
    _written: Callable[[float], Model]

    @property
    def slope_rate(self) -> float:
        return float(self._penalty.rate[0])

    @property
    def radius_rate(self) -> float:
        return float(self._penalty.rate[-1])

    def covers(self, value: float) -> bool:
        """Test whether the family is the problem, while the Parameter is set to this value.

        A `CallbackParam` may be any function of it, so no number of earlier readings can tell.
        """
        return all(_same(dense(other.value), line.at(value)) for other, line in self._computed)

    def penalty_at(self, value: float) -> Penalty:
        return Penalty(*self._penalty.at(value).tolist())

    def at(self, value: float) -> Reduction:
        model = self.reduction.model
        gauge = model.gauges[self.block]
        gauge = replace(gauge, norm=replace(gauge.norm, penalty=self.penalty_at(value)))
        return replace(self.reduction, model=model.with_gauge(gauge), written=self._written(value))


def has_limited_variables(problem: Any) -> bool:
    """Test for a variable with a sign or bounds, whose problem is read again at each value."""
    return any(v.is_nonneg() or v.is_nonpos() or v.bounds for v in problem.variables())


def family_of(problem: Any, parameter: Any, allows_blocks: bool = True) -> Family | None:
    """Return the family, if the Parameter enters only one gauge's penalty, and affinely.

    Each number in the model of a DPP problem is a convex, concave or monotone function of the
    Parameter, such as the size of a weight or the least of two radii. Where readings at both
    extremes and at one lie on a line, so does everything between.
    """
    if not problem.is_dpp():
        return None
    computed = [p for p in problem.parameters() if type(p) is not cp.Parameter]

    def reading(value: float) -> tuple[Reduction, list[Array]]:
        with probing(parameter, value):
            reduction = reduce(problem, allows_blocks)
            penalties = [
                dataclasses.astuple(gauge.norm.penalty) for gauge in reduction.model.gauges
            ]
            return reduction, [np.array(penalties), *(np.array(dense(p.value)) for p in computed)]

    first, numbers = reading(1.0)
    # The way back to the user's variables keeps these constraints' numbers from this one reading.
    solved = {own.id for c in first.solved_constraints for own in c.parameters()}
    if solved & {own.id for own in (parameter, *computed)}:
        return None

    written = {1.0: first.written}

    def numbers_at(value: float) -> list[Array] | None:
        try:
            with np.errstate(all="ignore"):
                other, found = reading(value)
        except (ArithmeticError, LookupError, ValueError, UnsupportedProblem):
            return None  # A function of the Parameter that fails at an extreme is not affine.
        written[value] = other.written
        return found if _differ_only_in_penalty(first.model, other.model) else None

    if (lows := numbers_at(_LOW)) is None:
        return None
    moving = np.flatnonzero((lows[0] != numbers[0]).any(axis=1))
    block = int(moving[0]) if len(moving) else 0
    # A plain weight is affine by its form, so the reading at one serves if it shows the rate.
    # A matrix inequality may turn two weights into their geometric mean.
    has_inequality = any(isinstance(c, PSD) for c in problem.constraints)
    is_plain = not (computed or has_inequality) and _is_only_a_factor(problem, parameter)
    far = (
        1.0 if is_plain and lows[0][block, 0] < (1 - _CLEAR_RATE) * numbers[0][block, 0] else _HIGH
    )
    if (highs := numbers if far == 1 else numbers_at(far)) is None:
        return None
    lines = [_Line.through(low, high, far) for low, high in zip(lows, highs, strict=True)]
    if not all(_same(line.at(1.0), number) for line, number in zip(lines, numbers, strict=True)):
        return None
    if np.delete(lines[0].rate, block, axis=0).any():
        return None
    penalty = _Line(lines[0].intercept[block], lines[0].rate[block])
    try:
        written_at = _following(first.written, written[_LOW], written[far], far)
    except ValueError:
        return None
    return Family(first, block, penalty, list(zip(computed, lines[1:], strict=True)), written_at)


def _following(first: Any, low: Any, high: Any, far: float) -> Callable[[float], Any]:
    """Return a part of a model as a function of the Parameter, if each number in it is affine."""
    if _same(first, low):
        return lambda value: first
    if type(first) is type(low) is type(high) and hasattr(first, "__dataclass_fields__"):
        parts = {
            name: _following(getattr(first, name), getattr(low, name), getattr(high, name), far)
            for name in {field.name for field in dataclasses.fields(first)} - _LABELS
        }
        return lambda value: replace(first, **{name: part(value) for name, part in parts.items()})
    if isinstance(first, tuple):
        each = [_following(a, b, c, far) for a, b, c in zip(first, low, high, strict=True)]
        return lambda value: tuple(part(value) for part in each)
    if isinstance(first, np.ndarray | float) and np.shape(first) == np.shape(low) == np.shape(high):
        line = _Line.through(np.asarray(low), np.asarray(high), far)
        if _same(line.at(1.0), first):
            return lambda value: line.at(value)[()]
    raise ValueError("This part is not affine in the Parameter.")


def _is_only_a_factor(problem: Any, parameter: Any) -> bool:
    """Test whether a Parameter is under no nonlinear atom and in no constraint."""
    return not any(
        own is parameter
        for node in nodes(problem)
        if node.args and node is not problem.objective and not isinstance(node, AffAtom)
        for own in node.parameters()
    )


def _differ_only_in_penalty(a: Model, b: Model) -> bool:
    if not (a.gauges and _same(a.gauges, b.gauges, _LABELS | {"penalty"})):
        return False
    return _same(replace(a, gauges=()), replace(b, gauges=()))


def _same(a: Any, b: Any, skipped: set[str] = _LABELS) -> bool:
    if a is b:
        return True
    if dataclasses.is_dataclass(a):
        names = (field.name for field in dataclasses.fields(a) if field.name not in skipped)
        return type(a) is type(b) and all(
            _same(getattr(a, n), getattr(b, n), skipped) for n in names
        )
    if isinstance(a, tuple):
        return len(a) == len(b) and all(_same(x, y, skipped) for x, y in zip(a, b, strict=True))
    if sp.issparse(a) and sp.issparse(b):
        return a.shape == b.shape and (a != b).nnz == 0
    if isinstance(a, np.ndarray | float) and b is not None:
        a, b = dense(a), dense(b)
        return a.shape == b.shape and (
            np.array_equal(a, b) or np.allclose(a, b, rtol=RECOMPUTED, atol=0)
        )
    return bool(not isinstance(b, np.ndarray) and a == b)
