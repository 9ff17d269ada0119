"""Preparing a problem with NaN under a mask for a cone solver, which accepts no NaN at all."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import (
    ENTRYWISE_FUNCTIONS,
    AffAtom,
    AxisAtom,
    DivExpression,
    Inequality,
    MulExpression,
    NonNeg,
    NonPos,
    PartialProblem,
    indicator,
    multiply,
)
from reductions.arrays import Array, all_finite, dense, stored
from reductions.errors import not_finite
from reductions.inspection import nodes

_PRODUCTS = MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve


def _is_data(node: Any) -> bool:
    return isinstance(node, cp.Constant | cp.Parameter)


def has_missing_data(problem: Any) -> bool:
    """Test whether any constant holds NaN or infinity."""
    return any(_is_data(n) and not all_finite(stored(n.value)) for n in nodes(problem))


def without_missing_data(problem: Any) -> Any:
    """Return the problem with unused NaN and infinity set to zero, on the same variables.

    An infinite side of an inequality is no bound, and stays.

    Raises
    ------
    ValueError
        If the objective or a constraint depends on such a number.
    """
    if not has_missing_data(problem):
        return problem
    objective = type(problem.objective)(_checked(problem.objective.args[0], problem.objective))
    return cp.Problem(objective, list(map(_checked_constraint, problem.constraints)))


def _checked_constraint(constraint: Any) -> Any:
    check = _checked_side if isinstance(constraint, Inequality | NonNeg | NonPos) else _checked
    return constraint.copy([check(arg, constraint) for arg in constraint.args])


def _checked_side(side: Any, owner: Any) -> Any:
    """Check one side of an inequality, where a constant term may be infinite."""
    if side.is_constant() and not np.isnan(stored(side.value)).any():
        return side
    copy, probe = _cleaned(side)
    if np.isnan(probe).any():
        raise not_finite(owner)
    return copy if np.isfinite(probe).all() else copy + np.where(np.isinf(probe), probe, 0.0)


def _checked(root: Any, owner: Any) -> Any:
    copy, probe = _cleaned(root)
    if not np.isfinite(probe).all():
        raise not_finite(owner)
    return copy


def _cleaned(node: Any) -> tuple[Any, Array]:
    """Return the cleaned tree, and an array that is not finite wherever the node uses bad data."""
    if _is_data(node):
        value = node.value
        if all_finite(stored(value)):
            return node, dense(value)
        clean = value.copy() if sp.issparse(value) else np.array(value)
        stored(clean)[~np.isfinite(stored(clean))] = 0
        return cp.Constant(clean), dense(value)
    if not node.args:
        return node, np.ones(node.shape)
    if isinstance(node, indicator):
        return indicator(list(map(_checked_constraint, node.args)), node.err_tol), np.ones(())
    if isinstance(node, PartialProblem):
        return node.copy([without_missing_data(node.args[0])]), np.ones(())
    args, probes = zip(*map(_cleaned, node.args), strict=True)
    is_same = all(new is old for new, old in zip(args, node.args, strict=True))
    with np.errstate(all="ignore"):
        return node if is_same else node.copy(list(args)), _probe(node, probes)


def _probe(node: Any, probes: tuple[Array, ...]) -> Array:
    if isinstance(node, _PRODUCTS) and not node.is_constant():
        # Only a constant term may stay infinite, and a coefficient never.
        probes = tuple(
            np.where(np.isinf(probe), np.nan, probe) if arg.is_constant() else probe
            for probe, arg in zip(probes, node.args, strict=True)
        )
    if isinstance(node, multiply):
        masks = [p == 0 for p, arg in zip(probes, node.args, strict=True) if arg.is_constant()]
        return np.where(
            np.any(np.broadcast_arrays(False, *masks), axis=0), 0, probes[0] * probes[1]
        )
    is_clean = all(np.isfinite(probe).all() for probe in probes)
    if isinstance(node, AffAtom) or (is_clean and node.is_constant()):
        return dense(node.numeric(list(probes)))
    marks = [0 * np.abs(probe) for probe in probes]
    if isinstance(node, ENTRYWISE_FUNCTIONS):
        return np.asarray(1 + sum(marks))
    if (
        isinstance(node, AxisAtom)
        and node.axis is not None
        and marks[0].sum(node.axis).size == node.size
    ):
        return np.asarray(1 + marks[0].sum(node.axis) + sum(map(np.sum, marks[1:]))).reshape(
            node.shape
        )
    return np.full(node.shape, 1.0 if is_clean else np.nan)
