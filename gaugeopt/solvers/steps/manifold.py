"""The quotient geometry of X = U B V', with U and V orthonormal and B positive definite.

After Mishra, Meyer, Bach and Sepulchre, "Low-Rank Optimization with Trace Norm Penalty". The
rotation (U O, O'B O, V O) leaves X alone, so each point is represented with B diagonal.

A tangent vector is one flat array of the parts in U, B, V and the free variables. Its part in B is
stored as B^(-1/2) xi B^(-1/2), which turns the affine-invariant metric into the plain dot product.
"""

from functools import cached_property

import numpy as np

from gaugeopt.gauges.nuclear import balanced
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.operands import Factors
from gaugeopt.program.program import Point, affine_rows
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array
from reductions.lowrank import LowRank

_MAX_LOG_STEP = 30.0
"""Keeps the exponential of a wild trial step finite."""


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _polar_factor(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matmul(matrix.T, matrix))
    return matmul(matrix, (vectors / np.sqrt(values)) @ vectors.T)


class QuotientModel:
    """The gradient and Hessian of a smooth problem with a linear penalty, at one point."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation, atoms = evaluation, evaluation.point.atoms
        assert isinstance(atoms, LowRank)
        self._U, self._s, self._V = atoms.U, atoms.s, atoms.V
        self._roots = np.sqrt(np.outer(self._s, self._s))
        self._SV, self._StU = Factors(self._U, self._V).pulled_back(evaluation.gradient)
        self._USV = matmul(self._U.T, self._SV)
        self._in_B = _symmetric(self._USV) + evaluation.price * np.eye(len(self._s))
        pairs = zip(evaluation.problem.terms, evaluation.rows, evaluation.duals, strict=True)
        self._hessians = [term.loss.hessian(r, y) for term, r, y in pairs]

    def split(self, vector: Array) -> tuple[Array, Array, Array, Array]:
        U, B, V, z = np.split(vector, np.cumsum([self._U.size, self._roots.size, self._V.size]))
        return U.reshape(self._U.shape), B.reshape(self._roots.shape), V.reshape(self._V.shape), z

    def horizontal(self, in_U: Array, in_B: Array, in_V: Array, in_z: Array) -> Array:
        """Project onto the tangent space, and remove the part that only rotates the factors."""
        on_U, on_V, in_B = matmul(self._U.T, in_U), matmul(self._V.T, in_V), _symmetric(in_B)
        spread = np.subtract.outer(self._s, self._s) / self._roots
        skew = on_U + on_V - _symmetric(on_U + on_V)
        rotation = (skew + spread * in_B) / (2 + spread**2)
        parts = (
            in_U - matmul(self._U, _symmetric(on_U) + rotation),
            in_B - spread * rotation,
            in_V - matmul(self._V, _symmetric(on_V) + rotation),
        )
        return np.concatenate([*(part.ravel() for part in parts), in_z])

    @cached_property
    def gradient(self) -> Array:
        s, in_z = self._s, self.evaluation.free_gradient
        return self.horizontal(self._SV * s, self._roots * self._in_B, self._StU * s, in_z)

    def hessian(self, vector: Array) -> Array:
        """Return the exact Riemannian Hessian times a horizontal vector."""
        problem, U, s, V = self.evaluation.problem, self._U, self._s, self._V
        dU, scaled, dV, dz = self.split(vector)
        dB = self._roots * scaled
        dX = Factors(np.hstack([dU * s + matmul(U, dB), U * s]), np.hstack([V, dV]))
        moves = (affine_rows(term, dX, dz, with_offset=False) for term in problem.terms)
        dS, in_z = problem.adjoint(
            [hessian(move) for hessian, move in zip(self._hessians, moves, strict=True)]
        )
        dSV, dStU = Factors(U, V).pulled_back(dS)
        if problem.cost.ridge:
            extra = Factors(U, V).pulled_back(dX.as_matrix())
            dSV, dStU = (
                dSV + 2 * problem.cost.ridge * extra[0],
                dStU + 2 * problem.cost.ridge * extra[1],
            )
        SdV, StdU = Factors(dU, dV).pulled_back(self.evaluation.gradient)
        dSV, dStU = dSV + SdV, dStU + StdU
        change_in_B = matmul(dU.T, self._SV) + matmul(U.T, dSV)
        # The last term of each part comes from the connection.
        return self.horizontal(
            dSV * s + matmul(self._SV, dB) - matmul(dU, _symmetric(self._USV * s)),
            self._roots * change_in_B + (dB @ self._in_B * s) / self._roots,
            dStU * s + matmul(self._StU, dB) - matmul(dV, _symmetric(self._USV.T * s)),
            in_z,
        )

    def diagonal(self, free_diagonal: Array) -> Array:
        """Return an estimate of the Hessian's diagonal, which is positive."""
        evaluation, s = self.evaluation, self._s
        in_U, in_V, atoms = evaluation.curvature(Factors(self._U, self._V))
        own = (
            np.sqrt(np.outer(atoms, atoms)) * self._roots**2
            + np.abs(self._in_B.diagonal()).max(initial=0.0) * self._roots
        )
        parts = (in_U * s**2 + evaluation.price * s, own, in_V * s**2 + evaluation.price * s)
        flat = np.concatenate([part.ravel() for part in parts])
        return np.concatenate(
            [np.maximum(flat, 1e-30 * flat.max(initial=0.0) or 1.0), free_diagonal]
        )

    def retracted(self, vector: Array) -> Point:
        """Move by polar factors on the Stiefel manifolds, and along a geodesic in B."""
        dU, scaled, dV, dz = self.split(vector)
        logs, vectors = np.linalg.eigh(scaled)
        root = (
            np.sqrt(self._s)[:, None]
            * vectors
            * np.exp(np.clip(logs, -_MAX_LOG_STEP, _MAX_LOG_STEP) / 2)
        )
        U, V = (matmul(_polar_factor(F + dF), root) for F, dF in ((self._U, dU), (self._V, dV)))
        return Point(balanced(U, V), self.evaluation.point.free + dz)
