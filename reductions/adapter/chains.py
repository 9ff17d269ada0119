"""CVXPY's chains of reductions, and its interfaces to the cone solvers."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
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

    def solved(self, verbose: bool, options: dict[str, Any]) -> tuple[Any, bool]:
        """Run the solver. Return CVXPY's solution, and whether any values in it are a point."""
        raw = self._chain.solve_via_data(self._problem, self.data, False, verbose, options)
        # At a limit, CVXPY reports zeros where HiGHS has no point.
        has_point = self.solver_name != cp.HIGHS or bool(raw["solution"].value_valid)
        return self._chain.invert(raw, self._inverse), has_point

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
