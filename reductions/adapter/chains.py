"""CVXPY's chains of reductions, and its interfaces to the cone solvers."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.problems.problem import Cache
from cvxpy.problems.problem_form import make_problem_form, pick_default_solver
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.solver import Solver

from reductions.arrays import Array
from reductions.errors import without_advice_to_vectorise

SOLVER_NAMES = frozenset(settings.SOLVERS)
_SCS_SOLVED, _SCS_INFEASIBLE = 1, -2


class _Uncopied(Cache):
    """A cache that is empty in a copy. CVXPY 1.10 keeps a C object there, which has no copy."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


class Solved(NamedTuple):
    """CVXPY's solution, whether its values are a point, and the solver's own x and y if known."""

    solution: Any
    has_point: bool
    vectors: tuple[Array, Array] | None


class Compiled:
    """A problem as one solver's ``data``, and the way back from that solver's answer."""

    def __init__(self, problem: Any, solver: Any, **options: Any) -> None:
        self._problem = problem
        problem._cache.__class__ = _Uncopied
        with without_advice_to_vectorise():
            self.data, self._chain, self._inverse = problem.get_problem_data(solver, **options)

    @property
    def solver_name(self) -> str:
        return str(self._chain.solver.name())

    @property
    def offset(self) -> float:
        """The constant in the objective."""
        return float(np.ravel(self._inverse[-1]["offset"])[0])

    def spans(self, originals: Iterable[Any] | None = None) -> list[slice]:
        """Return the columns of each variable, or of those that stand for the ``originals``."""
        program = self.data["param_prob"]
        variables = program.variables
        if originals is not None:
            renamed = self._chain.compose_var_id_map()
            ids = {new for old in originals for new in renamed.get(old.id, [old.id])}
            variables = [variable for variable in variables if variable.id in ids]
        starts = (program.var_id_to_col[variable.id] for variable in variables)
        return [slice(k, k + variable.size) for k, variable in zip(starts, variables, strict=True)]

    def solved(self, is_warm: bool, verbose: bool, options: dict[str, Any]) -> "Solved":
        data, unit = self._with_visible_costs()
        raw = self._chain.solve_via_data(self._problem, data, is_warm, verbose, options)
        # At a limit, CVXPY reports zeros where HiGHS has no point.
        has_point = self.solver_name != cp.HIGHS or bool(raw["solution"].value_valid)
        own = self._chain.solver.invert(raw, self._inverse[-1])
        if unit != 1 and own.status in settings.SOLUTION_PRESENT:
            own.opt_val = self.offset + unit * (own.opt_val - self.offset)
        vectors = self._vectors(own) if own.status in settings.SOLUTION_PRESENT else None
        for reduction, inverse in zip(
            self._chain.reductions[-2::-1], self._inverse[-2::-1], strict=True
        ):
            own = reduction.invert(own, inverse)
        return Solved(own, has_point, vectors)

    def _with_visible_costs(self) -> tuple[Any, float]:
        """Return the data and the costs' unit. Integer solvers take tiny costs for zero."""
        if not self._problem.is_mixed_integer() or "P" in self.data or "c" not in self.data:
            return self.data, 1.0
        unit = min(float(np.abs(self.data["c"]).max()), 1.0) or 1.0
        return {**self.data, "c": self.data["c"] / unit}, unit

    def _vectors(self, own: Any) -> tuple[Array, Array] | None:
        """Return the point and the multipliers of a program whose rows are all linear."""
        program = self.data.get("param_prob") if isinstance(self.data, Mapping) else None
        duals = own.dual_vars or {}
        if program is None or len(own.primal_vars) != 1 or program.is_mixed_integer():
            return None
        rows = program.constraints
        if not all(type(c) in (cp.Zero, cp.NonNeg) and duals.get(c.id) is not None for c in rows):
            return None
        parts = (np.ravel(duals[c.id], order="F") for c in rows)
        return np.ravel(*own.primal_vars.values()), np.concatenate([np.zeros(0), *parts])

    @cached_property
    def linear_rows(self) -> tuple[Any, Array, float, Any, Array, int, tuple[Any, Any]]:
        """P, c, the constant, A and b, the number of equalities, and the variables' bounds.

        The equalities come first in A x + s = b, and then the rows with s >= 0.
        """
        program = self.data["param_prob"]
        *P, c, constant, A, b = program.apply_parameters(quad_obj="P" in self.data)
        zero = program.cone_dims.zero
        signs = np.where((np.arange(len(b)) < zero) & (not program.formatted), 1.0, -1.0)
        A = sp.csr_array(A)
        A.data = A.data * np.repeat(signs, np.diff(A.indptr))
        bounds = program.lower_bounds, program.upper_bounds
        return P[0] if P else None, c, float(np.ravel(constant)[0]), A, -signs * b, zero, bounds

    def from_scs(self, x: Array, y: Array, value: float) -> Any:
        """Return CVXPY's solution for SCS's vectors. An infinite value makes y a certificate."""
        info = {
            "status_val": _SCS_INFEASIBLE if value == math.inf else _SCS_SOLVED,
            "pobj": value,
            **dict.fromkeys(("iter", "solve_time", "setup_time"), 0),
        }
        return self._chain.invert({"x": x, "y": y, "info": info}, self._inverse)


def defaults_to_diffengine(has_parameters: bool) -> bool:
    """Test whether CVXPY would pick the back end that keeps an array for every node."""
    has_engine = hasattr(cp.Problem, "_supports_diffengine")
    return has_engine and not has_parameters and "CVXPY_DEFAULT_CANON_BACKEND" not in os.environ


def default_solver(problem: Any, is_geometric: bool) -> str | None:
    found = pick_default_solver(make_problem_form(problem, is_geometric, False))
    return None if found is None else str(found.name())


def is_custom_solver(solver: Any) -> bool:
    return isinstance(solver, Solver)


def wrapped_solver(name: Any, around: Callable[[Callable[[dict[str, Any]], Any]], Any]) -> Any:
    """Return a conic solver whose every run is ``around(run)``, where ``run`` takes settings."""
    if name not in SOLVER_MAP_CONIC:
        return name
    base: Any = type(SOLVER_MAP_CONIC[name])

    class Wrapped(base):
        def name(self) -> str:
            return f"WRAPPED_{name}"

        def solve_via_data(self, data: Any, *_: Any) -> Any:
            return around(lambda options: base.solve_via_data(self, data, False, False, options))

    return Wrapped()


def scs_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    return dict(SCS.parse_solver_options(dict(options)))


def scs_status(code: int) -> str:
    return str(SCS.STATUS_MAP.get(code, "solver_error"))


def clarabel_settings(verbose: bool, options: Mapping[str, Any]) -> Any:
    return CLARABEL.parse_solver_opts(verbose, dict(options))


def clarabel_status(status: Any) -> str:
    return str(CLARABEL.STATUS_MAP.get(str(status), "solver_error"))
