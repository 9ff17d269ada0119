"""Leaving an answer on a problem, with each variable's factors beside its dense value."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.adapter.state import note, record, set_note, values_set
from reductions.arrays import MAX_DENSE_ENTRIES, Array, dense
from reductions.lowrank import LABELS, LowRank

_FACTORS = "factors"
_BAND = 256
"""A square of this side is transposed within the cache."""
_SAME = 1e-11
"""Factors still give a value if their products agree to this share, which an edit would not."""


def stored_value(variable: Any, value: Any) -> Any:
    """Return a matrix or its factors as ``variable.value`` holds them."""
    if value is None or (sp.issparse(value) and variable.attributes["diag"]):
        return value
    is_too_large = variable.size > MAX_DENSE_ENTRIES or not memory.fits(16.0 * variable.size)
    if is_too_large and (isinstance(value, LowRank) or sp.issparse(value)):
        return value
    if isinstance(value, LowRank) and value.U is value.V:
        return _hermitian(value).reshape(variable.shape)
    matrix = np.array(dense(value)) if isinstance(value, np.ndarray) else dense(value)
    return matrix.reshape(variable.shape)


def _hermitian(factors: LowRank) -> Array:
    """Return the product with each entry written once, and exactly equal to its mirror image."""
    left, right = factors.U * factors.s, factors.U.conj().T
    matrix = np.empty(factors.shape, np.result_type(left, float))
    for start in range(0, len(matrix), _BAND):
        band = slice(start, start + _BAND)
        np.matmul(left[band], right[:, start:], out=matrix[band, start:])
        for earlier in (slice(first, first + _BAND) for first in range(0, start, _BAND)):
            matrix[band, earlier] = matrix[earlier, band].conj().T
        corner = matrix[band, band]
        corner[:] = (corner + corner.conj().T) / 2
    return matrix


def write(
    problem: Any,
    status: str,
    value: float | None,
    values: Mapping[int, Any],
    duals: Mapping[int, Any],
    iterations: int,
) -> None:
    """Record a solve on ``problem``. Variables and constraints without an entry are cleared."""
    stored = {v.id: stored_value(v, values.get(v.id)) for v in problem.variables()}
    record(problem, status, value, stored, duals, iterations)
    for variable in problem.variables():
        found = values.get(variable.id)
        set_note(variable, _FACTORS, found if isinstance(found, LowRank) else None)


def variable_labels(problem: Any) -> dict[int, Any]:
    """Return each variable's labels as they are now. A later table adds to its note."""
    return {
        variable.id: {place: list(known) for place, known in labels.items()}
        for variable in problem.variables()
        if (labels := note(variable, LABELS))
    }


def factored_value(leaf: Any) -> Any:
    """Return a value as the factors that `write` formed it from, unless it has changed since."""
    value, factors = leaf.value, note(leaf, _FACTORS)
    if factors is None or not isinstance(value, np.ndarray) or value.shape != factors.shape:
        return value
    probe = np.random.default_rng(0).standard_normal(value.shape[1])
    held = value @ probe
    is_same = np.linalg.norm(held - factors @ probe) <= _SAME * np.linalg.norm(held)
    return factors if is_same else value


def holding(problem: Any, values: Mapping[int, Any]) -> AbstractContextManager[None]:
    """Give the variables these values for a while, and then put their own back."""
    variables = problem.variables()
    return values_set(variables, [stored_value(v, values[v.id]) for v in variables])
