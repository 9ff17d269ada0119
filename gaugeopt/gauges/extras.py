"""What only some gauges offer. Each function gives the plain answer for a gauge that does not."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from gaugeopt.conic.builder import Builder
from gaugeopt.gauges.protocols import A, Chart, CurvedChart, Gauge, Shrinker
from reductions.arrays import Array, Matrix, Values


@runtime_checkable
class Normalising(Protocol[A]):
    """A gauge that can write one point with many sets of atoms."""

    @property
    def keeps_form(self) -> bool:
        """Whether a point needs no `normalised` after it gains or loses atoms."""

    def normalised(self, atoms: A) -> A:
        """Return the nearest allowed point, with weights that add up to its gauge."""


@runtime_checkable
class Holding(Protocol):
    """A gauge that may hold some equalities exactly, such as a diagonal."""

    @property
    def fixed_size(self) -> float | None:
        """The gauge of every allowed point, where they fix it."""

    def with_multipliers(
        self, gradient: Matrix, atoms: Any, price: Values
    ) -> tuple[Matrix, list[Array], float]:
        """Add their best multipliers to a gradient, beside the price of a size that is not fixed.

        Returns the new gradient, each block's multipliers, and what they add to the dual objective.
        """

    def is_needed(self, atoms: Any) -> Array:
        """Mark the atoms without which they could not hold."""


@runtime_checkable
class Damping(Protocol):
    """A gauge whose chart has more curvature than its price, where the loss has none."""

    def damping(self, gradient: Matrix, price: Values, rng: np.random.Generator) -> Values: ...


@runtime_checkable
class Adapting(Protocol):
    """A gauge with better coordinates for quasi-Newton steps, given a gradient near the point."""

    def adapted_chart(self, atoms: Any, gradient: Matrix, price: Values) -> Chart[Any]: ...


@runtime_checkable
class Measuring(Protocol):
    """A gauge that can stand in for the norm of an expression."""

    def measure(self, matrix: Array) -> float:
        """Return the gauge of a dense matrix."""


@runtime_checkable
class Loose(Protocol):
    """A gauge whose polar is bounded through a relaxation."""

    @property
    def looseness(self) -> str | None:
        """Why that bound may stay above the polar, or None if it cannot."""


@runtime_checkable
class Curved(Protocol):
    """A gauge that Newton's method can take."""

    def curved_chart(self, atoms: Any) -> CurvedChart[Any]: ...


@runtime_checkable
class Shrinkable(Protocol):
    """A gauge with a proximal map, which the spectral back end needs."""

    def shrinker(self, curvature: Values) -> Shrinker:
        """Its metric follows the entries' positive ``curvature`` as far as the gauge allows."""


class LiftableGauge(Protocol):
    """A gauge whose description counts its cones, which the interior back end needs."""

    def lift(self, builder: Builder, units: Values, size: float) -> tuple[Matrix, Matrix, slice]:
        """Add a variable with entries of these ``units`` and a gauge of this ``size``.

        Returns its entries, a bound on its gauge, and the rows of what it holds fixed.
        """

    def decomposed(self, matrix: Array) -> Any:
        """Return a dense point as atoms."""


def normalised(gauge: Gauge[A], atoms: A) -> A:
    return gauge.normalised(atoms) if isinstance(gauge, Normalising) else atoms


def in_form(gauge: Gauge[A], atoms: A) -> A:
    """Return a point that has just gained or lost atoms as an allowed one."""
    return atoms if getattr(gauge, "keeps_form", True) else normalised(gauge, atoms)


def fixed_size(gauge: Gauge[A]) -> float | None:
    return gauge.fixed_size if isinstance(gauge, Holding) else None


def with_multipliers(
    gauge: Gauge[A], gradient: Matrix, atoms: A, price: Values = 0.0
) -> tuple[Matrix, list[Array], float]:
    if isinstance(gauge, Holding):
        return gauge.with_multipliers(gradient, atoms, price)
    return gradient, [np.zeros(0)], 0.0


def is_needed(gauge: Gauge[A], atoms: A) -> Array:
    return gauge.is_needed(atoms) if isinstance(gauge, Holding) else np.zeros(len(atoms.s), bool)


def damping(gauge: Gauge[A], gradient: Matrix, price: Values, rng: np.random.Generator) -> Values:
    return gauge.damping(gradient, price, rng) if isinstance(gauge, Damping) else price


def adapted_chart(gauge: Gauge[A], atoms: A, gradient: Matrix, price: Values) -> Chart[A]:
    if isinstance(gauge, Adapting):
        return gauge.adapted_chart(atoms, gradient, price)
    return gauge.chart(atoms)


def looseness(gauge: Gauge[A]) -> str | None:
    return gauge.looseness if isinstance(gauge, Loose) else None
