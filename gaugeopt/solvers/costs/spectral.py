"""Whether a model suits the spectral back end, and what a step would cost there.

Work is counted in passes over a number, each of which takes about a nanosecond.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.program.lowering import is_ridge
from gaugeopt.solvers.control.pace import PER_SECOND
from gaugeopt.solvers.costs import interior
from reductions import form, memory
from reductions.form import Model
from reductions.losses.base import Penalty
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank

_HIGH_RANK, _LEAST_RANK = 0.1, 24
"""A rank is high from this share of the side. Below the least, the factors cost little anyway."""
_LEAST_SIDE = 100
"""Below this order, a projection is quick on the factors too."""
_PRODUCT, _EIGEN, _ENTRY = 0.05, 0.1, 20.0
"""A dense step's work over side^2 length, over side^3, and for each entry and row."""
_GRADIENT = 0.5
"""The work of a gradient in the factors, for each atom and each row or entry of the factors."""
_GRADIENTS_PER_STEP = 15.0
"""At a high rank, the factors need about this many gradients to do what one dense step does."""
_LEAST_STEPS = 6
_BYTES_PER_ROW = 200.0
"""Peak working memory for each entry and each row."""
_LITTLE = 2e5
"""A step that is hardly noticed."""


def _rows(model: Model) -> int:
    return sum(term.argument.size for term in model.terms)


def _entries(model: Model) -> int:
    return sum(unknown.size for unknown in model.variables.values())


def _matrices(model: Model) -> list[tuple[int, int, int]]:
    """Return the position, side and length of each block that is decomposed."""
    return [
        (j, min(shape := model.variables[gauge.variable].shape), max(shape))
        for j, gauge in enumerate(model.gauges)
        if gauge.norm.is_factored
    ]


def step_work(model: Model) -> float:
    cubic = sum(_PRODUCT * m * m * n + _EIGEN * m**3 for _, m, n in _matrices(model))
    sizes = (term.argument.size for term in model.terms if term.loss.is_spectral)
    cubic += sum((_PRODUCT + _EIGEN) * size**1.5 for size in sizes)
    return cubic + _ENTRY * (_entries(model) + _rows(model))


def costs_little(model: Model) -> bool:
    return step_work(model) <= _LITTLE


def _is_high(rank: float, side: int) -> bool:
    return rank >= max(_HIGH_RANK * side, _LEAST_RANK)


def has_high_rank(atoms: Any) -> bool:
    blocks = getattr(atoms, "blocks", [atoms])
    return any(isinstance(X, LowRank) and _is_high(X.rank, min(X.shape)) for X in blocks)


def _has_design(term: form.Term) -> bool:
    """Test for a dense product, through which each step would have to solve a linear system."""
    sides = (side for p in term.argument.linear for side in (p.source.left, p.source.right))
    return any(isinstance(side, np.ndarray) and min(side.shape) > 1 for side in sides)


def fits_in(model: Model, seconds: float) -> bool:
    """Test whether a few steps and a check would end in time. None of them can be cut short."""
    return _LEAST_STEPS * step_work(model) <= PER_SECOND * seconds


def suits(model: Model, ranks: Sequence[float]) -> bool:
    """Test whether dense steps beat the factors, where the blocks have these ranks."""
    blocks = [(ranks[j], m, n) for j, m, n in _matrices(model)]
    if not any(_is_high(rank, m) for rank, m, _ in blocks):
        return False
    factored = {model.gauges[j].variable for j, _, _ in _matrices(model)}
    if any(
        _has_design(replace(t, argument=t.argument.on(v))) for t in model.terms for v in factored
    ):
        return False
    rows = sum(term.argument.size for term in model.terms if not is_ridge(model, term))
    gradient = _GRADIENT * sum(rank * (rows + m + n) for rank, m, n in blocks)
    return step_work(model) <= _GRADIENTS_PER_STEP * gradient


def needs_dense(model: Model) -> bool:
    """Test for a further nuclear norm of the one variable, which factors cannot evaluate."""
    is_alone = model.gauge and model.gauge.norm.name == "nuclear" and not model.free
    return bool(is_alone) and any(isinstance(term.loss, Nuclear) for term in model.terms)


def has_spectral_function(model: Model) -> bool:
    return any(term.loss.is_spectral for term in model.terms)


def _is_projection(model: Model) -> bool:
    """Test for a PSD variable near a whole matrix of data, with nothing to keep its rank low."""
    if not model.gauge or not (cone := model.gauge.norm).is_cone or model.free:
        return False
    order = model.variables[model.gauge.variable].shape[0]
    holds_trace = cone.sums is not None and len(cone.sums.totals) == 1
    if order < _LEAST_SIDE or holds_trace or cone.penalty != Penalty() or model.linear.linear:
        return False
    return any(
        term.loss.name in ("squares", "norm")
        and not term.is_constraint
        and term.argument.size == order**2
        and term.argument.offset.uniform() is None
        and not _has_design(term)
        for term in model.terms
    )


def bytes_of(model: Model) -> float:
    return _BYTES_PER_ROW * (_entries(model) + _rows(model))


def obstacle(model: Model) -> str | None:
    """Say what the back end needs and the model lacks, or return None."""
    for part in model.parts:
        if not part.has_proximal_map:
            return f"a proximal map, which the {part.name} term lacks"
    if not memory.fits(size := bytes_of(model)):
        entries = _entries(model)
        return f"a smaller problem: {entries:,} dense entries would take about {size / 1e9:,.1f} GB"
    return None


def reason_to_start(model: Model) -> str | None:
    """Say why it should run first, or return None."""
    if has_spectral_function(model):
        return "a function of the spectrum needs the dense matrix at every step"
    if needs_dense(model):
        return "a second nuclear norm needs the dense matrix at every step"
    if interior.has_unfactored_norm(model) and not interior.reason_to_start(model):
        return "there is no variable to factor"
    if _is_projection(model):
        return "the nearest PSD matrix to a whole table seldom has a low rank"
    return None


def outlook(model: Model) -> str:
    """Say when it would take over from the factors."""
    return "if the rank is high"
