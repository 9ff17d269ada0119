"""Handing compiled jobs to workers that are awake and do without the GIL.

Waking a sleeping thread can take as long as a pass over 100,000 entries. So after a job, a worker
watches its mailbox for a few milliseconds more, yielding the core to whatever else wants it.

A mailbox holds zero, or the address of a ticket: the words (record, state) and a result. Whoever
takes the address out runs the job, so one that no worker has taken goes back to its sender.
"""

import ctypes
import sys

import numpy as np

from gaugeopt.kernels.emitting import (
    DOUBLE,
    INTEGER,
    Memory,
    Value,
    Variable,
    called,
    span,
    when,
    while_,
)
from gaugeopt.kernels.native import Job, Kernel

_LINE = 16
"""Words between two mailboxes or tickets, so that no two share a cache line."""
_RECORD, _STATE, _RESULT = range(3)
_KEPT, _SENT, _DONE = range(3)
_LOOKS = 10_000
"""So many looks at an empty mailbox outlast the serial work between two passes."""

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
_YIELD = ctypes.cast(_yield, ctypes.c_void_p).value


def _do(address: Value) -> None:
    ticket, numbers = (Memory.at(address, element, _LINE) for element in (INTEGER, DOUBLE))
    record = ticket[_RECORD]
    numbers[_RESULT] = called(Memory.at(record, INTEGER, 1)[0], DOUBLE, record)
    ticket.publish(_STATE, _DONE)


@Kernel
def _listen(board: Memory, box: Value, epoch: Value, give_way: Value) -> None:
    looks = Variable(0, INTEGER)
    for _ in while_(lambda: (looks < _LOOKS) & (board.watch(0) <= epoch)):
        looks.set(looks + 1)
        called(give_way, None)
        with when((ticket := board.watch(box)) > 0), when(board.swap(box, ticket, 0)):
            _do(ticket)
            looks.set(0)


@Kernel
def _share(board: Memory, tickets: Memory, give_way: Value) -> None:
    count = tickets.shape[0]
    for k in span(1, count):
        tickets.row(k)[_STATE] = _SENT
        with when(~board.swap(k * _LINE, 0, tickets.row(k).address)):
            tickets.row(k)[_STATE] = _KEPT
    for k in span(0, count):
        ticket = tickets.row(k)
        is_own = Variable(ticket.watch(_STATE), INTEGER)
        with when(is_own > _KEPT), when(board.swap(k * _LINE, ticket.address, 0)):
            is_own.set(_KEPT)
        with when(is_own <= _KEPT):
            _do(ticket.address)
    for k in span(1, count):
        for _ in while_(lambda k=k: tickets.row(k).watch(_STATE) < _DONE):  # type: ignore[misc]
            called(give_way, None)


class Mailboxes:
    """Those of workers 1 to ``count``. The board's first word is the epoch that they listen in."""

    def __init__(self, count: int) -> None:
        self.count, self._board = count, np.zeros((count + 1) * _LINE, np.int64)
        self._listening: set[tuple[int, int]] = set()

    def unattended(self, count: int) -> list[tuple[int, int]]:
        """Return arguments for `listen`, for those of the first mailboxes that have no listener."""
        epoch = int(self._board[0])
        posts = [(box, epoch) for box in range(1, count + 1) if (box, epoch) not in self._listening]
        self._listening.update(posts)
        return posts

    def listen(self, box: int, epoch: int) -> None:
        try:
            _listen(self._board, box * _LINE, epoch, _YIELD)
        finally:
            self._listening.discard((box, epoch))

    def dismiss(self) -> None:
        """Free the listeners for other tasks."""
        self._board[0] += 1

    def share(self, jobs: list[Job]) -> list[float]:
        """Run the first job here, and each other wherever it starts first."""
        tickets = np.zeros((len(jobs), _LINE), np.int64)
        for k, job in enumerate(jobs):
            tickets[k, _RECORD] = ctypes.c_size_t.from_buffer(ctypes.c_char_p(job.record)).value
        _share(self._board, tickets, _YIELD)
        return list(map(Job.accept, jobs, tickets.view(float)[:, _RESULT].tolist()))
