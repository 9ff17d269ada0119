"""QICS's Newton system, solved so as to keep two more digits near the optimum.

QICS refines a step against all of its equations, one of which goes through the inverse of the
scaling and is then mostly rounding. Here only the equalities are refined, by adding to the step.
"""

from typing import Any

import numpy as np
import scipy.linalg

from gaugeopt.solvers.interior.library import KKTSolver, blk_invhess_prod_ip
from reductions.arrays import Array

_LEAST_DAMPING, _RETREAT = 1e-16, 1e3
"""What is first added to a diagonal, and how far below the last one that worked a search starts.
The same goes to each row: damping by a row's own size costs a problem without interior digits."""

_REFINEMENTS, _ENOUGH = 3, 1e-3
"""The most rounds of refinement, and the share of the barrier's weight at which they stop."""


class NewtonSystem(KKTSolver):
    """That of a program in standard form, where QICS has G = -I and h = 0."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, ir=False)
        self._damping = 0.0

    def update_lhs(self, model: Any, point: Any, mu: float) -> None:
        self.mu, self.pnt, half = mu, point, np.zeros((model.p, model.p))
        for cone in model.cones:
            cone.add_half_schur(half)
        self._factors = self._factored(half + half.T)
        self.solve_sys_3(self.c_xyz, self.cbh)

    def _factored(self, matrix: Array) -> Any:
        if not np.isfinite(matrix.sum()):
            raise FloatingPointError("The Schur complement overflows.")
        diagonal, self._damping = matrix.diagonal().copy(), self._damping / _RETREAT
        while True:
            np.fill_diagonal(matrix, diagonal + self._damping)
            try:
                return scipy.linalg.cho_factor(matrix.T, lower=True, check_finite=False)
            except np.linalg.LinAlgError:
                self._damping = max(10 * self._damping, _LEAST_DAMPING)

    def solve_sys_3(self, step: Any, right: Any, products: Any = None) -> Any:
        A, A_T = self.model.A, self.model.A_T
        pull = right.x if products is None else right.x + products.vec
        step.y[:] = self._solved(A @ (right.z.vec + self._weighted(pull)) + right.y)
        step.z.vec[:] = (slack := A_T @ step.y) - right.x
        # The two cancel, so they are added before they are weighted.
        step.x[:] = right.z.vec + self._weighted(pull - slack)
        for _ in range(_REFINEMENTS):
            if np.linalg.norm(residual := A @ step.x + right.y) <= _ENOUGH * self.mu:
                break
            move = self._weighted(slack := A_T @ (change := self._solved(residual)))
            image = A @ move
            length = np.vdot(residual, image) / (np.vdot(image, image) or 1.0)
            step.y[:] += length * change
            step.z.vec[:] += length * slack
            step.x[:] -= length * move
        return step

    def _solved(self, right: Array) -> Array:
        return np.asarray(scipy.linalg.cho_solve(self._factors, right, check_finite=False))

    def _weighted(self, vector: Array) -> Array:
        self.work1.vec[:] = vector
        return np.asarray(blk_invhess_prod_ip(self.work2, self.work1, self.model).vec)
