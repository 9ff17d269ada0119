"""The smooth function that stands for a program at given multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard, cast

import numpy as np

from gaugeopt.gauges import extras
from gaugeopt.kernels.products import matmul
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import Differentiable
from gaugeopt.operators.blocks import Blockwise, Matrices
from gaugeopt.operators.effects import Effects
from gaugeopt.operators.maps import Entries, FreeMap, Operator, Sandwich, Whole
from gaugeopt.operators.matrices import Sparse, Sum, doubled_symmetric_part
from gaugeopt.operators.operands import (
    Dense,
    Factors,
    Operand,
    Operands,
    Parts,
    added,
    completed,
    kept_rows,
    linear_value,
    restricted,
)
from gaugeopt.operators.rounded import in_single
from gaugeopt.program.penalties import JointPenalty, SmoothPenalty
from gaugeopt.program.program import Cost, Point, Program, affine_rows
from gaugeopt.program.remote import FreeGradient, RemoteGradient, free_loss
from reductions.arrays import Array, Matrix, Values


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """``loss(operator(X) + free(z) + offset)``, which may stand in at a ``multiplier``."""

    loss: Differentiable
    operator: Operator | None
    free: FreeMap | None
    offset: Array
    multiplier: Array | None = None

    def rows(self, operand: Operand, z: Array) -> Array:
        return affine_rows(self, operand, z)

    def consume(self, r: Array) -> tuple[float, Array]:
        """Return the loss and its gradient at rows that are not needed afterwards."""
        if isinstance(self.loss, ClippedSquares):
            return self.loss.evaluate(r, overwrite=True)
        return self.loss.evaluate(r)

    def value(self, operand: Operand, z: Array) -> float:
        """Return the loss. A fused one needs no array of its rows."""
        if self._reads_only(operand):
            return self._in_one_pass(operand, None)
        return self.consume(self.rows(operand, z))[0]

    def evaluate(
        self, operand: Operand, z: Array, r: Array | None, keeps_rows: bool
    ) -> tuple[float, Array, Array]:
        """Return the loss, the rows and its gradient, which may take the place of the rows."""
        if r is None and not keeps_rows and self._reads_only(operand):
            return self._in_one_pass(operand, y := np.empty(len(self.offset))), y, y
        r = self.rows(operand, z) if r is None else r
        value, y = self.loss.evaluate(r) if keeps_rows else self.consume(r)
        return value, r, y

    def _reads_only(self, operand: Operand) -> TypeGuard[Factors]:
        return self.is_fused and not self.free and isinstance(operand, Factors)

    def _in_one_pass(self, operand: Factors, slopes: Array | None) -> float:
        assert isinstance(self.loss, ClippedSquares) and isinstance(self.operator, Entries)
        if not operand.U.shape[1]:
            return self.loss.total(self.offset, slopes)
        return self.operator.loss((self.offset, *self.loss.parameters), *operand, slopes)

    @cached_property
    def _alone(self) -> tuple[int, SmoothTerm] | None:
        """The one block that the term reads, and the term on that block."""
        if not isinstance(self.operator, Blockwise) or len(self.operator.used) > 1:
            return None
        ((j, operator),) = self.operator.used
        return j, replace(self, operator=operator)

    @cached_property
    def is_fused(self) -> bool:
        """Whether one pass over the entries gives the loss and its gradients, in any precision."""
        return isinstance(self.operator, Entries) and isinstance(self.loss, ClippedSquares)

    @cached_property
    def _between_sides(self) -> SmoothTerm:
        assert isinstance(self.operator, Sandwich)
        return replace(self, operator=self.operator.inner)

    def gradients(self, operand: Operand, z: Array) -> tuple[float, Parts, Array | None]:
        """Return the value, and the gradients in the operand's fields and in z."""
        if self._alone and isinstance(operand, Operands):
            j, term = self._alone
            value, own, in_z = term.gradients(operand.blocks[j], z)
            return value, tuple(own if k == j else () for k in range(len(operand.blocks))), in_z
        if self.is_fused and isinstance(operand, Factors) and operand.U.shape[1]:
            return self._fused(operand, z)
        if isinstance(self.operator, Sandwich) and isinstance(operand, Factors):
            return self._through_sides(self.operator, operand, z)
        value, y = self.consume(self.rows(operand, z))
        in_z = self.free.adjoint(y) if self.free else None
        return value, operand.pulled_back(self.operator.adjoint(y)) if self.operator else (), in_z

    def _fused(self, operand: Factors, z: Array) -> tuple[float, Parts, Array | None]:
        assert isinstance(self.loss, ClippedSquares) and isinstance(self.operator, Entries)
        if not self.free:
            value, *parts = self.operator.fused((self.offset, *self.loss.parameters), *operand)
            return value, tuple(parts), None
        if isinstance(self.free, Effects) and self.free.entries is self.operator:
            return self.free.fused((self.offset, *self.loss.parameters), *operand, z)
        y = self.free.apply(z)
        y += self.offset
        value, *parts = self.operator.fused((y, *self.loss.parameters), *operand, y)
        return value, tuple(parts), self.free.adjoint(y)

    def _through_sides(
        self, sides: Sandwich, operand: Factors, z: Array
    ) -> tuple[float, Parts, Array | None]:
        """Carry the factors through the sides once, for the value and for the gradients."""
        value, parts, in_z = self._between_sides.gradients(Factors(*sides.carried(*operand)), z)
        if operand.U is operand.V and sides.is_mirrored:
            # The chart of U U' only adds the two gradients.
            return value, (matmul(sides.left.T, (parts[0] + parts[1]) / 2),) * 2, in_z  # type: ignore[union-attr]
        return value, sides.returned(*parts), in_z


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A smooth problem at one point.

    ``losses``, ``rows`` and ``duals`` hold each term's value, argument and gradient. To
    save memory, the rows of a smooth piecewise term without free variables are its duals.
    ``gradient`` is in the gauge's
    variable, without the penalty, and includes the ``fixed_duals`` of what the gauge holds fixed,
    which add ``fixed_value`` to the dual objective. ``cost`` is the value of the program's cost.
    """

    problem: SmoothProblem
    point: Point
    value: float
    cost: float
    squared_norm: float
    losses: list[float]
    rows: list[Array]
    duals: list[Array]
    gradient: Matrix
    free_gradient: Array
    fixed_duals: list[Array]
    fixed_value: float
    remote: RemoteGradient | None

    @property
    def price(self) -> float:
        """The value that the polar has at a minimum. A product of gauges is scaled to have one."""
        program, h = self.problem.program, self.problem.penalty
        if isinstance(h, JointPenalty):
            return 1 + h.extra
        return 0.0 if program.fixed_size is not None else h.price(self.point.size)

    @property
    def prices(self) -> Values:
        """The same for each block, in the block's own terms."""
        return self.problem.prices(self.point) if self.problem.program.is_product else self.price

    @property
    def gauge_duals(self) -> list[Array]:
        """For each of the program's penalties, the multipliers of its ball or of what it fixes."""
        balls = np.atleast_1d(self.problem.penalty.ball_price(self.point.sizes))
        duals = [np.array([price]) for price in balls]
        blocks = self.problem.program.blocks
        for j, (block, own) in enumerate(zip(blocks, self.fixed_duals, strict=True)):
            duals[j] = own - block.held_slope if own.size else duals[j]
        return duals

    @property
    def remote_in_free(self) -> FreeGradient | None:
        """The remote gradient, if its loss reads the free variables."""
        return cast(FreeGradient, self.remote) if free_loss(self.problem.program.remote) else None

    @cached_property
    def alignment(self) -> Array:
        """<-gradient, atom> for each of the point's atoms."""
        return self.problem.program.gauge.alignment(self.gradient, self.point.atoms)

    def curvature(self, operand: Operand, problem: SmoothProblem | None = None) -> Parts:
        """Return the Gauss-Newton diagonals in an operand, of this problem or a part of it."""
        parts = (problem or self.problem).curvature(operand, self.second_derivatives)
        return added(parts, self.remote.curvature(operand)) if self.remote else parts

    @cached_property
    def second_derivatives(self) -> list[Values]:
        each = zip(self.problem.terms, self.rows, self.duals, strict=True)
        return [term.loss.curvature(r, y) for term, r, y in each]


@dataclass(frozen=True, eq=False)
class SmoothProblem:
    """The sum of smooth terms, a cost and a smooth penalty of the gauge."""

    program: Program
    terms: tuple[SmoothTerm, ...]
    cost: Cost
    penalty: SmoothPenalty | JointPenalty

    def prices(self, point: Point) -> Array:
        """Return the price of each block. One of a fixed size has only what continuation adds."""
        is_fixed = [block.fixed_size is not None for block in self.program.blocks]
        extra = self.penalty.extra * self.program.weights
        return np.where(is_fixed, extra, self.penalty.price(point.sizes))

    @cached_property
    def is_fused(self) -> bool:
        """Whether all that reads the gauge's variable is fused, and so takes either precision."""
        remote = self.program.remote
        is_plain = (
            self.cost.matrix is None and not self.cost.ridge and (not remote or remote.is_fused)
        )
        return is_plain and all(term.is_fused or not term.operator for term in self.terms)

    @cached_property
    def rounded(self) -> SmoothProblem | None:
        """The problem with its large dense sides in single precision, if it has any."""
        maps = [in_single(term.operator) for term in self.terms]
        pairs = zip(self.terms, maps, strict=True)
        terms = tuple(replace(term, operator=own) if own else term for term, own in pairs)
        return replace(self, terms=terms) if any(maps) else None

    def with_extra(self, extra: float) -> SmoothProblem:
        """Return the problem with this added to the gauge's own weight."""
        return replace(self, penalty=replace(self.penalty, extra=extra))

    def on_rows(self, rows: Any) -> SmoothProblem:
        """Return the problem in these rows of the gauge's variable, with the others at zero."""
        if rows is None:
            return self
        terms = (
            replace(t, operator=t.operator and restricted(t.operator, rows)) for t in self.terms
        )
        matrix = None if self.cost.matrix is None else kept_rows(self.cost.matrix, rows)
        return replace(self, terms=tuple(terms), cost=replace(self.cost, matrix=matrix))

    def gradients(self, operand: Operand, z: Array) -> tuple[float, Parts, Array]:
        """Return the value without the penalty, and its gradients in the operand and in z."""
        value, parts, _ = self._cost_gradients(operand, z)
        in_z = self.cost.free
        if self.program.remote and not isinstance(operand, Dense):
            remote_value, remote_parts, remote_in_z = self.program.remote.gradients(operand, z)
            value, parts = value + remote_value, added(parts, remote_parts)
            in_z = in_z if remote_in_z is None else in_z + remote_in_z
        for term in self.terms:
            term_value, term_parts, term_in_z = term.gradients(operand, z)
            value, parts = value + term_value, added(parts, term_parts)
            in_z = in_z if term_in_z is None else in_z + term_in_z
        return value, completed(operand, parts), in_z

    def _cost_gradients(self, operand: Operand, z: Array) -> tuple[float, Parts, float]:
        """Return the cost without its constant, its gradients in the operand, and |X|^2."""
        value, squared_norm = float(self.cost.free @ z), 0.0
        parts: Parts = ()
        if self.cost.matrix is not None:
            if self.program.symmetric and isinstance(operand, Factors):
                parts = (matmul(self.cost.matrix, operand.U),) * 2
            else:
                parts = operand.pulled_back(self.cost.matrix)
            value += linear_value(operand, parts)
        if self.cost.ridge and not isinstance(operand, Operands):
            squared_norm, ridge_parts = operand.squared_norm()
            value += self.cost.ridge * squared_norm
            parts = added(parts, tuple(self.cost.ridge * part for part in ridge_parts))
        return value, parts, squared_norm

    def _cost_value(self, operand: Operand, z: Array) -> tuple[float, float]:
        """Return the cost and |X|^2. A sparse cost needs no array of the factors' size."""
        matrix = self.cost.matrix
        if isinstance(matrix, Sparse) and isinstance(operand, Factors) and not self.cost.ridge:
            entries = matrix.pattern.sample(*(operand[::-1] if matrix.transposed else operand))
            return float(self.cost.free @ z + matrix.values @ entries), 0.0
        return self._cost_gradients(operand, z)[::2]

    def _remote_at(self, operand: Operand, z: Array) -> RemoteGradient | None:
        remote = self.program.remote
        return remote.at(operand, z) if remote else None

    def value(self, point: Point) -> float:
        operand = self.program.gauge.operand(point.atoms)
        losses = (term.value(operand, point.free) for term in self.terms)
        cost = self._cost_value(operand, point.free)[0]
        remote = self._remote_at(operand, point.free)
        return sum(losses, remote.value if remote else 0.0) + cost + self.penalty.value(point.sizes)

    def evaluate(self, point: Point, rows: list[Array] | None = None) -> Evaluation:
        """Evaluate at a point. Given ``rows`` stand in for the terms' own, and are overwritten."""
        gauge, z = self.program.gauge, point.free
        operand = gauge.operand(point.atoms)
        cost, squared_norm = self._cost_value(operand, z)
        found = [
            term.evaluate(operand, z, rows[k] if rows else None, bool(term.free or own.nonsmooth))
            for k, (term, own) in enumerate(zip(self.terms, self.program.terms, strict=True))
        ]
        losses, rows, duals = [f[0] for f in found], [f[1] for f in found], [f[2] for f in found]
        gradient, in_z = self.adjoint(duals)
        parts = [gradient] if self.terms else []
        if remote := self._remote_at(operand, z):
            if free_loss(self.program.remote):
                in_z = in_z + cast(FreeGradient, remote).free_gradient
            parts.append(self.program.symmetrised(remote.matrix))
            losses.append(remote.value)
        if self.cost.matrix is not None:
            parts.append(self.cost.matrix)
        if self.cost.ridge:
            parts.append(Sum(gauge.shape, [operand.as_matrix()], 2 * self.cost.ridge))
        del operand  # It is as large as the factors, and so is each product that follows.
        total, price = self.program.total(parts), self.penalty.price(point.sizes)
        total, fixed_duals, fixed_value = extras.with_multipliers(gauge, total, point.atoms, price)
        if isinstance(total, Matrices):
            shifts = self.prices(point) / self.program.weights - (1 + self.penalty.extra)
            total = replace(total, shifts=shifts)
        value = sum(losses) + cost + self.penalty.value(point.sizes)
        return Evaluation(
            *(self, point, value, cost + self.cost.constant, squared_norm, losses, rows, duals),
            *(total, in_z + self.cost.free, fixed_duals, fixed_value, remote),
        )

    def updated(self, evaluation: Evaluation) -> Evaluation:
        """Return this problem at the point of another's evaluation, reusing what it can."""
        if evaluation.problem.terms is not self.terms:
            return self.evaluate(evaluation.point)
        size = evaluation.point.sizes
        change = self.penalty.value(size) - evaluation.problem.penalty.value(size)
        return replace(evaluation, problem=self, value=evaluation.value + change)

    def adjoint(self, duals: list[Array]) -> tuple[Matrix, Array]:
        """Return the terms' adjoints at these multipliers, in the gauge's variable and in z."""
        pairs, shape = list(zip(self.terms, duals, strict=True)), self.program.gauge.shape
        parts = [term.operator.adjoint(y) for term, y in pairs if term.operator]
        in_z = sum((t.free.adjoint(y) for t, y in pairs if t.free), np.zeros(len(self.cost.free)))
        if self.program.symmetric:
            return Sum(
                shape, [own for part in parts for own in doubled_symmetric_part(part)], 0.5
            ), in_z
        return self.program.symmetrised(self.program.total(parts)), in_z

    def curvature(self, operand: Operand, second: list[Values]) -> Parts:
        """Return the Gauss-Newton diagonals in the operand, for the rows' second derivatives."""
        pairs = [(t.operator, h) for t, h in zip(self.terms, second, strict=True) if t.operator]
        if self.cost.ridge:
            pairs.append((Whole(self.program.gauge.shape), 2 * self.cost.ridge))
        parts: Parts = ()
        for operator, h in pairs:
            parts = added(parts, operand.curvature(operator, h))
        return completed(operand, parts, of_curvature=True)

    def free_curvature(self, second: list[Values]) -> Array:
        """Return the Hessian's diagonal in z."""
        pairs = zip(self.terms, second, strict=True)
        parts = (t.free.squared.adjoint(np.full(len(t.offset), h)) for t, h in pairs if t.free)
        return sum(parts, np.zeros(len(self.cost.free)))
