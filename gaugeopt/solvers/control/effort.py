"""The effort of each local search."""

from dataclasses import dataclass

_ROUGH_REDUCTION, _ROUGH_ITERATIONS = 0.07, 10
"""The local search on a problem that is about to change, by new atoms or new multipliers."""

_GROWING_REDUCTION, _FINAL_REDUCTION = 0.05, 1e-3
"""The most that is asked of one local search just after adding atoms, and between multipliers."""

_FIRST_BUDGET, _MAX_BUDGET = 50, 1000
"""The steps of a search, at first and at most. Steps are wasted while an atom is missing."""

_AIM = 0.3
"""The share of the tolerance that a local search aims for, so that the next check passes."""

_LEAST_LEFT = 0.1
"""A bound below this share of the value is too loose to say where the value ends."""


@dataclass
class Effort:
    """A search stops once its gradient has shrunk by ``reduction``, or after ``iterations``."""

    reduction: float = _ROUGH_REDUCTION
    iterations: int = 0
    _budget: int = _FIRST_BUDGET

    @property
    def is_rough(self) -> bool:
        return self.iterations <= _ROUGH_ITERATIONS

    def extend(self, steps_taken: int) -> None:
        """Allow more steps, if the last search was slow and used all that it had."""
        if steps_taken >= self._budget:
            self._budget = min(int(1.5 * self._budget), _MAX_BUDGET)

    def for_passing_problem(self) -> None:
        self.reduction, self.iterations = _ROUGH_REDUCTION, _ROUGH_ITERATIONS

    def for_last_problem(self, error: float, tol: float, has_grown: bool) -> None:
        """Aim for the tolerance at once, as a share of the least that the value may fall to."""
        error /= max(1 - error, _LEAST_LEFT)
        self.reduction = max(_AIM * tol / max(error, tol), _GROWING_REDUCTION * has_grown)
        self.iterations = self._budget

    def between_multipliers(self, lags: bool) -> None:
        """Ask for more while the smooth problem's error lags behind that of the multipliers."""
        wanted = self.reduction * (0.5 if lags else 1.5)
        self.reduction = min(max(wanted, _FINAL_REDUCTION), _ROUGH_REDUCTION)
        self.iterations = self._budget
