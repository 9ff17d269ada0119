"""From the multipliers of a face to those of the cones that the user wrote.

A face has larger dual cones. Each step to it has an *exposing* vector: weights in the dual cones
under which the rows add up to nothing. Adding those changes neither the equations nor the bound,
and takes the multipliers towards the smaller dual cones.
"""

import numpy as np
import scipy.optimize

from gaugeopt.checker.conic import ConeProgram
from gaugeopt.checker.faces import Face, Shrinking, signed_rows
from gaugeopt.checker.maps import Map
from gaugeopt.checker.points import rivals
from reductions.arrays import Array
from reductions.losses.domains import unpacked
from reductions.rounding import EPSILON, ratio

_MULTIPLES = np.logspace(-1, 10, 12)
"""How far an exposing vector may outweigh the equations' terms before rounding spoils them."""
_TINY = 1e-200


class Lifting:
    """A face's multipliers ``y``, for a cost with these ``slopes``. No measure depends on units."""

    def __init__(self, face: Face, y: Array, slopes: Array) -> None:
        self._face, self._y, self._slopes = face, y, slopes
        self._sizes = face.problem.program.matrix.absolute.adjoint(np.abs(y)) + np.abs(slopes)

    def lifted(self, tol: float) -> Array:
        """Add about the least of each exposing vector that leaves the cones missed by ``tol``."""
        y = self._y
        for step in reversed(self._face.steps):
            y = start = np.asarray(step.rows.T @ y)
            if (least := self._excess(step.problem, y, start)) <= tol:
                continue
            exposing = _exposing(step)
            terms = step.problem.program.matrix.absolute.adjoint(np.abs(exposing))
            unit = ratio(1.0, ratio(terms, self._sizes).max())
            unit = unit or ratio(np.abs(y).max(), np.abs(exposing).max())
            for trial in (start + multiple * unit * exposing for multiple in _MULTIPLES):
                if (excess := self._excess(step.problem, trial, start)) < least / 2:
                    y, least = trial, excess
                if least <= tol:
                    break
        return y

    def error(self, y: Array) -> float:
        """Return by what share multipliers of the first program miss its cones or equations."""
        problem = self._face.steps[0].problem
        A = problem.program.matrix
        misses = np.abs(self._slopes + A.adjoint(y)) + EPSILON * A.absolute.adjoint(np.abs(y))
        excess = self._excess(problem, y, self._face.whole(self._y))
        return max(excess, float(ratio(misses, self._sizes).max()))

    def _excess(self, problem: ConeProgram, y: Array, start: Array) -> float:
        """An entry is measured by its size at the start, or by one that an equation notices."""
        program, worst = problem.program, 0.0
        units = np.maximum(np.abs(start), rivals(program.matrix.T, self._sizes)) + _TINY
        for span, term in zip(program.spans, program.terms, strict=True):
            own, domain = y[span], term.function.dual
            inside = np.clip(own, domain.lower, domain.upper)
            parts = [np.abs(own - inside) / units[span]]
            if domain.limits:
                excess, slopes, _ = domain.limits(inside)
                sizes = Map(*slopes, (len(excess), len(own))).absolute @ units[span]
                parts.append(ratio(excess, sizes))
            if domain.order:
                sizes = np.where(units > _TINY, units, np.abs(y) + _TINY)[span]
                roots = np.sqrt(unpacked(sizes, domain.order).diagonal(0, 1, 2))
                matrices = unpacked(domain.sign * own, domain.order) / roots[:, None]
                parts.append(-np.linalg.eigvalsh(matrices / roots[..., None]))
            worst = max(worst, *(float(part.max(initial=0.0)) for part in parts))
        return worst


def _exposing(step: Shrinking) -> Array:
    """Where signs alone showed that rows are zero, a linear program finds their weights."""
    if not len(rows := step.zeros):
        return step.exposing
    weights = np.zeros(len(step.problem.b))
    is_signed = signed_rows(step.problem.cones)[rows]
    A = step.problem.A[rows]
    A = A[:, np.unique(A.indices)].T
    bounds = np.column_stack([np.where(is_signed, 1.0, -np.inf), np.full(len(rows), np.inf)])
    found = scipy.optimize.linprog(
        1.0 * is_signed, A_eq=A, b_eq=np.zeros(A.shape[0]), bounds=bounds
    )
    if found.success:
        weights[rows] = found.x
    return weights
