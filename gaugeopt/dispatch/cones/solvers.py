"""Calling SCS and Clarabel on one cone program."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.dispatch.cones.program import ConeProgram, Iterate
from reductions.adapter.chains import clarabel_settings, clarabel_status, scs_settings, scs_status
from reductions.arrays import Array

_SCS_INTERRUPTED = -5
_RAY_ACCURACY = 1e-11
"""Rays are asked for well within what the check demands, since their noise has to be removed."""
_MAX_ITERATIONS = 2**31 - 1
"""Both solvers hold their limit in 32 bits."""
_EQUILIBRATION_PASSES = 12
"""Each pass takes the square root of the imbalance, so these bring any range near to one."""


@dataclass(frozen=True)
class Request:
    """How accurately and how long to solve. ``settings`` are the user's, and come first."""

    relative: float
    absolute: float
    iterations: int
    seconds: float
    verbose: bool
    settings: Mapping[str, Any]


def run_scs(program: ConeProgram, request: Request, start: Iterate | None) -> Iterate:
    """Solve with SCS, from ``start`` if that is a point of the right shape."""
    import scs

    data, cones = {"A": program.A, "b": program.b, "c": program.c}, program.cones
    if program.P is not None:
        data["P"] = program.P
    if start and start.claim == "optimal" and (len(start.y), len(start.x)) == program.A.shape:
        data |= {"x": start.x, "y": start.y, "s": start.s}
    settings = {
        "eps_rel": request.relative,
        "eps_abs": request.absolute,
        "eps_infeas": _RAY_ACCURACY,
        "max_iters": min(request.iterations, _MAX_ITERATIONS),
        "time_limit_secs": request.seconds if request.seconds < math.inf else 0.0,
        "verbose": request.verbose,
    }
    layout = {"z": cones.zero, "l": cones.nonneg, "q": list(cones.soc), "s": list(cones.psd)}
    layout |= {"ep": cones.exp, "p": list(cones.power)}
    try:
        raw = scs.solve(data, layout, **scs_settings({**settings, **request.settings}))
    except ValueError:
        # A failed factorisation raises the same error as a bad setting.
        if request.settings:
            raise
        return Iterate("solver_error", program.c, program.b, program.b, 0, False)
    code = raw["info"]["status_val"]
    if code == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    status = scs_status(code)
    return _iterate(status, raw["x"], raw["y"], raw["s"], raw["info"]["iter"])


def run_clarabel(program: ConeProgram, request: Request) -> Iterate:
    """Solve with Clarabel."""
    import clarabel  # type: ignore[import-untyped]

    cones, n = program.cones, len(program.c)
    layout = [
        *([clarabel.ZeroConeT(cones.zero)] if cones.zero else []),
        *([clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []),
        *map(clarabel.SecondOrderConeT, cones.soc),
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
    order = cones.by_upper_triangles()
    P = sp.csc_array((n, n)) if program.P is None else sp.triu(program.P, format="csc")
    A = sp.csc_array(program.A[order] if cones.psd else program.A).sorted_indices()
    try:
        raw = clarabel.DefaultSolver(P, program.c, A, program.b[order], layout, settings).solve()
    except BaseException as error:
        # A failed eigendecomposition is a Rust panic, whose class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return Iterate("solver_error", program.c, program.b, program.b, 0, False)
    status = clarabel_status(raw.status)
    # Clarabel often gives up at a point that is good enough, which the recheck will tell.
    status = "optimal_inaccurate" if status in ("solver_error", "user_limit") else status
    y, s = np.empty((2, len(order)))
    y[order], s[order] = raw.z, raw.s
    return _iterate(status, np.array(raw.x), y, s, raw.iterations)


def _iterate(status: str, x: Array, y: Array, s: Array, iterations: int) -> Iterate:
    claim = status.removesuffix("_inaccurate")
    used = {"infeasible": [y], "unbounded": [x, s]}.get(claim, [x, y, s])
    is_finite = all(np.isfinite(vector).all() for vector in used)
    return Iterate(claim if is_finite else "solver_error", x, y, s, iterations, claim == status)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Factors for the rows, the columns and the objective. A cone's rows share one factor."""

    rows: Array
    cols: Array
    cost: float

    def applied(self, program: ConeProgram) -> ConeProgram:
        return program.rescaled(self.rows, self.cols, self.cost)

    def undone(self, iterate: Iterate) -> Iterate:
        x, y, s = self.cols * iterate.x, self.rows * iterate.y / self.cost, iterate.s / self.rows
        return replace(iterate, x=x, y=y, s=s)


def scaling_by_data(program: ConeProgram) -> Scaling:
    """Equilibrate without Clarabel's limit of 1e4, and bring typical constants and costs to one."""
    A, P = program.constraints, program.curvature
    rows, cols = np.ones(len(program.b)), np.ones(len(program.c))
    for _ in range(_EQUILIBRATION_PASSES):
        entries = A.weights * rows[A.rows] * cols[A.cols]
        cols /= np.sqrt(_or_one(A.T.row_maxima(entries)))
        rows /= np.sqrt(_or_one(program.cones.shared(A.row_maxima(entries), np.maximum)))
    size = _typical(rows * program.b)
    rows, cols = rows / size, cols * size
    return Scaling(rows, cols, 1 / _typical(cols * (np.abs(program.c) + P.terms(cols))))


def scaling_by_point(program: ConeProgram, sizes: Array, value: float) -> Scaling:
    """Measure each entry in its size at a rough solution, and the objective in its value there."""
    A, cols = program.constraints, _or_one(sizes)
    terms = np.maximum(A.row_maxima(A.weights * cols[A.cols]), np.abs(program.b))
    return Scaling(1 / _or_one(program.cones.shared(terms, np.maximum)), cols, 1 / (value or 1.0))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _typical(values: Array) -> float:
    return float(np.median(np.abs(values[values != 0]))) if values.any() else 1.0
