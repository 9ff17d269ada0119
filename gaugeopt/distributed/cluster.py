"""Calling a shard on every Dask worker.

Each shard is an actor, so a call is one message and builds no task graph. An actor dies with its
worker, and is then built again from the frame's partitions.

Every wait, on a worker or on the scheduler, raises `OutOfTime` at its ``end``.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask

from gaugeopt.distributed.shards import Shard, lines_of
from reductions.deadline import OutOfTime, waiting

_POLL = 0.5
"""Seconds between looks at a silent actor. A call to a lost one may never be answered."""
_REBUILDS = 4
"""A shard that is lost this often within one call is what kills its workers."""


def _current_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_client() if distributed else None
    except ValueError:
        return None


@contextmanager
def _direct_if_local(client: Any) -> Iterator[None]:
    """Pass the scheduler by, which halves the copying, where the workers are surely in reach."""
    is_local = isinstance(client.cluster, sys.modules["distributed"].LocalCluster)
    if not is_local or client.direct_to_workers is not None:
        yield
        return
    client.direct_to_workers = True
    try:
        yield
    finally:
        client.direct_to_workers = None


def _seconds_to(end: float) -> float:
    if (seconds := end - time.perf_counter()) <= 0:
        raise OutOfTime
    return seconds


def _answer(wait: Callable[[float | None], Any], end: float) -> Any:
    """Return the result of a wait that takes a timeout."""
    try:
        return wait(_seconds_to(end) if end < math.inf else None)
    except TimeoutError:
        _seconds_to(end - _POLL)  # One that comes well before the end is a task's own error.
        raise


class _Remote:
    """One shard on a cluster."""

    def __init__(self, client: Any, lines: list[Any], settings: tuple[Any, ...]) -> None:
        self._client, self._lines, self._settings, self.level = client, lines, settings, 0.0

    def _asked(self, question: Callable[[], Any], end: float) -> Any:
        """Return the scheduler's answer to a method of the client, which has no timeout itself."""
        return _answer(lambda seconds: self._client.sync(question, callback_timeout=seconds), end)

    def build(self, futures: list[Any], worker: str | None, end: float) -> None:
        """Start to make the actor from its computed lines, on any worker if none is named."""
        cores = self._asked(self._client.nthreads, end)
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        arguments = *self._settings, cores.get(worker) or min(cores.values(), default=1), self.level
        self._future = self._client.submit(
            Shard, futures, *arguments, actor=True, pure=False, **place
        )
        self._actor: Any = None

    def wait(self, end: float) -> None:
        """Wait until the shard is built, and raise any error in its partitions."""
        self._actor, self._place = _answer(self._future.result, end), self._holders(end)

    def _holders(self, end: float) -> list[str]:
        found = self._asked(lambda: self._client.who_has([self._future]), end)
        return list(found.get(self._future.key, ()))

    def _is_in_place(self, end: float) -> bool:
        is_built = self._future.status == "finished" and bool(self._place)
        return is_built and self._holders(end) == self._place

    def send(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Start a call, and return its future, or None if the actor is gone or not yet built."""
        try:
            return None if self._actor is None else getattr(self._actor, method)(*arguments)
        except RuntimeError:
            return None

    def reply(self, pending: Any, method: str, arguments: tuple[Any, ...], end: float) -> Any:
        for _ in range(_REBUILDS):
            while pending is not None:
                try:
                    return pending.result(timeout=min(_POLL, _seconds_to(end)))
                except TimeoutError:
                    pending = pending if self._is_in_place(end) else None
                except OSError:
                    pending = None
            # A solve that ran out of time may have left a build under way.
            if self._actor is not None or self._future.status not in ("pending", "finished"):
                self.build(self._client.compute(self._lines), None, end)
            self.wait(end)
            pending = self.send(method, arguments)
        raise RuntimeError(
            f"A share of the observations was lost with its worker {_REBUILDS} times in a row. "
            "The workers may be running out of memory: give them more, or use more of them."
        )


class Shards:
    """A frame's observations: one shard for each worker, or without a client, one right here."""

    def __init__(self, frame: Any, shape: tuple[int, int], name: str, width: float) -> None:
        lines = [dask.delayed(lines_of)(part, shape, name) for part in frame.to_delayed()]
        self._remote: list[_Remote] = []
        self._client = client = _current_client()
        if client:
            workers = list(client.nthreads())[: len(lines)] or [None]
            futures, count = client.compute(lines), len(workers)
            for k, worker in enumerate(workers):
                self._remote.append(shard := _Remote(client, lines[k::count], (shape, name, width)))
                shard.build(futures[k::count], worker, math.inf)
            # With no worker yet, the wait is left to the solve, which may have a time limit.
            for shard in self._remote if workers != [None] else ():
                shard.wait(math.inf)
        else:
            self._local = Shard(list(dask.compute(*lines)), shape, name, width, 1, 0.0)

    def subtract(self, level: float) -> None:
        """Take a number off every value, once and for good."""
        self.call("subtract", level)
        for shard in self._remote:
            shard.level = level

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Return each shard's reply. They all work at once."""
        if not self._remote:
            return [getattr(self._local, method)(*arguments)]
        with waiting() as end, _direct_if_local(self._client):
            sent = [(shard, shard.send(method, arguments)) for shard in self._remote]
            return [shard.reply(pending, method, arguments, end) for shard, pending in sent]
