"""What the solvers ask of a smooth loss whose rows are held elsewhere, or never listed.

No method returns anything as long as the data.
"""

from typing import NamedTuple, Protocol

from gaugeopt.operators.operands import Operand, Parts
from reductions.arrays import Matrix


class RemoteSizes(NamedTuple):
    """The number of rows, the squared norm that they are to reach, and the loss at zero."""

    rows: float
    demand: float
    at_zero: float


class RemoteGradient(Protocol):
    """The loss at one point. Its gradient y in the rows stays with the data."""

    @property
    def value(self) -> float: ...

    @property
    def matrix(self) -> Matrix:
        """The gradient in the variable, for products with thin blocks."""

    def dual_value(self, theta: float) -> float:
        """Return theta y'offset - f*(theta y)."""

    def curvature(self, operand: Operand) -> Parts: ...


class RemoteLoss(Protocol):
    @property
    def sizes(self) -> RemoteSizes: ...

    def gradients(self, operand: Operand) -> tuple[float, Parts]:
        """Return the value and the gradients in the fields, in one round trip."""

    def at(self, operand: Operand) -> RemoteGradient: ...
