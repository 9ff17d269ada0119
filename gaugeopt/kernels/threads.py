"""Running kernels on several threads, and keeping BLAS out of their way.

The kernels release the GIL and run on a plain thread pool. Numba's own threading layers are
each unsafe either across Python threads or across a fork.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_MIN_WORK_PER_THREAD = 400_000
"""Multiply-adds that outweigh the cost of waking a thread, about 0.1 ms."""
_MAX_THREADS = 16
"""Past this, the threads' private gradient buffers cost more than they save."""


@functools.cache
def thread_count() -> int:
    """Return NUMBA_NUM_THREADS or OMP_NUM_THREADS if set, and otherwise the usable cores."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit() and int(os.environ[name]) > 0:
            return int(os.environ[name])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


def parts_for(work: float) -> int:
    """Return the number of threads that this many multiply-adds can keep busy."""
    return int(max(1, min(thread_count(), work // _MIN_WORK_PER_THREAD)))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_count() - 1, 1), thread_name_prefix="gaugeopt")


def run(task: Callable[[int], Any], parts: int) -> list[Any]:
    """Return ``[task(0), ..., task(parts - 1)]``, computed at the same time."""
    if parts == 1:
        return [task(0)]
    futures = [_pool().submit(task, part) for part in range(1, parts)]
    try:
        first = task(0)
        # A part that has not started is waiting behind another solve, so run it here.
        return [first, *(task(k) if f.cancel() else f.result() for k, f in enumerate(futures, 1))]
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()


class _SerialBlas:
    """The BLAS limit is global, so overlapping solves share one and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.limiter = threading.Lock(), 0, None


_serial = _SerialBlas()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, whose idle threads would otherwise spin against ours."""
    state: Any = _serial
    with state.lock:
        if not state.users:
            state.limiter = _controller().limit(limits=1, user_api="blas")
        state.users += 1
    try:
        yield
    finally:
        with state.lock:
            state.users -= 1
            if not state.users:
                state.limiter.restore_original_limits()


def _reset_after_fork() -> None:
    global _serial
    _pool.cache_clear()
    _serial = _SerialBlas()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
