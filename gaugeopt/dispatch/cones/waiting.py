"""Waiting for a solver's compiled code, which heeds neither Ctrl-C nor the clock."""

import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from reductions.deadline import OutOfTime

_Answer = TypeVar("_Answer")
_INSTANT, _GLANCE = 0.05, 0.005
"""A call of less than the first is simply made. Any other is looked at this often."""
_GRACE = 0.5
"""Seconds past the deadline, in which a solver may end its iteration and return its point."""


def awaited(call: Callable[[], _Answer], seconds: float, deadline: float) -> _Answer:
    """Make a call of about so many seconds, in a thread that can be left to end by itself.

    Raises
    ------
    OutOfTime
        Soon after the deadline.
    """
    if seconds < _INSTANT:
        return call()
    answer: Future[_Answer] = Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    try:
        threading.Thread(target=work, name="gaugeopt-solver", daemon=True).start()
    except RuntimeError:
        return call()
    while not wait([answer], _GLANCE).done:
        _take_back_ctrl_c()
        if time.perf_counter() > deadline + _GRACE:
            raise OutOfTime
    return answer.result()


def _take_back_ctrl_c() -> None:
    """SCS puts in its own handler while it sets up, and then forgets what that has seen."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and (handler := signal.getsignal(signal.SIGINT)) is not None:
        signal.signal(signal.SIGINT, handler)
