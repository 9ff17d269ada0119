"""A model in the form that the solvers evaluate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from gaugeopt.gauges.product import BlockAtoms, ProductGauge
from gaugeopt.gauges.protocols import Atoms, Gauge
from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.protocols import NonsmoothLoss, SmoothLoss
from gaugeopt.operators.blocks import Blockwise, Matrices, Stacked, each
from gaugeopt.operators.maps import Entries, FreeMap, Operator, Whole, squared_row_norms
from gaugeopt.operators.matrices import Sum
from gaugeopt.operators.operands import Operand
from gaugeopt.program.blocks import Block
from gaugeopt.program.remote import RemoteLoss
from reductions import form
from reductions.arrays import Array, Matrix, Values
from reductions.losses.base import Penalty


class Point(NamedTuple):
    """The gauge's variable as atoms, and the free variables end to end."""

    atoms: Atoms
    free: Array

    @property
    def size(self) -> float:
        """The gauge."""
        return float(self.atoms.s.sum())

    @property
    def sizes(self) -> Values:
        """The gauge of each block, or the one gauge."""
        if isinstance(self.atoms, Stacked):
            return np.array([own.s.sum() for own in self.atoms.blocks])
        return self.size

    @property
    def rank(self) -> int:
        """The number of atoms."""
        return len(self.atoms.s)


@dataclass(frozen=True, eq=False)
class Term:
    """``loss(operator(X) + free(z) + offset)``. Row k is row ``order[k]`` of ``written``."""

    written: form.Term
    order: Array | None
    loss: SmoothLoss | NonsmoothLoss | ConcaveLoss
    operator: Operator | None
    free: FreeMap | None
    offset: Array

    @cached_property
    def nonsmooth(self) -> NonsmoothLoss | None:
        return self.loss if isinstance(self.loss, NonsmoothLoss) else None

    @cached_property
    def gauge_norms(self) -> Array:
        """The squared norm of each row's coefficients on the gauge's variable."""
        return squared_row_norms(self.operator) if self.operator else np.zeros(len(self.offset))

    def as_written(self, rows: Array) -> Array:
        """Return one number for each row in the order of ``written``."""
        if self.order is None:
            return rows
        restored = np.empty(len(rows))
        restored[self.order] = rows
        return restored

    @property
    def is_smooth_in_entries(self) -> bool:
        return self.written.is_smooth and isinstance(self.operator, Entries)

    @property
    def is_uneven(self) -> bool:
        """Whether the coefficients on the gauge's variable can differ from entry to entry."""
        if isinstance(self.operator, Entries):
            return bool(np.ndim(self.operator.weights))
        return self.operator is not None and not isinstance(self.operator, Whole)


@dataclass(frozen=True, eq=False)
class Cost:
    """``ridge |X|^2 + <matrix, X> + free'z + constant``.

    ``norm`` is about |matrix|, and with a ridge it is at least that.
    """

    ridge: float
    matrix: Matrix | None
    norm: float
    free: Array
    constant: float


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the terms + any remote loss + cost + each block's penalty.

    ``spans`` locates each free variable in z, and the model has ``origin`` + z in its place. The
    solvers see one `gauge`. With an array of ``weights`` that is the blocks' product, and each
    operator and gradient has a part for each block. Otherwise it is the one block's own.
    """

    model: form.Model
    terms: tuple[Term, ...]
    cost: Cost
    blocks: tuple[Block, ...]
    spans: Mapping[int, slice]
    remote: RemoteLoss | None = None
    origin: Array | None = None
    weights: Values = 1.0

    @cached_property
    def evenness(self) -> float:
        """About the size of the cost's lightest row over the mean, of those that are not zero."""
        rng, parts = np.random.default_rng(0), [np.abs(self.cost.free)]
        for own, block in zip(each(self.cost.matrix), self.blocks, strict=False):
            if own is not None:
                images = own @ rng.normal(size=(block.gauge.shape[1], 9))
                parts.append(np.sqrt(np.square(images).mean(axis=1)))
        sizes = np.concatenate(parts)
        return float(sizes[sizes > 0].min() / sizes[sizes > 0].mean()) if sizes.any() else 1.0

    @cached_property
    def is_product(self) -> bool:
        return bool(np.ndim(self.weights))

    @cached_property
    def _whole(self) -> Block:
        if not self.is_product:
            return self.blocks[0]
        return Block(ProductGauge(tuple(block.gauge for block in self.blocks), self.weights))

    @property
    def gauge(self) -> Gauge[Any]:
        return self._whole.gauge

    @property
    def penalty(self) -> Penalty:
        return self._whole.penalty

    @property
    def symmetric(self) -> bool:
        return self._whole.symmetric

    @property
    def fixed_size(self) -> float | None:
        return self._whole.fixed_size

    @property
    def size_limit(self) -> float:
        return self._whole.size_limit

    @property
    def views(self) -> list[Program]:
        """The program as each block sees it, with the other blocks left out of its terms."""
        return self._views if self.is_product else [self]

    @cached_property
    def _views(self) -> list[Program]:
        def view(j: int, block: Block) -> Program:
            terms = (replace(t, operator=t.operator and each(t.operator)[j]) for t in self.terms)
            matrix = each(self.cost.matrix)[j] if block.cost_norm else None
            cost = replace(self.cost, matrix=matrix, norm=block.cost_norm)
            model = replace(self.model, gauges=self.model.gauges[j : j + 1])
            return Program(model, tuple(terms), cost, (block,), self.spans, origin=self.origin)

        return [view(j, block) for j, block in enumerate(self.blocks)]

    @cached_property
    def shares(self) -> Array | None:
        """The weight of each block in the budget, if there is one."""
        shares = np.array([gauge.share for gauge in self.model.gauges])
        return shares if shares.any() else None

    @cached_property
    def penalties(self) -> list[Penalty]:
        """Each block's penalty, and then any budget."""
        own = [block.penalty for block in self.blocks]
        return own if self.shares is None else [*own, Penalty(radius=self.model.budget)]

    @cached_property
    def mixing(self) -> Array:
        """The matrix that turns the blocks' gauges into the arguments of `penalties`."""
        identity = np.eye(len(self.blocks))
        return identity if self.shares is None else np.vstack([identity, self.shares])

    def with_block(self, j: int, **changes: Any) -> Program:
        blocks = (replace(own, **changes) if k == j else own for k, own in enumerate(self.blocks))
        return replace(self, blocks=tuple(blocks))

    def atoms_of(self, parts: Sequence[Atoms]) -> Atoms:
        """Return a point of each block as one point of the gauge."""
        return BlockAtoms(tuple(parts), self.weights) if self.is_product else parts[0]

    def written_value(self, atoms: Atoms) -> Any:
        """Return the gauge's variable as the model has it: a tuple, for a product."""
        values = tuple(map(Block.written_value, self.blocks, each(atoms)))
        return values if self.is_product else values[0]

    def own_value(self, value: Any) -> Any:
        """Invert `written_value`. A value that does not fit is left as it is."""
        if isinstance(value, tuple) and len(value) == len(self.blocks):
            return tuple(map(Block.own_value, self.blocks, value))
        return self._whole.own_value(value)

    def written_free(self, free: Array) -> Array:
        return free if self.origin is None else free + self.origin

    def total(self, matrices: list[Matrix]) -> Matrix:
        """Add up gradients in the gauge's variable."""
        if isinstance(self.gauge, ProductGauge):
            return Matrices.total(self.gauge.shapes, matrices)
        return matrices[0] if len(matrices) == 1 else Sum(self.gauge.shape, matrices)

    def symmetrised(self, gradient: Matrix) -> Matrix:
        """Return a gradient with only its symmetric part in each PSD block."""
        if not any(block.symmetric for block in self.blocks):
            return gradient
        pairs = zip(self.blocks, each(gradient), strict=True)
        halves = tuple(Sum(b.gauge.shape, [G, G.T], 0.5) if b.symmetric else G for b, G in pairs)
        return Matrices(halves) if self.is_product else halves[0]

    @property
    def free_length(self) -> int:
        return len(self.cost.free)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the program needs no multipliers."""
        has_ball = any(h.radius < math.inf for h in self.penalties)
        return not has_ball and not any(term.nonsmooth for term in self.terms)

    @property
    def is_convex(self) -> bool:
        return self.model.is_convex

    def written_offset(self, term: Term) -> Array:
        """Return a term's constants as the model has them, before any move of the origin."""
        if self.origin is None or not term.free:
            return term.offset
        constants = term.written.argument.to_array()
        return constants if term.order is None else constants[term.order]

    def rows_at(self, point: Point) -> list[Array]:
        """Return each term's argument."""
        operand = self.gauge.operand(point.atoms)
        return [affine_rows(term, operand, point.free) for term in self.terms]

    def gradient_at(self, term: Term, point: Point) -> Array:
        """Return a smooth term's gradient in its rows."""
        rows = affine_rows(term, self.gauge.operand(point.atoms), point.free)
        return cast(SmoothLoss, term.loss).evaluate(rows)[1]

    def majorant(self, rows: Sequence[Array] | None = None) -> Program:
        """Replace each concave loss by the l1 loss that touches it at ``rows``, by default zero."""
        terms = (
            replace(t, loss=t.loss.majorant(rows[k] if rows else None))
            if isinstance(t.loss, ConcaveLoss)
            else t
            for k, t in enumerate(self.terms)
        )
        return replace(self, terms=tuple(terms))


def joined(views: Sequence[Program], model: form.Model) -> Program:
    """Return the program that has these `Program.views`, with every weight at one."""
    first, shapes = views[0], tuple(view.gauge.shape for view in views)
    if len(views) == 1 and not any(gauge.share for gauge in model.gauges):
        return replace(first, model=model)
    terms = []
    for own in zip(*(view.terms for view in views), strict=True):
        maps = tuple(term.operator for term in own)
        terms.append(replace(own[0], operator=Blockwise(maps, shapes) if any(maps) else None))
    norms = [0.0 if view.cost.matrix is None else view.cost.norm for view in views]
    pairs = list(zip(views, norms, strict=True))
    costs = tuple(view.cost.matrix if norm else Sum(view.gauge.shape, []) for view, norm in pairs)
    cost = replace(first.cost, matrix=Matrices(costs) if any(norms) else None, norm=max(norms))
    blocks = tuple(replace(view.blocks[0], cost_norm=norm) for view, norm in pairs)
    return Program(
        model, tuple(terms), cost, blocks, first.spans, None, first.origin, np.ones(len(views))
    )


def affine_rows(term: Any, operand: Operand, z: Array, with_offset: bool = True) -> Array:
    """Return ``operator(X) + free(z) + offset`` for anything with those three fields."""
    r: Array = operand.image(term.operator) if term.operator else np.zeros(len(term.offset))
    if with_offset:
        r += term.offset
    if term.free:
        r += term.free.apply(z)
    return r
