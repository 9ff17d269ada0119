"""The whole way from a CVXPY problem to a model, and from the model's solution back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD
from cvxpy.error import DCPError

from reductions import deadline
from reductions.affine.expression import Affine
from reductions.affine.folding import Folder
from reductions.affine.pieces import matrix_shape
from reductions.arrays import MAX_DENSE_ENTRIES
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.robust import RobustLoss
from reductions.errors import UnsupportedProblem, printable, quote
from reductions.form import (
    Cone,
    Gauge,
    Inverse,
    Model,
    Nuclear,
    Penalty,
    Rewritten,
    Solution,
    Unknown,
)
from reductions.recognition.constraints import ConstraintReader
from reductions.recognition.reader import Reader
from reductions.recognition.semidefinite import Declaration, find_declaration
from reductions.rewriting import (
    centring,
    cone,
    designs,
    gauges,
    merging,
    separable,
    substitution,
    tilting,
    variables,
)

_ONCE, _REPEATEDLY = False, True
_REWRITINGS: list[tuple[Callable[[Model], Rewritten], bool]] = [
    (merging.merge_terms, _ONCE),
    (gauges.promote_matrix_norms, _REPEATEDLY),
    (substitution.eliminate_fixed_variable, _REPEATEDLY),
    (separable.minimise_out, _REPEATEDLY),
    (gauges.promote_group_norms, _REPEATEDLY),
    (cone.fix_on_factor, _REPEATEDLY),
    (tilting.absorb_linear_terms, _REPEATEDLY),
    (cone.bound_trace, _ONCE),
    (centring.take_out_columns, _REPEATEDLY),
    (designs.orthogonalise_design, _ONCE),
    (variables.shrink_free_variable, _REPEATEDLY),
]
_MAX_FREE_ENTRIES = 4_000_000
"""A larger matrix stays in factors, also where no norm is left on it."""

_UNSUPPORTED_ATTRIBUTES = ("boolean", "integer", "diag", "sparsity", "NSD", "symmetric")
_NORM_ATOMS = (cp.normNuc, multiview_norm, cp.norm1, cp.abs, cp.Pnorm)


@dataclass(frozen=True, eq=False)
class Answer:
    """Values by variable id, each as a matrix or its factors, and dual values by constraint id."""

    values: dict[int, Any]
    duals: dict[int, Any]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A problem's normal form, with what it takes to map a solution back."""

    model: Model
    problem: Any
    _written: Model
    _inverses: list[Inverse]
    _constraints: ConstraintReader
    _declaration: Declaration | None

    def invert(self, solution: Solution) -> Answer:
        solution = replace(solution, reads_duals=bool(self.problem.constraints))
        for inverse in reversed(self._inverses):
            solution = inverse(solution)
        declared = self._declaration.constraint_ids if self._declaration else set()
        ordinary = [c for c in self.problem.constraints if c.id not in declared]
        duals = self._constraints.duals(solution, ordinary)
        if self._declaration and declared:
            duals |= self._declaration.duals(self._cone_gradient(solution))
        return Answer({v: solution.values[v] for v in self._written.variables}, duals)

    @property
    def contradiction_duals(self) -> dict[int, Any]:
        """The dual values that prove the model's ``contradiction``."""
        return self._constraints.farkas

    @cached_property
    def constraints_only(self) -> "Reduction":
        """The same problem without its objective. Its dual values can prove infeasibility."""
        terms = tuple(term for term in self._written.terms if term.is_constraint)
        written = replace(self._written, terms=terms, linear=Affine((1,)), sense=1)
        model, inverses = _rewritten(written)
        for variable in model.free:
            unknown = model.variables[variable]
            if unknown.size > _MAX_FREE_ENTRIES and min(unknown.shape) > 1:
                model = model.with_gauge(Gauge(variable, Nuclear(unknown.shape, Penalty())))
        return replace(self, model=model, _written=written, _inverses=inverses)

    def _cone_gradient(self, solution: Solution) -> Affine | None:
        """Return the PSD variable's gradient, unless it is dense and too large to store."""
        model = self._written
        assert model.gauge is not None
        variable = model.gauge.variable
        if model.variables[variable].size > MAX_DENSE_ENTRIES:
            for expression in (model.linear, *(term.argument for term in model.terms)):
                for piece in expression.on(variable).linear:
                    sides = piece.source.left, piece.source.right
                    if any(side is not None and not sp.issparse(side) for side in sides):
                        return None
                    if expression.size > MAX_DENSE_ENTRIES:
                        return None
        return substitution.lagrangian_gradient(model, solution.duals, variable)


def _with_l1_losses(node: Any) -> Any:
    """Return the tree with each robust loss replaced by the absolute value."""
    if not node.args or node.is_dcp():
        return node
    args = list(map(_with_l1_losses, node.args))
    return cp.abs(args[0]) if isinstance(node, RobustLoss) else node.copy(args)


def require_dcp(problem: Any) -> None:
    """Raise `DCPError`, naming the innermost part that breaks the rules.

    In the objective, a robust loss may stand wherever an absolute value may.
    """
    objective = _with_l1_losses(problem.objective)
    for part in (objective, *problem.constraints):
        if part.is_dcp():
            continue
        culprit = part
        while inner := [arg for arg in culprit.args if not arg.is_dcp()]:
            culprit = inner[0]
        if culprit is objective:
            sense, curvature = type(part).__name__.lower(), part.args[0].curvature.lower()
            cause = f"it asks to {sense} {quote(part.args[0])}, which is {curvature}"
        else:
            cause = f"the rules cannot show that {quote(culprit)} is convex"
        raise DCPError(f"The problem does not follow the DCP rules: {cause}.")


def reduce(problem: Any, allows_blocks: bool = True) -> Reduction:
    """Return the normal form of a DCP problem, at its Parameters' current values.

    Raises
    ------
    UnsupportedProblem
        If some part has no place in the normal form.
    ValueError
        If data that the problem uses are not finite.
    cvxpy.error.ParameterError
        If a Parameter has no value.
    """
    folder = Folder()
    reader = Reader(folder)
    constraints = ConstraintReader(reader)
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    with np.errstate(invalid="ignore"):
        for variable in problem.variables():
            folder.fold(variable)
        declaration = find_declaration(folder, problem.constraints)
        declared = declaration.constraint_ids if declaration else set()
        reader.read(problem.objective.args[0], sense)
        explicit = [c for c in problem.constraints if c.id not in declared]
        constraints.read(explicit + _attribute_constraints(problem, declaration))
    written = Model(
        {v.id: Unknown(printable(v.name()), matrix_shape(v.shape)) for v in problem.variables()},
        tuple(reader.terms),
        reader.linear,
        (Gauge(declaration.variable.id, Cone()),) if declaration else (),
        sense,
        constraints.contradiction,
        constraints.budget,
        allows_blocks,
    )
    model, inverses = _rewritten(written)
    for term in model.terms:
        if term.in_budget:
            remedy = "Give that norm a variable of its own, tied to it by an equality."
            raise UnsupportedProblem(
                "Each norm in a budget needs its own variable", term.origin, remedy
            )
        if isinstance(term.loss, Nuclear) and term.loss.views:
            raise UnsupportedProblem(
                "multiview_norm is recognised only as the one gauge", term.origin
            )
    if not written.gauges and not _has_norm(problem, model):
        raise UnsupportedProblem("The problem has no nuclear, l1 or group norm and no PSD variable")
    return Reduction(model, problem, written, inverses, constraints, declaration)


def _rewritten(model: Model) -> tuple[Model, list[Inverse]]:
    inverses = []
    for rewriting, repeat in _REWRITINGS:
        while rewritten := rewriting(model):
            deadline.check()
            model, inverse = rewritten
            inverses.append(inverse)
            if not repeat:
                break
    return model, inverses


def _has_norm(problem: Any, model: Model) -> bool:
    """Test for a norm, counting one whose weight is zero."""
    if model.gauges:
        return True
    return bool(problem.variables()) and any(issubclass(a, _NORM_ATOMS) for a in problem.atoms())


def _attribute_constraints(problem: Any, declaration: Declaration | None) -> list[Any]:
    """Return the variables' signs and bounds as constraints, and refuse other attributes."""
    found = []
    for variable in problem.variables():
        if variable.size == 0:
            raise UnsupportedProblem("A variable has no entries", variable)
        is_cone = declaration is not None and variable is declaration.variable
        for name in _UNSUPPORTED_ATTRIBUTES:
            if variable.attributes[name] is not False and not (is_cone and name == "symmetric"):
                raise UnsupportedProblem(f"The attribute {name} is not recognised", variable)
        found += [c for c in variable.domain if not isinstance(c, PSD)]
    return found
