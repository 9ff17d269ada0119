"""Time limits for recognition, long steps and waits on a cluster, which any code can consult."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_GRACE = 0.25
"""Recognition always gets this many seconds of work, so a tiny limit still yields a point."""
_OVERTIME = 1.0
"""Seconds of waiting, in all, that a solve gets past its limit. A cluster that still answers can
then finish the step in hand, as a local solve would."""

_limits: ContextVar[tuple[float, float]] = ContextVar("limits", default=(math.inf, math.inf))


class OutOfTime(Exception):
    """The time limit passed in the middle of work that cannot stop by itself."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Make `check` raise in this thread once `time.perf_counter` passes ``deadline``."""
    token = _limits.set((deadline, time.thread_time() + _GRACE))
    try:
        yield
    finally:
        _limits.reset(token)


def check() -> None:
    """Raise `OutOfTime` if the limit has passed. Outside `until`, there is none."""
    deadline, grace = _limits.get()
    if time.perf_counter() > deadline and time.thread_time() > grace:
        raise OutOfTime


@dataclass
class _Patience:
    deadline: float
    overtime: float


_patience: ContextVar[_Patience] = ContextVar("patience")


@contextmanager
def waits_until(deadline: float) -> Iterator[None]:
    """Set the deadline of `waiting` and `allows` in this thread. `check` is not affected."""
    token = _patience.set(_Patience(deadline, _OVERTIME))
    try:
        yield
    finally:
        _patience.reset(token)


@contextmanager
def waiting() -> Iterator[float]:
    """Yield the `time.perf_counter` at which a wait must give up, and count its overtime."""
    patience = _patience.get(_Patience(math.inf, 0.0))
    late = max(time.perf_counter(), patience.deadline)
    try:
        yield late + patience.overtime
    finally:
        patience.overtime -= max(time.perf_counter() - late, 0.0)


def allows(seconds: float) -> bool:
    """Test whether a step that cannot be cut short is brief, or would end within the overtime."""
    patience = _patience.get(_Patience(math.inf, 0.0))
    return seconds <= _GRACE or time.perf_counter() + seconds <= patience.deadline + _OVERTIME
