"""Robust PCA of a whole matrix with one short side, as a video has: |X|_* + weight |M - X|_1.

Douglas-Rachford steps, each of which is one pass over the columns in blocks that stay in cache.
Singular values come from the short side's Gram matrix, so the rank does not change a step's cost.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.solvers.proximal.protocols import Standing, Values
from reductions.arrays import Array, dense
from reductions.composite import Outliers, outliers_of
from reductions.form import Model
from reductions.lowrank import LowRank

_RUN, _RELAXATION, _BLOCK = 5, 1.7, 1 << 17
"""Steps between two gaps, how far each goes, and the entries in a block of columns."""
_FIRST, _CLIP, _SETTLING = 0.1, 1.0, 20
"""The threshold starts at a share of the largest singular value. It halves until errors are clipped
at this multiple of their mean size, and follows that for so many steps."""
_NEAR, _REFLECTIONS = 5.0, 2
"""Within this multiple of its goal, the bound is worth so many reflections in its two balls."""


@dataclass(frozen=True, eq=False)
class RobustFit:
    model: Model
    parts: Outliers

    @staticmethod
    def of(model: Model) -> "RobustFit | None":
        return RobustFit(model, parts) if (parts := outliers_of(model)) else None

    @property
    def work(self) -> float:
        return self.model.variables[self.parts.low].size / 10

    def account(self) -> str:
        return "One side is short, so each step shrinks all the singular values in one pass."

    def steps(self, start: Values, expired: Callable[[], bool]) -> "_Steps":
        return _Steps(self, expired)


class _Spectrum:
    """That of a matrix with this Gram matrix."""

    def __init__(self, gram: Array) -> None:
        squares, self.U = np.linalg.eigh(gram)
        self.s = np.sqrt(np.maximum(squares, np.finfo(float).tiny))

    def clipping(self, level: float) -> Array:
        """Return what takes the matrix to the nearest with no singular value above a level."""
        return np.asarray(self.U * np.minimum(level / self.s, 1.0) @ self.U.T)


class _Steps:
    """The state Z is X plus ``level`` times its multiplier. Both are held as blocks of columns."""

    aim = 1.0

    def __init__(self, fit: RobustFit, expired: Callable[[], bool]) -> None:
        self._parts, self._expired = (parts := fit.parts), expired
        shape = fit.model.variables[parts.low].shape
        M = parts.errors.argument.to_array().reshape(shape) / -parts.scale
        self._is_tall = len(M) > M.shape[1]
        M = M.T if self._is_tall else M
        self._M = [own.copy() for own in np.array_split(M, math.ceil(M.size / _BLOCK), axis=1)]
        self._Z, self._Y = ([own.copy() for own in self._M] for _ in range(2))
        self._weight, self._count, self._entries = parts.weight / parts.slope, 0, M.size
        gram, sizes = self._summed(lambda M, *_: (M @ M.T, np.abs(M).sum()))
        self._spectrum, self.size = _Spectrum(gram), parts.weight * float(sizes)
        self._level, self._mean = _FIRST * float(self._spectrum.s[-1]), 0.0
        self._peak = self._dual_level = 1.0

    def _summed(self, task: Callable[[Array, Array, Array], tuple[Any, ...]]) -> list[Any]:
        """Add up what a task makes of each block of M, Z and the multiplier Y."""
        blocks = list(zip(self._M, self._Z, self._Y, strict=True))
        count = min(threads.parts_for(self._entries), len(blocks))

        def part(k: int) -> list[Any]:
            totals = list(task(*blocks[k]))
            for own in blocks[k + count :: count]:
                for j, found in enumerate(task(*own)):
                    totals[j] += found
            return totals

        with threads.serial_blas():
            return list(map(sum, zip(*threads.run(part, count), strict=True)))

    def _step(self) -> None:
        level = new = self._level
        if self._count < _SETTLING:
            new = max(level / 2, _CLIP * self._mean / self._weight)
        reach, clipping = _RELAXATION if new > 0.9 * level else 1.0, self._spectrum.clipping(level)
        clip, is_measured = self._weight * level, self._count < _SETTLING

        def stepped(M: Array, Z: Array, Y: Array) -> tuple[Array, float]:
            R = clipping @ Z
            Z -= R
            errors = np.subtract(M, Z, out=Y)
            sizes = np.abs(errors).sum() if is_measured else 0.0
            np.clip(np.add(errors, R, out=Y), -clip, clip, out=Y)
            R *= (1 - reach) * new / level
            Z += R
            Z += np.multiply(Y, reach * new / level, out=R)
            return Z @ Z.T, sizes

        gram, sizes = self._summed(stepped)
        self._spectrum, self._mean = _Spectrum(gram), sizes / self._entries
        self._level, self._dual_level, self._count = new, level, self._count + 1

    def _bound(self, reflections: int) -> float:
        """Y is inside its box. Bring it nearer to the spectral ball, and shrink it into that."""
        level, clip = self._dual_level, self._weight * self._dual_level
        gram, worth = self._summed(lambda M, _, Y: (Y @ Y.T, np.vdot(M, Y)))

        def reflected(M: Array, Z: Array, Y: Array) -> tuple[Array, float]:
            np.clip(mirror @ Y, -clip, clip, out=Y)
            return Y @ Y.T, float(np.vdot(M, Y))

        for k in range(reflections + 1) if reflections else ():
            mirror = _Spectrum(gram).clipping(level)
            mirror = 2 * mirror - np.eye(len(gram)) if k < reflections else mirror
            gram, worth = self._summed(reflected)
        self._peak = max(math.sqrt(abs(np.linalg.eigvalsh(gram)[-1])), level)
        return float(self._parts.slope * worth / self._peak)

    def run(self, room: float) -> Standing:
        for _ in range(_RUN):
            self._step()
            if self._expired():
                break
        clipping, s = self._spectrum.clipping(self._level), self._spectrum.s - self._level
        (sizes,) = self._summed(lambda M, Z, _: (np.abs(M - Z + clipping @ Z).sum(),))
        value = self._parts.slope * float(s[s > 0].sum()) + self._parts.weight * float(sizes)
        if 2 * room < (gap := value - self._bound(0)) <= 2 * room * _NEAR:
            gap = value - self._bound(_REFLECTIONS)
        return Standing(value, gap, int(np.count_nonzero(s > 0)))

    def _whole(self, blocks: list[Array]) -> Array:
        return np.vstack([own.T for own in blocks]) if self._is_tall else np.hstack(blocks)

    def duals(self, margin: float) -> dict[int, Array]:
        parts = self._parts
        share = (1 - margin / (self.size or math.inf)) * parts.slope / self._peak
        return {parts.errors.key: np.ravel(self._whole(self._Y)) * (-share / parts.scale)}

    def points(self) -> Iterator[Values]:
        parts, s, U = self._parts, self._spectrum.s[::-1], self._spectrum.U[:, ::-1]
        U, s = U[:, s > self._level], s[s > self._level]
        V = np.vstack([Z.T @ (U / s) for Z in self._Z])
        X = LowRank(V, s - self._level, U) if self._is_tall else LowRank(U, s - self._level, V)
        if not parts.sparse:
            yield {parts.low: X}
            return
        leaf, scale = parts.sparse
        yield {parts.low: X, leaf: (self._whole(self._M) - dense(X)) * (parts.scale / scale)}
