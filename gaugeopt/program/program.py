"""A model in the form that the solvers evaluate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Atoms, Gauge
from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.protocols import NonsmoothLoss, SmoothLoss
from gaugeopt.operators.maps import Entries, FreeMap, Operator, Whole, squared_row_norms
from gaugeopt.operators.operands import Operand
from gaugeopt.program.frame import Frame
from gaugeopt.program.remote import RemoteLoss
from reductions import form
from reductions.arrays import Array, Matrix


class Point(NamedTuple):
    """The gauge's variable as atoms, and the free variables end to end."""

    atoms: Atoms
    free: Array

    @property
    def size(self) -> float:
        """The gauge."""
        return float(self.atoms.s.sum())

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
    """Minimise the terms + any remote loss + cost + penalty(gauge(X)).

    ``spans`` locates each free variable in z. ``size_bound`` is a bound on the gauge that the
    terms imply. On the PSD cone the program is ``symmetric``, and so are its gradients.
    """

    model: form.Model
    terms: tuple[Term, ...]
    cost: Cost
    gauge: Gauge
    penalty: form.Penalty
    spans: Mapping[int, slice]
    size_bound: float = math.inf
    symmetric: bool = False
    remote: RemoteLoss | None = None
    frame: Frame = field(default_factory=Frame)

    @cached_property
    def fixed_size(self) -> float | None:
        """The gauge of every allowed point, where the gauge holds it fixed."""
        return extras.fixed_size(self.gauge)

    @property
    def free_length(self) -> int:
        return len(self.cost.free)

    @property
    def is_smooth(self) -> bool:
        """Whether the program needs no multipliers."""
        return self.penalty.radius == math.inf and not any(term.nonsmooth for term in self.terms)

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

    def majorant(self, rows: Sequence[Array] | None = None) -> Program:
        """Replace each concave loss by the l1 loss that touches it at ``rows``, by default zero."""
        terms = (
            replace(t, loss=t.loss.majorant(rows[k] if rows else None))
            if isinstance(t.loss, ConcaveLoss)
            else t
            for k, t in enumerate(self.terms)
        )
        return replace(self, terms=tuple(terms))


def affine_rows(term: Any, operand: Operand, z: Array, with_offset: bool = True) -> Array:
    """Return ``operator(X) + free(z) + offset`` for anything with those three fields."""
    r: Array = operand.image(term.operator) if term.operator else np.zeros(len(term.offset))
    if with_offset:
        r += term.offset
    if term.free:
        r += term.free.apply(z)
    return r
