"""From a CVXPY problem to a cone program, and from the program's solution back."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from gaugeopt.dispatch.cones.geometry import Cones
from gaugeopt.dispatch.cones.program import ConeProgram, Iterate
from gaugeopt.dispatch.cones.quadratics import with_whole_quadratics
from gaugeopt.dispatch.cones.separating import separating_basis
from gaugeopt.options import Options
from reductions.adapter.chains import Compiled, defaults_to_diffengine
from reductions.adapter.nodes import SOLVED_ATOMS, Atom, PartialProblem, QuadForm, indicator
from reductions.arrays import Array, dense
from reductions.audit.evaluation import bottom_up
from reductions.complexes.rounding import without_rounded_parts
from reductions.inspection import Footprint, is_discrete
from reductions.missing import without_missing_data
from reductions.writeback import holding


@dataclass(frozen=True, eq=False)
class Source:
    """The user's problem, and the one on the same variables that a cone solver can be given."""

    problem: Any
    clean: Any
    size: Footprint

    @classmethod
    def of(cls, problem: Any, size: Footprint, options: Options) -> "Source":
        clean = without_missing_data(problem)
        if size.is_complex and not options.mode:
            clean = without_rounded_parts(clean)
        if QuadForm in size.kinds and not options.mode:
            takes_squares = options.solver in (None, cp.SCS, cp.CLARABEL, cp.OSQP, cp.HIGHS)
            clean = with_whole_quadratics(clean, takes_squares and options.use_quad_obj)
        if is_discrete(clean) and not clean.is_mixed_integer():
            # Unless it sees an integer variable, CVXPY picks a solver that ignores a FiniteSet.
            marker = cp.Variable(integer=True, pos=options.mode == "gp")
            clean = cp.Problem(clean.objective, [*clean.constraints, marker == 1])
        return cls(problem, clean, size)

    @property
    def sense(self) -> int:
        return 1 if isinstance(self.problem.objective, cp.Minimize) else -1

    @property
    def least(self) -> float:
        """A value that the sign of the objective, times the sense, keeps it from going below."""
        cost = self.clean.objective.expr
        return 0.0 if (cost.is_nonneg() if self.sense > 0 else cost.is_nonpos()) else -math.inf

    def compiled(self, solver: Any, options: Options, settings: dict[str, Any]) -> Compiled:
        clean, is_gp, backend = self.clean, options.mode == "gp", options.canon_backend
        keeps_parameters = bool(clean.parameters()) and not options.ignore_dpp
        keeps_parameters = keeps_parameters and clean.is_dpp("dgp" if is_gp else "dcp")
        if not backend and self.size.is_dear_by_nodes and defaults_to_diffengine(keeps_parameters):
            backend = cp.SCIPY_CANON_BACKEND
        return Compiled(
            clean,
            solver,
            gp=is_gp,
            ignore_dpp=bool(clean.parameters()) and not keeps_parameters,
            canon_backend=backend,
            solver_opts=settings if options.use_quad_obj else {**settings, "use_quad_obj": False},
        )

    def value(self, values: Any, fallback: float) -> float:
        """Return the objective at a point, or the solver's value just outside the domain."""
        if self.size.kinds & {*SOLVED_ATOMS}:
            # To evaluate it would be to solve it again, unchecked.
            return float(fallback)
        with holding(self.clean, values), np.errstate(all="ignore"):
            try:
                value = float(np.ravel(dense(_evaluated(self.clean.objective.expr)))[0].real)
            except ValueError:
                # Some atoms refuse the edge of their domain, such as a singular matrix.
                value = math.nan
        return value if math.isfinite(value) else float(fallback)

    def duals(self, found: Any) -> dict[int, Any]:
        """Return dual values by the ids of the user's own constraints."""
        pairs = zip(self.problem.constraints, self.clean.constraints, strict=False)
        return {own.id: (found or {}).get(twin.id) for own, twin in pairs}


def _evaluated(root: Any) -> Any:
    """Return ``root.value``, but with each node in its declared shape.

    CVXPY leaves some flat, as it does `upper_tri`, and they then broadcast against a column.
    """
    done: dict[int, Any] = {}
    for node in bottom_up(root, done):
        if isinstance(node, Atom) and node.size:
            value = node.numeric([done[id(arg)] for arg in node.args])
        else:
            value = node.value
        is_misshapen = np.shape(value) != node.shape and math.prod(np.shape(value)) == node.size
        done[id(node)] = dense(value).reshape(node.shape) if is_misshapen else value
    return done[id(root)]


class Canonical:
    """A problem's cone program, without the rows whose bound is infinite.

    Raises
    ------
    cvxpy.SolverError
        If SCS and Clarabel cannot take the problem.
    """

    def __init__(self, source: Source, options: Options) -> None:
        self._compiled = _compiled_for_scs(source, options)
        data = self._compiled.data
        A, b, c, dims = sp.csc_array(data["A"]), data["b"], data["c"], data["dims"]
        P = data.get("P")
        rows = np.arange(len(b))
        is_limit = (rows >= dims.zero) & (rows < dims.zero + dims.nonneg) & np.isinf(b)
        if not all(
            np.isfinite(v).all() for v in (A.data, b[~is_limit], c, [] if P is None else P.data)
        ):
            raise ValueError("The data contain NaN or infinity where the problem needs a number.")
        self._is_kept = ~(is_limit & (b > 0))
        if is_limit.any():
            # A bound of minus infinity becomes 0 <= -1.
            A = sp.csc_array((sp.diags_array(1.0 * ~is_limit) @ A).tocsr()[self._is_kept])
            b = np.where(is_limit, -1.0, b)[self._is_kept]
        nonneg = dims.nonneg - int((~self._is_kept).sum())
        if not len(b):
            A, b, nonneg = sp.csc_array((1, len(c))), np.ones(1), 1
        cones = Cones(
            dims.zero, nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
        )
        offset = self._compiled.offset
        self.program = ConeProgram(None if P is None else sp.csc_array(P), c, offset, A, b, cones)
        self._basis: Any = None

    def separated(self, source: Source) -> "Canonical | None":
        """Return the same with nearly dependent features pulled apart, if there are any."""
        if source.size.kinds & {indicator, PartialProblem}:  # These hide constraints.
            return None
        objective, limits = source.clean.objective, source.clean.constraints
        basis = separating_basis(self.program, self._features(objective, limits))
        # CVXPY builds the domain's constraints anew, which only these rare models should wait for.
        if basis is not None and (domain := objective.expr.domain):
            basis = separating_basis(self.program, self._features(objective, limits + domain))
        if basis is None:
            return None
        other = copy.copy(self)
        other.program, other._basis = self.program.in_basis(basis), basis
        vars(other).pop("_copied_blocks", None)
        return other

    def unseparated(self, x: Array) -> Array:
        """Return a point in CVXPY's own variables."""
        return x if self._basis is None else np.asarray(self._basis @ x)

    def _features(self, objective: Any, constraints: list[Any]) -> Array:
        """Mark the entries of the objective's variables that none of the constraints reads."""
        marks = np.zeros(len(self.program.c), bool)
        bound = {own.id for constraint in constraints for own in constraint.variables()}
        for span in self._compiled.spans(v for v in objective.variables() if v.id not in bound):
            marks[span] = True
        return marks

    def solution(self, iterate: Iterate) -> Any:
        """Return CVXPY's solution for a point, or for a certificate of infeasibility."""
        y, x, program = np.zeros(len(self._is_kept)), iterate.x, self.program
        y[self._is_kept] = iterate.y[: self._is_kept.sum()]
        is_point = iterate.claim == "optimal"
        value = x @ (program.curvature @ x) / 2 + program.c @ x if is_point else math.inf
        return self._compiled.from_scs(self.unseparated(x), y, value)

    def onto_cones(self, iterate: Iterate) -> Iterate:
        """Read a matrix that a PSD block holds from its slack, which is exactly PSD."""
        A, x = self.program.constraints, iterate.x.copy()
        for entries in self._copied_blocks:
            cols, values = A.cols[entries], A.values[entries]
            fitted = np.bincount(cols, -values * iterate.s[A.rows[entries]])
            x[cols] = fitted[cols] / np.bincount(cols, values**2)[cols]
        return replace(iterate, x=x)

    @cached_property
    def _copied_blocks(self) -> list[Array]:
        """The entries of A in each PSD block whose rows copy one entry of x, the largest first."""
        A, b, found = self.program.constraints, self.program.b, []
        if self.program.cones.psd:
            counts, order = np.bincount(A.rows, minlength=len(b)), np.argsort(A.rows, kind="stable")
            starts = np.append(0, np.cumsum(counts))
            for block, *_ in self.program.cones.matrices():
                if counts[block].max() == 1 and not b[block].any():
                    found.append(order[starts[block.start] : starts[block.stop]])
        return sorted(found, key=len, reverse=True)

    def without_noise(self, iterate: Iterate, noise: Array) -> Iterate | None:
        """Set each variable that is nothing but noise to zero, or return None if there is none."""
        x, is_noise = iterate.x.copy(), np.abs(iterate.x) <= noise
        for span in self._compiled.spans():
            if is_noise[span].all():
                x[span] = 0.0
        return None if np.array_equal(x, iterate.x) else replace(iterate, x=x)


def _compiled_for_scs(source: Source, options: Options) -> Compiled:
    try:
        return source.compiled(cp.SCS, options, {})
    except cp.SolverError:
        if source.clean.constraints:
            raise
    # CVXPY refuses SCS a problem in which it foresees no rows, so give it one that always holds.
    padded = cp.Problem(source.clean.objective, [cp.Constant(0) <= 1])
    return replace(source, clean=padded).compiled(cp.SCS, options, {})


def semidefinite(problem: Any, values: Any) -> dict[int, Any]:
    """Return the values with any wrong eigenvalues of the PSD and NSD variables removed."""
    values = dict(values)
    for variable in problem.variables():
        if sign := int(variable.attributes["PSD"]) - int(variable.attributes["NSD"]):
            matrix = sign * np.asarray(values[variable.id])
            eigenvalues, vectors = np.linalg.eigh(matrix)
            rounding = matrix.shape[-1] * np.finfo(float).eps * np.abs(eigenvalues).max()
            if eigenvalues.min() < -rounding:
                wrong = (vectors * np.minimum(eigenvalues, 0)[..., None, :]) @ vectors.conj().mT
                values[variable.id] = sign * (matrix - (wrong + wrong.conj().mT) / 2)
    return values
