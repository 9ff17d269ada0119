"""How fast a solve progresses, and when an interior-point solve of known cost would be faster."""

import math
from dataclasses import dataclass, field

PER_SECOND = 1e9
"""Work is counted in passes over a number, each of which takes about a nanosecond."""

_TRIAL, _MOST = 0.25, 2.0
"""Factors get at least the first share of the other solve's cost, and at most the second."""

_LEAST_TRIAL = 2e8
"""Less work than this is hardly noticed, and most solves end within it."""

_LONGEST = 600.0
"""Without a time limit, a solve that would take more seconds than this has to be asked for."""

_MISJUDGED = 2.0
"""An estimate of seconds may be off by this factor."""


@dataclass
class Rate:
    """Follows the least error of one solve, as a multiple of its tolerance, against its work."""

    _records: list[tuple[float, float]] = field(default_factory=list)

    def note(self, spent: float, error: float, tol: float) -> None:
        least = self._records[-1][1] if self._records else 1 / tol
        self._records.append((spent, max(min(least, error / tol), 1.0)))

    @property
    def work_left(self) -> float:
        """What it takes, at the rate at which the error fell over the second half of the work."""
        if not self._records:
            return math.inf
        spent, error = self._records[-1]
        earlier = (record for record in reversed(self._records) if record[0] <= spent / 2)
        then, before = next(earlier, self._records[0])
        gain = math.log(before / error)
        return (spent - then) * math.log(error) / gain if gain > 0 else math.inf


@dataclass
class Pace:
    """Weighs the progress on factors against another solve's ``cost``."""

    cost: float
    tol: float
    _rate: Rate = field(default_factory=Rate)
    _first_seconds: float = 0.0

    def is_affordable(self, seconds_left: float) -> bool:
        allowed = _MISJUDGED * seconds_left if seconds_left < math.inf else _LONGEST
        return self.cost / PER_SECOND <= allowed

    def reason_to_leave(self, spent: float, error: float, seconds_left: float) -> str | None:
        """Note an iterate's error after this much work, and say why to hand over now, if so."""
        if seconds_left < math.inf:  # Otherwise the clock has no say, so that a solve repeats.
            self._first_seconds = self._first_seconds or seconds_left
            spent = (self._first_seconds - seconds_left) * PER_SECOND
        self._rate.note(spent, error, self.tol)
        if spent < max(_TRIAL * self.cost, _LEAST_TRIAL) or not self.is_affordable(seconds_left):
            return None
        if spent > _MOST * self.cost:
            return "the factors have cost more than it will"
        is_slow = self._rate.work_left > self.cost
        return "at their present rate the factors would take longer" if is_slow else None
