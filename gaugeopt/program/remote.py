"""What the solvers ask of a smooth loss whose rows are held elsewhere.

No method returns anything as long as the data.
"""

from typing import NamedTuple, Protocol

from gaugeopt.operators.operands import Factors
from reductions.arrays import Array, Matrix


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

    def curvature(self, factors: Factors) -> tuple[Array, ...]: ...


class RemoteLoss(Protocol):
    @property
    def sizes(self) -> RemoteSizes: ...

    def gradients(self, factors: Factors) -> tuple[float, tuple[Array, ...]]:
        """Return the value and the gradients in both factors, in one round trip."""

    def at(self, factors: Factors) -> RemoteGradient: ...
