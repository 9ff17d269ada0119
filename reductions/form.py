"""The normal form, as plain data.

    minimise  sum_k f_k(argument_k) + linear + sum_j h_j(gauge_j(X_j))

Each argument is a vector that is affine in the variables. Each block X_j carries a gauge, and the
other variables are free. A budget may limit a weighted sum of the gauges.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from reductions.affine.expression import Affine
from reductions.arrays import Array, Values
from reductions.atoms.robust import Profile
from reductions.curved import Curve, Maxima, PowerNorms
from reductions.spectral import LogDet, Spectral
from reductions.views import Views

_term_keys = itertools.count()


@dataclass(frozen=True)
class Penalty:
    """h(t) = slope t + coefficient t^exponent for t <= radius, and infinity beyond."""

    slope: float = 0.0
    coefficient: float = 0.0
    exponent: float = 2.0
    radius: float = math.inf

    @property
    def is_linear(self) -> bool:
        return not self.coefficient and self.radius == math.inf

    def of_multiple(self, factor: float) -> Penalty:
        """Return t -> h(factor t)."""
        power = self.coefficient * factor**self.exponent
        return Penalty(self.slope * factor, power, self.exponent, self.radius / factor)

    def plus(self, other: Penalty) -> Penalty | None:
        """Return the sum, or None if it would have two different powers."""
        if self.coefficient and other.coefficient and self.exponent != other.exponent:
            return None
        return Penalty(
            self.slope + other.slope,
            self.coefficient + other.coefficient,
            self.exponent if self.coefficient else other.exponent,
            min(self.radius, other.radius),
        )


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Sum over rows of the maximum of y r - y^2 / (2 curvature), for lower <= y <= upper.

    This one family holds squares, Huber, l1, the hinge, equalities and inequalities.
    """

    name: str
    curvature: Values = math.inf
    lower: Values = -math.inf
    upper: Values = math.inf

    @property
    def is_constraint(self) -> bool:
        return self.name in ("equality", "inequality")


@dataclass(frozen=True, eq=False)
class Logistic:
    """Sum over rows of weights * log(1 + exp(r))."""

    weights: Values
    name = "logistic"


@dataclass(frozen=True, eq=False)
class Concave:
    """Sum over rows of weights * phi(|r|). This loss alone is not convex."""

    profile: Profile
    weights: Values

    @property
    def name(self) -> str:
        return self.profile.name


@dataclass(frozen=True, eq=False)
class Softmax:
    """Sum of weights * log(sum(exp(r))) over consecutive runs of ``width`` rows."""

    weights: Array
    width: int
    name = "log-sum-exp"


@dataclass(frozen=True, eq=False)
class GroupNorms:
    """h(sum over g of weights[g] times the Euclidean norm of the rows with label g)."""

    labels: Array
    weights: Array
    penalty: Penalty

    @property
    def name(self) -> str:
        if len(self.weights) == len(self.labels):
            return "l1"
        return "norm" if len(self.weights) == 1 else "group norms"


@dataclass(frozen=True, eq=False)
class Balls:
    """The rows with label g have a Euclidean norm of at most radii[g]."""

    labels: Array
    radii: Array
    name = "ball"


@dataclass(frozen=True, eq=False)
class Nuclear:
    """h(the sum of the singular values), with the rows read as a matrix of this shape.

    With ``views``, the norm is their multiview norm, which can only be the gauge.
    """

    shape: tuple[int, int]
    penalty: Penalty
    views: Views | None = None

    @property
    def name(self) -> str:
        return "multiview" if self.views else "nuclear"


@dataclass(frozen=True, eq=False)
class Remote:
    """``weight`` times a smooth loss that ``source`` computes elsewhere, of a whole matrix.

    Where it has row and column effects, ``constants`` holds their constant parts.
    """

    source: Any
    weight: float
    constants: tuple[Array, Array] | None = None

    @property
    def name(self) -> str:
        return f"remote {self.source.name}"


@dataclass(frozen=True, eq=False)
class Semidefinite:
    """Each run of ``order``^2 rows, read as a matrix, has a positive semidefinite symmetric part.

    Where a variable's attribute says so, nothing reads the multiplier.
    """

    order: int
    is_attribute: bool = False
    name = "semidefinite"
    is_constraint = True


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """Each of the last rows is at least a sum over its groups of the rows before them.

    The rows with label g, of Euclidean norm n, add slopes[g] n + squares[g] n^2 to sum owners[g].
    """

    labels: Array
    owners: Array
    slopes: Array
    squares: Array
    name = "epigraph"
    is_constraint = True

    @cached_property
    def count(self) -> int:
        """The number of sums."""
        return int(self.owners.max()) + 1


@dataclass(frozen=True, eq=False)
class NuclearEpigraph:
    """The last row is at least the nuclear norm of the others, read as a matrix of this shape."""

    shape: tuple[int, int]
    name = "nuclear epigraph"
    is_constraint = True


ConvexSet: TypeAlias = Semidefinite | Epigraphs | NuclearEpigraph
Entrywise: TypeAlias = Piecewise | Logistic | Concave | Curve
_Norms: TypeAlias = GroupNorms | PowerNorms | Balls | Nuclear
Loss: TypeAlias = Entrywise | Remote | Softmax | Maxima | _Norms | Spectral | ConvexSet


@dataclass(frozen=True, eq=False)
class Term:
    """``loss(r) + tilt @ r`` at the vector r = ``argument``.

    ``key`` names the term's dual vector, and ``origin`` is the CVXPY object behind it. A norm that
    is ``in_budget`` counts against the model's budget, and not in the objective.
    """

    loss: Loss
    argument: Affine
    origin: Any
    tilt: Array | None = None
    key: int = field(default_factory=lambda: next(_term_keys))
    in_budget: bool = False

    @property
    def is_constraint(self) -> bool:
        if isinstance(self.loss, GroupNorms | Nuclear):
            return self.in_budget or self.loss.penalty.radius < math.inf
        return isinstance(self.loss, Balls) or getattr(self.loss, "is_constraint", False)

    def as_constraint(self) -> Term:
        """Return a constraint as it is, and any other loss as its domain."""
        if isinstance(self.loss, LogDet):
            return replace(self, loss=Semidefinite(self.loss.order))
        if not isinstance(self.loss, Curve):
            return self
        rows = self.argument.scaled(-1.0)
        return replace(self, loss=Piecewise("inequality", lower=0.0), argument=rows)

    @property
    def is_smooth(self) -> bool:
        if isinstance(self.loss, Piecewise):
            return bool(np.isfinite(self.loss.curvature).all())
        return isinstance(self.loss, Logistic | Softmax | Remote) or self.loss.name == "exp"


@dataclass(frozen=True, eq=False)
class DiagonalSums:
    """The diagonal entries with label g add up to ``totals[g]``. The label -1 marks a free one."""

    labels: Array
    totals: Array

    @cached_property
    def is_complete(self) -> bool:
        return bool(self.labels.min() >= 0)

    def added(self, values: Array) -> Array:
        """Add up one number for each entry, by label."""
        return np.bincount(self.labels + 1, values, len(self.totals) + 1)[1:]

    def spread(self, values: Array, free: float = 0.0) -> Array:
        """Give each entry the value of its label."""
        return np.asarray(np.append(values, free)[self.labels])


MAX_FACE = 8
"""The most directions that a face leaves out. Each costs a pass over the factor."""


@dataclass(frozen=True, eq=False)
class Cone:
    """The trace of a positive semidefinite matrix Z, under h.

    ``sums`` holds exactly, and so does Z ``face`` = 0, for orthonormal columns. ``trace_bound``,
    and the ``ceilings`` on the diagonal, follow from the other constraints and serve only the
    certificate. ``spread`` is the bound that limits on distances give, which is seldom far off.
    """

    penalty: Penalty = Penalty()
    sums: DiagonalSums | None = None
    face: Array | None = None
    trace_bound: float = math.inf
    ceilings: Array | None = None
    spread: float = math.inf
    name = "trace"

    @property
    def is_plain(self) -> bool:
        """Whether nothing but the cone itself is held exactly."""
        return self.sums is None and self.face is None


@dataclass(frozen=True, eq=False)
class Gauge:
    """The norm or cone that one whole variable carries. Labels are for its entries, row by row.

    Where the variable only stands in for an expression, ``tie`` is the key of the equality whose
    argument is that expression less the variable. The user's objective has the expression's norm.
    ``share`` is the gauge's weight in the budget.
    """

    variable: int
    norm: Nuclear | GroupNorms | Cone
    tie: int | None = None
    share: float = 0.0


@dataclass(frozen=True)
class Unknown:
    """A variable, seen as a matrix. It may hold symmetric matrices of one ``symmetric_order``.

    One that ``is_lift`` stands for a complex matrix of half its height and width.
    """

    name: str
    shape: tuple[int, int]
    symmetric_order: int = 0
    is_lift: bool = False

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]


@dataclass(frozen=True, eq=False)
class Model:
    """A problem in normal form.

    ``linear`` has one entry and includes the constant. ``sense`` is -1 where the user maximises
    the negative of this objective. ``contradiction`` says why no point can be feasible, where
    the constants alone show it. Unless it ``allows_blocks``, only one norm becomes a gauge.
    """

    variables: Mapping[int, Unknown]
    terms: tuple[Term, ...]
    linear: Affine
    gauges: tuple[Gauge, ...] = ()
    sense: int = 1
    contradiction: str | None = None
    budget: float = math.inf
    allows_blocks: bool = True

    @property
    def gauge(self) -> Gauge | None:
        """The gauge, if there is exactly one."""
        return self.gauges[0] if len(self.gauges) == 1 else None

    def gauge_on(self, variable: int) -> Gauge | None:
        return next((gauge for gauge in self.gauges if gauge.variable == variable), None)

    def with_gauge(self, gauge: Gauge) -> Model:
        """Return the model with this gauge on its variable, in place of any other."""
        kept = [gauge if own.variable == gauge.variable else own for own in self.gauges]
        return replace(self, gauges=tuple(kept if gauge in kept else [*kept, gauge]))

    @property
    def takes_another_gauge(self) -> bool:
        """Whether a further norm may be a block. The multiview norm and Dask data stand alone."""
        is_alone = any(gauge.norm.name == "multiview" for gauge in self.gauges) or any(
            isinstance(term.loss, Remote) for term in self.terms
        )
        return not self.gauges or (self.allows_blocks and not is_alone)

    @property
    def free(self) -> list[int]:
        """The variables that carry no gauge."""
        blocks = {gauge.variable for gauge in self.gauges}
        return [v for v in self.variables if v not in blocks]

    @property
    def is_convex(self) -> bool:
        return not any(isinstance(term.loss, Concave) for term in self.terms)

    def terms_on(self, variable: int) -> list[Term]:
        return [term for term in self.terms if variable in term.argument.leaves]


@dataclass(frozen=True, eq=False)
class Solution:
    """A point of a model, with its multipliers.

    ``values`` holds a matrix or a `LowRank` for each variable.
    ``duals`` holds a subgradient of each term, by key. ``prices`` holds the multiplier of each
    term's radius. ``gauge_duals`` holds those of each gauge, by variable: of its radius, or of the
    sums that it fixes. Unless a constraint ``reads_duals``, an inverse may leave zeros
    for those that are costly. The checker reads those of all losses, and of the ``wanted`` norms.
    A smooth term with no multiplier has this ``share`` of its gradient.
    """

    values: Mapping[int, Any]
    duals: Mapping[int, Array]
    prices: Mapping[int, float] = field(default_factory=dict)
    gauge_duals: Mapping[int, Array] = field(default_factory=dict)
    budget_dual: float = 0.0
    reads_duals: bool = True
    share: float = 1.0
    wanted: frozenset[int] | None = None


Inverse: TypeAlias = Callable[[Solution], Solution]
Rewritten: TypeAlias = tuple[Model, Inverse] | None
"""A changed model with the map from its solutions to those of the original, or None."""
