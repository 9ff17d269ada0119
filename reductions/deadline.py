"""A time limit for recognition, which code deep inside it can consult."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_GRACE = 0.25
"""Recognition always gets this many seconds of work, so a tiny limit still yields a point."""

_limits: ContextVar[tuple[float, float]] = ContextVar("limits", default=(math.inf, math.inf))


class OutOfTime(Exception):
    """The time limit passed before there was any point to return."""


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
