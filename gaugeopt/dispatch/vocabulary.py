"""The options that CVXPY scripts carry, turned into ours and into each solver's."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import cvxpy as cp
import scs

from gaugeopt.options import OWN_OPTIONS, Options
from reductions.adapter.chains import SOLVER_NAMES, default_solver, is_custom_solver
from reductions.adapter.outcomes import DPPError
from reductions.adapter.state import positional_options

_MODES = ("requires_grad", "gp", "qcp", "nlp")
_COMPILING = ("ignore_dpp", "canon_backend", "use_quad_obj")
_CVXPY = ("solver", "enforce_dpp", "bibtex", "solver_verbose", *_MODES, *_COMPILING)
_UNSET = ("tol", "max_iters", "time_limit")
"""For these, None leaves room for a solver's setting with the same meaning."""
_BISECTION = ("low", "high", "eps", "max_iters_interval_search")
_TOLERANCES = ("eps", "eps_abs", "eps_rel")
_OWN_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas", "abstol", "reltol", "feastol")
_TIME_LIMITS = {
    cp.SCS: ("time_limit_secs",),
    cp.DIFFCP: ("time_limit_secs",),
    cp.CLARABEL: ("time_limit",),
    cp.OSQP: ("time_limit",),
    cp.HIGHS: ("time_limit",),
    cp.SCIPY: ("scipy_options", "time_limit"),
    cp.GUROBI: ("TimeLimit",),
    cp.MOSEK: ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    cp.CPLEX: ("cplex_params", "timelimit"),
    cp.SCIP: ("scip_params", "limits/time"),
    cp.COPT: ("TimeLimit",),
    cp.CBC: ("maximumSeconds",),
    cp.GLOP: ("time_limit_sec",),
    cp.PDLP: ("time_limit_sec",),
}
"""Where each solver takes its limit in seconds: a setting, or one inside a dictionary."""
_ITERATION_LIMITS = {
    cp.SCS: "max_iters",
    cp.ECOS: "max_iters",
    cp.CVXOPT: "max_iters",
    cp.CLARABEL: "max_iter",
    cp.OSQP: "max_iter",
}
_SCS_SETTINGS = [
    "acceleration_interval",
    "acceleration_lookback",
    "acceleration_regularization",
    "acceleration_relaxation",
    "acceleration_type_1",
    "adaptive_scale",
    "alpha",
    "eps_infeas",
    "gpu",
    "linear_solver",
    "log_csv_filename",
    "mkl",
    "normalize",
    "rho_x",
    "scale",
    "time_limit_secs",
    "use_indirect",
    "write_data_filename",
    # From 3.4 on, SCS lists its settings itself.
    *getattr(scs, "SOLVE_SETTINGS", ()),
    *getattr(scs, "SETUP_SETTINGS", ()),
]
_OSQP_HEADROOM = 1e-3
_SLIP = 0.85
"""A name that is this similar to one of ours is a slip, and not an unknown solver's setting."""


def read_options(problem: Any, given: Mapping[str, Any], positional: Sequence[Any] = ()) -> Options:
    """Return the options of a call. ``positional`` are in the order of CVXPY's own `solve`.

    Raises
    ------
    TypeError
        For a name that is not ours, CVXPY's or the solver's.
    """
    rest = by_name(positional, given)
    own = {name: rest.pop(name) for name in OWN_OPTIONS if name in rest}
    own = {name: value for name, value in own.items() if value is not None or name not in _UNSET}
    # CVXPY reads None as false.
    own |= {name: False for name in ("warm_start", "verbose") if own.get(name, False) is None}
    theirs = {name: rest.pop(name) for name in _CVXPY if name in rest}
    mode = _mode(problem, theirs)
    bisection = {name: rest.pop(name) for name in _BISECTION if theirs.get("qcp") and name in rest}
    solver = _named_solver(theirs.get("solver"))
    if solver is None and rest.keys() - {*_SCS_SETTINGS, *_TOLERANCES} and mode != "nlp":
        solver = _default_solver(problem, mode)
    if mode != "nlp":
        _require_known(rest.keys() - _TOLERANCES, solver)

    accuracies = [rest[name] for name in (*_TOLERANCES, *_OWN_TOLERANCES) if name in rest]
    if not all(isinstance(value, numbers.Real) and float(value) >= 0 for value in accuracies):
        raise ValueError(f"A solver's tolerances must be nonnegative numbers, not {accuracies}.")
    if usable := [value for value in accuracies if 0 < value < 1]:
        own.setdefault("tol", min(usable))
    if solver in (None, cp.SCS, cp.CLARABEL, cp.HIGHS, cp.SCIPY) and not mode:
        rest = {name: value for name, value in rest.items() if name not in _TOLERANCES}
    if solver in (cp.CLARABEL, cp.OSQP) and "max_iter" in rest:
        own.setdefault("max_iters", rest.pop("max_iter"))
    if seconds := rest.pop("time_limit_secs", None) if solver in (None, cp.SCS) else None:
        own.setdefault("time_limit", seconds)
    if isinstance(count := own.get("max_iters"), float) and count.is_integer():
        own["max_iters"] = int(count)
    if theirs.get("solver_verbose"):
        own["verbose"] = True
    compiling = {name: theirs[name] for name in _COMPILING if name in theirs}
    settings = bisection if mode == "qcp" else rest
    return Options(**own, **compiling, solver=solver, settings=settings, mode=mode)


def settings_for(solver: str, options: Options, seconds: float) -> dict[str, Any]:
    """Return the user's settings with our limits added, in a solver's own words."""
    settings: dict[str, Any] = {
        name: dict(value) if isinstance(value, dict) else value
        for name, value in options.settings.items()
    }
    if solver == cp.OSQP and not settings.keys() & _TOLERANCES:
        # At its own tolerances, the checker would refuse many of its answers.
        settings |= dict.fromkeys(("eps_abs", "eps_rel"), _OSQP_HEADROOM * options.tol)
    if options.max_iters is not None and solver in _ITERATION_LIMITS:
        settings[_ITERATION_LIMITS[solver]] = max(options.max_iters, 1)
    if seconds < math.inf and solver in _TIME_LIMITS:
        *outer, name = _TIME_LIMITS[solver]
        holder = settings.setdefault(outer[0], {}) if outer else settings
        holder[name] = min(seconds, holder.get(name, math.inf))
    return settings


def by_name(positional: Sequence[Any], given: Mapping[str, Any]) -> dict[str, Any]:
    if not positional:
        return dict(given)
    names = positional_options()
    if len(positional) > len(names):
        raise TypeError(f"At most {len(names)} options go by position, not {len(positional)}.")
    if twice := given.keys() & names[: len(positional)]:
        raise TypeError(f"The option {min(twice)!r} is given both by position and by name.")
    return {**dict(zip(names, positional, strict=False)), **given}


def _mode(problem: Any, flags: Mapping[str, Any]) -> str | None:
    """Return the kind of solve that only CVXPY does, if one is asked for and needed."""
    if flags.get("enforce_dpp"):
        if flags.get("ignore_dpp"):
            raise DPPError("enforce_dpp and ignore_dpp cannot both be true.")
        if not problem.is_dpp("dgp" if flags.get("gp") else "dcp", quad_form_dpp="qp"):
            raise DPPError("The problem does not follow the DPP rules, and enforce_dpp is true.")
    modes = [mode for mode in _MODES if flags.get(mode)]
    if len(modes) > 1 and modes != ["requires_grad", "gp"]:
        raise ValueError(f"At most one of {' and '.join(modes)} can be true.")
    return None if modes == ["qcp"] and problem.is_dcp() else " ".join(modes) or None


def _named_solver(solver: Any) -> Any:
    if solver is None or is_custom_solver(solver):
        return solver
    if isinstance(solver, str) and solver.upper() == "GAUGEOPT":
        return None
    if not isinstance(solver, str) or solver.upper() not in SOLVER_NAMES:
        raise cp.SolverError(
            f"solver must be one of CVXPY's, such as {', '.join(cp.installed_solvers())}, not "
            f"{solver!r}. Our own methods are chosen with 'algorithm'."
        )
    return solver.upper()


def _default_solver(problem: Any, mode: str | None) -> str | None:
    """Return the solver that a script's settings were written for, if it names none."""
    if not isinstance(problem, cp.Problem) or not (problem.is_dcp() or mode == "gp"):
        return None
    return default_solver(problem, mode == "gp")


def _settings_of(solver: Any, names: Collection[str]) -> Collection[str] | None:
    """Return the names of a solver's settings, or None if they are not known here."""
    if solver in (None, cp.SCS):
        return _SCS_SETTINGS
    if solver == cp.CLARABEL:
        import clarabel  # type: ignore[import-untyped]

        return [*dir(clarabel.DefaultSettings()), "accept_unknown"]
    if solver == cp.HIGHS and solver in cp.installed_solvers():
        import highspy

        # HiGHS lists only its common options, and has to be asked about the others.
        highs = highspy.Highs()
        highs.silent()
        rare = [name for name in names if highs.getOptionType(name)[0] == highspy.HighsStatus.kOk]
        return [*dir(highspy.HighsOptions), *rare, "highs_options"]
    if solver == cp.OSQP and solver in cp.installed_solvers():
        import osqp  # type: ignore[import-untyped]

        if extension := getattr(osqp.OSQP(), "ext", None):
            return [*dir(extension.OSQPSettings), "polish", "solver_type"]
    return ["scipy_options"] if solver == cp.SCIPY else None


def _require_known(names: Collection[str], solver: Any) -> None:
    known = _settings_of(solver, names) if names else ()
    ours = [*OWN_OPTIONS, *_CVXPY, *_TOLERANCES]
    for name in sorted(names):
        if known is None:
            close = difflib.get_close_matches(name, ours, 1, _SLIP)
            if not close or name in ("max_iter", *_TIME_LIMITS.get(solver, ())):
                continue
        elif name in known:
            continue
        close = difflib.get_close_matches(name, [*ours, *(known or ())], 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(
            f"Unknown option {name!r}.{hint} The options are {', '.join(OWN_OPTIONS)}, those of "
            f"CVXPY's solve, and the settings of {solver or cp.SCS}."
        )
