"""Calling SCS and Clarabel on one cone program."""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scs

from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.conic.active import ActiveSets
from gaugeopt.conic.turning import turned, turning
from gaugeopt.dispatch.cones.waiting import awaited
from reductions.adapter.chains import clarabel_settings, clarabel_status, scs_settings, scs_status
from reductions.arrays import Array
from reductions.losses.domains import triangle

LEAST_SECONDS = 1e-6
"""A time limit that has passed. To SCS, zero would mean none."""
_CHANGEABLE: frozenset[str] = getattr(scs, "SOLVE_SETTINGS", frozenset())
"""The settings that SCS takes after its set-up, from version 3.4 on."""
_SCS_INTERRUPTED = -5
_RAY_ACCURACY = 1e-11
"""A solver that stopped at its usual accuracy would take a distant solution for none."""
_STEPS_PER_SETUP = 3
"""Clarabel's iterations take at least this many times as long as its set-up."""
_MAX_ITERATIONS = 2**31 - 1
"""Both solvers hold their limit in 32 bits."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A solver's last point, slacks and multipliers.

    ``claim`` is "optimal" for any point, however rough. With "infeasible" ``y`` is a ray, with
    "unbounded" ``x`` and ``s`` are, and with "solver_error" nothing is of use. ``converged``
    says that the solver met its own tolerance.
    """

    claim: str
    x: Array
    y: Array
    s: Array
    iterations: int
    converged: bool


def _plain_rows(program: ConeProgram) -> tuple[Any, Array]:
    """Return A and b with second-order cones, which are all that the solvers take."""
    cones = program.cones
    A = turning(cones, 0.5) @ program.A if cones.rotated else program.A
    return A, turned(cones, 0.5, program.b)


def _by_upper_triangles(cones: Cones) -> Array:
    """Return the permutation of the rows that gives Clarabel's order."""
    order = np.arange(cones.starts[-1])
    for span, size in cones.matrices:
        order[span] = span.start + np.lexsort(triangle(size)[:2])
    return order


@dataclass(frozen=True)
class Request:
    """How accurately and how long to solve. ``settings`` are the user's, and come first.

    The solver stops after its ``seconds``, and is left behind at the ``deadline``. It is expected
    to spend ``setup`` seconds before its first iteration.
    """

    relative: float
    absolute: float
    iterations: int
    seconds: float
    verbose: bool
    settings: Mapping[str, Any]
    setup: float = 0.0
    deadline: float = math.inf


class Workspaces:
    """Keeps the factorisations of SCS and of the active sets while the matrices stay the same."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._program: ConeProgram | None = None
        self._settings: Mapping[str, Any] = {}
        self._active: ActiveSets | None = None

    def active_sets(self, program: ConeProgram) -> ActiveSets:
        if not (self._active and _has_same_matrices(self._active.program, program)):
            self._active = ActiveSets(program)
        return self._active

    def _is_set_up_for(self, program: ConeProgram, settings: Mapping[str, Any]) -> bool:
        old = self._program
        names = (settings.keys() | self._settings.keys()) - (settings.keys() & _CHANGEABLE)
        return (
            old is not None
            and all(settings.get(name) == self._settings.get(name) for name in names)
            and _has_same_matrices(old, program)
        )

    def solver(self, program: ConeProgram, settings: dict[str, Any], request: Request) -> Any:
        """Return SCS's solver, with what is left of the request's time."""
        began, cones = time.perf_counter(), program.cones
        if self._is_set_up_for(program, settings):
            self._solver.update(turned(cones, 0.5, program.b), program.c)
        else:
            self._solver = self._program = None
            A, b = _plain_rows(program)
            data = {"A": sp.csc_array(A), "b": b, "c": program.c}
            data |= {} if program.P is None else {"P": sp.csc_array(program.P)}
            layout = {"z": cones.zero, "l": cones.nonneg, "q": list(cones.rotated)}
            layout |= {"s": list(cones.psd), "ep": cones.exp, "p": list(cones.power)}
            build = partial(scs.SCS, data, layout, **settings)
            self._solver = awaited(build, request.setup, request.deadline)
        self._program, self._settings = program, settings
        if free := settings.keys() & _CHANGEABLE:
            own, spent = {name: settings[name] for name in free}, time.perf_counter() - began
            if own["time_limit_secs"]:
                own["time_limit_secs"] = max(own["time_limit_secs"] - spent, LEAST_SECONDS)
            self._solver.update(**own)
        return self._solver


def _has_same_matrices(old: ConeProgram, new: ConeProgram) -> bool:
    is_alike = all(getattr(old.cones, f.name) == getattr(new.cones, f.name) for f in fields(Cones))
    return is_alike and _is_same(old.A, new.A) and _is_same(old.P, new.P)


def _is_same(old: Any, new: Any) -> bool:
    if old is new or old is None or new is None:
        return old is new
    parts = "shape", "indptr", "indices", "data"
    return all(np.array_equal(getattr(old, name), getattr(new, name)) for name in parts)


def run_scs(
    program: ConeProgram,
    request: Request,
    start: Iterate | None,
    workspace: Workspaces | None = None,
) -> Iterate:
    """Solve with SCS, from ``start`` if that is a point of the right shape."""
    cones, point = program.cones, {}
    if start and start.claim == "optimal" and (len(start.y), len(start.x)) == program.A.shape:
        point = {"x": start.x, "y": turned(cones, 1.0, start.y), "s": turned(cones, 0.5, start.s)}
    settings = {
        "eps_rel": request.relative,
        "eps_abs": request.absolute,
        "eps_infeas": _RAY_ACCURACY,
        "max_iters": min(request.iterations, _MAX_ITERATIONS),
        "time_limit_secs": request.seconds if request.seconds < math.inf else 0.0,
        "verbose": request.verbose,
    }
    settings = scs_settings({**settings, **request.settings})
    try:
        solver = (workspace or Workspaces()).solver(program, settings, request)
        raw = solver.solve(warm_start=bool(point), **point)
    except ValueError:
        # A failed factorisation raises the same error as a bad setting.
        if request.settings:
            raise
        return Iterate("solver_error", program.c, program.b, program.b, 0, False)
    code = raw["info"]["status_val"]
    if code == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    status = scs_status(code)
    return _iterate(cones, status, raw["x"], raw["y"], raw["s"], raw["info"]["iter"])


def run_clarabel(program: ConeProgram, request: Request) -> Iterate:
    """Solve with Clarabel."""
    import clarabel  # type: ignore[import-untyped]

    cones, n = program.cones, len(program.c)
    layout = [
        *([clarabel.ZeroConeT(cones.zero)] if cones.zero else []),
        *([clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []),
        *map(clarabel.SecondOrderConeT, cones.rotated),
        *map(clarabel.PSDTriangleConeT, cones.psd),
        *(clarabel.ExponentialConeT() for _ in range(cones.exp)),
        *map(clarabel.PowerConeT, cones.power),
    ]
    ours = {
        "tol_gap_rel": request.relative,
        "tol_gap_abs": request.absolute,
        "tol_feas": request.relative,
        "tol_infeas_rel": _RAY_ACCURACY,
        "max_iter": min(request.iterations, _MAX_ITERATIONS),
        "time_limit": request.seconds,
    }
    # The pieces' multipliers would be completed less accurately than they were solved for.
    if hasattr(clarabel_settings(False, {}), "chordal_decomposition_enable"):
        ours["chordal_decomposition_enable"] = False
    settings = clarabel_settings(request.verbose, {**ours, **request.settings})
    (A, b), order = _plain_rows(program), _by_upper_triangles(cones)
    P = sp.csc_array((n, n)) if program.P is None else sp.triu(program.P, format="csc")
    A = sp.csc_array(A[order] if cones.psd else A).sorted_indices()
    is_left = threading.Event()

    def solved() -> Any:
        solver = clarabel.DefaultSolver(P, program.c, A, b[order], layout, settings)
        if threading.current_thread() is not caller:
            solver.set_termination_callback(lambda info: is_left.is_set())
        return solver.solve()

    try:
        caller = threading.current_thread()
        raw = awaited(solved, request.setup * _STEPS_PER_SETUP, request.deadline)
    except BaseException as error:
        # A failed eigendecomposition is a Rust panic, whose class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return Iterate("solver_error", program.c, program.b, program.b, 0, False)
    finally:
        is_left.set()
    status = clarabel_status(raw.status)
    # Clarabel often gives up at a point that is good enough, which the checker will tell.
    status = "optimal_inaccurate" if status in ("solver_error", "user_limit") else status
    y, s = np.empty((2, len(order)))
    y[order], s[order] = raw.z, raw.s
    return _iterate(cones, status, np.array(raw.x), y, s, raw.iterations)


def _iterate(cones: Cones, status: str, x: Array, y: Array, s: Array, iterations: int) -> Iterate:
    claim = status.removesuffix("_inaccurate")
    y, s = turned(cones, 0.5, y), turned(cones, 1.0, s)
    used = {"infeasible": [y], "unbounded": [x, s]}.get(claim, [x, y, s])
    is_finite = all(np.isfinite(vector).all() for vector in used)
    return Iterate(claim if is_finite else "solver_error", x, y, s, iterations, claim == status)
