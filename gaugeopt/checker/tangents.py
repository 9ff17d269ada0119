"""Bounds for a program that keeps a function with no known conjugate.

A convex function lies above its tangents, so a program with those in its place has no larger
optimum. See Winick, Lutkenhaus and Coles, "Reliable Numerical Key Rates for Quantum Key
Distribution".
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker import conic
from gaugeopt.checker.conic import ConeProgram
from gaugeopt.checker.program import Side
from gaugeopt.checker.steps import Expired
from reductions.arrays import Array
from reductions.losses.conic import Kept
from reductions.losses.domains import packed, unpacked
from reductions.losses.smooth_spectra import EigenSum

_LIFT = 1e-8
"""A tangent touches where no eigenvalue is below this share of the largest, so it has a slope."""


def _tangent(kept: Kept, slacks: Array) -> tuple[Array, float]:
    """Return its slopes and its constant. A relative entropy's all pass through zero."""
    loss = kept.loss
    levels, vectors = np.linalg.eigh(unpacked(slacks[: kept.length - kept.is_limited], loss.order))
    levels = np.maximum(levels, _LIFT * np.abs(levels).max() or 1.0)
    slopes = loss.measured(packed(vectors * levels[:, None] @ vectors.mT))[1]
    return slopes, -loss.function().conjugate(slopes) if isinstance(loss, EigenSum) else 0.0


class Tangent:
    """``program`` has the tangents at x, and PSD cones for the functions' domains."""

    def __init__(self, given: ConeProgram, x: Array) -> None:
        cones, count, slacks = given.cones, len(given.b), given.b - given.A @ x
        self._paid, constants, offset = np.zeros(count), np.zeros(count), given.offset
        below, levels = sp.lil_array((count, count)), []
        for span, kept in cones.kept_spans:
            slopes, constant = _tangent(kept, slacks[span])
            if kept.is_limited:
                levels.append(level := span.stop - 1)
                below[[level], span.start : level], constants[level] = slopes, constant
            else:
                self._paid[span], offset = slopes, offset + constant
        others = np.delete(np.arange(count), levels)
        self._order, self._below = np.insert(others, cones.linear, levels), sp.csr_array(below)
        self.program = replace(
            given,
            c=given.c - self._paid @ given.A,
            offset=offset + float(self._paid @ given.b),
            A=sp.csr_array(given.A - self._below @ given.A)[self._order],
            b=(given.b - self._below @ given.b - constants)[self._order],
            cones=replace(cones, nonneg=cones.nonneg + len(levels), psd=cones.orders, kept=()),
        )

    def multipliers(self, y: Array) -> Array:
        """Return the tangent program's, from the given one's."""
        return np.asarray((y + y @ self._below + self._paid)[self._order])

    def undone(self, y: Array) -> Array:
        y = y[np.argsort(self._order)]
        return np.asarray(y - y @ self._below - self._paid)


def lower_side(problem: ConeProgram, x: Array, y: Array, expired: Expired) -> Side:
    """Return the lower side of any cone program."""
    if not problem.cones.has_tangents:
        return conic.lower_side(problem, x, y, expired)
    tangent = Tangent(problem, x)
    side = conic.lower_side(tangent.program, x, tangent.multipliers(y), expired)
    return replace(side, witness=tangent.undone(side.witness))
