"""Keeping the light directions of a `quad_form` that has a heavy one.

To put the form in a cone, CVXPY factorises its matrix and drops pivots below 2e-10 of the largest.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm, decomp_quad

from reductions.arrays import dense
from reductions.inspection import nodes


def with_whole_quadratics(problem: Any, takes_squares: bool) -> Any:
    """Return the problem with each form that would lose a direction as a sum of squares.

    A solver that ``takes_squares`` gets the objective's own forms as they are, with no loss.
    """
    roots = [*_below_sums(problem.objective.args[0], takes_squares), *problem.constraints]
    forms = (node for node in nodes(problem, roots) if isinstance(node, QuadForm))
    squares = {id(form): new for form in forms if (new := _as_squares(form)) is not None}
    if not squares:
        return problem

    def rewritten(node: Any) -> Any:
        if id(node) in squares:
            return squares[id(node)]
        args = [rewritten(arg) for arg in node.args]
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        return node if is_same else node.copy(args)

    return cp.Problem(rewritten(problem.objective), list(map(rewritten, problem.constraints)))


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
    """Return the form through a factor that is exact to rounding, or None if CVXPY's is too."""
    argument, matrix = form.args
    order = matrix.shape[0]
    kept = sum(factor.shape[1] for factor in decomp_quad(matrix.value)[1:])
    if kept == order:
        return None
    sign = 1 if form.is_atom_convex() else -1
    values = sign * dense(matrix.value)
    roots = np.sqrt(np.abs(np.diag(values)))
    roots[roots == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(values / np.outer(roots, roots))
    rounding = order * np.finfo(float).eps * eigenvalues[-1]
    is_real = eigenvalues > max(rounding, -2 * eigenvalues[0])
    if is_real.sum() <= kept:
        return None
    factor = roots[:, None] * vectors[:, is_real] * np.sqrt(eigenvalues[is_real])
    return sign * cp.sum_squares(factor.conj().T @ argument)
