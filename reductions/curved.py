"""The losses of the normal form that are maxima, entrywise curves or p-norms, as plain data."""

from dataclasses import dataclass

import numpy as np

from reductions.arrays import Array, Values, accumulate


@dataclass(frozen=True, eq=False)
class Maxima:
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


@dataclass(frozen=True, eq=False)
class Curve:
    """``level`` plus the sum over rows of weights * phi(r) + slopes * r.

    By ``name``, phi is "exp", "log" for -log(r), "entropy" for r log(r), "power" for |r|^exponent,
    "hinged power" for max(r, 0)^exponent, or "confined power" for r^exponent on r >= 0. Only the
    weights of "log" may be zero, which leaves its domain.
    """

    name: str
    weights: Values
    slopes: Values = 0.0
    level: float = 0.0
    exponent: float = 2.0

    @property
    def is_constraint(self) -> bool:
        """Whether the rows must be nonnegative."""
        return self.name in ("log", "entropy", "confined power")


@dataclass(frozen=True, eq=False)
class PowerNorms:
    """The sum over g of sizes[g] times the p-norm of the rows with label g, for p = ``exponent``.

    As a constraint, each such norm is at most its size.
    """

    labels: Array
    sizes: Array
    exponent: float
    is_constraint: bool = False
    name = "p-norm"

    def norms(self, r: Array, p: float) -> Array:
        """Return the p-norm of each group, without overflow."""
        sizes, peaks = np.abs(r), np.full(len(self.sizes), np.finfo(float).tiny)
        np.maximum.at(peaks, self.labels, sizes)
        totals = accumulate(self.labels, (sizes / peaks[self.labels]) ** p, len(peaks))
        return np.asarray(peaks * totals ** (1 / p))

    @property
    def dual_exponent(self) -> float:
        return self.exponent / (self.exponent - 1)
