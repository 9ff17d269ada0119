"""The whole way from a CVXPY problem to a model, and from the model's solution back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.adapter.nodes import PSD, Equality, Zero
from reductions.adapter.outcomes import DCPError
from reductions.affine.expression import Affine
from reductions.affine.pieces import matrix_shape
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.robust import RobustLoss
from reductions.complexes.twin import Twin, is_complex
from reductions.composite import is_sum_of_norms, outliers_of, shrunk_matrix
from reductions.errors import UnsupportedProblem, printable, quote
from reductions.form import Gauge, Inverse, Model, Solution, Unknown
from reductions.losses.atomic import Atomic
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Entrywise
from reductions.losses.matrices import Semidefinite
from reductions.losses.norms import Nuclear
from reductions.losses.spectra import Spectral
from reductions.recognition.constraints import ConstraintReader
from reductions.recognition.epigraphs import Definitions
from reductions.recognition.reader import Reader
from reductions.recognition.semidefinite import MatrixReader, symmetric_order
from reductions.respelling.batches import Matrices
from reductions.respelling.cones import Bounds
from reductions.respelling.protocols import Respelling
from reductions.rewriting import remote
from reductions.rewriting.matrices import zero_dual
from reductions.rewriting.sequence import rewritten

_MAX_FREE_ENTRIES = 4_000_000
"""A larger matrix stays in factors, also where no norm is left on it."""

_UNSUPPORTED_ATTRIBUTES = ("boolean", "integer", "diag", "sparsity")
_NORM_ATOMS = (cp.normNuc, multiview_norm, atomic_norm, cp.norm1, cp.abs, cp.Pnorm, cp.norm_inf)
_STRUCTURES = (*_NORM_ATOMS, cp.sigma_max, cp.lambda_max, cp.log_det)


@dataclass(frozen=True, eq=False)
class Answer:
    """Values by variable id, each as a matrix or its factors, and dual values by constraint id."""

    values: dict[int, Any]
    duals: dict[int, Any]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A problem's normal form, with what it takes to map a solution back.

    ``model`` is what the rewritings make of the ``written`` one. That is read from the last of
    the ``_respellings``, such as the real twin of a complex problem.
    The two are one until it is `rewritten`.
    """

    model: Model
    problem: Any
    written: Model
    _inverses: list[Inverse]
    _constraints: ConstraintReader
    _matrices: MatrixReader
    _definitions: Definitions
    _respellings: tuple[Respelling, ...] = ()
    _has_objective: bool = True
    _left_out: frozenset[int] = frozenset()

    @property
    def _given(self) -> list[Any]:
        return list((self._respellings[-1] if self._respellings else self).problem.constraints)

    @property
    def reads_duals(self) -> bool:
        """Whether the answer has dual values."""
        return bool(self._given)

    def rewritten(self) -> "Reduction":
        """Apply the rewritings, unless that has been done or no back end could use them."""
        if self._inverses or self.model is not self.written or self.written.is_only_listed:
            return self
        model, inverses = rewritten(self.written)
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
            if isinstance(term.loss, Atomic):
                remedy = "Give it a variable of its own, tied to that one by an equality."
                reason = "atomic_norm cannot share its variable with a cone or other atoms"
                raise UnsupportedProblem(reason, term.origin, remedy)
        return replace(self, model=model, _inverses=inverses)

    def restored(self, solution: Solution) -> Solution:
        """Undo the rewritings, which gives a solution of the model as ``written``."""
        for inverse in reversed(self._inverses):
            solution = inverse(solution)
        idle = {
            t.key: np.zeros(t.argument.size) for t in self.written.terms if t.key in self._left_out
        }
        prices = dict.fromkeys(idle, 0.0)
        return replace(
            solution, duals={**solution.duals, **idle}, prices={**solution.prices, **prices}
        )

    def invert(self, solution: Solution) -> Answer:
        return self.answer(self.restored(replace(solution, reads_duals=self.reads_duals)))

    def answer(self, solution: Solution, has_objective: bool = True) -> Answer:
        """Return a solution of the written model in the user's own variables and constraints."""
        values = {v.id: solution.values[v.id] for v in self._definitions.variables}
        defined = self._definitions.values(values)
        duals = self._matrices.duals(solution)
        listed = self._definitions.constraints if self._definitions else self._given
        duals |= self._constraints.duals(solution, [c for c in listed if c.id not in duals])
        duals |= self._definitions.duals(
            defined if self._has_objective and has_objective else None, duals
        )
        values |= defined
        for respelling in reversed(self._respellings):
            values = respelling.values(values)
        return Answer(values, self._as_written(duals))

    def _as_written(self, duals: dict[int, Any]) -> dict[int, Any]:
        for respelling in reversed(self._respellings):
            duals = respelling.duals(duals)
        return duals

    @property
    def solved_constraints(self) -> list[Any]:
        """The constraints from which `invert` may compute the value of a variable."""
        kinds = PSD | Equality | Zero
        solved = [c for c in self.problem.constraints if isinstance(c, kinds)]
        return solved + self._definitions.bounds

    @property
    def contradiction_duals(self) -> dict[int, Any]:
        """The dual values that prove the model's ``contradiction``."""
        if not (farkas := self._constraints.farkas):
            return {}
        idle = Solution({}, {term.key: zero_dual(term) for term in self._matrices.terms})
        duals = farkas | self._matrices.duals(idle) | self._definitions.duals(None, farkas)
        return self._as_written(duals)

    @property
    def relaxed(self) -> Model:
        """The written model less any limits that were left out. Its bounds hold for the whole."""
        terms = tuple(term for term in self.written.terms if term.key not in self._left_out)
        return replace(self.written, terms=terms)

    def without_remote_limits(self) -> "Reduction | None":
        """Return the reduction that leaves out the limits that are unlikely to bind, if any are."""
        if not (keys := remote.remote_limits(self.written)):
            return None
        found = replace(self, _left_out=keys)
        model, inverses = rewritten(found.relaxed)
        return replace(found, model=model, _inverses=inverses)

    @cached_property
    def constraints_only(self) -> "Reduction":
        """The same problem without its objective. Its dual values can prove infeasibility."""
        terms = tuple(term.as_constraint() for term in self.written.terms if term.is_constraint)
        written = replace(self.written, terms=terms, linear=Affine((1,)), sense=1)
        model, inverses = rewritten(replace(self, written=written).relaxed)
        for variable in model.free:
            unknown = model.variables[variable]
            if unknown.size > _MAX_FREE_ENTRIES and min(unknown.shape) > 1:
                model = model.with_gauge(Gauge(variable, Nuclear(unknown.shape, Penalty())))
        return replace(self, model=model, written=written, _inverses=inverses, _has_objective=False)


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


def reduce(problem: Any, allows_blocks: bool = True, may_wait: bool = False) -> Reduction:
    """Return the normal form of a DCP problem, at its Parameters' current values.

    If they ``may_wait``, the rewritings are not applied to a model that may not need them.

    Raises
    ------
    UnsupportedProblem
        If some part has no place in the normal form.
    ValueError
        If data that the problem uses are not finite.
    cvxpy.error.ParameterError
        If a Parameter has no value.
    """
    respellings: list[Respelling] = []
    read, found = problem, None
    for respelt in (Matrices.of, Bounds.of):
        if respelling := respelt(read):
            respellings.append(respelling)
            read = respelling.problem
    if not any(variable.is_complex() for variable in read.variables()):
        try:
            found = _real_reduction(read, allows_blocks, set(), may_wait)
        except UnsupportedProblem:
            if not is_complex(read):
                raise
    if found is None:
        respellings.append(twin := Twin(read))
        found = _real_reduction(twin.problem, allows_blocks, twin.lifts, may_wait)
    return replace(found, problem=problem, _respellings=tuple(respellings))


def _real_reduction(
    problem: Any, allows_blocks: bool, lifts: set[int], may_wait: bool
) -> Reduction:
    constraints = [*problem.constraints, *_attribute_constraints(problem)]
    with np.errstate(invalid="ignore"):
        definitions = Definitions(problem, constraints, may_substitute=True)
    if definitions:
        # What reads a defined variable may have no place in the form once it reads the value.
        with suppress(UnsupportedProblem):
            return _reduced(problem, definitions, allows_blocks, lifts, may_wait)
        definitions = Definitions(problem, constraints, may_substitute=False)
    return _reduced(problem, definitions, allows_blocks, lifts, may_wait)


def _reduced(
    problem: Any, definitions: Definitions, allows_blocks: bool, lifts: set[int], may_wait: bool
) -> Reduction:
    reader = Reader(definitions.folder)
    constraints, matrices = ConstraintReader(reader), MatrixReader(reader)
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    with np.errstate(invalid="ignore"):
        for variable in definitions.variables:
            reader.folder.fold(variable)
        reader.read(problem.objective.args[0], sense)
        reader.folder.forget()
        constraints.read(matrices.read(definitions.constraints, definitions.variables))
        reader.read_domains(list(definitions.constraints))
    written = Model(
        {
            v.id: Unknown(
                printable(v.name()), matrix_shape(v.shape), symmetric_order(v), v.id in lifts
            )
            for v in (*definitions.variables, *reader.added_variables)
        },
        tuple(reader.terms),
        reader.linear,
        (),
        sense,
        constraints.contradiction,
        constraints.budget,
        allows_blocks,
    )
    found = Reduction(written, problem, written, [], constraints, matrices, definitions)
    has_cone = any(isinstance(term.loss, Semidefinite | Spectral) for term in written.terms)
    if has_cone and written.variables:
        return found if may_wait and written.budget == np.inf else found.rewritten()
    if is_sum_of_norms(written) or shrunk_matrix(written) or outliers_of(written):
        return found if may_wait else found.rewritten()
    if not _has_norm(problem, (found := found.rewritten()).model):
        raise UnsupportedProblem("The problem has no norm, spectral function or PSD variable")
    return found


def _has_norm(problem: Any, model: Model) -> bool:
    """Test for a norm or a spectral function, counting one whose weight is zero."""
    if model.gauges or not all(t.is_smooth or isinstance(t.loss, Entrywise) for t in model.terms):
        return True
    return bool(problem.variables()) and any(issubclass(a, _STRUCTURES) for a in problem.atoms())


def _attribute_constraints(problem: Any) -> list[Any]:
    """Return the variables' signs and bounds as constraints, and refuse other attributes."""
    found = []
    for variable in problem.variables():
        if variable.size == 0:
            raise UnsupportedProblem("A variable has no entries", variable)
        for name in _UNSUPPORTED_ATTRIBUTES:
            if variable.attributes[name] is not False:
                raise UnsupportedProblem(f"The attribute {name} is not recognised", variable)
        found += [c for c in variable.domain if not isinstance(c, PSD)]
    return found
