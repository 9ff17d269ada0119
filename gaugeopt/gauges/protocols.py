"""What the solvers ask of a gauge.

A point is a nonnegative combination of atoms of gauge one. Any object with the weights in ``s``
can hold it, and the gauge of the point is at most their sum. `Chart.atoms` makes it equal.
extras.py has what only some gauges offer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from gaugeopt.operators.operands import Operand, Parts
from gaugeopt.operators.spectrum import Expired
from reductions.arrays import Array, Matrix, Values


class Atoms(Protocol):
    """A combination of atoms."""

    @property
    def s(self) -> Array:
        """Their weights."""


A = TypeVar("A", bound=Atoms)
A_co = TypeVar("A_co", bound=Atoms, covariant=True)

Curvature = Callable[[Operand], Parts]
"""Returns the loss's Gauss-Newton diagonals at an operand."""


@dataclass(frozen=True, eq=False)
class Search(Generic[A]):
    """How hard to look for atoms.

    ``previous`` holds the last search's candidates, to start from. A search that
    ``is_dense`` may form the gradient, and wants the polar's exact value and no candidates. One
    that ``is_rough`` needs so few digits that single precision will do.
    """

    count: int
    effort: int
    previous: A | None
    rng: np.random.Generator
    expired: Expired
    is_dense: bool = False
    is_rough: bool = False


@dataclass(frozen=True, eq=False)
class Polar(Generic[A]):
    """What is known about the largest value of <-G, atom> over all atoms, for a gradient G.

    Attributes
    ----------
    candidates : Atoms
        Good atoms outside the current point. Their weights hold their values, largest first.
    estimate : float
        The best value found, which is below the polar.
    inside : float
        The best value that adjusting the current atoms could reach.
    prove : callable
        ``prove(target, thorough)`` returns an upper bound, and further candidates if it met an
        atom that rules the target out. Unless ``thorough``, it takes only a few passes.
    is_complete : bool
        Whether the candidates and the current atoms leave no direction out.
    """

    candidates: A
    estimate: float
    inside: float
    prove: Callable[[Values, bool], tuple[Values, A | None]]
    is_complete: bool = False

    @property
    def estimates(self) -> Values:
        """The estimate in the terms of `prove`, which has a number for each block."""
        return self.estimate

    def having(self, witness: A, gauge: "Gauge[A]") -> "Polar[A]":
        """Return what is known once `prove` has met further candidates."""
        candidates = gauge.joined(witness, self.candidates)
        return replace(self, candidates=candidates, estimate=max(self.estimate, *witness.s))

    def is_filled_by(self, keep: Array) -> bool:
        """Test whether taking these candidates suggests that there are more to be found."""
        return bool(len(keep) and keep.all()) and not self.is_complete


class Chart(Protocol[A_co]):
    """Smooth coordinates x around a point, in which the gauge is at most ``size(x)``."""

    @property
    def start(self) -> Array:
        """The point's own coordinates."""

    @property
    def rows(self) -> Any:
        """The rows of the variable that `operand` returns, or None for all of them."""

    def operand(self, x: Array) -> Operand: ...

    def size(self, x: Array) -> Values: ...

    def gradient(self, x: Array, parts: Parts, price: Values) -> Array:
        """Return the gradient of loss + price * size, from the loss's in the operand's fields."""

    def diagonal(self, parts: Parts, damping: Values) -> Array:
        """Return a positive Hessian diagonal, from the loss's in the operand's fields."""

    def atoms(self, x: Array) -> A_co: ...


@dataclass(frozen=True, eq=False)
class Kinks:
    """Groups of the coordinates ``index``, by ``labels``, that may shrink to zero but not past it.

    ``outward`` holds a unit direction for each group, or zeros for one that is to stay at zero.
    """

    index: Array
    labels: Array
    outward: Array


@dataclass(frozen=True, eq=False)
class Expansion:
    """A chart to second order around x.

    Attributes
    ----------
    jacobian : matrix
        The derivative of the operand's entries, row by row.
    size_gradient : ndarray
    bending : ndarray
        The Hessian of <G, operand> + price * size for a fixed G, changed to be positive
        semidefinite. At an optimum it needs no change.
    kinks : Kinks or None
        Where the size is not smooth.
    """

    jacobian: Matrix
    size_gradient: Array
    bending: Array
    kinks: Kinks | None = None


class CurvedChart(Chart[A_co], Protocol[A_co]):
    """A chart that Newton's method can work in."""

    def expansion(self, x: Array, gradient: Array, price: Values) -> Expansion:
        """``gradient`` is the loss's in the operand's entries."""


class Decomposition(Protocol):
    """A matrix as orthogonal parts with these ``sizes``. Its gauge adds up ``weights`` times them.

    A size is negative where no multiple of the part is allowed. A proximal map of any function of
    the gauge takes each size to a target, and leaves the parts as they are.
    """

    @property
    def sizes(self) -> Array: ...

    @property
    def weights(self) -> Values: ...

    def matrix(self, targets: Array) -> Array: ...

    def remainder(self, targets: Array) -> Array:
        """Return the same by subtraction, so that what is taken off has its exact form."""

    def atoms(self, targets: Array) -> Any:
        """Return the same as an allowed point, which meets what the gauge holds fixed."""


class Shrinker(Protocol):
    """Takes apart the dense matrices of one solve, each of which is near the last."""

    @property
    def metric(self) -> Values:
        """The weight of each entry in the distance, with a mean of about one."""

    def decomposed(self, matrix: Array, level: float, slack: float) -> Decomposition:
        """``level`` is the threshold of a linear penalty. The parts may miss by ``slack``."""


class Gauge(Protocol[A]):
    """A convex, positively homogeneous function, given by its atoms."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def start(self, rng: np.random.Generator) -> A:
        """Return a point to start from: zero, unless the size is fixed."""

    def adopt(self, value: object) -> A | None:
        """Return an earlier solution as a point, or None if it does not fit this gauge."""

    def value(self, atoms: A) -> Matrix:
        """Return the point as a matrix or a `LowRank`."""

    def operand(self, atoms: A) -> Operand: ...

    def alignment(self, gradient: Matrix, atoms: A) -> Array:
        """Return <-G, atom> for each atom."""

    def atom_curvature(self, atoms: A, curvature: Curvature) -> Array:
        """Return the loss's second derivative in each atom's weight."""

    def reweighted(self, atoms: A, weights: Array) -> A:
        """Return the atoms with new weights, less those whose weight is not positive."""

    def joined(self, first: A, second: A) -> A:
        """Return the sum of two combinations."""

    def polar(self, gradient: Matrix, atoms: A, search: Search[A]) -> Polar[A]: ...

    def chart(self, atoms: A) -> Chart[A]: ...
