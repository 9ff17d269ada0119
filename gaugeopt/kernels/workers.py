"""Worker threads that stay usable while the interpreter shuts down.

The standard library's pool refuses all work once the main thread has ended, although other
threads and `atexit` handlers still run then.
"""

import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any


class Workers:
    """Daemon threads that take tasks from one queue. They never delay the process's exit."""

    def __init__(self, name: str) -> None:
        self._name, self._count, self._lock = name, 0, threading.Lock()
        self._queue: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def start(self, count: int) -> bool:
        """Start threads until there are ``count``, and return whether any can take a task."""
        if sys.is_finalizing():  # Daemon threads have stopped for good.
            return False
        with self._lock:
            while self._count < count:
                name = f"{self._name}_{self._count}"
                try:
                    threading.Thread(target=self._serve, name=name, daemon=True).start()
                except RuntimeError:  # The system has none left, or Python 3.12 is shutting down.
                    break
                self._count += 1
            return self._count > 0

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Queue a task. It runs in the caller's context, which holds NumPy's `errstate`."""
        future: Future[Any] = Future()
        context = contextvars.copy_context()

        def job() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(context.run(task, *arguments))
                except BaseException as error:
                    future.set_exception(error)

        self._queue.put(job)
        return future

    def _serve(self) -> None:
        while True:
            self._queue.get()()
