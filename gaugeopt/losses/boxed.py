"""A log-determinant plus a weighted l1 norm of its rows, minimised on the dual by sweeps."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gaugeopt.kernels.deferred import sweeps
from reductions.arrays import Array

_COARSEST, _FINEST = 1e-3, 1e-15
"""The limits on how exactly a row is solved."""
_FINER = 1e-3
"""A sweep that leaves the domain is repeated at this share of its tolerance."""
_ROWS = 8
"""The rows between looks at the clock."""


class BoxedDual:
    """Maximises -f*(y) over |y| <= ``limits``, for a `LogDetLoss` f.

    Attributes
    ----------
    y, bound : ndarray, float
        The multiplier, and the value there. That is minus infinity if no start was found.
    rows : ndarray
        The point that goes with it, which is zero wherever y is inside the box.
    """

    def __init__(self, loss: Any, limits: Array, rows: Array, y: Array) -> None:
        shape = loss.order, loss.order
        self._loss, self._limits, self._coarsest = loss, limits.reshape(shape), _COARSEST
        self._C = np.broadcast_to(loss.tilt, len(limits)).reshape(shape).copy()
        self.bound, self.rows, self._betas = -math.inf, rows, np.zeros(shape)
        if not np.array_equal(self._limits, self._limits.T):
            return
        T = rows.reshape(shape)
        if is_warm := bool((T.diagonal() > 0).all()):
            self._betas = np.diag(np.ones(loss.order)) - T / T.diagonal()[:, None]
        for Y in self._starts(loss.in_span(y).reshape(shape) if is_warm else None):
            np.fill_diagonal(Y, -self._limits.diagonal())
            self.y, self.bound = Y.ravel(), -loss.conjugate(Y.ravel())
            if self.bound > -math.inf:
                return

    def _starts(self, given: Array | None) -> Iterator[Array]:
        """The last leaves D C D plus a diagonal, which is definite even if C is singular."""
        for Y in (self._C,) if given is None else (given, self._C):
            yield np.clip(Y, -self._limits, self._limits)
        sizes = np.abs(self._C - np.diag(self._C.diagonal()))
        ratios = np.divide(
            self._limits, sizes, out=np.ones(sizes.shape), where=sizes > self._limits
        )
        shares = ratios.min(axis=1) / 2
        found = self._C * (np.add.outer(shares, shares) - np.outer(shares, shares))
        yield np.clip(found, -self._limits, self._limits)

    def improve(self, tol: float, expired: Callable[[], bool]) -> bool:
        """Take one sweep, with rows solved to this relative error. Return False if none can be."""
        order = self._loss.order
        scratch = (
            np.empty((2, order)),
            np.empty(order * (2 * order + 5)),
            np.empty(order, np.uint64),
        )
        while self._coarsest >= _FINEST:
            Y, betas = self.y.reshape(order, order).copy(), self._betas.copy()
            W, tol = self._C - Y, min(max(tol, _FINEST), self._coarsest)
            for first in range(0, order, _ROWS):
                if expired():
                    return False
                last = min(first + _ROWS, order)
                sweeps.sweep(first, last, self._C, self._limits, tol, W, Y, betas, *scratch)
            bound = -self._loss.conjugate(Y.ravel())
            variances = W.diagonal() - np.einsum("ij,ij->i", W, betas)
            if bound > -math.inf and (variances > 0).all():
                self.y, self.bound, self._betas = Y.ravel(), bound, betas
                half = (np.eye(order) - betas) * (self._loss.weight / 2 / variances)[:, None]
                self.rows = np.ravel(half + half.T)
                return True
            self._coarsest = _FINER * tol
        return False
