"""Squares of sums of whole factored blocks, such as |X - Y|^2, through Gram matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.blocks import Matrices
from gaugeopt.operators.maps import Whole
from gaugeopt.operators.matrices import Sum
from gaugeopt.operators.operands import Factors, Operand, Operands, Parts
from gaugeopt.program.remote import RemoteSizes
from reductions.arrays import Array


@dataclass(frozen=True, eq=False)
class Coupling:
    """The sum of ``matrix[j, k]`` <X_j, X_k>. It has no rows, like a remote loss."""

    matrix: Array
    sizes = RemoteSizes(0.0, 0.0, 0.0)
    is_fused = reads_free = False

    def partners(self, operand: Operand, j: int) -> list[tuple[float, Factors]]:
        """Return the blocks that block j is coupled to, itself too, with the weights."""
        assert isinstance(operand, Operands)
        pairs = zip(self.matrix[j].tolist(), operand.blocks, strict=True)
        return [(weight, own) for weight, own in pairs if weight and isinstance(own, Factors)]

    def gradients(self, operand: Operand, z: Array | None = None) -> tuple[float, Parts, None]:
        assert isinstance(operand, Operands)
        value, parts = 0.0, list[Parts]()
        for j, own in enumerate(operand.blocks):
            if not isinstance(own, Factors) or not (others := self.partners(operand, j)):
                parts.append(())
                continue
            in_U = sum(matmul(U, 2 * weight * matmul(V.T, own.V)) for weight, (U, V) in others)
            in_V = sum(matmul(V, 2 * weight * matmul(U.T, own.U)) for weight, (U, V) in others)
            value += float(np.vdot(in_U, own.U)) / 2
            parts.append((in_U, in_V))
        return value, tuple(parts), None

    def at(self, operand: Operand, z: Array) -> _Gradient:
        assert isinstance(operand, Operands)
        return _Gradient(self, operand)


@dataclass(frozen=True, eq=False)
class _Gradient:
    loss: Coupling
    operand: Operands

    @cached_property
    def value(self) -> float:
        return self.loss.gradients(self.operand)[0]

    @property
    def matrix(self) -> Matrices:
        def of_block(j: int, shape: tuple[int, int]) -> Sum:
            pairs = self.loss.partners(self.operand, j)
            return Sum(shape, [Sum(shape, [own.as_matrix()], 2 * weight) for weight, own in pairs])

        return Matrices(tuple(map(of_block, range(len(self.operand.blocks)), self.operand.shapes)))

    def dual_value(self, theta: float) -> float:
        return -(theta**2) * self.value

    def curvature(self, operand: Operand) -> Parts:
        assert isinstance(operand, Operands)
        return tuple(
            own.curvature(Whole(own.shape), 2 * weight) if weight and own else ()
            for own, weight in zip(operand.blocks, self.loss.matrix.diagonal(), strict=True)
        )
