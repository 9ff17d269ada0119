"""What the proximal attempt asks of a model and of the steps on it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from reductions.arrays import Array
from reductions.form import Model

Values = Mapping[int, Any]


class Standing(NamedTuple):
    """A point's value without the constant, an estimate of its gap, and its atoms in use."""

    value: float
    error: float
    used: int


class Steps(Protocol):
    """``size`` is about the objective's at zero. They ``aim`` at this share of the tolerance."""

    size: float
    aim: float

    def run(self, room: float) -> Standing:
        """Take a few steps towards a gap of ``room``."""

    def duals(self, margin: float) -> dict[int, Array]:
        """Return multipliers for the last point, inside their domains at a cost of ``margin``."""

    def points(self) -> Iterator[Values]:
        """Yield forms of the last point, the one with the most exact zeros first."""


class Composite(Protocol):
    """A ``model`` that suits some steps. ``work`` counts the coefficients of one proximal map."""

    @property
    def model(self) -> Model: ...

    @property
    def work(self) -> float: ...

    def account(self) -> str: ...

    def steps(self, start: Values, expired: Callable[[], bool]) -> Steps: ...
