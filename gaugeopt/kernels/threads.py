"""Running kernels on several threads, and keeping BLAS out of their way.

The kernels release the GIL and run on a plain thread pool. Numba's own threading layers are
each unsafe either across Python threads or across a fork.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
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
    """One limit for all overlapping solves, since some BLAS have one setting for the process.

    A thread of its own sets and lifts it. threadpoolctl lets only the thread that set such a
    limit lift it, and the first solve to start need not be the last to end.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()
        self._keeper = ThreadPoolExecutor(1, thread_name_prefix="gaugeopt-blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._keeper.submit(lambda: self._limit.enter_context(_one_thread())).result()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._keeper.submit(self._limit.close).result()


def _one_thread() -> Any:
    return _controller().limit(limits=1, user_api="blas")


_serial = _SerialBlas()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, whose idle threads would otherwise spin against ours."""
    with _serial, _one_thread():  # The second covers a BLAS with a setting for each thread.
        yield


def _reset_after_fork() -> None:
    global _serial
    _pool.cache_clear()
    _serial = _SerialBlas()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
