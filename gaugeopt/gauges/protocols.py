"""What the solvers ask of a gauge.

A point is a nonnegative combination of atoms of gauge one. Any object with the weights in ``s``
can hold it, and the gauge of the point is at most their sum. `Chart.atoms` makes it equal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from gaugeopt.operators.operands import Operand
from gaugeopt.operators.spectrum import Expired
from reductions.arrays import Array, Matrix

Atoms = Any


@dataclass(frozen=True, eq=False)
class Search:
    """How hard to look for atoms.

    ``previous`` holds the last search's candidates, to start from.
    """

    count: int
    effort: int
    previous: Atoms | None
    rng: np.random.Generator
    expired: Expired


@dataclass(frozen=True, eq=False)
class Polar:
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

    candidates: Atoms
    estimate: float
    inside: float
    prove: Callable[[float, bool], tuple[float, Atoms | None]]
    is_complete: bool = False

    def is_filled_by(self, keep: Array) -> bool:
        """Test whether taking these candidates suggests that there are more to be found."""
        return bool(len(keep) and keep.all()) and not self.is_complete


class Chart(Protocol):
    """Smooth coordinates x around a point, in which the gauge is at most ``size(x)``."""

    @property
    def start(self) -> Array:
        """The point's own coordinates."""

    @property
    def rows(self) -> Array | None:
        """The rows of the variable that `operand` returns, or None for all of them."""

    def operand(self, x: Array) -> Operand: ...

    def size(self, x: Array) -> float: ...

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        """Return the gradient of loss + price * size, from the loss's in the operand's fields."""

    def diagonal(self, parts: tuple[Array, ...], damping: Any) -> Array:
        """Return a positive Hessian diagonal, from the loss's in the operand's fields."""

    def atoms(self, x: Array) -> Atoms: ...


@dataclass(frozen=True, eq=False)
class Kinks:
    """Groups of coordinates, by ``labels``, each of which may shrink to zero but not past it.

    ``outward`` holds a unit direction for each group, or zeros for one that is to stay at zero.
    """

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
        Given by a chart that is linear, whose size is then not smooth.
    """

    jacobian: Matrix
    size_gradient: Array
    bending: Array
    kinks: Kinks | None = None


class CurvedChart(Chart, Protocol):
    """A chart that Newton's method can work in."""

    def expansion(self, x: Array, gradient: Array, price: float) -> Expansion:
        """``gradient`` is the loss's in the operand's entries."""


@runtime_checkable
class HasCurvedChart(Protocol):
    """A gauge that Newton's method can take."""

    def curved_chart(self, atoms: Atoms) -> CurvedChart: ...


class Gauge(Protocol):
    """A convex, positively homogeneous function, given by its atoms."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def fixed_size(self) -> float | None:
        """The gauge of every allowed point, where the gauge holds it fixed."""

    @property
    def keeps_form(self) -> bool:
        """Whether a point needs no `normalised` after it gains or loses atoms."""

    @property
    def looseness(self) -> str | None:
        """Why the polar's upper bound may stay above the polar, or None if it cannot."""

    def start(self, rng: np.random.Generator) -> Atoms:
        """Return a point to start from: zero, unless the size is fixed."""

    def adopt(self, value: Any) -> Atoms | None:
        """Return an earlier solution as a point, or None if it does not fit this gauge."""

    def value(self, atoms: Atoms) -> Any:
        """Return the point as a matrix or a `LowRank`."""

    def measure(self, matrix: Array) -> float:
        """Return the gauge of a dense matrix."""

    def operand(self, atoms: Atoms) -> Operand: ...

    def unit_operand(self, atoms: Atoms) -> Operand:
        """Return the operand of the atoms with every weight set to one."""

    def atom_curvature(self, atoms: Atoms, parts: tuple[Array, ...]) -> Array:
        """Return the loss's curvature in each weight, from that at `unit_operand`."""

    def alignment(self, gradient: Matrix, atoms: Atoms) -> Array:
        """Return <-G, atom> for each atom."""

    def reweighted(self, atoms: Atoms, weights: Array) -> Atoms:
        """Return the atoms with new weights, less those whose weight is not positive."""

    def joined(self, first: Atoms, second: Atoms) -> Atoms:
        """Return the sum of two combinations."""

    def normalised(self, atoms: Atoms) -> Atoms:
        """Return the nearest allowed point, with weights that add up to its gauge."""

    def with_multipliers(self, gradient: Matrix, atoms: Atoms) -> tuple[Matrix, Array, float]:
        """Add the best multipliers of what the gauge holds fixed to a gradient.

        Returns the new gradient, the multipliers, and what they add to the dual objective.
        """

    def polar(self, gradient: Matrix, atoms: Atoms, search: Search) -> Polar: ...

    def chart(self, atoms: Atoms) -> Chart: ...

    def damping(self, gradient: Matrix, price: float, rng: np.random.Generator) -> Any:
        """Return the curvature that the chart has where the loss has none."""
