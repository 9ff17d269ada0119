"""The size that the data suggest for each entry of a variable, and for each row of a term.

Everything here is in squares. A term asks that sum_j a_ij^2 u_j be about t_i, where u_j is the
squared size of entry j and t_i that of row i's constant.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.maps import FreeMap, Operator
from gaugeopt.operators.matrices import formed
from reductions.arrays import Array, Values
from reductions.rounding import FACTORED

_SPREAD = 100.0
"""Squared sizes within this factor of each other differ by chance, and are taken to be equal."""

_GAP = 10
"""Constants that this many empty powers of two set apart from the rest are not small by chance."""


_SYMMETRIC_STEPS = 6
"""Each halves the logarithm of the error, so these bring a range of 1e16 to within the spread."""


@dataclass(frozen=True, eq=False)
class Squares:
    """A map whose coefficients are squared, on a vector of squared sizes."""

    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    @staticmethod
    def of(operator: Operator | FreeMap) -> "Squares":
        """Return the map of all entries."""
        if isinstance(operator, FreeMap):
            return Squares(operator.squared.apply, operator.squared.adjoint)
        return Squares(
            lambda u: operator.squared.apply(u.reshape(operator.shape)),
            lambda y: formed(operator.squared.adjoint(y)).ravel(),
        )

    @staticmethod
    def of_rows(operator: Operator, q: Array) -> "Squares":
        """Return the map of p, for the matrix p q'."""
        return Squares(
            lambda p: operator.squared.forward(p[:, None], q[:, None]),
            lambda y: matmul(operator.squared.adjoint(y), q[:, None])[:, 0],
        )

    @staticmethod
    def of_columns(operator: Operator, p: Array) -> "Squares":
        """Return the map of q, for the matrix p q'."""
        return Squares(
            lambda q: operator.squared.forward(p[:, None], q[:, None]),
            lambda y: matmul(operator.squared.adjoint(y).T, p[:, None])[:, 0],
        )


def _ratio(numerator: Values, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros(len(denominator)), where=denominator > 0)


def levels(constants: Array) -> Array:
    """Return the size of each constant's kind, which a few large ones do not move.

    A kind is a run of magnitudes without a wide gap. Its size is a few times its lower quartile,
    which is about the deviation for Gaussian data. A zero has no size.
    """
    sizes = np.abs(constants)
    largest = sizes.max(initial=0.0)
    named = sizes > FACTORED * largest
    depths = np.where(named, -np.frexp(sizes / (largest or 1.0))[1], -1).clip(-1) + 1
    counts = np.bincount(depths[named], minlength=1)
    filled, table = np.flatnonzero(counts), np.zeros(len(counts))
    for kind in np.split(filled, np.flatnonzero(np.diff(filled) > _GAP) + 1):
        if len(kind):
            below = np.cumsum(counts[kind])
            quartile = kind[np.searchsorted(below, 0.75 * below[-1], side="right")]
            table[kind] = largest * min(
                2.0 ** (2 - max(quartile - 1, kind[0])), 2.0 ** (1 - kind[0]), 1.0
            )
    return np.asarray(table[depths] * named)


def _correction(squares: Squares, sizes: Array, targets: Array) -> tuple[Array, Array]:
    """Return two vectors whose ratio is the mean excess of the targets, over each entry's rows."""
    weights = _ratio(targets > 0, squares.apply(sizes))
    return squares.adjoint(targets * weights * weights), squares.adjoint(weights)


def entry_sizes(squares: Squares, targets: Array) -> Array:
    """Return sizes at which the entries share each row's target, or zero where none has one."""
    even = _ratio(1.0, squares.adjoint(_ratio(1.0, targets)))
    return even * _ratio(*_correction(squares, even, targets))


def profile(sizes: Array) -> Array | None:
    """Return sizes over their median, with one for those that are unknown, or None if even.

    A size is unknown if it is zero, or so large that its column is only rounding.
    """
    is_known = (sizes > 0) & (sizes * FACTORED**2 < sizes.min(where=sizes > 0, initial=np.inf))
    known = sizes[is_known]
    if not known.size or known.max() <= _SPREAD * known.min():
        return None
    return np.where(is_known, sizes / np.median(known), 1.0)


def diagonal_sizes(order: int, terms: Sequence[tuple[Operator, Array]]) -> Array:
    """Return p for which a symmetric matrix with squared entries p_i p_j meets the targets.

    The size of diagonal entry i is then p_i itself, or zero where no target reaches it.
    """

    def sides(operator: Operator, p: Array) -> tuple[Squares, Squares]:
        return Squares.of_rows(operator, p), Squares.of_columns(operator, p)

    p = np.ones(order)
    for _ in range(_SYMMETRIC_STEPS):
        parts = (s.adjoint(_ratio(1.0, t)) for operator, t in terms for s in sides(operator, p))
        p = np.sqrt(_ratio(p, sum(parts, np.zeros(order))))
    for _ in range(_SYMMETRIC_STEPS):
        pairs = [_correction(s, p, t) for operator, t in terms for s in sides(operator, p)]
        p = p * np.sqrt(_ratio(*np.sum(pairs, axis=0))) if pairs else p
    return p
