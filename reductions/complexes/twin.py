"""A complex problem's real twin, whose variables and constraints have the ids of its own."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions import deadline
from reductions.adapter.nodes import PSD, AddExpression, AffAtom, Equality, Promote, Zero
from reductions.adapter.state import constant_holding
from reductions.arrays import Matrix, dense
from reductions.complexes import linear, nonlinear
from reductions.complexes.rounding import rounding_in
from reductions.complexes.split import Split, embedded
from reductions.complexes.variables import StandIn, lowered, plain_multiple, unstacked
from reductions.errors import UnsupportedProblem
from reductions.inspection import nodes
from reductions.lowrank import LowRank, complex_factors

_SHARED_FROM = 10_000
"""A constant with so many entries is compared with earlier ones, so that A and A.H are one copy."""


def is_complex(problem: Any) -> bool:
    leaves = (*problem.variables(), *problem.parameters(), *problem.constants())
    return any(leaf.is_complex() for leaf in leaves)


def _lifted_ids(problem: Any) -> set[int]:
    """Return the variables that have a nuclear norm or a cone of their own."""
    owners = (n.args[0] for n in nodes(problem) if isinstance(n, cp.normNuc | PSD))
    found = [v for v in map(plain_multiple, owners) if v is not None]
    found += [v for v in problem.variables() if v.attributes["PSD"] or v.attributes["NSD"]]
    return {v.id for v in found if v.ndim == 2 and not v.attributes["imag"]}


def _shifted_cones(problem: Any, taken: set[int]) -> dict[int, Any]:
    """Return, by the variable's id, its first X >> B for a constant B, if it has no better cone."""
    found: dict[int, Any] = {}
    for constraint in (own for own in problem.constraints if isinstance(own, PSD)):
        parts = constraint.expr.args if isinstance(constraint.expr, AddExpression) else []
        moving = [part for part in parts if not part.is_constant()]
        if len(moving) == 1 and all(part.shape == constraint.shape for part in parts):
            X = plain_multiple(moving[0])
            if X is not None and X.ndim == 2 and X.attributes["hermitian"] and X.id not in taken:
                found.setdefault(X.id, constraint)
    return found


class Twin:
    """Builds the real ``problem``. ``lifts`` are the ids of its variables that are lifts."""

    def __init__(self, written: Any) -> None:
        shifted = _shifted_cones(written, wanted := _lifted_ids(written))
        wanted, self._shifted = wanted | shifted.keys(), {own.id for own in shifted.values()}
        own = (v for v in written.variables() if v.is_complex())
        self._stand_ins = {v.id: StandIn.of(v, v.id in wanted) for v in own}
        self.lifts = {key for key, stand_in in self._stand_ins.items() if stand_in.is_lift}
        self._ids = [variable.id for variable in written.variables()]
        self._splits: dict[int, tuple[Any, Split]] = {}
        self._touched: dict[int, tuple[Any, bool]] = {}
        self._embeddings: list[tuple[Matrix, Any]] = []
        self._duals: dict[int, Callable[[Any], Any]] = {}
        self._ties: list[Any] = []
        self._tied: set[int] = set()
        objective = type(written.objective)(self._real(written.objective.args[0]))
        constraints = list(map(self._constraint, written.constraints))
        read = {v.id for part in (objective, *constraints, *self._ties) for v in part.variables()}
        stand_ins = (
            self._stand_ins[v.id].real if v.is_complex() else v for v in written.variables()
        )
        # A variable that cancels out, as in imag(x), still needs a value.
        idle = [0 * cp.sum(v) == 0 for v in stand_ins if v.id not in read]
        self.problem = cp.Problem(objective, [*constraints, *self._ties, *idle])
        self._splits, self._touched, self._embeddings = {}, {}, []

    def values(self, found: Mapping[int, Any]) -> dict[int, Any]:
        own = self._stand_ins
        return {k: own[k].value(found[k]) if k in own else found[k] for k in self._ids}

    def duals(self, found: Mapping[int, Any]) -> dict[int, Any]:
        """Return the dual values as CVXPY has them: y pairs with a row r as Re(conj(y) r)."""
        back = self._duals
        return {k: y if y is None or k not in back else back[k](y) for k, y in found.items()}

    def _touches(self, node: Any) -> bool:
        """Test for a complex leaf beneath a node, unless a real function of constants hides it."""
        if id(node) not in self._touched:
            is_own = node.is_complex()
            is_folded = isinstance(node, AffAtom) or not node.is_constant()
            is_above = not is_own and is_folded and any(map(self._touches, node.args))
            self._touched[id(node)] = node, is_own or is_above
        return self._touched[id(node)][1]

    def __call__(self, node: Any) -> Split:
        if id(node) not in self._splits:
            deadline.check()
            self._splits[id(node)] = node, self._split(node)
        return self._splits[id(node)][1]

    def _split(self, node: Any) -> Split:
        if not self._touches(node):
            return Split.of_parts(node.shape, node, None)
        if isinstance(node, cp.Variable):
            return self._stand_ins[node.id].split
        if node.is_constant() and not isinstance(node, Promote):
            return linear.constant(node)
        if isinstance(node, AffAtom):
            return linear.RULES.get(type(node), linear.separable)(self, node)
        return Split.of_parts(node.shape, self._convex(node), None)

    def _real(self, node: Any) -> Any:
        return self(node).filled[0]

    def _convex(self, node: Any) -> Any:
        if isinstance(node, cp.normNuc) and (lift := self._lift_for(node.args[0])) is not None:
            return cp.normNuc(lift)
        if all(not arg.is_complex() or self(arg).is_real for arg in node.args):
            return node.copy(list(map(self._real, node.args)))
        for kind in type(node).__mro__:
            if kind in nonlinear.RULES:
                return nonlinear.RULES[kind](self, node)
        reason = f"The atom {type(node).__name__} is not recognised with a complex argument"
        raise UnsupportedProblem(reason, node)

    def _lift_for(self, matrix: Any) -> Any:
        """Return a lift that is free to have the matrix's own nuclear norm, if there is one.

        A sum such as M - S gets a new one, from which S then follows.
        """
        if plain_multiple(matrix) is not None:
            return self(matrix).lift
        for summand in matrix.args if isinstance(matrix, AddExpression) else ():
            variable = plain_multiple(summand)
            if variable is None or variable.id in self._tied or summand.shape != matrix.shape:
                continue
            is_whole = matrix.ndim == 2 and self(summand).is_stacked and self(summand).lift is None
            uses = sum(any(v is variable for v in a.variables()) for a in matrix.args)
            if is_whole and uses == 1:
                lift = cp.Variable(
                    (2 * matrix.shape[0], 2 * matrix.shape[1]), f"{variable.name()}'"
                )
                self._ties.append(Split(matrix.shape, lift).stacked == self(matrix).stacked)
                self._tied.add(variable.id)
                self.lifts.add(lift.id)
                return lift
        return None

    def embedding(self, value: Matrix) -> Any:
        if sp.issparse(value) or value.size < _SHARED_FROM:
            return cp.Constant(embedded(value))
        for known, constant in self._embeddings:
            if _same(known, value, np.positive):
                return constant
            if _same(known.T, value, np.conj):
                return constant.T
        self._embeddings.append((value, constant_holding(embedded(value))))
        return self._embeddings[-1][1]

    def _constraint(self, constraint: Any) -> Any:
        key, shape = constraint.id, constraint.shape
        if not any(map(self._touches, constraint.args)):
            return constraint
        if all(not arg.is_complex() or self(arg).is_real for arg in constraint.args):
            return constraint.copy(list(map(self._real, constraint.args)))
        if isinstance(constraint, PSD) and len(shape) == 2:
            arg = self(constraint.expr)
            if plain_multiple(constraint.expr) is not None and arg.lift is not None:
                self._duals[key] = lambda y: lowered(y) / 2
                return PSD(arg.lift, key)
            if key in self._shifted:
                self._duals[key] = lambda y: lowered(y) / 2
                parts = map(self, constraint.expr.args)
                lifts = [own.embedded / 2 if own.lift is None else own.lift for own in parts]
                return PSD(AddExpression(lifts), key)
            self._duals[key] = lambda y: (
                complex_factors(y) if isinstance(y, LowRank) else lowered(y)
            )
            return PSD(linear.embedding_of(self, constraint.expr), key)
        if isinstance(constraint, Equality) and (lift := self._mirrored(constraint)) is not None:
            self._duals[key] = lambda y: lowered(y) / 2
            return Equality(*lift, key)
        if isinstance(constraint, Equality | Zero):
            return self._equality(constraint)
        reason = f"A {type(constraint).__name__} constraint is not recognised on complex numbers"
        raise UnsupportedProblem(reason, constraint)

    def _equality(self, constraint: Any) -> Any:
        key, arg, found = constraint.id, self(constraint.expr), rounding_in(constraint)
        if found and found.leaves_real_part:
            return Zero(arg.filled[0], key)
        self._duals[key] = lambda y: _complex_dual(y, arg.shape)
        if not found:
            return Zero(arg.stacked, key)
        kept, constants = found.stacked(arg.shape, arg.stacked.shape)
        return Zero(cp.multiply(kept, arg.stacked) + constants, key)

    def _mirrored(self, constraint: Any) -> tuple[Any, Any] | None:
        """Return the lifts of both sides of X == X.H, which may as well be equal."""
        first, second = map(plain_multiple, constraint.args)
        is_square = constraint.args[0].shape == constraint.args[1].shape
        if first is None or first is not second or not is_square:
            return None
        left, right = (self(arg).lift for arg in constraint.args)
        return None if left is None or right is None else (left, right)


def _complex_dual(stacked: Matrix, shape: tuple[int, ...]) -> Matrix:
    """Join the duals of the real and the imaginary rows. Those of a sparse mask stay sparse."""
    if sp.issparse(stacked) and len(shape) == 2 and stacked.shape == (2 * shape[0], shape[1]):
        rows = sp.csr_array(stacked)
        return rows[: shape[0]] + 1j * rows[shape[0] :]
    return unstacked(dense(stacked)).reshape(shape)


def _same(a: Matrix, b: Matrix, change: Callable[[Any], Any]) -> bool:
    """Compare band by band, so that nothing of full size is made."""
    bands = (slice(k, k + 64) for k in range(0, len(a), 64))
    return a.shape == b.shape and all(np.array_equal(change(a[k]), b[k]) for k in bands)
