"""Judging a cone solver's point, with each row and column in units of its own.

A solver compares its largest residual with the largest entry anywhere, so one large entry hides
the errors in all the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from gaugeopt.dispatch.cones.geometry import Cones
from gaugeopt.dispatch.cones.program import ConeProgram, Equations, Iterate
from reductions.arrays import Array

_LEAST_SHARE = 0.03
"""An entry that is near zero counts as this share of its unit, since zero has no size."""
_ROUNDING = 1e-6
"""No unit is less than this share of the largest, whose rounding errors reach every row."""
_CONSTANT_REACH = 100.0
"""Large terms that cancel make a row at most this many times the size of its constant."""
_FAINT_CURVATURE = 1e-4
"""The gradient of a square that is fitted exactly counts as that at this share of a unit."""
_ZERO_SHARE = 1e-4
"""An optimum of zero is judged against the objective at this share of each entry's unit."""
_SPREAD = 1e3
"""Costs of one kind differ by chance by up to this factor. Beyond it, one is heavy."""
_MAX_LAYERS = 12
"""Units pass along at most this many rows. Canonicalisation makes chains of a few."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the recheck finds at a point.

    Attributes
    ----------
    residual, dual_residual : float
        The largest relative error of a row, and of a column.
    low, high : float
        Where the optimum lies, to first order in the residuals.
    dual_objective : float
    zero_size : float
        What a gap is relative to, if the optimum may be zero.
    units, row_sizes : ndarray
        The natural size of each entry of x, and the size of each row.
    """

    residual: float
    dual_residual: float
    low: float
    high: float
    dual_objective: float
    zero_size: float
    units: Array
    row_sizes: Array

    def gap(self, value: float, least: float = -math.inf) -> float:
        """Return the relative gap of ``value``, for an objective that is never below ``least``."""
        gap = max(self.width(min(self.low, value), max(self.high, value)), self.dual_residual)
        return min(gap, self.width(min(least, value), max(self.high, value, least)))

    def width(self, low: float, high: float) -> float:
        """Return the relative distance between two values of the objective."""
        width = high - low
        if not math.isfinite(width):
            return math.inf
        floor = self.zero_size if low - width <= 0 <= high + width else 0.0
        return width / max(abs(low), abs(high), floor) if width else 0.0


def recheck(program: ConeProgram, iterate: Iterate) -> Verdict:
    """Recompute the residuals, and what they may be worth in the objective."""
    A, P, b, c, cones = program.constraints, program.curvature, program.b, program.c, program.cones
    x, y = iterate.x, cones.inside(iterate.y, is_dual=True)
    if not (c.any() or len(P.values)):
        # Every feasible point is optimal, which zero multipliers prove.
        y = np.zeros(len(b))
    s = program.slacks(x, iterate.s, b)
    Ax, Px = A @ x, P @ x
    miss, imbalance = Ax + s - b, Px + A.T @ y + c

    row_sizes, units = _sizes(program.with_slacks, np.append(x, s), b, np.abs(b), cones, len(x))
    units = units[: len(x)]
    pull = np.abs(c) + P.terms(np.maximum(np.abs(x), _FAINT_CURVATURE * units))
    column_sizes, _ = _sizes(A.T, y, c, pull, cones, len(y))

    # Along a column with a square of its own, the Lagrangian's minimum is known exactly.
    own = program.own_squares
    is_square = own > 0
    fall = np.where(
        is_square, imbalance**2 / np.where(is_square, 2 * own, 1), np.abs(x * imbalance)
    )
    objective = float(x @ Px / 2 + c @ x) + program.offset
    lagrangian = objective + float(y @ (Ax - b))
    return Verdict(
        residual=_worst(miss, row_sizes),
        dual_residual=max(
            _worst(imbalance[~is_square], column_sizes[~is_square]),
            program.twins.error(imbalance * ~is_square, column_sizes) ** 2,
        ),
        low=lagrangian - float(fall.sum()),
        high=objective + float(np.abs(y) @ np.abs(miss)),
        dual_objective=lagrangian - float(x @ imbalance),
        zero_size=_zero_size(program, units, row_sizes),
        units=units,
        row_sizes=row_sizes,
    )


def _zero_size(program: ConeProgram, units: Array, row_sizes: Array) -> float:
    """Return what a negligible change in every entry does to the objective."""
    A, widths = program.constraints, np.full(len(units), np.inf)
    sizes = program.cones.shared(row_sizes, np.maximum)
    np.minimum.at(widths, A.cols, sizes[A.rows] / A.weights)
    # A point that has run away must not bring a scale of its own.
    most = max(np.abs(program.b).max(), np.abs(program.c).max(initial=1.0))
    units = np.minimum(np.maximum(units, np.where(np.isinf(widths), 0.0, widths)), most)
    # In u v >= 1, a large u shares its rows with v, and yet makes v small.
    sides = program.cones.product_sides(A.rows, A.cols)
    units[sides] = np.minimum(units[sides], 1.0)
    # A large unit may be a mean that the fit takes out, so it counts for far less.
    change = _ZERO_SHARE * np.maximum(np.minimum(units, 1.0), _ZERO_SHARE * units)
    effects = (np.abs(program.c) + program.curvature.terms(_ZERO_SHARE * change)) * change
    # Nor may a heavy term make a light one look like zero, short of its own rounding errors.
    lightest = effects.min(where=effects > 0, initial=np.inf)
    return float(np.maximum(np.minimum(effects, _SPREAD * lightest), _ZERO_SHARE * effects).sum())


def _worst(errors: Array, sizes: Array) -> float:
    return float((np.abs(errors) / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0))


def _sizes(
    equations: Equations, point: Array, constants: Array, anchors: Array, cones: Cones, count: int
) -> tuple[Array, Array]:
    """Return the size of each equation, and the unit of each entry of the point.

    The point ends with a member of the cones, and its first ``count`` entries are not slacks.
    ``anchors`` is the size of what an equation holds besides the point.
    """
    sizes, free = np.abs(point), len(point) - cones.size
    terms = equations.terms(sizes) + anchors
    largest = float(sizes[:count].max(initial=0.0))
    units = _units(equations, np.where(anchors > 0, terms, 0.0), cones)
    # A loose bound, or none at all, says nothing about how small an entry is meant to be.
    units[:count] = np.minimum(units[:count], max(largest, 1.0))
    units[np.isinf(units)] = 0.0
    if largest:
        reach = equations.T.row_maxima(equations.weights)
        widest = float(
            (equations.weights * sizes[equations.cols])[equations.cols < count].max(initial=0)
        )
        units = np.maximum(units, _ROUNDING * widest / np.maximum(reach, widest / largest or 1.0))
    sizes = np.maximum(sizes, _LEAST_SHARE * units)
    sizes[free:] = cones.spread(sizes[free:])
    terms = equations.terms(sizes) + anchors
    limit = np.maximum(_CONSTANT_REACH * anchors, _ROUNDING * terms)
    is_meant = np.abs(constants) > _ROUNDING**2 * terms
    return np.where(is_meant, np.minimum(terms, limit), terms), units


def _units(equations: Equations, sizes: Array, cones: Cones) -> Array:
    """Return the least change in each entry that would rival the size of a row that reads it.

    Rows with no size take theirs from the entries that they read, and pass it on. An entry that
    is never reached gets infinity.
    """
    rows, cols, weights = equations.rows, equations.cols, equations.weights
    units = np.full(equations.shape[1], np.inf)
    free = len(units) - cones.size
    for _ in range(_MAX_LAYERS):
        is_open = np.isinf(units)
        if (is_new := is_open[cols] & (sizes[rows] > 0)).any():
            np.minimum.at(units, cols[is_new], sizes[rows[is_new]] / weights[is_new])
        else:
            units[free:] = np.where(
                is_open[free:], cones.shared(units[free:], np.minimum), units[free:]
            )
            if np.array_equal(np.isinf(units), is_open):
                break
        sizes = np.where(sizes > 0, sizes, equations.terms(np.where(np.isinf(units), 0.0, units)))
    return units
