"""QICS's Newton system, solved so as to keep two more digits near the optimum.

QICS refines a step against all of its equations, one of which goes through the inverse of the
scaling and is then mostly rounding. Here only the equalities are refined, by adding to the step.
"""

from typing import Any

import numpy as np
import scipy.linalg
from qics._stepper.kktsolver import KKTSolver, blk_invhess_prod_ip

from reductions.arrays import Array

_DAMPINGS = (0.0, 1e-15, 1e-13, 1e-10, 1e-6)
"""The shares of its own diagonal that are tried in turn, until a Schur complement is definite."""


def _factored(matrix: Array) -> Any:
    if not np.isfinite(diagonal := matrix.diagonal().copy()).all():
        raise FloatingPointError("The Schur complement overflows.")
    for damping in _DAMPINGS:
        np.fill_diagonal(matrix, (1 + damping) * diagonal)
        try:
            return scipy.linalg.cho_factor(matrix.T, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The Schur complement is not definite.")


class NewtonSystem(KKTSolver):
    """That of a program in standard form, where QICS has G = -I and h = 0."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, ir=False)

    def update_lhs(self, model: Any, point: Any, mu: float) -> None:
        self.mu, self.pnt, half = mu, point, np.zeros((model.p, model.p))
        for cone in model.cones:
            cone.add_half_schur(half)
        self._factors = _factored(half + half.T)
        self.solve_sys_3(self.c_xyz, self.cbh)

    def solve_sys_3(self, step: Any, right: Any, products: Any = None) -> Any:
        step.y[:], step.z.vec[:] = 0.0, -right.x
        pull = right.x if products is None else right.x + products.vec
        step.x[:] = right.z.vec + self._weighted(pull)
        for _ in range(2):
            residual = self.model.A @ step.x + right.y
            change = scipy.linalg.cho_solve(self._factors, residual, check_finite=False)
            slack = self.model.A_T @ change
            step.y[:] += change
            step.z.vec[:] += slack
            step.x[:] -= self._weighted(slack)
        return step

    def _weighted(self, vector: Array) -> Array:
        self.work1.vec[:] = vector
        return np.asarray(blk_invhess_prod_ip(self.work2, self.work1, self.model).vec)
