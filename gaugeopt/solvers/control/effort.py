"""The effort of each local search."""

from dataclasses import dataclass

_ROUGH_REDUCTION, _ROUGH_ITERATIONS = 0.07, 10
"""The local search on a problem that is about to change, by new atoms or new multipliers."""

_GROWING_REDUCTION, _FINAL_REDUCTION = 0.05, 1e-3
"""The most that is asked of one local search just after adding atoms, and between multipliers."""

_FIRST_BUDGET, _SMOOTH_BUDGET, _COMPLETE_BUDGET, _MAX_BUDGET = 50, 24, 36, 1000
"""A smooth problem is checked sooner, since steps are wasted while an atom is missing. That is less
likely after a search that found none."""

_AIM, _WARM_AIM = 0.3, 0.02
"""The share of the tolerance that a local search aims for. A path's predictor amplifies the error
of its points, and a little more work on each lets many of the next pass without any."""

_LEAST_LEFT = 0.1
"""A bound below this share of the value is too loose to say where the value ends."""


@dataclass
class Effort:
    """A search stops once its gradient has shrunk by ``reduction``, or after ``iterations``."""

    reduction: float = _ROUGH_REDUCTION
    iterations: int = 0
    _budget: int = _FIRST_BUDGET

    @staticmethod
    def of(is_smooth: bool) -> "Effort":
        return Effort(_budget=_SMOOTH_BUDGET if is_smooth else _FIRST_BUDGET)

    @property
    def is_rough(self) -> bool:
        return self.iterations <= _ROUGH_ITERATIONS

    def extend(self, steps_taken: int) -> None:
        """Allow more steps, if the last search was slow and used all that it had."""
        if steps_taken >= self._budget:
            self._budget = min(int(1.5 * self._budget), _MAX_BUDGET)

    def for_passing_problem(self) -> None:
        self.reduction, self.iterations = _ROUGH_REDUCTION, _ROUGH_ITERATIONS

    def for_repeated_stage(self) -> None:
        self.reduction, self.iterations = _ROUGH_REDUCTION, self._budget

    def for_last_problem(self, error: float, tol: float, has_grown: bool, is_first: bool) -> None:
        """Aim for the tolerance at once, as a share of the least that the value may fall to."""
        error /= max(1 - error, _LEAST_LEFT)
        wanted = (_WARM_AIM if is_first else _AIM) * tol / max(error, tol)
        self.reduction = max(wanted, _GROWING_REDUCTION) if has_grown else wanted
        self.iterations = self._budget if has_grown else max(self._budget, _COMPLETE_BUDGET)

    def between_multipliers(self, lags: bool) -> None:
        """Ask for more while the smooth problem's error lags behind that of the multipliers."""
        wanted = self.reduction * (0.5 if lags else 1.5)
        self.reduction = min(max(wanted, _FINAL_REDUCTION), _ROUGH_REDUCTION)
        self.iterations = self._budget
