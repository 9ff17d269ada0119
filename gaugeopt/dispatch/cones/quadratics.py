"""Keeping the light directions of a `quad_form` that has a heavy one.

To put the form in a cone, CVXPY factorises its matrix and drops pivots below 2e-10 of the largest.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import AffAtom, QuadForm, decomp_quad
from reductions.arrays import Array, dense
from reductions.inspection import nodes, substituted
from reductions.rounding import EPSILON

_HEAVY = 1e3
"""A direction is heavy if it has this many times the weight of a typical one."""


def with_whole_quadratics(problem: Any, takes_squares: bool) -> Any:
    """Return the problem with each form that would lose a direction as a sum of squares.

    A solver that ``takes_squares`` gets the objective's own forms as they are, with no loss.
    """
    roots = [*_below_sums(problem.objective.args[0], takes_squares), *problem.constraints]
    forms = (node for node in nodes(problem, roots) if isinstance(node, QuadForm))
    squares = {id(form): new for form in forms if (new := _as_squares(form)) is not None}
    return substituted(problem, squares)


def _below_sums(objective: Any, takes_squares: bool) -> list[Any]:
    """Return the parts of the objective that go into cones."""
    found, stack = [], [objective]
    while stack:
        node = stack.pop()
        if isinstance(node, AffAtom) and not node.is_affine():
            stack += node.args
        elif not (takes_squares and isinstance(node, QuadForm)):
            found.append(node)
    return found


def _as_squares(form: Any) -> Any:
    """Return what builds the form from a factor exact to rounding, or None if CVXPY's serves."""
    matrix = form.args[1]
    scale, *factors = decomp_quad(matrix.value)
    factor = max(factors, key=lambda part: part.shape[1]) * np.sqrt(scale)
    sign, is_lossy = 1 if form.is_atom_convex() else -1, False
    if factor.shape[1] < matrix.shape[0]:
        whole = _factor(sign * dense(matrix.value))
        if is_lossy := whole.shape[1] > factor.shape[1]:
            factor = whole
    if not factor.shape[1]:
        return None
    # CVXPY measures the form in its heaviest direction, which leaves the cone no digits.
    typical = float(np.median(np.asarray((abs(factor).T @ np.ones(matrix.shape[0])) ** 2)))
    if not is_lossy and scale <= _HEAVY * typical:
        return None
    return lambda x, _: sign * typical * cp.sum_squares(factor.conj().T / np.sqrt(typical) @ x)


def _factor(matrix: Array) -> Array:
    """Return L with L L' = matrix, judging each direction against its own diagonal entries."""
    roots = np.sqrt(np.abs(np.diag(matrix)))
    roots[roots == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(roots, roots))
    rounding = len(matrix) * EPSILON * eigenvalues[-1]
    # A negative eigenvalue shows how large the data's own errors are.
    is_real = eigenvalues > max(rounding, -2 * eigenvalues[0])
    return np.asarray(roots[:, None] * vectors[:, is_real] * np.sqrt(eigenvalues[is_real]))
