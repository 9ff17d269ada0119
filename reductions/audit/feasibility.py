"""Judging each row of a constraint against the entries that it reads."""

import functools
from typing import Any

import numpy as np

from reductions.adapter.nodes import (
    APPROXIMATED_CONES,
    Equality,
    Inequality,
    NonNeg,
    NonPos,
    Zero,
    discrete_entries,
)
from reductions.arrays import Array
from reductions.audit import algebra
from reductions.audit.cones import CONES, is_inside
from reductions.audit.evaluation import Evaluator
from reductions.audit.margins import Margins, scaled
from reductions.audit.sampling import read, some_rows
from reductions.audit.scalars import scalar_values
from reductions.audit.units import finite_sizes, natural_units, usual_sizes
from reductions.audit.values import (
    SMALL,
    Factored,
    OutOfReach,
    Value,
    entrywise,
    formed,
    pick,
    stretched,
)
from reductions.lowrank import LowRank

_MISSES: dict[type, Any] = {
    Equality: np.abs,
    Zero: np.abs,
    Inequality: np.positive,
    NonPos: np.positive,
    NonNeg: np.negative,
}
_EQUALITIES = Equality, Zero
_LEAST_UNIT = 1e-8
"""An entry this much smaller than its variable is resolved only to the variable's rounding."""
_TYPICAL_SAMPLE = 2048
"""So many rows show the typical size of a constraint's constants."""


def _root_mean_square(sizes: Array, count: int) -> float:
    return float(np.linalg.norm(sizes) / np.sqrt(max(count, 1)))


class Feasibility:
    """Checks constraints at a point, where each number may be off by ``share`` of its size.

    A row is tried against ever more costly allowances, and the first that covers it ends the test.
    """

    def __init__(self, problem: Any, evaluator: Evaluator, share: float) -> None:
        self._problem, self._evaluator, self._share = problem, evaluator, share
        zeros = {v.id: np.broadcast_to(0.0, v.shape) for v in problem.variables()}
        self._origin = Evaluator(zeros, may_sample=True)
        self._peers = functools.cache(self._find_peers)
        # For rows with and without a constant: first from the point, and then from the data too.
        self._margins = [
            [
                Margins(evaluator, share, functools.partial(self._of_variable, sized, thorough))
                for sized in (True, False)
            ]
            for thorough in (False, True)
        ]

    def fault(self, constraint: Any) -> str | None:
        """Say how a constraint fails. Return None if it holds, or if it is out of reach."""
        if type(constraint) in APPROXIMATED_CONES:
            return None
        if type(constraint) not in (*CONES, *_MISSES):
            return "is of a kind that gaugeopt cannot check"
        test = self._cone_fault if type(constraint) in CONES else self._row_fault
        try:
            with np.errstate(all="ignore"):
                return test(constraint)
        except OutOfReach:
            return None

    def _row_fault(self, constraint: Any) -> str | None:
        if not constraint.size:
            return None
        expression = constraint.expr
        value = self._evaluator.value(expression)
        rows = some_rows(value)
        miss = np.ravel(_MISSES[type(constraint)](read(value, rows)))
        if not (worst := np.fmax.reduce(miss)) > 0:
            return None

        def at(other: Value, items: Array) -> Array:
            if not value.shape:
                return np.broadcast_to(formed(other), items.shape)
            index = tuple(r[items] for r in rows) if rows else np.unravel_index(items, value.shape)
            return pick(other, index)

        origin = self._origin.value(expression)
        some = np.linspace(0, len(miss) - 1, min(len(miss), _TYPICAL_SAMPLE)).astype(int)
        sizes = finite_sizes(at(origin, some))
        least = self._share * _root_mean_square(sizes, len(sizes))
        if worst <= least:
            return None
        # Where the point is a rounding error outside an atom's domain, the row has no value.
        suspects = np.flatnonzero((miss > least) & (np.isfinite(miss) | expression.is_affine()))
        constants = np.nan_to_num(np.abs(at(origin, suspects)), posinf=0.0)
        for thorough, margins in enumerate(self._margins):
            allowed = np.zeros(len(suspects))
            if thorough and constants.any():
                constants = usual_sizes(constants, self._peers(type(constraint) in _EQUALITIES))
            for rows_meant, margin in zip((constants > 0, constants == 0), margins, strict=True):
                if rows_meant.any():
                    allowed[rows_meant] = at(margin.of(expression), suspects[rows_meant])
            fails = miss[suspects] > allowed + self._share * constants
            suspects, constants = suspects[fails], constants[fails]
            if not len(suspects):
                return None
        return f"is violated by {miss[suspects].max():.3g}"

    def _find_peers(self, are_equalities: bool) -> Array:
        """Return the constants of all equalities or all inequalities, which a solver may merge."""
        rows = [
            c.expr
            for c in self._problem.constraints
            if type(c) in _MISSES and (type(c) in _EQUALITIES) == are_equalities
        ]
        scalars = scalar_values([row for row in rows if row.size == 1], self._origin.value)
        others = (self._origin.value(row) for row in rows if row.size > 1)
        return np.concatenate([finite_sizes(part) for part in (scalars, *others)])

    def _cone_fault(self, cone: Any) -> str | None:
        if not all(arg.size for arg in cone.args):
            return None
        values = [self._evaluator.value(arg) for arg in cone.args]
        for _, margins in self._margins:
            if is_inside(cone, values, [margins.of(arg) for arg in cone.args]):
                return None
        return "does not hold"

    def _of_variable(self, has_constant: bool, thorough: bool, variable: Any) -> Value:
        """Return the margin of each entry: a share of its size, and of a unit beside that."""
        value = self._evaluator.value(variable)
        typical, unit = self._sizes(value, has_constant)
        if thorough:
            units = self._units.get(variable.id, np.zeros(()))
            units = np.where(units > 0, units, max(units.max() or self._fallback, typical))
            unit = np.maximum(unit, np.minimum(units, typical) if has_constant else units)
        parts = [algebra.absolute(value), stretched(np.asarray(unit), value.shape)]
        return scaled(algebra.added(parts, value.shape), self._share)

    @staticmethod
    def _sizes(value: Value, has_constant: bool) -> tuple[float, Any]:
        """Return the root mean square of a variable, and the unit that its value alone gives."""
        if not isinstance(value, Factored) or not value.rank:
            sizes = finite_sizes(value)
            typical = _root_mean_square(sizes, value.size if value.size <= SMALL else len(sizes))
            return typical, _LEAST_UNIT * typical
        # Factors cannot resolve one entry more finely than those around it.
        rows = np.linalg.norm(value.left * np.linalg.norm(value.right, axis=0), axis=1)
        cols = np.linalg.norm(value.right * np.linalg.norm(value.left, axis=0), axis=1)
        typical = _root_mean_square(rows, value.size)
        usual = np.median(rows) * np.median(cols) / (np.linalg.norm(rows) or 1.0)
        return typical, max(usual, _LEAST_UNIT * typical) if has_constant else typical

    @functools.cached_property
    def _units(self) -> dict[int, Array]:
        roots = [self._problem.objective.args[0]]
        for constraint in self._problem.constraints:
            roots += [constraint.expr] if type(constraint) in _MISSES else constraint.args
        return natural_units(roots, self._origin)

    @functools.cached_property
    def _fallback(self) -> float:
        """A variable that meets no data takes its unit from the others, or has the unit one."""
        known = max((units.max(initial=0.0) for units in self._units.values()), default=0.0)
        values = map(self._evaluator.value, self._problem.variables())
        return max(known or 1.0, *(self._sizes(value, False)[0] for value in values))

    def is_integral(self, variable: Any) -> bool:
        """Test the entries of a variable that are declared integer or boolean."""
        value = self._evaluator.value(variable)
        distance = np.atleast_1d(formed(entrywise(lambda v: v - np.round(v), [value], value.shape)))
        return all((np.abs(distance[at]) <= self._share).all() for at in discrete_entries(variable))


def implied_constraints(variable: Any, value: Any) -> list[Any]:
    """Return the constraints that a variable's attributes stand for, and its form leaves open."""
    attributes = variable.attributes
    is_gram = isinstance(value, LowRank) and np.array_equal(value.U, value.V) and all(value.s >= 0)
    if is_gram and attributes["PSD"] and variable.num_attributes == 1:
        return []
    found = list(variable.domain)
    if variable.ndim == 2 and any(attributes[n] for n in ("symmetric", "hermitian", "PSD", "NSD")):
        found.append(variable == variable.H)
    return found


def worst_first(constraints: list[Any], evaluator: Evaluator) -> list[Any]:
    """Order constraints of one type and shape by their misses, if those are scalars."""
    first = constraints[0]
    if type(first) not in _MISSES or first.size != 1:
        return constraints
    try:
        sides = ([c.args[k] for c in constraints] for k in range(len(first.args)))
        values = functools.reduce(np.subtract, (scalar_values(s, evaluator.value) for s in sides))
    except OutOfReach:
        return constraints
    return [constraints[k] for k in np.argsort(-_MISSES[type(first)](values))]
