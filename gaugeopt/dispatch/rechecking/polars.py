"""Proving the polar of a gradient that is too large for the checker to decompose."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize

from gaugeopt.checker.blocks import Gradient, Own
from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.claims import Claim
from gaugeopt.checker.steps import at_once
from gaugeopt.checker.written import Evidence, Written
from gaugeopt.operators.inertia import SparseSymmetric
from gaugeopt.operators.spectrum import Spectrum
from reductions.arrays import Array
from reductions.losses.base import Penalty
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank

_COLUMNS, _STEPS = 4, 20
"""The Krylov space for a first estimate. The point's factors already span the top of a spectrum."""
_SPENT = 0.9
"""The share of the room above the goal that the polars may use up."""


class _Polar:
    """The largest eigenvalue of -G for a PSD variable, and else the root of that of G'G."""

    def __init__(self, own: Own, G: Gradient, value: object) -> None:
        # A fixed seed would let a file be made to fool these very steps.
        self._rng, self._is_cone, order = np.random.default_rng(), own.norm is None, G.shape[1]
        self._norm = own.norm if isinstance(own.norm, Nuclear) else None
        basis = np.linalg.qr(value.V)[0] if isinstance(value, LowRank) else np.zeros((order, 0))
        self._times: Callable[[Array], Array] = G.times
        if not self._is_cone:
            self._spectrum = Spectrum(lambda block: G.times(G.times(block), True), basis)
        elif G.is_sparse:
            self._times = (S := G.listed()).dot
            self._spectrum = Spectrum((-S).dot, basis, partial(SparseSymmetric.of, S, None))
        else:
            self._times = lambda block: (G.times(block) + G.times(block, True)) / 2
            self._spectrum = Spectrum(lambda block: -self._times(block), basis)
        self._spectrum.leading(self._rng.standard_normal((order, _COLUMNS)), _STEPS, lambda: False)
        self._shape, self.estimate = G.shape, self._root(self._spectrum.estimate)

    def _root(self, level: float) -> float:
        return level if self._is_cone else math.sqrt(max(level, 0.0))

    def claim(self, limit: float) -> Claim:
        return Claim(self._shape, self._times, limit, self._norm)

    def proved(self, target: float) -> Claim:
        level = target if self._is_cone else target**2
        return self.claim(
            self._root(self._spectrum.upper_bound(level, self._rng, lambda: False)[0])
        )


def with_claims(written: Written, evidence: Evidence, large: list[Own], goal: float) -> Evidence:
    """Return the evidence with bounds on these variables' polars, as tight as the goal needs."""
    parts = [written.part(term, evidence) for term in written.beside(written.owns)]
    pairs = [(written.model.linear, np.ones(1)), *((part.rows, part.y) for part in parts)]
    found = []
    for own in large:
        polar = _Polar(own, Gradient(own.leaf, own.unknown.shape, pairs), evidence.values[own.leaf])
        h = replace(own.h, radius=min(own.h.radius, written.sizes[own.leaf].trace))
        least = h.slope if h.is_linear else max(polar.estimate / own.scale, h.slope)
        found.append((own, polar, h, least))
    hopes = {own.leaf: polar.claim(own.scale * least) for own, polar, _, least in found}
    room = 0.0
    if not all(h.is_linear for _, _, h, _ in found):
        hope = lower_side(written, replace(evidence, claims=hopes), -math.inf, at_once)
        room = _SPENT * (hope.number - goal) / len(found)
    claims = {
        own.leaf: polar.proved(own.scale * _affordable(h, least, room))
        for own, polar, h, least in found
    }
    return replace(evidence, claims=claims)


def _affordable(h: Penalty, least: float, room: float) -> float:
    """Return the polar that costs the bound so much more than the ``least`` does."""
    if h.is_linear or not (0 < room < math.inf and h.radius > 0):
        return least

    def excess(rise: float) -> float:
        return h.conjugate(least + rise) - h.conjugate(least) - room

    rise = abs(least) or room
    while excess(rise) < 0:
        rise *= 2
    return least + float(
        scipy.optimize.brentq(excess, 0.0, rise, xtol=np.finfo(float).tiny, disp=False)
    )
