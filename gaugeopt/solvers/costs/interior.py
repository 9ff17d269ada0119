"""Whether a model suits the interior-point back end, and what it would cost there.

Work is counted in passes over a number, each of which takes about a nanosecond.
"""

import math
import weakref
from collections import Counter
from dataclasses import dataclass

import numpy as np

from reductions import memory
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather, Mix
from reductions.arrays import stored
from reductions.form import Model
from reductions.losses.base import ConeCount
from reductions.losses.matrices import Semidefinite
from reductions.losses.maxima import Maxima

_STEPS = 20
_STEP, _KIND, _CONE = 1.5e6, 1e5, 1e4
"""The fixed work in a step, and what each order of PSD cone and each such cone adds."""
_CUBE, _SQUARE, _ROW_CUBE, _ROW_SQUARE, _ENTRY = 0.4, 150.0, 0.006, 6.0, 300.0
"""A step's work over the powers of a PSD cone's order and of the rows, and for any other entry."""
_COEFFICIENT = 15.0
"""The same for each coefficient, which a step reads in a dozen sparse products."""
_PRODUCT = 0.05
"""The same for each product that goes into the Schur complement."""
_DENSE_READ = 5.0
"""A dense matrix is applied this many times faster, for each entry."""
_BYTES_PER_ROW_PAIR, _BYTES_PER_ENTRY, _BYTES_PER_COEFFICIENT = 16.0, 500.0, 150.0
_TINY, _QUICK, _BRIEF, _HOPELESS = 2e8, 1e9, 1e10, 1e13
"""A solve that is hardly noticed, one of about a second, one of ten, and one of hours."""


@dataclass(frozen=True)
class Size:
    """The cone program's smaller side has these ``rows``, with so many ``coefficients``."""

    rows: int
    orders: Counter[int]
    entries: int
    coefficients: float

    @property
    def work(self) -> float:
        """That of a whole solve."""
        rows, orders = float(self.rows), self.orders.items()
        step = _STEP + _ROW_CUBE * rows**3 + _ROW_SQUARE * rows**2 + _ENTRY * self.entries
        step += sum(_KIND + k * (_CONE + _CUBE * n**3 + _SQUARE * n**2) for n, k in orders)
        step += _COEFFICIENT * self.coefficients
        count, cubes = self.coefficients, sum(k * float(n) ** 3 for n, k in orders)
        by_products = _PRODUCT * rows * (count + min(cubes, count * max(self.orders, default=0)))
        return _STEPS * (step + min(by_products, _PRODUCT * count**2))

    @property
    def bytes(self) -> float:
        entries = self.entries + sum(k * n**2 for n, k in self.orders.items())
        coefficients = _BYTES_PER_COEFFICIENT * self.coefficients
        return _BYTES_PER_ROW_PAIR * self.rows**2 + _BYTES_PER_ENTRY * entries + coefficients


def _coefficients(argument: Affine) -> float:
    """Estimate the nonzeros of the explicit matrix."""

    def count(piece: object) -> float:
        if isinstance(piece, Gather):
            return len(piece.out) if piece.source.is_bare else piece.expanded_size
        if isinstance(piece, Block):
            sides = zip(
                (piece.source.left, piece.source.right), piece.source.leaf_shape, strict=True
            )
            return float(math.prod(n if side is None else stored(side).size for side, n in sides))
        return (
            float(piece.matrix.size)
            if isinstance(piece, Mix) and piece.source.is_bare
            else math.inf
        )

    return sum(min(count(p), float(argument.size) * p.source.bare.size) for p in argument.linear)


def applied_coefficients(model: Model) -> float:
    """Estimate the work of applying the terms, where no product is multiplied out."""
    pieces = (piece for term in model.terms for piece in term.argument.linear)
    return float(
        sum(
            stored(side).size / (_DENSE_READ if isinstance(side, np.ndarray) else 1.0)
            for p in pieces
            for side in (p.source.left, p.source.right, p.matrix if isinstance(p, Mix) else None)
            if side is not None
        )
    )


def _counts(model: Model) -> list[ConeCount | None]:
    """Return what each of the model's parts is lifted to."""
    gauges = (g.norm.gauge_cones(model.variables[g.variable].shape) for g in model.gauges)
    return [*(term.loss.cones(term.argument.size) for term in model.terms), *gauges]


def _measured(model: Model) -> Size:
    counts, orders = list(filter(None, _counts(model))), Counter[int]()
    rows, entries, free = (sum(own[k] for own in counts) for k in range(3))
    free += sum(model.variables[variable].size for variable in model.free)
    for own in counts:
        orders += Counter({own.order: own.matrices})
    conic = entries + sum(k * n * (n + 1) // 2 for n, k in orders.items())
    side = max(min(rows - free, conic - rows + free), 1)
    coefficients = sum(_coefficients(term.argument) for term in model.terms)
    return Size(side, orders, entries + free, coefficients)


_sizes: weakref.WeakKeyDictionary[Model, Size] = weakref.WeakKeyDictionary()


def size_of(model: Model) -> Size:
    if model not in _sizes:
        _sizes[model] = _measured(model)
    return _sizes[model]


def is_tiny(model: Model) -> bool:
    return size_of(model).work <= _TINY


def costs_little(model: Model) -> bool:
    return size_of(model).work <= _QUICK


def obstacle(model: Model) -> str | None:
    """Say what the back end needs and the model lacks, or return None."""
    for part, count in zip(model.parts, _counts(model), strict=True):
        if count is None:
            return f"second-order and semidefinite cones, which do not hold the {part.name} term"
    size = size_of(model)
    if size.work > _HOPELESS or not memory.fits(size.bytes):
        sizes = f"{size.rows:,} rows and order {max(size.orders, default=1):,}"
        needs = f"{size.work / 3.6e12:,.1f} hours and {size.bytes / 1e9:,.1f} GB"
        return f"a smaller problem: with {sizes}, it would take about {needs}"
    return None


def has_unfactored_norm(model: Model) -> bool:
    """Test for a model whose only structure is in maxima of norms, which make no block."""
    maxima = (term.loss for term in model.terms if isinstance(term.loss, Maxima))
    return not model.gauges and any(not loss.is_line.any() for loss in maxima)


def reason_to_start(model: Model) -> str | None:
    """Say why it should run first, or return None."""
    has_inequality = any(isinstance(term.loss, Semidefinite) for term in model.terms)
    has_cone = has_inequality or any(own.norm.is_cone for own in model.gauges)
    if has_unfactored_norm(model) and size_of(model).work <= _BRIEF:
        return "there is no variable to factor"
    if not (has_cone and any(term.is_constraint for term in model.terms)):
        return None
    if has_inequality and not model.gauges and size_of(model).work <= _BRIEF:
        return "there is no variable to factor"
    return (
        "it costs little, however the constraints are conditioned" if costs_little(model) else None
    )


def outlook(model: Model) -> str:
    """Say when it would take over from the factors."""
    return f"with {size_of(model).rows:,} rows, if progress is slow"
