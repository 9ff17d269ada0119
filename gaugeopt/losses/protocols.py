"""What the solvers and certificates ask of a loss f, a convex function of a vector r."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from gaugeopt.conic.builder import Argument, Builder, DualReader
from gaugeopt.losses.hessians import Hessian
from reductions.arrays import Array, Values

DOMAIN_SLACK = 1e-12
"""The relative distance outside a conjugate's domain that is put down to rounding."""


LEAST_CURVATURE = 0.02
"""The share of its stiffness that a row keeps in the preconditioner where its envelope is flat,
since one step may take it back to where that bends."""
LEAST_SMOOTH_CURVATURE = 1e-4
"""The same share for a curvature that fades gradually. It only keeps the preconditioner bounded."""
LEAST_RADIUS = 1e-5
"""A limit below this share of its rows' typical size is measured against that share."""
FINEST_ROW = 1e-6
"""Squares fall twice as many digits as their rows, so near zero they are held to this share."""


class Differentiable(Protocol):
    """A function with a Lipschitz gradient."""

    def evaluate(self, r: Array) -> tuple[float, Array]:
        """Return f(r) and its gradient."""

    def curvature(self, r: Array, gradient: Array) -> Values:
        """Return an estimate of the Hessian's diagonal, for preconditioning."""

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        """Return the exact Hessian at r, or one of its limits at a kink of the gradient."""


class Loss(Protocol):
    """A term of the objective, or a constraint."""

    def value(self, r: Array) -> float:
        """Return f(r), counting a violated constraint as zero."""

    def conjugate(self, y: Array) -> float:
        """Return the supremum of y'r - f(r), which may be infinite."""


class SmoothLoss(Loss, Differentiable, Protocol):
    """A loss that the solvers use as it is."""


@runtime_checkable
class NonsmoothLoss(Loss, Protocol):
    """A loss that the augmented Lagrangian replaces by its Moreau envelope."""

    @property
    def is_separable(self) -> bool:
        """Whether each row may have a stiffness of its own."""

    def envelope(self, stiffness: Values) -> Differentiable:
        """Return r -> the minimum over u of f(u) + stiffness |r - u|^2 / 2."""

    def violation(self, r: Array, scales: Array) -> float:
        """Return the relative infeasibility of r, whose rows have the typical sizes ``scales``."""


class Liftable(Protocol):
    """A loss whose description counts its cones, which the interior back end needs."""

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        """Add the cones that pay for the loss, or that hold the constraint."""


@runtime_checkable
class PooledLoss(Protocol):
    """A nonsmooth loss of independent parts, each of which may have a stiffness of its own."""

    def pooled(self, squares: Array, constants: Array) -> Array:
        """Return squared sizes whose inverses `envelope` takes, or zeros where there are none.

        ``squares`` are those of the rows' variable parts.
        """


@runtime_checkable
class Sized(Protocol):
    """A loss whose value at rows of their typical sizes says little of how much it varies."""

    def size(self, rows: Array, offset: Array) -> float:
        """Return how much the value changes over those sizes, for rows with these constants."""

    def resolution(self, rows: Array, offset: Array) -> float:
        """Return what the value is compared with near zero."""


@runtime_checkable
class Proximal(Protocol):
    """A loss with a proximal map of its own. Any other has an envelope, whose gradient gives it."""

    def nearest(self, r: Array, stiffness: Values) -> Array:
        """Return the u that minimises f(u) + stiffness |u - r|^2 / 2."""


@runtime_checkable
class Demanding(Protocol):
    """A loss that says itself how large its rows are likely to be."""

    def demands(self, offset: Array) -> tuple[float, float]:
        """Return how far the loss moves its rows from these constants, and all that it names."""


@runtime_checkable
class Logarithmic(Protocol):
    """A loss that falls like a logarithm towards infinity, however small its gradient is there."""

    @property
    def least_gain(self) -> float:
        """What it gains at least, where one direction grows by a factor of e."""


@runtime_checkable
class Barrier(Protocol):
    """A loss whose conjugate's domain is open in a subspace, so its multiplier may move there."""

    def in_span(self, y: Array) -> Array:
        """Return the projection on that subspace."""


class Climb(Protocol):
    """A multiplier ``y`` in a box, the ``bound`` -f*(y), and the ``rows`` that go with it."""

    y: Array
    bound: float
    rows: Array

    def improve(self, tol: float, expired: Callable[[], bool]) -> bool:
        """Take a step to about this relative error. Return False if none can be taken."""


@runtime_checkable
class Boxable(Protocol):
    """A loss that has its own way to the minimum of f(r) + limits @ |r|."""

    def boxed(self, limits: Array, rows: Array, y: Array) -> Climb:
        """Start near these rows and this multiplier. Without a start, the bound is infinite."""
