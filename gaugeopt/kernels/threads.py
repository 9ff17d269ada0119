"""Running kernels on several threads, and keeping BLAS out of their way.

The kernels release the GIL and run on a plain thread pool. Numba's own threading layers are
each unsafe either across Python threads or across a fork.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from threadpoolctl import ThreadpoolController

from gaugeopt.kernels.workers import Workers

if TYPE_CHECKING:
    from gaugeopt.kernels.native import Job

_MIN_WORK_PER_THREAD = 400_000
"""Multiply-adds that outweigh the cost of handing a job over, about 0.1 ms."""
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


_pool = Workers("gaugeopt")


def together(jobs: list["Job"]) -> list[float]:
    """Return the results of compiled jobs, which run at the same time if threads can."""
    return run(lambda k: jobs[k].run(), len(jobs))


def ranges(length: int, work: float) -> list[tuple[int, int]]:
    """Cut a length into equal ranges, one for each thread that this work can keep busy."""
    parts = parts_for(work)
    return [(length * k // parts, length * (k + 1) // parts) for k in range(parts)]


def run(task: Callable[[int], Any], parts: int) -> list[Any]:
    """Return ``[task(0), ..., task(parts - 1)]``, computed at the same time if threads can run."""
    if parts <= 1 or not _pool.start(min(parts, max(thread_count(), 2)) - 1):
        return [task(part) for part in range(parts)]
    futures = [_pool.submit(_as_worker, task, part) for part in range(1, parts)]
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


def _one_thread() -> Any:
    return _controller().limit(limits=1, user_api="blas")


class _SerialBlas:
    """One limit for all overlapping solves, since some BLAS have one setting for the process.

    A thread of its own sets and lifts it. threadpoolctl lets only the thread that set such a
    limit lift it, and the first solve to start need not be the last to end. Where that thread
    cannot run, the first solve holds a limit for as long as it lasts, and the others set none.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()
        self._keeper, self._is_kept = Workers("gaugeopt-blas"), False

    def __enter__(self) -> bool:
        """Return whether the caller may set and lift a limit of its own."""
        with self._lock:
            if not self._users:
                self._is_kept = self._keeper.start(1)
                if self._is_kept:
                    self._keeper.submit(lambda: self._limit.enter_context(_one_thread())).result()
            self._users += 1
            return self._is_kept or self._users == 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._is_kept and self._keeper.start(1):
                self._keeper.submit(self._limit.close).result()

    def extend(self) -> Any:
        """Limit the calling thread for good and return that limit, or None outside a solve.

        This matters to a BLAS with a setting for each thread, such as MKL. Any other is at one
        thread already, and the lock keeps it so until this is done.
        """
        with self._lock:
            return _one_thread() if self._users and self._is_kept else None


_serial, _inside = _SerialBlas(), threading.local()


def _as_worker(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task in a thread of the pool, whose BLAS is serial from its first solve on."""
    if getattr(_inside, "lasting_limit", None) is None:
        _inside.lasting_limit = _serial.extend()
    return task(*arguments)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, whose idle threads would otherwise spin against ours."""
    # A solve's own limit also covers a BLAS with a setting for each thread.
    if getattr(_inside, "limit", None) is _serial:
        yield
        return
    with _serial as may_limit, _one_thread() if may_limit else nullcontext():
        try:
            _inside.limit = _serial
            yield
        finally:
            _inside.limit = None


def _reset_after_fork() -> None:
    global _pool, _serial
    _pool, _serial = Workers("gaugeopt"), _SerialBlas()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
