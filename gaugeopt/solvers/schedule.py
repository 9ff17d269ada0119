"""Deciding, after each check, which smooth problem comes next and how hard to work on it."""

import math
from dataclasses import replace

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.lagrangian import Lagrangian
from gaugeopt.solvers.starts import Multipliers

_CONTINUATION = 0.3
"""Each stage of continuation multiplies the gauge's price by this."""
_UNSETTLED, _MAX_WAITS = 1.2, 3
"""A stage repeats, at most so often, while turning the atoms would beat this times the price."""
_FIRST_BLOCK = 8
_EFFORT, _EDGE_EFFORT, _MAX_EFFORT = 3, 7, 12
"""Block Krylov steps in a search for atoms: at first, when the best ones crowd about the price,
and at most, once the gap has stopped falling."""
_EDGE = 1.3
_ROUGH_REDUCTION, _ROUGH_ITERATIONS = 0.07, 10
"""The local search on a problem that is about to change, by new atoms or new multipliers."""
_GROWING_REDUCTION, _FINAL_REDUCTION = 0.1, 1e-3
"""The most that is asked of one local search just after adding atoms, and with none to add."""
_FIRST_BUDGET, _MAX_BUDGET = 50, 1000
_CLEARANCE, _NEAR = 0.9, 0.03
"""No atoms are in sight if the best is below this share of the price, at an error below this."""
_NOISE = 0.3
"""The share of the current atoms' error by which a new one must beat the price."""
_AIM, _WARM_AIM = 0.2, 0.02
"""The share of the tolerance that a local search aims for. A path's predictor amplifies the error
of its points, and a little more work on each lets many of the next pass without any."""
_INNER_SLACK = 30.0
"""Multipliers wait an iteration if the smooth problem's error is this many times their own."""
_MARGIN = 0.3
"""The share of the tolerance given up to make the dual point strictly feasible."""


class Schedule:
    """Continuation, multiplier updates and the effort of each step.

    Attributes
    ----------
    problem : SmoothProblem
        The problem to work on now.
    is_growing : bool
        Whether every candidate was worth adding, so that more are likely to be.
    reduction : float
    iterations : int
        When the local search stops.
    """

    def __init__(
        self, scales: Scales, tol: float, max_rank: float, start: Multipliers | None
    ) -> None:
        self._program, self._scales, self._tol, self._max_rank = (
            scales.program,
            scales,
            tol,
            max_rank,
        )
        self.lagrangian = Lagrangian(scales, tol, start)
        self._extra, self._last_error, self._waited = 0.0, math.inf, False
        self._is_first, self.is_growing, self._is_quiet = True, False, False
        self._waits = 0
        self.problem = self.lagrangian.smooth_problem(0.0)
        self._count, self._effort = _FIRST_BLOCK, _EFFORT
        self.reduction, self.iterations, self._budget = _ROUGH_REDUCTION, 0, _FIRST_BUDGET

    def advance(self, check: Check, steps_taken: int, is_newton: bool) -> Atoms:
        """Move on from a checked point, and return the atoms worth adding to it."""
        assert check.polar
        evaluation, before = check.evaluation, (self._extra, self.lagrangian.multipliers)
        if self._is_first:
            self._begin(check)
        threshold = evaluation.price + self._extra - evaluation.problem.penalty.extra
        chosen = self._choose(check, threshold)
        is_full = len(chosen.s) >= len(check.polar.candidates.s) > 0
        is_full = is_full and not check.polar.is_complete
        if not self._is_first and self._is_unsettled(check):
            self.reduction, self.iterations, self.is_growing = _ROUGH_REDUCTION, self._budget, False
            return self._program.gauge.reweighted(chosen, 0 * chosen.s)
        if not self._is_first:
            # Multipliers taken before the rank is found keep a trace of the missing atoms.
            if not is_full and self._extra <= 0:
                self._update_multipliers(check, is_newton)
            self._continue(check, is_full)
        self._set_effort(check, is_full, len(chosen.s), steps_taken)
        if self.lagrangian.multipliers is not before[1]:
            self.problem = self.lagrangian.smooth_problem(self._extra)
        elif self._extra != before[0]:
            self.problem = replace(
                self.problem, penalty=replace(self.problem.penalty, extra=self._extra)
            )
        self._is_first, self.is_growing = False, is_full
        return chosen

    def aim_at(self, tol: float) -> None:
        """Work towards a tighter tolerance from now on."""
        self._tol = self.lagrangian.tol = tol

    def search_size(self, point: Point) -> tuple[int, int]:
        """Return how many atoms to look for, and with how many Krylov steps.

        Near a minimum with no atoms in sight, a glance will do: the proof finds any that it missed.
        """
        is_warm = self._is_first and point.rank > 0 and self._program.gauge.fixed_size is None
        if self._is_quiet or is_warm:
            return 1, 1
        # The first start is random, and holds less of the best atoms the longer they are.
        digits = round(math.log10(min(self._program.gauge.shape) or 1)) * self._is_first
        return self._count, max(self._effort, digits)

    @property
    def is_continuing(self) -> bool:
        """Whether the price is still above the user's."""
        return self._extra > 0

    def is_capped(self, check: Check) -> bool:
        return check.evaluation.point.rank >= self._max_rank

    def inner_error(self, check: Check) -> float:
        """Return the smooth problem's error, among the points that the rank cap allows."""
        return (
            min(check.local_error, check.inner_error)
            if self.is_capped(check)
            else check.inner_error
        )

    def error(self, check: Check) -> float:
        """Return the error that further iterations can reduce."""
        if not self.is_capped(check):
            return check.error
        return min(check.error, max(check.local_error, self.lagrangian.errors(check).max()))

    def _is_unsettled(self, check: Check) -> bool:
        """Test whether the present atoms' error dominates a stage of continuation.

        Candidates then only mirror that error. Once the price has fallen, such atoms barely shrink.
        """
        assert check.polar
        price, inside = check.evaluation.price, check.polar.inside
        is_dominant = inside > max(
            _UNSETTLED * price, 0.7 * check.polar.candidates.s.max(initial=0)
        )
        may_wait = self._program.is_smooth and self.is_continuing and self._waits < _MAX_WAITS
        self._waits = self._waits + 1 if is_dominant and may_wait else 0
        return self._waits > 0

    def _begin(self, check: Check) -> None:
        """Start from a price at which only the strongest atoms enter, to keep the rank low."""
        assert check.polar
        program = self._program
        is_linear_sdp = (
            program.symmetric and program.cost.matrix is not None and not program.penalty.slope
        )
        if program.gauge.fixed_size is None and not (is_linear_sdp or check.polar.is_complete):
            best = check.polar.candidates.s.max(initial=0.0)
            self._extra = max(_CONTINUATION * best - check.evaluation.price, 0.0)

    def _choose(self, check: Check, price: float) -> Atoms:
        """Keep the candidates that beat the price by more than the current atoms' own error."""
        assert check.polar
        candidates, rank = check.polar.candidates, check.evaluation.point.rank
        noise = _NOISE * max(check.polar.inside - check.evaluation.price, 0.0) if rank else 0.0
        keep = candidates.s > price + noise
        keep &= np.cumsum(keep) <= self._max_rank - rank
        return self._program.gauge.reweighted(candidates, keep.astype(float))

    def _continue(self, check: Check, is_full: bool) -> None:
        size = check.evaluation.point.size
        if self.is_continuing and not is_full:
            price = check.evaluation.price
            self._extra = max(self._extra - (1 - _CONTINUATION) * price, 0.0)
            if self._extra * size < 0.01 * self._tol * check.magnitude and size:
                self._extra = 0.0
        elif check.needs_margin and not self._extra and size:
            self._extra = -min(
                _MARGIN * self._tol * check.magnitude / size, 0.1 * check.evaluation.price
            )

    def _update_multipliers(self, check: Check, is_newton: bool) -> None:
        if self._program.is_smooth:
            return
        inner = self.inner_error(check)
        outer = self.lagrangian.errors(check).max()
        self._waited = not self._waited and inner > max(_INNER_SLACK * outer, 0.2 * self._tol)
        if not self._waited:
            self.lagrangian.update(check, inner, is_newton)

    def _set_effort(self, check: Check, is_full: bool, added: int, steps_taken: int) -> None:
        self._count = 3 * self._count if is_full else max(_FIRST_BLOCK, self._count // 2)
        self._count = min(
            self._count, max(_FIRST_BLOCK, (check.evaluation.point.rank + added) * 3 // 2)
        )
        error = self.error(check)
        is_slow = error > 0.5 * self._last_error and self._extra <= 0 and not is_full
        if is_slow and (self._program.is_smooth or self.is_capped(check)):
            self._effort = min(self._effort + 1, _MAX_EFFORT)
        if is_slow and steps_taken >= self._budget:
            self._budget = min(int(1.5 * self._budget), _MAX_BUDGET)
        best = check.polar.candidates.s.max(initial=0.0) if check.polar else 0.0
        is_clear = (
            best < _CLEARANCE * check.evaluation.price
            and check.evaluation.problem.penalty.extra == 0
        )
        if (
            self._program.is_smooth
            and self._extra <= 0
            and _CLEARANCE < best / (check.evaluation.price or math.inf) < _EDGE
        ):
            self._effort = max(self._effort, _EDGE_EFFORT)
        self._is_quiet = is_clear and self._program.is_smooth and error < _NEAR and not is_slow
        self._last_error = error
        if self._is_first and error > _NEAR and check.evaluation.point.rank:
            is_full = True  # A distant warm start has had only a glance, so atoms may be missing.
        if self.is_continuing or is_full:
            self.reduction, self.iterations = _ROUGH_REDUCTION, _ROUGH_ITERATIONS
        elif self._program.is_smooth:
            wanted = (_WARM_AIM if self._is_first else _AIM) * self._tol / max(error, self._tol)
            self.reduction = max(wanted, _GROWING_REDUCTION if added else _FINAL_REDUCTION)
            self.iterations = self._budget
        else:
            lags = is_slow and self.inner_error(check) > self.lagrangian.errors(check).max()
            self.reduction = float(
                np.clip(self.reduction * (0.5 if lags else 1.5), _FINAL_REDUCTION, _ROUGH_REDUCTION)
            )
            self.iterations = self._budget
