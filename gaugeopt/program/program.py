"""A model in the form that the solvers evaluate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from gaugeopt.gauges import extras
from gaugeopt.gauges.product import ProductGauge
from gaugeopt.gauges.protocols import Atoms, Gauge
from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.protocols import NonsmoothLoss, SmoothLoss
from gaugeopt.operators.blocks import Blockwise, Matrices, Stacked, each
from gaugeopt.operators.maps import Entries, FreeMap, Operator, Whole, squared_row_norms
from gaugeopt.operators.matrices import Sum
from gaugeopt.operators.operands import Operand
from gaugeopt.program.frame import Frame
from gaugeopt.program.remote import RemoteLoss
from reductions import form
from reductions.arrays import Array, Matrix, Values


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


class Member(NamedTuple):
    """What a program of several blocks knows of one, beside its gauge, maps and cost matrix."""

    penalty: form.Penalty
    size_bound: float
    symmetric: bool
    cost_norm: float


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the terms + any remote loss + cost + penalty(gauge(X)).

    ``spans`` locates each free variable in z. ``size_bound`` is a bound on the gauge that the
    terms imply. On the PSD cone the program is ``symmetric``, and so are its gradients.
    With several blocks the gauge is their product, and ``members`` has these fields for each.
    """

    model: form.Model
    terms: tuple[Term, ...]
    cost: Cost
    gauge: Gauge[Any]
    penalty: form.Penalty
    spans: Mapping[int, slice]
    size_bound: float = math.inf
    symmetric: bool = False
    remote: RemoteLoss | None = None
    frame: Frame = field(default_factory=Frame)

    members: tuple[Member, ...] = ()

    @cached_property
    def _views(self) -> list[Program]:
        def view(j: int, member: Member) -> Program:
            terms = (replace(t, operator=t.operator and each(t.operator)[j]) for t in self.terms)
            matrix = each(self.cost.matrix)[j] if member.cost_norm else None
            return Program(
                replace(self.model, gauges=self.model.gauges[j : j + 1]),
                tuple(terms),
                replace(self.cost, matrix=matrix, norm=member.cost_norm),
                each(self.gauge)[j],
                member.penalty,
                self.spans,
                member.size_bound,
                member.symmetric,
                frame=replace(self.frame.blocks[j], origin=self.frame.origin),
            )

        return [view(j, member) for j, member in enumerate(self.members)]

    @property
    def blocks(self) -> list[Program]:
        """The program as each block sees it, with the other blocks left out of its terms."""
        return self._views or [self]

    @property
    def weights(self) -> Values:
        """The weight of each block in the gauge."""
        return self.gauge.weights if isinstance(self.gauge, ProductGauge) else 1.0

    @cached_property
    def shares(self) -> Array | None:
        """The weight of each block in the budget, if there is one."""
        shares = np.array([gauge.share for gauge in self.model.gauges])
        return shares if self.members and shares.any() else None

    @cached_property
    def penalties(self) -> list[form.Penalty]:
        """Each block's penalty, and then any budget."""
        own = [member.penalty for member in self.members] or [self.penalty]
        return own if self.shares is None else [*own, form.Penalty(radius=self.model.budget)]

    @cached_property
    def mixing(self) -> Array:
        """The matrix that turns the blocks' gauges into the arguments of `penalties`."""
        identity = np.eye(len(self.members) or 1)
        return identity if self.shares is None else np.vstack([identity, self.shares])

    def with_penalty(self, block: int, h: form.Penalty) -> Program:
        if not self.members:
            return replace(self, penalty=h)
        members = (m._replace(penalty=h) if j == block else m for j, m in enumerate(self.members))
        return replace(self, members=tuple(members))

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
        return Matrices(halves) if self.members else halves[0]

    @cached_property
    def fixed_size(self) -> float | None:
        """The gauge of every allowed point, where the gauge holds it fixed."""
        return extras.fixed_size(self.gauge)

    @property
    def held_slope(self) -> float:
        """The slope, where the size is fixed, and the multipliers that fix it take the slope in."""
        return 0.0 if self.fixed_size is None else self.penalty.slope

    @property
    def size_limit(self) -> float:
        """The most that one block's gauge can be."""
        share = self.model.gauge.share if self.model.gauge else 0.0
        budget = self.model.budget / share if share else math.inf
        return min(self.fixed_size or math.inf, self.penalty.radius, self.size_bound, budget)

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
        if self.frame.origin is None or not term.free:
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


def joined(blocks: Sequence[Program], model: form.Model) -> Program:
    """Return the program that these are the `Program.blocks` of, with every weight at one."""
    first, shapes = blocks[0], tuple(block.gauge.shape for block in blocks)
    if len(blocks) == 1 and not any(gauge.share for gauge in model.gauges):
        return replace(first, model=model)
    terms = []
    for own in zip(*(block.terms for block in blocks), strict=True):
        maps = tuple(term.operator for term in own)
        terms.append(replace(own[0], operator=Blockwise(maps, shapes) if any(maps) else None))
    norms = [0.0 if block.cost.matrix is None else block.cost.norm for block in blocks]
    costs = (
        b.cost.matrix if n else Sum(b.gauge.shape, []) for b, n in zip(blocks, norms, strict=True)
    )
    return Program(
        model,
        tuple(terms),
        replace(first.cost, matrix=Matrices(tuple(costs)) if any(norms) else None, norm=max(norms)),
        ProductGauge(tuple(block.gauge for block in blocks), np.ones(len(blocks))),
        form.Penalty(),
        first.spans,
        frame=Frame(first.frame.origin, blocks=tuple(Frame(units=b.frame.units) for b in blocks)),
        members=tuple(
            Member(b.penalty, b.size_bound, b.symmetric, n)
            for b, n in zip(blocks, norms, strict=True)
        ),
    )


def affine_rows(term: Any, operand: Operand, z: Array, with_offset: bool = True) -> Array:
    """Return ``operator(X) + free(z) + offset`` for anything with those three fields."""
    r: Array = operand.image(term.operator) if term.operator else np.zeros(len(term.offset))
    if with_offset:
        r += term.offset
    if term.free:
        r += term.free.apply(z)
    return r
