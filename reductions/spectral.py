"""The losses of the normal form that are functions of a matrix's spectrum, as plain data."""

import math
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True, eq=False)
class Peak:
    """``weight`` times the largest singular value of the rows, read as a matrix of this shape.

    If it ``is_signed``, that is the largest eigenvalue of the symmetric part. With a ``radius``
    there is no weight, and no singular value may be larger.
    """

    shape: tuple[int, int]
    weight: float = 0.0
    is_signed: bool = False
    radius: float = math.inf

    @property
    def name(self) -> str:
        return "largest eigenvalue" if self.is_signed else "spectral norm"

    @property
    def is_constraint(self) -> bool:
        return self.radius < math.inf


@dataclass(frozen=True, eq=False)
class LogDet:
    """Minus ``weight`` times the log-determinant of the symmetric part, which must be definite.

    ``aim`` is the size that the costs suggest for each diagonal entry, or zero if they do not.
    """

    order: int
    weight: float
    aim: float = 0.0
    name = "log-determinant"
    is_constraint = True


Spectral: TypeAlias = Peak | LogDet
