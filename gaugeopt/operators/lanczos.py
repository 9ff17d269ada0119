"""What Lanczos steps from a random start prove of the largest eigenvalue.

With the orthonormal Lanczos polynomials p_j, the start's squared mass at or beyond any t above the
Ritz values is at most 1 / sum_j p_j(t)^2. Above them, every p_j(t) is positive. A random vector
almost never has so little mass along an eigenvector, so a large sum rules an eigenvalue out.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from reductions.arrays import Array

FAILURE_PROBABILITY = 1e-8
"""The chance, over the random start, that one bound is below the truth."""
_HALVINGS, _FEW_HALVINGS, _CLOSE = 44, 6, 0.02
"""The bisection for a bound ends within this share of its distance from the estimate. One that is
already good enough gets few halvings."""

Steps = Callable[[], Iterator[tuple[Array, float, float]]]
"""Starts the recurrence, which yields each vector with its diagonal and off-diagonal entry."""


class Run:
    """Steps in so many dimensions, until a ``verdict`` on whether ``allowed`` is an upper bound.

    The verdict is None if the limit or the clock comes first.
    """

    def __init__(
        self, steps: Steps, dimensions: int, allowed: float, limit: int, expired: Callable[[], bool]
    ) -> None:
        self._steps, self._allowed = steps, allowed
        self._threshold = 2 * dimensions / math.pi / FAILURE_PROBABILITY**2
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self.verdict: bool | None = None
        before, value, total, earlier = 0.0, 1.0, 1.0, 0.0
        for step, (_, alpha, beta) in enumerate(steps(), 1):
            self._alphas.append(alpha)
            self._betas.append(beta)
            if self.verdict is None and allowed > -math.inf:
                ahead = (allowed - alpha) * value - earlier * before
                if ahead <= 0:
                    # A Ritz value has passed. Some more steps sharpen its vector.
                    self.verdict, limit = False, min(limit, step + step // 2 + 5)
                elif ahead**2 >= (self._threshold - total) * beta**2:
                    self.verdict = True
                    return
                else:
                    before, value, earlier = value, ahead / beta, beta
                    total += value**2
            if step >= limit or expired():
                return

    def _rules_out(self, t: float) -> bool:
        before, value, total, earlier, threshold = 0.0, 1.0, 1.0, 0.0, self._threshold
        for alpha, beta in zip(self._alphas, self._betas, strict=True):
            ahead = (t - alpha) * value - earlier * before
            if not ahead > 0 or ahead >= math.sqrt(threshold - total) * beta:
                return ahead > 0
            before, value, earlier = value, ahead / beta, beta
            total = min(total + value * value, threshold)
        return False

    def bound(self, estimate: float) -> float:
        """Return about the least bound that the steps prove, given an estimate from below."""
        floor = low = max(*self._alphas, estimate)
        if self.verdict:
            high = self._allowed
        else:
            width = max(*map(abs, self._alphas), *self._betas) or np.finfo(float).tiny
            while not self._rules_out(low + width):
                if not (width := 4 * width) < math.inf:
                    return math.inf
            high = low + width
        for _ in range(_FEW_HALVINGS if self.verdict else _HALVINGS):
            if high - low <= _CLOSE * (high - floor):
                break
            middle = (low + high) / 2
            low, high = (low, middle) if self._rules_out(middle) else (middle, high)
        return float(high)

    def top_vector(self) -> Array:
        """Run the recurrence again to form the top Ritz vector, since its basis is not stored."""
        bands, top = (self._alphas, self._betas[:-1]), (len(self._alphas) - 1,) * 2
        try:
            weights = scipy.linalg.eigh_tridiagonal(*bands, False, "i", top)[1][:, -1]
        except np.linalg.LinAlgError:  # Bisection cannot pick one out of a cluster of equal values.
            weights = scipy.linalg.eigh_tridiagonal(*bands, lapack_driver="stev")[1][:, -1]
        steps = itertools.islice(self._steps(), len(weights))
        vector = sum(w * step[0] for w, step in zip(weights, steps, strict=False))
        return np.asarray(vector / np.linalg.norm(vector))
