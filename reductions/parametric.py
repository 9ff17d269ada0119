"""A model that follows one Parameter, without being recognised again at each value."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions.arrays import dense
from reductions.form import Model, Penalty
from reductions.reduction import Reduction, reduce

_ROUNDING = 1e-12
_INCIDENTAL = {"key", "origin", "penalty", "tie"}
"""Fields that differ between two readings of one problem, or that are compared separately."""


@contextmanager
def set_to(parameter: Any, value: float) -> Iterator[None]:
    """Give a Parameter a value for a while."""
    before = parameter.value
    parameter.value = np.full(parameter.shape, value)
    try:
        yield
    finally:
        parameter.value = before


@dataclass(frozen=True, eq=False)
class Family:
    """The reduction at the value one, and how its gauge's penalty grows with the Parameter."""

    reduction: Reduction
    slope_rate: float
    coefficient_rate: float
    radius_rate: float

    def penalty_at(self, value: float) -> Penalty:
        assert self.reduction.model.gauge
        h = self.reduction.model.gauge.norm.penalty

        def moved(at_one: float, rate: float) -> float:
            intercept = at_one - rate
            return rate * value + (0.0 if abs(intercept) <= _ROUNDING * abs(rate) else intercept)

        return Penalty(
            moved(h.slope, self.slope_rate),
            moved(h.coefficient, self.coefficient_rate),
            h.exponent,
            moved(h.radius, self.radius_rate),
        )

    def model_at(self, value: float) -> Model:
        model = self.reduction.model
        assert model.gauge
        norm = replace(model.gauge.norm, penalty=self.penalty_at(value))
        return replace(model, gauge=replace(model.gauge, norm=norm))


def family_of(problem: Any, parameter: Any) -> Family | None:
    """Return the family, if the Parameter enters only the gauge's penalty, and affinely.

    The data of a DPP problem are affine in the Parameter, so two readings show where it enters.
    """
    if not problem.is_dpp():
        return None

    def reading(value: float) -> Reduction:
        with set_to(parameter, value):
            return reduce(problem)

    first, second = reading(1.0), reading(2.0).model
    one, two = first.model.gauge, second.gauge
    if (
        not one
        or not two
        or not _same(replace(first.model, gauge=None), replace(second, gauge=None))
    ):
        return None
    if not _same(one, two, _INCIDENTAL):
        return None
    a, b = one.norm.penalty, two.norm.penalty
    family = Family(
        first,
        b.slope - a.slope,
        b.coefficient - a.coefficient,
        b.radius - a.radius if b.radius < math.inf else 0.0,
    )
    if family.coefficient_rate or family.radius_rate:  # These may be powers of the Parameter.
        three = reading(3.0).model.gauge
        return family if three and _same(three.norm.penalty, family.penalty_at(3.0)) else None
    return family


def _same(a: Any, b: Any, skipped: set[str] = _INCIDENTAL - {"penalty"}) -> bool:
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
            np.array_equal(a, b) or np.allclose(a, b, rtol=_ROUNDING, atol=0)
        )
    return bool(not isinstance(b, np.ndarray) and a == b)
