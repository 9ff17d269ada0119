"""A remote loss on Dask, of a matrix plus row and column effects.

The workers know nothing of effects, which are sent as two more columns of the factors.
"""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gaugeopt.distributed.cluster import Shards
from gaugeopt.distributed.shards import Sums, added
from gaugeopt.operators.effects import Pair, with_effects
from gaugeopt.operators.maps import FreeMap
from gaugeopt.operators.operands import Factors, Operand, Parts
from gaugeopt.program.remote import ROUNDING_SHARE, RemoteSizes
from reductions.arrays import Array, dense
from reductions.lowrank import LowRank


def _net(rows: Array, cols: Array, level: float) -> Pair:
    """Return effects less a level, with no mean on one side that cancels one on the other."""
    return rows + (cols[0] - level), cols - cols[0]


class _Visit:
    """A point that the shards keep. One that has dropped it, or was rebuilt, is sent it again."""

    def __init__(self, shards: Shards, *arrays: Array) -> None:
        self._shards, self._token, self._arrays = shards, uuid.uuid4().hex, arrays
        self.value, self.squares, self.offset_value = map(float, self._sent())

    def _sent(self) -> Sums:
        return added(self._shards.call("visit", self._token, *self._arrays))

    def ask(self, method: str, *arguments: Any) -> Sums:
        while True:
            replies = self._shards.call("ask", self._token, method, *arguments)
            if all(reply is not None for reply in replies):
                return added(replies)
            self._sent()


@dataclass(frozen=True, eq=False)
class PartitionedLoss:
    """The `RemoteLoss` of a Dask DataFrame.

    Its row and column effects are ``constants`` plus ``maps`` of the free variables, or absent.
    With effects, the shards hold the values less a ``level``, since a large mean would leave their
    residuals few digits.
    """

    shards: Shards
    shape: tuple[int, int]
    name: str
    level: float = 0.0
    weight: float = 1.0
    constants: Pair | None = None
    maps: tuple[FreeMap | None, ...] = ()

    def __deepcopy__(self, memo: Any) -> PartitionedLoss:
        return self

    def centred(self) -> PartitionedLoss:
        """Return the loss for a model with effects, after taking the mean out of the shards."""
        self.shards.subtract(level := -self.sizes.mean)
        return replace(self, level=level)

    def in_model(
        self, weight: float, constants: Pair | None, maps: tuple[FreeMap | None, ...]
    ) -> PartitionedLoss:
        return replace(
            self, weight=weight, constants=constants and _net(*constants, self.level), maps=maps
        )

    @property
    def is_fused(self) -> bool:
        return self.name != "logistic"

    @property
    def reads_free(self) -> bool:
        return any(self.maps)

    def effects(self, z: Array) -> Pair | None:
        if self.constants is None:
            return None
        rows, cols = (
            c + B.apply(z) if B else c for c, B in zip(self.constants, self.maps, strict=True)
        )
        return rows, cols

    def change_in_effects(self, step: Array) -> Pair | None:
        return replace(self, constants=(np.zeros(1), np.zeros(1))).effects(step)

    def pulled_back(self, sums: Pair, squared: bool = False) -> Array:
        """Turn numbers for each row and each column into numbers for each free variable."""
        pairs = zip(self.maps, sums, strict=True)
        parts = [(B.squared if squared else B).adjoint(own.astype(float)) for B, own in pairs if B]
        return np.asarray(self.weight * sum(parts[1:], parts[0]))

    @cached_property
    def _at_zero(self) -> tuple[float, ...]:
        """The loss, and the rows' count, sum and sum of squares."""
        visit = _Visit(self.shards, *with_effects(*self.no_factors, self.constants))
        return visit.value, *map(float, visit.ask("moments"))

    @property
    def no_factors(self) -> Pair:
        return np.zeros((self.shape[0], 0)), np.zeros((self.shape[1], 0))

    @property
    def sizes(self) -> RemoteSizes:
        value, count, total, squares = self._at_zero
        if self.name == "logistic":
            return RemoteSizes(count, count, self.weight * value)
        return RemoteSizes(count, squares, self.weight * value, total / (count or 1))

    def shift_of(self, step: Array) -> float | None:
        effects = self.change_in_effects(step)
        return (
            None if effects is None or any(map(np.ptp, effects)) else sum(own[0] for own in effects)
        )

    def shifted(self, step: Array) -> PartitionedLoss:
        effects = self.effects(step)
        return replace(self, constants=effects and _net(*effects, 0.0))

    def _visit(self, X: Any, *effects: Array) -> _Visit:
        whole, (U, V) = (
            ([], (X.U * X.s, X.V)) if isinstance(X, LowRank) else ([dense(X)], self.no_factors)
        )
        given = _net(np.ravel(effects[0]), np.ravel(effects[1]), self.level) if effects else None
        return _Visit(self.shards, *whole, *with_effects(U, V, given))

    def value(self, X: Any, *effects: Array) -> float:
        """Return the loss at a dense or factored matrix, plus any effects."""
        return self.weight * self._visit(X, *effects).value

    def multiplier(self, weight: float, share: float, X: Any, *effects: Array) -> Multiplier:
        return Multiplier(self, self._visit(X, *effects), weight, share)

    def gradients(self, operand: Operand, z: Array) -> tuple[float, Parts, Array | None]:
        assert isinstance(operand, Factors)
        factors, rank = with_effects(*operand, self.effects(z)), operand.U.shape[1]
        value, in_U, in_V = added(self.shards.call("gradients", *factors))
        in_z = self.pulled_back((in_U[:, -2], in_V[:, -1])) if self.reads_free else None
        return self.weight * value, tuple(self.weight * G[:, :rank] for G in (in_U, in_V)), in_z

    def at(self, operand: Operand, z: Array) -> _Gradient:
        assert isinstance(operand, Factors)
        return _Gradient(self, _Visit(self.shards, *with_effects(*operand, self.effects(z))))


_NO_EFFECTS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A ``share`` of a weighted loss's gradient at one point.

    It moves with ``effects``, a number for each row and then each column, as the gradient would.
    """

    loss: PartitionedLoss
    visit: _Visit
    weight: float
    share: float = 1.0

    def _moved(self, effects: Array, share: float) -> tuple[float, Array, Array]:
        rows, cols = np.split(effects, [self.loss.shape[0]])
        return share, *with_effects(*self.loss.no_factors, (rows, cols) if effects.any() else None)

    def net(self, rows: Array, cols: Array) -> Pair:
        """Return constant effects as the workers see them."""
        return _net(rows, cols, self.loss.level)

    def sums(self, is_absolute: bool = False, effects: Array | None = None) -> Array:
        """Return those of each row and then each column, or only their change with ``effects``."""
        moved = self._moved(_NO_EFFECTS, self.share) if effects is None else self._moved(effects, 0)
        found = self.visit.ask("sums", self.loss.shape, is_absolute, *moved)
        return self.weight * np.concatenate(found)[:, 0]

    def signed_sums(self) -> Array:
        """Return the `sums` of the positive entries, and then of the negative ones."""
        total, sizes = self.sums(), self.sums(True)
        return np.append(sizes + total, total - sizes) / 2

    def response(self, effects: Array) -> Array:
        return self.sums(False, effects) if effects.any() else effects

    def dual_value(self, effects: Array = _NO_EFFECTS) -> float:
        """Return y'offset - f*(y)."""
        return self.weight * float(
            self.visit.ask("dual_value", *self._moved(effects, self.share))[0]
        )

    def times(self, effects: Array, transposed: bool, block: Array) -> Array:
        columns = np.ascontiguousarray(block).reshape(len(block), -1)
        (product,) = self.visit.ask("times", columns, transposed, *self._moved(effects, self.share))
        return np.asarray(self.weight * product)


@dataclass(frozen=True, eq=False)
class _Matrix:
    multiplier: Multiplier
    transposed: bool = False

    @property
    def T(self) -> _Matrix:
        return replace(self, transposed=not self.transposed)

    def __matmul__(self, block: Array) -> Array:
        return self.multiplier.times(_NO_EFFECTS, self.transposed, block)


@dataclass(frozen=True, eq=False)
class _Gradient:
    """The `RemoteGradient` of a partitioned loss."""

    loss: PartitionedLoss
    visit: _Visit

    @property
    def value(self) -> float:
        return self.loss.weight * self.visit.value

    @property
    def matrix(self) -> _Matrix:
        return _Matrix(Multiplier(self.loss, self.visit, self.loss.weight))

    @cached_property
    def _sums(self) -> Pair:
        """Those of each row and each column of the unweighted gradient."""
        rows, cols = np.split(Multiplier(self.loss, self.visit, 1.0).sums(), self.loss.shape[:1])
        return rows, cols

    def dual_value(self, theta: float) -> float:
        loss, visit, level = self.loss, self.visit, 0.0
        if loss.constants is not None:
            level = theta * sum(map(float, map(np.dot, loss.constants, self._sums)))
        # A gradient of squares or of Huber's loss stays in the conjugate's quadratic part.
        if loss.is_fused and 0 <= theta <= 1:
            return loss.weight * (level + theta * visit.offset_value - theta**2 * visit.squares / 4)
        return loss.weight * (level + Multiplier(loss, visit, 1.0, theta).dual_value())

    def curvature(self, operand: Operand) -> Parts:
        assert isinstance(operand, Factors)
        return tuple(
            self.loss.weight * own
            for own in self.visit.ask("curvature", *with_effects(*operand, None))
        )

    @cached_property
    def free_gradient(self) -> Array:
        return self.loss.pulled_back(self._sums)

    @cached_property
    def free_curvature(self) -> Array:
        rows, cols, _ = self.visit.ask("curvature", *(np.ones((n, 1)) for n in self.loss.shape))
        return self.loss.pulled_back((rows[:, 0], cols[:, 0]), squared=True)

    @cached_property
    def free_sizes(self) -> Array:
        """Squares have curvature 2, and the other losses less, so this counts at most the rows."""
        squares = self.visit.squares * (1 / (self.loss.sizes.rows or 1) + ROUNDING_SHARE**2)
        return np.asarray(np.sqrt(self.free_curvature / 2 * self.loss.weight * squares))

    def after(self, move: Array) -> tuple[float, Array]:
        loss = self.loss
        effects = loss.change_in_effects(move)
        value, in_U, in_V = self.visit.ask(
            "gradients_beyond", *with_effects(*loss.no_factors, effects)
        )
        return loss.weight * value, loss.pulled_back((in_U[:, 0], in_V[:, 1]))
