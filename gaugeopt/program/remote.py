"""What the solvers ask of a smooth loss whose rows are held elsewhere, or never listed.

No method returns anything as long as the data.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, cast

from gaugeopt.operators.operands import Operand, Parts
from reductions.arrays import Array, Matrix

ROUNDING_SHARE = 1e-3
"""Each multiplier counts as at least this share of their norm, since it may tend to zero."""


class RemoteSizes(NamedTuple):
    """The number of rows, their squared norm, the loss, and the rows' mean, all at zero."""

    rows: float
    demand: float
    at_zero: float
    mean: float = 0.0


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

    @property
    def is_fused(self) -> bool:
        """Whether it takes factors in single precision."""

    @property
    def reads_free(self) -> bool:
        """Whether it is also a `FreeLoss`, and each of its gradients a `FreeGradient`."""

    def gradients(self, operand: Operand, z: Array) -> tuple[float, Parts, Array | None]:
        """Return the value and the gradients in the fields and in z, in one round trip."""

    def at(self, operand: Operand, z: Array) -> RemoteGradient: ...


class FreeLoss(RemoteLoss, Protocol):
    """A remote loss that reads the free variables z."""

    def shift_of(self, step: Array) -> float | None:
        """Return what a step in z adds to every row, or None if that differs among them."""

    def shifted(self, step: Array) -> FreeLoss:
        """Return the loss with the origin of z moved by a step."""


class FreeGradient(RemoteGradient, Protocol):
    @property
    def free_gradient(self) -> Array: ...

    @property
    def free_curvature(self) -> Array: ...

    @property
    def free_sizes(self) -> Array:
        """About the norm of the products that each entry of the gradient adds up."""

    def after(self, move: Array) -> tuple[float, Array]:
        """Return the value and the gradient in z, once z alone has moved."""


def free_loss(loss: RemoteLoss | None) -> FreeLoss | None:
    return cast(FreeLoss, loss) if loss and loss.reads_free else None
