"""What Lanczos steps from a random start prove of the largest eigenvalue.

With the orthonormal Lanczos polynomials p_j, the start's squared mass at or beyond any t above the
Ritz values is at most 1 / sum_j p_j(t)^2. Above them, every p_j(t) is positive. A random vector
almost never has so little mass along an eigenvector, so a large sum rules an eigenvalue out.

Several independent starts must all be that unlucky for their largest bound to fail. So each may
take a far greater chance, and needs fewer steps, while one pass over the data serves them all.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from reductions.arrays import Array

FAILURE_PROBABILITY = 1e-8
"""The chance, over the random starts, that one bound is below the truth."""
_HALVINGS, _FEW_HALVINGS, _CLOSE = 44, 6, 0.02
"""The bisection for a bound ends within this share of its distance from the estimate. One that is
already good enough gets few halvings."""

Steps = Callable[[], Iterator[tuple[Array, Sequence[float], Sequence[float]]]]
"""Starts the recurrence, which yields a vector for each start, side by side, with their diagonal
and off-diagonal entries. A start has no further steps after an off-diagonal zero."""


def threshold(dimensions: int, starts: int) -> float:
    """Return the sum of squared polynomials that each of so many starts must reach."""
    return float(2 * dimensions / math.pi / FAILURE_PROBABILITY ** (2 / starts))


def steps_needed(goal: float, width: float, room: float) -> float:
    """Estimate the steps to a goal, so far above a spectrum of this width, as Chebyshev's grow."""
    return math.log(goal) / 4 * math.sqrt(width / room)


class _Polynomials:
    """Those of one start. The ``verdict`` says whether they rule out all above ``allowed``."""

    def __init__(self, allowed: float, goal: float) -> None:
        self._allowed, self._goal = allowed, goal
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self.verdict: bool | None = None
        self._before, self._value, self._total, self._beta = 0.0, 1.0, 1.0, 0.0

    def extend(self, alpha: float, beta: float) -> None:
        if self.betas and not self.betas[-1]:
            return
        self.alphas.append(alpha)
        self.betas.append(beta)
        if self.verdict is not None or self._allowed == -math.inf:
            return
        ahead = (self._allowed - alpha) * self._value - self._beta * self._before
        if ahead <= 0:
            self.verdict = False
        elif ahead**2 >= (self._goal - self._total) * beta**2:
            self.verdict = True
        else:
            self._before, self._value, self._beta = self._value, ahead / beta, beta
            self._total += self._value**2

    def rules_out(self, t: float) -> bool:
        before, value, total, earlier, goal = 0.0, 1.0, 1.0, 0.0, self._goal
        for alpha, beta in zip(self.alphas, self.betas, strict=True):
            ahead = (t - alpha) * value - earlier * before
            if not ahead > 0 or ahead >= math.sqrt(goal - total) * beta:
                return ahead > 0
            before, value, earlier = value, ahead / beta, beta
            total = min(total + value * value, goal)
        return False

    def top_pair(self) -> tuple[float, Array]:
        """Return the largest Ritz value, and its vector's weight on each step."""
        bands, top = (self.alphas, self.betas[:-1]), (len(self.alphas) - 1,) * 2
        try:
            values, vectors = scipy.linalg.eigh_tridiagonal(*bands, False, "i", top)
        except np.linalg.LinAlgError:  # Bisection cannot pick one out of a cluster of equal values.
            values, vectors = scipy.linalg.eigh_tridiagonal(*bands, lapack_driver="stev")
        return float(values[-1]), vectors[:, -1]


class Run:
    """Steps from several starts, until a ``verdict`` on whether ``allowed`` is an upper bound.

    Each start's sum must reach the ``goal``. The verdict is None if the limit or the clock comes
    first.
    """

    def __init__(
        self,
        steps: Steps,
        starts: int,
        goal: float,
        allowed: float,
        limit: int,
        expired: Callable[[], bool],
    ) -> None:
        self._steps, self._allowed = steps, allowed
        self._starts = [_Polynomials(allowed, goal) for _ in range(starts)]
        self.verdict: bool | None = None
        for step, (_, alphas, betas) in enumerate(steps(), 1):
            for own, alpha, beta in zip(self._starts, alphas, betas, strict=True):
                own.extend(alpha, beta)
            verdicts = [own.verdict for own in self._starts]
            if self.verdict is None and False in verdicts:
                # A Ritz value has passed. Some more steps sharpen its vector.
                self.verdict, limit = False, min(limit, step + step // 2 + 5)
            elif all(verdicts):
                self.verdict = True
            if self.verdict or step >= limit or expired():
                return

    def _rules_out(self, t: float) -> bool:
        return all(own.rules_out(t) for own in self._starts)

    def bound(self, estimate: float) -> float:
        """Return about the least bound that the steps prove, given an estimate from below."""
        alphas = [alpha for own in self._starts for alpha in own.alphas]
        floor = low = max(*alphas, estimate)
        if self.verdict:
            high = self._allowed
        else:
            betas = [beta for own in self._starts for beta in own.betas]
            width = max(*map(abs, alphas), *betas) or np.finfo(float).tiny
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
        """Run the recurrence again to form the best Ritz vector, since its basis is not stored."""
        pairs = [own.top_pair() for own in self._starts]
        best = max(range(len(pairs)), key=lambda k: pairs[k][0])
        steps = zip(pairs[best][1], self._steps(), strict=False)
        vector = sum(weight * step[0][:, best : best + 1] for weight, step in steps)
        return np.asarray(vector / np.linalg.norm(vector))
