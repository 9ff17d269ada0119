"""What the policies know of a checked point: plain numbers, so that each can be tested alone."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Standing:
    """A summary of one `Check`.

    Attributes
    ----------
    price, extra : float
        The gauge's weight in the smooth problem, and the part of it that continuation added.
    best, worst, inside : float
        The values of the best and the worst candidate, and the best that turning the present atoms
        could reach.
    rank, size : int, float
        The number of atoms, and the gauge.
    magnitude : float
        The size of the objective.
    error, inner, outer : float
        The error that iterating can reduce, the smooth problem's, and the multipliers'.
    is_full : bool
        Whether every candidate was worth adding, so that more are likely to be.
    needs_margin : bool
        Whether a bound needs a slightly smaller weight.
    """

    price: float = 1.0
    extra: float = 0.0
    best: float = 0.0
    worst: float = 0.0
    inside: float = 0.0
    rank: int = 0
    size: float = 0.0
    magnitude: float = 1.0
    error: float = 1.0
    inner: float = 0.0
    outer: float = 0.0
    is_full: bool = False
    needs_margin: bool = False
