"""The proximal map of a function of the eigenvalues, which is that of the function of a vector."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from gaugeopt.conic.splitting.matrices import Matrices
from reductions.arrays import Array
from reductions.losses.conic import Kept
from reductions.losses.smooth_spectra import EigenSum, function_of

_WIDENING, _RANGE = 4.0, 200.0
"""A bracket of a multiplier's logarithm grows by this factor, up to this size."""


class KeptFunction:
    """The rows ``span`` are ``units`` times the function's, and it is paid at a ``price``.

    ``value`` is the function's at the last proximal point, if that is part of the objective.
    """

    def __init__(self, span: slice, kept: Kept) -> None:
        assert isinstance(kept.loss, EigenSum)
        self.span, self._kept, self._loss = span, kept, kept.loss
        self.matrix = Matrices(
            slice(span.start, span.stop - kept.is_limited), kept.loss.order, False
        )
        self.units, self.price, self.value, self._log = np.ones(kept.length), 1.0, 0.0, 0.0

    def _total(self, levels: Array) -> float:
        return self._loss.weight * float(self._loss.at(levels)[0].sum())

    def project(self, v: Array, out: Array, margin: float) -> None:
        """The caller will add the ``margin`` to each eigenvalue, and to a limit."""
        unit, loss = self.units[0], self._loss
        levels, vectors = np.linalg.eigh(self.matrix.whole(v)[0])
        levels /= unit * 2**0.5

        def nearest(multiplier: float) -> Array:
            return loss.nearest(levels, multiplier * loss.weight / unit**2)

        if self._kept.is_limited:
            level, other = v[self.span.stop - 1], self.units[-1]
            multiplier = self._root(lambda m: other * self._total(nearest(m)) - level - m / other)
            found = nearest(multiplier)
            rise = max(self._total(found + margin / unit) - self._total(found), 0.0)
            out[self.span.stop - 1] = level + multiplier / other + other * rise
        else:
            self.value = self._total(found := nearest(self.price))
        self.matrix.write((vectors * (found * unit * 2**0.5) @ vectors.T)[None], out)

    def _root(self, excess: Callable[[float], float]) -> float:
        """Return the multiplier at which a falling function is zero, or else next to none."""
        width = 0.1
        while width < _RANGE:
            low, high = max(self._log - width, -_RANGE / 2), self._log + width
            if excess(math.exp(low)) > 0 >= excess(math.exp(high)):
                self._log = scipy.optimize.brentq(lambda t: excess(math.exp(t)), low, high)
                return math.exp(self._log)
            width *= _WIDENING
        return math.exp(-_RANGE / 2)

    def contains(self, v: Array, is_dual: bool) -> bool:
        if is_dual:
            return math.isfinite(self.conjugate(v)) and (
                self._loss.has_positive_slopes or self.matrix.contains(v)
            )
        limits = function_of(self._kept).primal.limits
        return self.matrix.contains(v) and not (
            limits and limits(v[self.span] / self.units).excess > 0
        )

    def conjugate(self, y: Array) -> float:
        return function_of(self._kept).conjugate(y[self.span] * self.units / -self.price)

    def at(self, s: Array) -> float:
        return function_of(self._kept).value(s[self.span] / self.units)
