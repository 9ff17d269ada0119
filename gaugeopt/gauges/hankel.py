"""The nuclear norm of a vector's Hankel matrix, as a gauge of the vector.

Its polar at g is the least spectral norm of a matrix M with H*(M) = g. So any such M bounds it.
A point carries a matrix whose sums are nearly right, and a Hankel matrix makes up the difference.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gaugeopt.gauges.protocols import Polar, Search
from gaugeopt.operators.hankel import HankelMap, HankelPlus
from gaugeopt.operators.hankel_norms import least_bound
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense
from gaugeopt.operators.spectrum import Spectrum
from reductions.arrays import MAX_DENSE_ENTRIES, Array, Matrix
from reductions.hankel.mosaic import Mosaic
from reductions.rounding import EPSILON

_CANDIDATES, _EFFORT, _QUICK_STEPS = 4, 12, 40
"""The width and depth of a search for singular vectors, and the Lanczos steps of a rough bound."""
_STEPS_PER_ROOT = 12
"""A proof's Lanczos steps, over the root of its condition number."""
_DENSE_SPEEDUP, _FFT_WORK = 6, 100
"""How many multiply-adds a dense factorisation does in the time that a Lanczos step does one, and
the rank that costs such a step as much as its transforms."""
_SHARES = (0.5, 1.0, *(4.0**k for k in range(1, 8)))
"""The bounds that a dense proof tries, in steps from the estimate to the target."""


@dataclass(frozen=True, eq=False)
class HankelAtoms:
    """A ``vector`` whose gauge is at most ``s.sum()``, with its leading ``right`` vectors.

    ``multiplier`` is a matrix whose sums are about minus the gradient there.
    """

    vector: Array
    s: Array
    right: Array
    multiplier: HankelPlus | None = None


class HankelGauge:
    """It has no smooth chart, so it offers what a certificate needs and no more."""

    def __init__(self, shape: tuple[int, int], mosaic: Mosaic) -> None:
        self.shape, self.map = shape, HankelMap(mosaic)
        self._known = np.zeros(math.prod(shape)), 0.0

    @cached_property
    def _nothing(self) -> HankelAtoms:
        zeros = np.zeros(math.prod(self.shape))
        return HankelAtoms(zeros, zeros[:0], self.map.at(zeros).right)

    def start(self, rng: np.random.Generator) -> HankelAtoms:
        return self._nothing

    def adopt(self, value: object) -> HankelAtoms | None:
        if not isinstance(value, np.ndarray) or value.shape != self.shape or not value.any():
            return None
        return HankelAtoms(value.ravel(), np.array([self.measure(value)]), self._nothing.right)

    def value(self, atoms: HankelAtoms) -> Array:
        return atoms.vector.reshape(self.shape)

    def operand(self, atoms: HankelAtoms) -> Dense:
        return Dense(self.value(atoms))

    def alignment(self, gradient: Matrix, atoms: HankelAtoms) -> Array:
        """Return the mean over the atoms for each, since only their sum is a Hankel matrix."""
        total = -float(formed(gradient).ravel() @ atoms.vector)
        return np.full(len(atoms.s), total / (atoms.s.sum() or 1.0))

    def joined(self, first: HankelAtoms, second: HankelAtoms) -> HankelAtoms:
        s, right = np.append(first.s, second.s), np.vstack([first.right, second.right])
        return HankelAtoms(first.vector + second.vector, s, right)

    def remember(self, atoms: HankelAtoms) -> None:
        """Note a point whose gauge is known, for `measure`."""
        self._known = atoms.vector, float(atoms.s.sum())

    def measure(self, matrix: Array) -> float:
        """Return an upper bound on the gauge, which is exact at the point last remembered."""
        vector, size = self._known
        squares = self.map.weights @ (matrix.ravel() - vector) ** 2
        return size + math.sqrt(min(self.map.shape) * squares)

    def polar(
        self, gradient: Matrix, atoms: HankelAtoms, search: Search[HankelAtoms]
    ) -> Polar[HankelAtoms]:
        """The candidates are the right singular vectors of M outside the point's."""
        H, near = self.map, atoms.multiplier or self.map.at(self._nothing.vector)
        M = near.with_sums(-formed(gradient).ravel())

        def rows(columns: Array) -> Array:
            return np.ascontiguousarray(columns.T).view(H.dtype)

        def columns(block: Array) -> Array:
            return np.ascontiguousarray(block.view(float).T)

        def to_atoms(right: Array) -> HankelAtoms:
            return replace(self._nothing, s=np.linalg.norm(M.lefts(right), axis=1), right=right)

        own = np.vstack([atoms.right, 1j * atoms.right]) if H.is_complex else atoms.right
        spectrum = Spectrum(lambda block: columns(M.rights(M.lefts(rows(block)))), columns(own))
        start = columns(H.random(search.rng, _CANDIDATES))
        outside, vectors = spectrum.leading(start, _EFFORT, search.expired)
        estimate = math.sqrt(max(spectrum.estimate, 0.0))
        rng = np.random.default_rng(search.rng.integers(2**63))

        upper_bound = partial(spectrum.upper_bound, starts=1)

        def prove(target: float, thorough: bool) -> tuple[float, HankelAtoms | None]:
            bound, witness = bounded(target - M.rounding, thorough)
            return bound + M.rounding, witness

        def bounded(target: float, thorough: bool) -> tuple[float, HankelAtoms | None]:
            if not thorough:
                bound = upper_bound(-math.inf, rng, search.expired, _QUICK_STEPS)[0]
                return math.sqrt(max(bound, 0.0)), None
            if target > estimate and _is_dense_cheaper(M, outside.max(initial=0.0) / target**2):
                bounds = (estimate + share * (target - estimate) for share in _SHARES)
                bound, top = least_bound(M, bounds, rng)
                return bound, to_atoms(top) if len(top) and bound > 2 * target - estimate else None
            bound, witness = upper_bound(max(target, 0.0) ** 2, rng, search.expired)
            return math.sqrt(max(bound, 0.0)), None if witness is None else to_atoms(rows(witness))

        inside = math.sqrt(max(spectrum.inside, 0.0))
        return Polar(to_atoms(rows(vectors)), estimate, inside, prove)


def _is_dense_cheaper(M: HankelPlus, closeness: float) -> bool:
    """Compare with Lanczos steps, where the eigenvalues to bound are this share of the target."""
    m, n = M.map.shape
    steps = _STEPS_PER_ROOT / math.sqrt(max(1 - closeness, EPSILON))
    dense_work = m * n * (len(M.left) + n) / _DENSE_SPEEDUP
    return m * n <= MAX_DENSE_ENTRIES and dense_work < steps * 2 * (m + n) * (
        len(M.left) + _FFT_WORK
    )
