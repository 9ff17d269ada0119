"""Weighted l1 and group norms. An atom is a unit direction in one group, over its weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.conic.builder import Builder, weighted_sum
from gaugeopt.gauges.protocols import Curvature, Expansion, Kinks, Polar, Search
from gaugeopt.gauges.shrinking import GroupShrinker
from gaugeopt.operators.explicit import listed
from gaugeopt.operators.matrices import enclosed, formed, rows_of
from gaugeopt.operators.operands import Dense
from reductions.arrays import Array, Matrix, Values, accumulate
from reductions.rounding import EXACT

_TINY = np.finfo(float).tiny

_COMPACT = 0.75
"""A search makes many passes, so it pays to copy the columns in use up to this share of them."""

_DOUBTFUL = 0.03
"""Copying more than this share of a design's columns takes as long as reading them all."""

_ENTERING = 1e-3
"""A group that leaves zero turns as if it had this share of its first length."""

_LEAST_SLACK = 1e-3
"""A share of the price, since an atom's alignment moves during a search."""


@dataclass(frozen=True, eq=False)
class GroupAtoms:
    """One atom for each of ``groups``, with weights ``s``.

    ``directions`` has the variable's size. It holds every atom's entries, and zeros elsewhere.
    """

    groups: Array
    s: Array
    directions: Array


@dataclass(frozen=True, eq=False)
class GroupGauge:
    """The sum of weights[g] times the Euclidean norm of the entries with label g."""

    shape: tuple[int, int]
    labels: Array
    weights: Array

    def _sums(self, values: Array) -> Array:
        return accumulate(self.labels, values, len(self.weights))

    def _spread(self, groups: Array, values: Values) -> Array:
        """Give each entry the value of its group, and zero outside ``groups``."""
        by_group = np.zeros(len(self.weights))
        by_group[groups] = values
        return by_group[self.labels]

    def decomposed(self, matrix: Array) -> GroupAtoms:
        """Return a matrix as atoms."""
        flat = matrix.ravel()
        sizes = self.weights * np.sqrt(self._sums(flat * flat))
        groups = np.flatnonzero(sizes)
        return GroupAtoms(groups, sizes[groups], flat * self._spread(groups, 1 / sizes[groups]))

    def start(self, rng: np.random.Generator) -> GroupAtoms:
        return self.decomposed(np.zeros(self.shape))

    def adopt(self, value: object) -> GroupAtoms | None:
        if isinstance(value, np.ndarray) and value.shape == self.shape:
            return self.decomposed(value)
        return None

    def value(self, atoms: GroupAtoms) -> Array:
        return (atoms.directions * self._spread(atoms.groups, atoms.s)).reshape(self.shape)

    def operand(self, atoms: GroupAtoms) -> Dense:
        return Dense(self.value(atoms))

    def atom_curvature(self, atoms: GroupAtoms, curvature: Curvature) -> Array:
        (diagonal,) = curvature(Dense(atoms.directions.reshape(self.shape)))
        return self._sums(diagonal.ravel() * atoms.directions**2)[atoms.groups]

    def alignment(self, gradient: Matrix, atoms: GroupAtoms) -> Array:
        products = atoms.directions.reshape(self.shape).copy()
        used = np.flatnonzero(products.any(axis=1))
        products[used] *= rows_of(gradient, used)
        return -self._sums(products.ravel())[atoms.groups]

    def reweighted(self, atoms: GroupAtoms, weights: Array) -> GroupAtoms:
        groups = atoms.groups[weights > 0]
        return GroupAtoms(groups, weights[weights > 0], atoms.directions * self._spread(groups, 1))

    def joined(self, first: GroupAtoms, second: GroupAtoms) -> GroupAtoms:
        return self.decomposed(self.value(first) + self.value(second))

    def _screened(self, gradient: Matrix, atoms: GroupAtoms) -> Array:
        """Return the gradient, with estimates for groups that cannot beat the best present atom."""
        if not len(atoms.s) or not (found := enclosed(gradient)):
            return formed(gradient)
        estimates, errors = found
        most = np.sqrt(self._sums((np.abs(estimates) + errors).ravel() ** 2)) / self.weights
        is_clear = most < self.alignment(gradient, atoms).max()
        is_clear[atoms.groups] = False
        rows = np.flatnonzero(~is_clear[self.labels].reshape(self.shape).all(axis=1))
        present = np.count_nonzero(atoms.directions.reshape(self.shape).any(axis=1))
        if len(rows) - present > _DOUBTFUL * self.shape[0]:
            return formed(gradient)
        estimates[rows] = rows_of(gradient, rows)
        return estimates

    def polar(
        self, gradient: Matrix, atoms: GroupAtoms, search: Search[GroupAtoms]
    ) -> Polar[GroupAtoms]:
        descent = self.decomposed(-self._screened(gradient, atoms))
        values = descent.s / self.weights[descent.groups] ** 2
        is_new = ~np.isin(descent.groups, atoms.groups)
        count = max(12 * search.count, len(atoms.groups))
        best = np.flatnonzero(is_new)
        if len(best) > count:
            best = best[values[best] >= np.partition(values[best], -count)[-count]]
        best = best[np.argsort(-values[best], kind="stable")[:count]]
        groups = descent.groups[best]
        candidates = GroupAtoms(groups, values[best], descent.directions * self._spread(groups, 1))
        top, inside = float(values.max(initial=0.0)), float(values[~is_new].max(initial=0.0))
        return Polar(
            candidates,
            top,
            inside,
            lambda target, thorough: (top * (1 + EXACT / 2), None),
            len(best) < count,
        )

    def lift(self, builder: Builder, units: Values, size: float) -> tuple[Matrix, Matrix, slice]:
        lengths, entries = builder.groups(self.labels, len(self.weights), units)
        return entries, weighted_sum(self.weights, lengths), slice(0)

    def shrinker(self, curvature: Values) -> GroupShrinker:
        return GroupShrinker(self, curvature)

    def chart(self, atoms: GroupAtoms) -> "GroupChart":
        return GroupChart(self, atoms)

    def adapted_chart(self, atoms: GroupAtoms, gradient: Matrix, price: float) -> "RadialChart":
        return RadialChart(self, atoms, np.abs(price - self.alignment(gradient, atoms)))

    def curved_chart(self, atoms: GroupAtoms) -> "EntryChart":
        return EntryChart(self, atoms)


class GroupChart:
    """Coordinates v on the working set, with entries |v_g| v_g / weight_g and gauge |v|^2."""

    def __init__(self, gauge: GroupGauge, atoms: GroupAtoms) -> None:
        self._gauge, self._atoms = gauge, atoms
        slot = np.full(len(gauge.weights), -1)
        slot[atoms.groups] = np.arange(len(atoms.groups))
        self._entries = np.flatnonzero(slot[gauge.labels] >= 0)
        self._labels = slot[gauge.labels[self._entries]]
        self._weights = gauge.weights[atoms.groups][self._labels]
        row, col = np.divmod(self._entries, gauge.shape[1])
        used, position = np.unique(row, return_inverse=True)
        self.rows = used if len(used) < _COMPACT * gauge.shape[0] else None
        self._shape = gauge.shape if self.rows is None else (len(used), gauge.shape[1])
        self._cells = self._entries if self.rows is None else position * gauge.shape[1] + col

    @cached_property
    def start(self) -> Array:
        roots = np.sqrt(self._atoms.s)[self._labels]
        return np.asarray(self._atoms.directions[self._entries] * self._weights * roots)

    def _group_sums(self, values: Array) -> Array:
        if len(values) == len(self._atoms.groups):
            return values
        return accumulate(self._labels, values, len(self._atoms.groups))[self._labels]

    def _values(self, x: Array) -> Array:
        return np.asarray(np.sqrt(self._group_sums(x * x)) * x / self._weights)

    def operand(self, x: Array) -> Dense:
        matrix = np.zeros(self._shape)
        matrix.ravel()[self._cells] = self._values(x)
        return Dense(matrix)

    def size(self, x: Array) -> float:
        return float(x @ x)

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        g, lengths = parts[0].ravel()[self._cells] / self._weights, np.sqrt(self._group_sums(x * x))
        radial = self._group_sums(x * g) / np.maximum(lengths, _TINY)
        return np.asarray(lengths * g + (radial + 2 * price) * x)

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        x = self.start
        stretch = (self._group_sums(x * x) + 3 * x * x) / self._weights**2
        return np.asarray(parts[0].ravel()[self._cells] * stretch + damping)

    def atoms(self, x: Array) -> GroupAtoms:
        matrix = np.zeros(self._gauge.shape)
        matrix.ravel()[self._entries] = self._values(x)
        return self._gauge.decomposed(matrix)


class RadialChart(GroupChart):
    """The same, followed by a move of each group along its first direction.

    The price resists turning a group, but only its ``slack``, the distance of its alignment from
    the price, resists lengthening it. With one curvature for both, a faint group could hardly grow
    or fade. Single entries cannot turn, and need no second coordinate.
    """

    def __init__(self, gauge: GroupGauge, atoms: GroupAtoms, slack: Array) -> None:
        super().__init__(gauge, atoms)
        self._outward = atoms.directions[self._entries] * self._weights
        self._turns = len(self._entries) > len(atoms.s)
        self._slack = slack + np.linalg.norm(slack) / np.sqrt(len(slack) or 1)

    @cached_property
    def start(self) -> Array:
        own = self._outward * np.sqrt(self._atoms.s)[self._labels]
        return np.append(own, np.zeros(len(self._slack) * self._turns))

    def _plain(self, x: Array) -> Array:
        own, moves = x[: len(self._entries)], x[len(self._entries) :]
        return own + moves[self._labels] * self._outward if self._turns else x

    def _along(self, values: Array) -> Array:
        return accumulate(self._labels, values * self._outward, len(self._slack))

    def _values(self, x: Array) -> Array:
        return super()._values(self._plain(x))

    def size(self, x: Array) -> float:
        return super().size(self._plain(x))

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        gradient = super().gradient(self._plain(x), parts, price)
        return np.append(gradient, self._along(gradient)) if self._turns else gradient

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        own = parts[0].ravel()[self._cells] * self._atoms.s[self._labels] / self._weights**2
        radial = 4 * self._along(own * self._outward) + 2 * self._slack + _LEAST_SLACK * damping
        return np.append(own + damping, radial) if self._turns else radial[self._labels]


class EntryChart(GroupChart):
    """The entries of the working set times their weights, in which the loss stays convex.

    At a group that is zero, the gradient is the shortest subgradient.
    """

    @cached_property
    def start(self) -> Array:
        weights = self._atoms.s[self._labels]
        return np.asarray(self._atoms.directions[self._entries] * self._weights * weights)

    def _values(self, x: Array) -> Array:
        return np.asarray(x / self._weights)

    def size(self, x: Array) -> float:
        return float(np.sqrt(accumulate(self._labels, x * x, len(self._atoms.groups))).sum())

    def _outward(self, x: Array, g: Array, price: float) -> Array:
        pulled = np.where(self._group_sums(g * g) > price**2, -g, 0.0)
        way = np.where(self._group_sums(x * x) > 0, x, pulled)
        return np.asarray(way / np.maximum(np.sqrt(self._group_sums(way * way)), _TINY))

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        g = parts[0].ravel()[self._cells] / self._weights
        u = self._outward(x, g, price)
        return np.asarray((g + price * u) * (self._group_sums(u * u) > 0))

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        own = parts[0].ravel()[self._cells] / self._weights**2
        return np.asarray(own + damping / (self._atoms.s.sum() or 1.0))

    def expansion(self, x: Array, gradient: Array, price: float) -> Expansion:
        u = self._outward(x, gradient.ravel()[self._cells] / self._weights, price)
        lengths = np.sqrt(self._group_sums(x * x))
        lengths = np.where(lengths > 0, lengths, _ENTERING * self._atoms.s[self._labels])
        i, j = np.nonzero(self._labels[:, None] == self._labels)
        bending, index = np.zeros((len(x), len(x))), np.arange(len(x))
        if len(i) > len(x):
            bending[i, j] = price / lengths[i] * ((i == j) - u[i] * u[j])
        jacobian = listed((gradient.size, len(x)), self._cells, index, 1 / self._weights)
        return Expansion(jacobian, u, bending, Kinks(index, self._labels, u))
