"""A weighted sum of gauges on separate variables, which is itself a gauge.

Its atoms are those of all blocks, each over its weight, and its polar is the largest of theirs.
Blocks need not have prices in proportion to their weights: the gradient's ``shifts`` make up the
difference, so that an atom is worth adding exactly when its value beats the one common price.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Atoms, Curvature, Expansion, Gauge, Kinks, Polar, Search
from gaugeopt.operators.blocks import Matrices, Shapes, Stacked, column_shape, unstacked
from gaugeopt.operators.explicit import block_diagonal
from gaugeopt.operators.operands import Operands, Parts
from reductions.arrays import Array, Values

_LEAST_VALUE = 1e-30
"""A poor candidate is kept at this value, since the next search starts from it."""


@dataclass(frozen=True, eq=False)
class BlockAtoms(Stacked):
    """Each block's atoms. ``s`` holds their weights, times the weight of their block."""

    blocks: tuple[Atoms, ...]
    weights: Array

    @cached_property
    def s(self) -> Array:
        return np.concatenate([w * own.s for w, own in zip(self.weights, self.blocks, strict=True)])

    def split(self, values: Array) -> list[Array]:
        """Divide one number for each atom among the blocks."""
        return np.split(values, np.cumsum([len(own.s) for own in self.blocks])[:-1])


@dataclass(frozen=True, eq=False)
class BlockPolar(Polar[BlockAtoms]):
    """``own`` holds each block's polar in its own terms, which the targets and bounds use too."""

    own: tuple[Polar[Any], ...] = ()
    shifts: Values = 0.0

    @property
    def estimates(self) -> Values:
        return np.array([polar.estimate for polar in self.own])

    def is_filled_by(self, keep: Array) -> bool:
        pairs = zip(self.own, self.candidates.split(keep), strict=True)
        return any(polar.is_filled_by(part) for polar, part in pairs)

    def having(self, witness: BlockAtoms, gauge: Gauge[BlockAtoms]) -> "BlockPolar":
        shifts = np.broadcast_to(self.shifts, len(self.own))
        each = zip(self.own, witness.blocks, witness.weights, shifts, strict=True)
        own = tuple(
            replace(polar, estimate=max([polar.estimate, *(w * (w * found.s + shift))]))
            for polar, found, w, shift in each
        )
        joined = gauge.joined(witness, self.candidates)
        return replace(self, candidates=joined, estimate=max(self.estimate, *witness.s), own=own)


@dataclass(frozen=True, eq=False)
class ProductGauge(Stacked):
    """The sum of ``weights`` times the gauges of the ``blocks``."""

    blocks: tuple[Gauge[Any], ...]
    weights: Array
    fixed_size = None

    @cached_property
    def shapes(self) -> Shapes:
        return tuple(gauge.shape for gauge in self.blocks)

    @property
    def shape(self) -> tuple[int, int]:
        return column_shape(self.shapes)

    def _atoms(self, parts: Iterator[Atoms]) -> BlockAtoms:
        return BlockAtoms(tuple(parts), self.weights)

    def _with(self, *columns: Sequence[Any] | Array) -> Iterator[Any]:
        """Yield each block's gauge beside its entry of each column."""
        return zip(self.blocks, *columns, strict=True)

    def start(self, rng: np.random.Generator) -> BlockAtoms:
        return self._atoms(gauge.start(rng) for gauge in self.blocks)

    def adopt(self, value: object) -> BlockAtoms | None:
        """Take a tuple with a value for each block. One that does not fit starts afresh."""
        if not isinstance(value, tuple) or len(value) != len(self.blocks):
            return None
        found, rng = (
            [gauge.adopt(own) for gauge, own in self._with(value)],
            np.random.default_rng(0),
        )
        return self._atoms(g.start(rng) if own is None else own for g, own in self._with(found))

    def value(self, atoms: BlockAtoms) -> tuple[Any, ...]:
        return tuple(gauge.value(own) for gauge, own in self._with(atoms.blocks))

    def operand(self, atoms: BlockAtoms) -> Operands:
        return Operands(tuple(gauge.operand(own) for gauge, own in self._with(atoms.blocks)))

    def _shifts(self, gradient: Matrices) -> Array:
        return np.broadcast_to(gradient.shifts, len(self.blocks))

    def alignment(self, gradient: Matrices, atoms: BlockAtoms) -> Array:
        each = self._with(gradient.blocks, atoms.blocks, self.weights, self._shifts(gradient))
        return np.concatenate([g.alignment(G, own) / w - shift for g, G, own, w, shift in each])

    def atom_curvature(self, atoms: BlockAtoms, curvature: Curvature) -> Array:
        def of_block(j: int) -> Curvature:
            def alone(operand: Any) -> Parts:
                only = tuple(operand if k == j else None for k in range(len(self.blocks)))
                return tuple(curvature(Operands(only))[j])

            return alone

        each = enumerate(self._with(atoms.blocks, self.weights))
        return np.concatenate(
            [g.atom_curvature(a, of_block(j)) / w**2 if len(a.s) else a.s for j, (g, a, w) in each]
        )

    def reweighted(self, atoms: BlockAtoms, weights: Array) -> BlockAtoms:
        each = self._with(atoms.blocks, atoms.split(weights), self.weights)
        return self._atoms(gauge.reweighted(own, part / w) for gauge, own, part, w in each)

    def joined(self, first: BlockAtoms, second: BlockAtoms) -> BlockAtoms:
        each = self._with(first.blocks, second.blocks)
        return self._atoms(gauge.joined(a, b) if len(b.s) else a for gauge, a, b in each)

    def polar(
        self, gradient: Matrices, atoms: BlockAtoms, search: Search[BlockAtoms]
    ) -> BlockPolar:
        starts = search.previous.blocks if search.previous else (None,) * len(self.blocks)
        own = tuple(
            gauge.polar(G, part, replace(search, previous=start))
            for gauge, G, part, start in self._with(gradient.blocks, atoms.blocks, starts)
        )
        shifts = self._shifts(gradient)

        def common(found: Sequence[Any]) -> BlockAtoms:
            """Turn the values of each block's atoms into values of the product's."""
            return self._atoms(
                gauge.reweighted(part, np.maximum(part.s / w - shift, _LEAST_VALUE) / w)
                for gauge, part, w, shift in self._with(found, self.weights, shifts)
            )

        def prove(targets: Values, thorough: bool) -> tuple[Values, BlockAtoms | None]:
            pairs = zip(own, np.broadcast_to(targets, len(own)), strict=True)
            bounds, found = zip(*(polar.prove(t, thorough) for polar, t in pairs), strict=True)
            if all(witness is None for witness in found):
                return np.array(bounds), None
            nothing = (g.reweighted(p.candidates, 0 * p.candidates.s) for g, p in self._with(own))
            pairs_found = zip(found, nothing, strict=True)
            return np.array(bounds), common([b if a is None else a for a, b in pairs_found])

        estimate, inside = (
            float(np.max(np.array(values) / self.weights - shifts))
            for values in ([p.estimate for p in own], [p.inside for p in own])
        )
        candidates, is_complete = (
            common([p.candidates for p in own]),
            all(p.is_complete for p in own),
        )
        return BlockPolar(candidates, estimate, inside, prove, is_complete, own, shifts)

    def chart(self, atoms: BlockAtoms) -> "ProductChart":
        return ProductChart(self, [gauge.chart(own) for gauge, own in self._with(atoms.blocks)])

    def adapted_chart(self, atoms: BlockAtoms, gradient: Matrices, price: Values) -> "ProductChart":
        each = self._with(atoms.blocks, gradient.blocks, price)
        return ProductChart(self, [extras.adapted_chart(*own) for own in each])

    def curved_chart(self, atoms: BlockAtoms) -> "ProductChart":
        return ProductChart(self, [g.curved_chart(own) for g, own in self._with(atoms.blocks)])

    @cached_property
    def keeps_form(self) -> bool:
        return all(getattr(gauge, "keeps_form", True) for gauge in self.blocks)

    def normalised(self, atoms: BlockAtoms) -> BlockAtoms:
        return self._atoms(extras.normalised(g, own) for g, own in self._with(atoms.blocks))

    def with_multipliers(
        self, gradient: Matrices, atoms: BlockAtoms, price: Values
    ) -> tuple[Matrices, list[Array], float]:
        columns = gradient.blocks, atoms.blocks, np.broadcast_to(price, len(self.blocks))
        found = [extras.with_multipliers(*each) for each in self._with(*columns)]
        matrices, multipliers, values = zip(*found, strict=True)
        return Matrices(matrices), [own for (own,) in multipliers], sum(values)

    def is_needed(self, atoms: BlockAtoms) -> Array:
        return np.concatenate([extras.is_needed(*each) for each in self._with(atoms.blocks)])

    def damping(self, gradient: Matrices, price: Values, rng: np.random.Generator) -> Values:
        return [extras.damping(g, G, own, rng) for g, G, own in self._with(gradient.blocks, price)]


class ProductChart:
    """The coordinates of each block's chart in turn. Sizes and prices have an entry for each."""

    def __init__(self, gauge: ProductGauge, charts: Sequence[Any]) -> None:
        self._gauge, self._charts = gauge, charts
        ends = np.cumsum([len(chart.start) for chart in charts]).tolist()
        self._spans = list(map(slice, [0, *ends], ends))
        self.start = np.concatenate([chart.start for chart in charts])
        rows = tuple(chart.rows for chart in charts)
        self.rows = None if all(own is None for own in rows) else rows

    def _at(self, x: Array, *columns: Sequence[Any]) -> Iterator[Any]:
        return zip(self._charts, (x[span] for span in self._spans), *columns, strict=True)

    def operand(self, x: Array) -> Operands:
        return Operands(tuple(chart.operand(own) for chart, own in self._at(x)))

    def size(self, x: Array) -> Values:
        return np.array([chart.size(own) for chart, own in self._at(x)])

    def gradient(self, x: Array, parts: Parts, price: Values) -> Array:
        return np.concatenate([chart.gradient(*own) for chart, *own in self._at(x, parts, price)])

    def diagonal(self, parts: Parts, damping: Values) -> Array:
        each = zip(self._charts, parts, damping, strict=True)
        return np.concatenate([chart.diagonal(own, added) for chart, own, added in each])

    def atoms(self, x: Array) -> BlockAtoms:
        return BlockAtoms(
            tuple(chart.atoms(own) for chart, own in self._at(x)), self._gauge.weights
        )

    def expansion(self, x: Array, gradient: Array, price: Values) -> Expansion:
        gradients = unstacked(gradient, self.operand(x).shapes)
        own = [chart.expansion(*each) for chart, *each in self._at(x, gradients, price)]
        kinks = [(e.kinks, span.start) for e, span in zip(own, self._spans, strict=True) if e.kinks]
        return Expansion(
            block_diagonal([e.jacobian for e in own]),
            scipy.linalg.block_diag(*(e.size_gradient[None] for e in own)),
            scipy.linalg.block_diag(*(e.bending for e in own)),
            _joined_kinks(kinks) if kinks else None,
        )


def _joined_kinks(kinks: list[tuple[Kinks, int]]) -> Kinks:
    """Join the kinks of charts whose coordinates start at these places."""
    firsts = np.cumsum([0, *(own.labels.max(initial=-1) + 1 for own, _ in kinks)])
    return Kinks(
        np.concatenate([own.index + start for own, start in kinks]),
        np.concatenate(
            [own.labels + first for (own, _), first in zip(kinks, firsts, strict=False)]
        ),
        np.concatenate([own.outward for own, _ in kinks]),
    )
