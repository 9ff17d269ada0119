"""Every use of CVXPY's private state.

`Problem.unpack` would evaluate the objective again, with a dense SVD, and keep stale duals.
Assigning to ``value`` would run an eigendecomposition on a PSD variable.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from reductions import memory
from reductions.arrays import MAX_DENSE_ENTRIES, Array, dense
from reductions.lowrank import LowRank

_CACHE_KEY = "gaugeopt"
_FACTORS = "_gaugeopt_factors"
LABELS = "_gaugeopt_labels"
"""The attribute in which an expression, or a variable's factors, keep the labels of their sides."""
_BAND = 256
"""A square of this side is transposed within the cache."""
_ROUNDING = 1e-11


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
    stats: SolverStats,
) -> None:
    """Record a solve on ``problem``. Variables and constraints without an entry are cleared."""
    stored = {v.id: stored_value(v, values.get(v.id)) for v in problem.variables()}
    for variable in problem.variables():
        variable.save_value(stored[variable.id])
        found = values.get(variable.id)
        vars(variable)[_FACTORS] = found if isinstance(found, LowRank) else None
    for constraint in problem.constraints:
        if duals.get(constraint.id) is None:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        else:
            constraint.save_dual_value(duals[constraint.id])
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._solution = Solution(status, value, stored, dict(duals), {})


def variable_labels(problem: Any) -> dict[int, Any]:
    return {v.id: vars(v)[LABELS] for v in problem.variables() if LABELS in vars(v)}


def factored_value(leaf: Any) -> Any:
    """Return a value as the factors that `write` formed it from, unless it has changed since."""
    value, factors = leaf.value, vars(leaf).get(_FACTORS)
    if factors is None or not isinstance(value, np.ndarray) or value.shape != factors.shape:
        return value
    probe = np.random.default_rng(0).standard_normal(value.shape[1])
    held = value @ probe
    is_same = np.linalg.norm(held - factors @ probe) <= _ROUNDING * np.linalg.norm(held)
    return factors if is_same else value


def solved_by_cvxpy(problem: Any, **options: Any) -> Any:
    """Return the solution of CVXPY's own solve, and leave the variables as they were.

    It runs on the problem itself, since that is where ``backward`` looks for the derivatives.
    """
    with holding(problem, {variable.id: variable._value for variable in problem.variables()}):
        problem._solve(**options)
        return problem._solution


def remembered(problem: Any) -> Any:
    """Return what `remember` last kept with this problem, or None."""
    return problem._solver_cache.get(_CACHE_KEY)


def remember(problem: Any, state: Any) -> None:
    """Keep a warm start with the problem, where CVXPY keeps those of its own solvers."""
    problem._solver_cache[_CACHE_KEY] = state


@contextmanager
def holding(problem: Any, values: Mapping[int, Any]) -> Iterator[None]:
    """Give the variables these values for a while, and then put their own back."""
    variables = problem.variables()
    before = [variable._value for variable in variables]
    try:
        for variable in variables:
            variable.save_value(stored_value(variable, values[variable.id]))
        yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable._value = value


def constant_holding(matrix: Array) -> Any:
    """Return a real matrix as a Constant, without the copy that CVXPY would make."""
    constant = cp.Constant(sp.coo_array(matrix.shape))
    constant._value, constant._sparse = matrix, False
    return constant
