"""What the cone route needs of a problem, however its cone program was made."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg

from gaugeopt.checker.conic import ConeProgram
from reductions.arrays import Array
from reductions.rounding import EPSILON


class Answer(NamedTuple):
    """Values by variable id and dual values by constraint id.

    ``value`` is the objective times the sense, and infinite where it cannot be evaluated.
    """

    values: dict[int, Any]
    duals: dict[int, Any]
    value: float


class Form(Protocol):
    program: ConeProgram

    def answer(self, x: Array, y: Array) -> Answer:
        """Return a point and multipliers in the user's terms."""

    def duals(self, y: Array, is_farkas: bool) -> dict[int, Any]:
        """Return the dual values alone, which may be a certificate of infeasibility."""

    def without(self, answer: Answer, is_faint: Array) -> Answer:
        """Set to zero the unconstrained variables whose columns are faint, if that is no worse."""


def semidefinite(matrix: Array) -> Array:
    """Return a Hermitian matrix, or a stack of them, without any negative eigenvalues."""
    if matrix.ndim == 2 and matrix.dtype == float and not scipy.linalg.lapack.dpotrf(matrix)[1]:
        return matrix
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if not eigenvalues.min() < -matrix.shape[-1] * EPSILON * np.abs(eigenvalues).max():
        return matrix
    wrong = (vectors * np.minimum(eigenvalues, 0)[..., None, :]) @ vectors.conj().mT
    return np.asarray(matrix - (wrong + wrong.conj().mT) / 2)
