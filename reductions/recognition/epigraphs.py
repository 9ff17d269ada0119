"""Reading ``f(x) <= t`` as the definition of t, where nothing gains from a larger t."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import PSD, Inequality, NonNeg, NonPos, Power
from reductions.affine import algebra
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.folding import Folder
from reductions.affine.pieces import Block, matrix_shape
from reductions.arrays import Array, collapsed, dense, is_range
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.errors import UnsupportedProblem
from reductions.lowrank import LowRank
from reductions.recognition.losses import rule_for
from reductions.recognition.rows import divisor_of, scalar_value
from reductions.recognition.semidefinite import has_constant, symmetric_order
from reductions.rewriting.substitution import whole_variable

_SIGNS: dict[type, float] = {Inequality: 1.0, NonPos: 1.0, NonNeg: -1.0}


@dataclass(frozen=True, eq=False)
class _Epigraph:
    """Row k of the ``bounds`` says ``weights[k] * (value - variable)[cells[k]] <= 0``.

    ``idle`` are the lower limits that the value meets anyway. The variable's other uses are
    ``caps``, inequalities with their rows, and the objective: ``slopes`` is the gradient of its
    linear part, and each of ``powers`` is (w, p) for the sum of w t^p.
    """

    variable: Any
    bounds: list[Any]
    value: Affine
    cells: Array
    weights: Array
    idle: list[Any]
    caps: list[tuple[Any, Affine]]
    slopes: Array
    powers: list[tuple[Array, float]]


class _Substituting(Folder):
    """Folds each defined variable to its value."""

    def __init__(self, plain: Folder, values: Mapping[int, Affine]) -> None:
        super().__init__()
        self._values, self.atoms = values, plain.atoms

    def _leaf(self, node: Any) -> Affine:
        if isinstance(node, cp.Variable) and node.id in self._values:
            return self._values[node.id]
        return super()._leaf(node)


class Definitions:
    """The variables that a problem's bounds define, and the problem without them.

    Attributes
    ----------
    folder : Folder
        Folds a defined variable to its value.
    variables, constraints : list
        Those that are left. The constraints include the signs and bounds of all variables.
    """

    def __init__(self, problem: Any, constraints: Sequence[Any], may_substitute: bool) -> None:
        self._plain, self._problem = Folder(), problem
        self._found: list[_Epigraph] = []
        has_cone = any(isinstance(constraint, PSD) for constraint in constraints)
        # An affine bound is as cheap as it is, except that it can hide a nuclear norm's traces.
        bounds = [
            c
            for c in (constraints if may_substitute and len(problem.variables()) > 1 else ())
            if type(c) in _SIGNS and (not c.expr.is_affine() or (has_cone and _may_bound_traces(c)))
        ]
        self._users: dict[int, list[Any]] = defaultdict(list)
        for constraint in constraints if bounds else ():
            for variable in constraint.variables():
                self._users[variable.id].append(constraint)
        by_variable: dict[int, tuple[Any, dict[int, Any]]] = {}
        for bound in bounds:
            for variable in bound.variables():
                by_variable.setdefault(variable.id, (variable, {}))[1][bound.id] = bound
        defined: set[int] = set()
        read: set[int] = set()
        for variable, by_id in by_variable.values():
            own = list(by_id.values())
            if variable.id in read or sum(bound.size for bound in own) != variable.size:
                continue
            others = {v.id for bound in own for v in bound.variables()}
            if not others & defined and (found := self._epigraph(own, variable)):
                self._found.append(found)
                defined.add(variable.id)
                read |= others
        values = {found.variable.id: found.value for found in self._found}
        gone = {c.id for found in self._found for c in (*found.bounds, *found.idle)}
        self.folder = _Substituting(self._plain, values) if values else self._plain
        self.variables = [v for v in problem.variables() if v.id not in values]
        self.constraints = [c for c in constraints if c.id not in gone]

    def __bool__(self) -> bool:
        return bool(self._found)

    @property
    def bounds(self) -> list[Any]:
        """The constraints that became definitions."""
        return [bound for found in self._found for bound in found.bounds]

    def _rows(self, constraint: Any) -> Affine:
        return self._plain.fold(constraint.expr).scaled(_SIGNS[type(constraint)]).flattened()

    def _atoms_of(self, expression: Affine, variable: Any) -> list[int]:
        """Return the leaves that are atoms with the variable inside."""
        atoms = self._plain.atoms
        inside = (leaf for leaf in expression.leaves if leaf in atoms)
        return [leaf for leaf in inside if any(v is variable for v in atoms[leaf].variables())]

    def _epigraph(self, bounds: list[Any], variable: Any) -> _Epigraph | None:
        if symmetric_order(variable):
            return None
        rows = algebra.concatenated([self._rows(bound) for bound in bounds])
        own = algebra.consolidated(rows.on(variable.id)).linear
        if len(own) != 1 or self._atoms_of(rows, variable) or not rows.is_finite():
            return None
        read = own[0].listed().expanded()
        read = read.take(order := np.argsort(read.out), read.out[order])
        is_paired = is_range(read.out, rows.size) and is_range(np.sort(read.cells), rows.size)
        rest = rows.without(variable.id)
        if not is_paired or (read.weights >= 0).any() or not self._is_readable(rest):
            return None
        weights = -read.weights
        if is_range(read.cells, rows.size) and not np.ndim(scale := collapsed(weights)):
            value = rest.scaled(1 / scale).reshaped(variable.shape)
        else:
            value = rest.select(variable.shape, read.out, read.cells, 1 / weights)
        is_nonnegative = self._is_nonnegative(rest)
        limits = self._limits({bound.id for bound in bounds}, variable, is_nonnegative)
        cost = limits and self._cost(variable, is_nonnegative)
        if not limits or not cost:
            return None
        return _Epigraph(variable, bounds, value, read.cells, weights, *limits, *cost)

    def _is_readable(self, expression: Affine) -> bool:
        """Test whether the atoms are terms of an objective, and can be evaluated here."""
        atoms = [self._plain.atoms[k] for k in expression.leaves if k in self._plain.atoms]
        try:
            for atom in atoms:
                rule_for(atom)
        except UnsupportedProblem:
            return False
        kinds = {kind for atom in atoms for kind in atom.atoms()}
        return bool(expression.linear) and not kinds & {atomic_norm, multiview_norm, remote_loss}

    def _is_nonnegative(self, expression: Affine) -> bool:
        """Test a convex expression. In one, a convex atom has a nonnegative weight."""
        atoms = [self._plain.atoms.get(leaf) for leaf in expression.leaves]
        are_positive = all(a is not None and a.is_nonneg() and not a.is_concave() for a in atoms)
        return are_positive and bool(expression.to_array().min() >= 0)

    def _limits(
        self, bounds: set[int], variable: Any, is_nonnegative: bool
    ) -> tuple[list[Any], list[tuple[Any, Affine]]] | None:
        """Sort the variable's other constraints into idle ones and caps, if each is one."""
        idle, caps = [], []
        for constraint in self._users[variable.id]:
            if constraint.id in bounds:
                continue
            if type(constraint) not in _SIGNS:
                return None
            rows = self._rows(constraint)
            if self._atoms_of(rows, variable):
                return None
            reads = [piece.listed().expanded() for piece in rows.on(variable.id).linear]
            weights = np.concatenate([np.zeros(0), *(read.weights for read in reads)])
            is_lower = len(rows.leaves) == 1 and (weights <= 0).all()
            if (weights >= 0).all():
                caps.append((constraint, rows))
            elif is_lower and is_nonnegative and rows.to_array().max() <= 0:
                idle.append(constraint)
            else:
                return None
        return idle, caps

    def _cost(
        self, variable: Any, is_nonnegative: bool
    ) -> tuple[Array, list[tuple[Array, float]]] | None:
        """Return how the objective reads the variable, if it rises with every entry."""
        objective = self._problem.objective
        sense = 1.0 if isinstance(objective, cp.Minimize) else -1.0
        cost, one = self._plain.fold(objective.args[0]).flattened(), np.full(1, sense)
        slopes, powers = adjoint(cost, variable.id, variable.shape, one).to_array().ravel(), []
        for leaf in self._atoms_of(cost, variable):
            atom = self._plain.atoms[leaf]
            weights = adjoint(cost, leaf, atom.shape, one).to_array().ravel()
            if isinstance(atom, Power):
                exponent = scalar_value(atom.p)
            elif isinstance(atom, cp.quad_over_lin) and atom.size == 1:
                exponent, weights = 2.0, weights / divisor_of(atom)
            else:
                return None
            inner = algebra.consolidated(self._plain.fold(atom.args[0]))
            block = whole_variable(inner, variable.id) if len(inner.leaves) == 1 else None
            if not block or block.transposed or block.scale < 0 or has_constant(inner):
                return None
            if exponent < 1 or not is_nonnegative or (weights < 0).any():
                return None
            powers.append((weights * block.scale**exponent, exponent))
        return (slopes, powers) if (slopes >= 0).all() else None

    def values(self, others: Mapping[int, Any]) -> dict[int, Array]:
        """Return the defined variables' values by id."""
        return {
            found.variable.id: self._evaluated(found.value, others).reshape(
                matrix_shape(found.variable.shape)
            )
            for found in self._found
        }

    def _evaluated(self, expression: Affine, values: Mapping[int, Any]) -> Array:
        known = {
            leaf: values[leaf] if leaf in values else self._atom_value(leaf, values)
            for leaf in expression.leaves
        }
        return evaluate(expression, known)

    def _atom_value(self, leaf: int, values: Mapping[int, Any]) -> Array:
        atom = self._plain.atoms[leaf]
        args = [self._plain.fold(arg) for arg in atom.args]
        if isinstance(atom, cp.normNuc) and len(args[0].pieces) == 1:
            (piece,) = args[0].pieces
            if isinstance(piece, Block) and piece.source.is_bare and piece.grid == args[0].shape:
                factors = values.get(piece.source.leaf)
                if isinstance(factors, LowRank):
                    return np.full((1, 1), abs(piece.scale) * factors.s.sum())
        value = atom.numeric([self._evaluated(arg, values) for arg in args])
        return np.reshape(dense(value), matrix_shape(atom.shape))

    def duals(
        self, values: Mapping[int, Array] | None, others: Mapping[int, Any]
    ) -> dict[int, Any]:
        """Return the dual values that make each defined variable stationary, by constraint id.

        Without ``values`` the objective is left out, as in a proof of infeasibility.
        """
        duals = {}
        for found in self._found:
            variable, gradient = found.variable, np.zeros(found.variable.size)
            if values is not None:
                t = np.maximum(values[variable.id].ravel(), 0.0)
                gradient += found.slopes + sum(w * p * t ** (p - 1) for w, p in found.powers)
            for cap, rows in found.caps:
                y = np.ravel(dense(others[cap.id]))
                gradient += adjoint(rows, variable.id, variable.shape, y).to_array().ravel()
            listings = Counter(c.id for c in self._users[variable.id])
            ends = np.cumsum([bound.size for bound in found.bounds])
            parts = np.split(gradient[found.cells] / found.weights, ends[:-1])
            for bound, part in zip(found.bounds, parts, strict=True):
                duals[bound.id] = part.reshape(bound.shape)[()] / listings[bound.id]
            duals |= {c.id: np.zeros(c.shape)[()] for c in found.idle}
        return duals


def _may_bound_traces(constraint: Any) -> bool:
    """Test for a scalar bound that reads a scalar variable and at least two matrices."""
    sizes = [variable.size for variable in constraint.variables()] if constraint.size == 1 else []
    return 1 in sizes and sum(size > 1 for size in sizes) >= 2
