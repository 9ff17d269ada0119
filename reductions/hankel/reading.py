"""Reading the nuclear norm of a mosaic as a norm of its vector, in the models that allow it.

Only one back end takes that norm. So a problem is read this way on request, and read again with
the matrix listed if the model turns out to need anything else.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import cvxpy as cp
import numpy as np

from reductions import form
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.folding import Folder
from reductions.errors import UnsupportedProblem
from reductions.hankel.mosaic import HankelNuclear
from reductions.hankel.spellings import spelling_of
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Logistic, Piecewise
from reductions.losses.maxima import Softmax
from reductions.losses.norms import GroupNorms, PowerNorms

LEAST_SIDE = 200
"""With a shorter side, a dense decomposition costs little more than a partial one."""

_BOUNDED_BELOW = Piecewise, Logistic, Softmax, GroupNorms, PowerNorms
_found: ContextVar[set[int] | None] = ContextVar("hankel_norms", default=None)


class _Reduced(Protocol):
    @property
    def model(self) -> form.Model: ...


R = TypeVar("R", bound=_Reduced)


def hankel_term(folder: Folder, atom: Any, weights: Affine) -> form.Term | None:
    """Return the term of a large mosaic's nuclear norm, inside `with_hankel_norm`."""
    found = _found.get()
    if found is None or type(atom) is not cp.normNuc:
        return None
    is_large = min(atom.args[0].shape, default=0) >= LEAST_SIDE
    weight = weights.to_array().item()
    if not (is_large and 0 < weight < np.inf and (spelling := spelling_of(atom.args[0]))):
        return None
    found.add(id(atom))
    rows = algebra.concatenated([folder.fold(source).flattened() for source in spelling.sources])
    if len(spelling.positions) < rows.size:
        rows = rows.select(spelling.positions.shape, spelling.positions)
    loss = HankelNuclear((rows.size, 1), Penalty(weight), mosaic=spelling.mosaic)
    return form.Term(loss, algebra.consolidated(rows), atom)


def _is_solvable(model: form.Model) -> bool:
    """Test for the one gauge, beside losses with proximal maps and an objective that is bounded."""
    return (
        bool(model.gauge and isinstance(model.gauge.norm, HankelNuclear))
        and all(isinstance(t.loss, _BOUNDED_BELOW) and not t.in_budget for t in model.terms)
        and not any(unknown.symmetric_order for unknown in model.variables.values())
        and not model.linear.linear
        and model.budget == np.inf
    )


def with_hankel_norm(reduce: Callable[[], R]) -> R:
    """Return ``reduce()``, with a mosaic's nuclear norm as the gauge of its vector if it can be."""
    found: set[int] = set()
    token = _found.set(found)
    try:
        reduction = reduce()
        if not found or (len(found) == 1 and _is_solvable(reduction.model)):
            return reduction
    except UnsupportedProblem:
        if not found:
            raise
    finally:
        _found.reset(token)
    return reduce()
