"""How a pass over entries cuts the rows of its factors into vectors."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from gaugeopt.kernels.emitting import INTEGER, Lanes, Value, chunks

_SHORT_ROWS = 8, 16
"""A row up to one of these widths is a single vector, in either precision."""


@dataclass(frozen=True, eq=False)
class Cut:
    """How rows fall into vectors of so many ``lanes``, and whether one is enough.

    If it ``is_padded``, the rows that a pass scatters to have room for whole vectors. So have those
    that it gathers from, if they are long, which keeps their vectors from straddling cache lines.
    """

    lanes: int
    is_one: bool
    is_padded: bool

    @staticmethod
    def of(width: int, register: int, is_padded: bool = False) -> Cut:
        """Return the cut for a processor whose ``register`` holds so many of these numbers."""
        lanes = next((own for own in _SHORT_ROWS if width <= own), register)
        return _shared_cut(lanes, width <= lanes, is_padded)

    @property
    def pads_gathered(self) -> bool:
        return self.is_padded and not self.is_one

    def stride(self, width: int) -> int:
        """Return the length of a row with its padding."""
        return width + -width % self.lanes if self.is_padded else width

    def chunks(self, width: Value) -> Iterator[Lanes]:
        if self.is_one:
            yield Lanes.before(Value(INTEGER(0)), width, self.lanes)
        else:
            yield from chunks(0, width, self.lanes)


_shared_cut = functools.cache(Cut)
