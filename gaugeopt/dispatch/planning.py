"""Deciding which route a problem takes."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from gaugeopt.options import Options
from gaugeopt.solvers.costs import interior, spectral
from gaugeopt.solvers.requirements import algorithm_obstacle
from reductions import deadline, memory
from reductions.affine.folding import known_value
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.atoms.robust import RobustLoss
from reductions.errors import UnsupportedProblem
from reductions.form import Model
from reductions.hankel.reading import with_hankel_norm
from reductions.inspection import Footprint, footprint, is_discrete, multiview_atoms
from reductions.losses.epigraphs import Epigraphs
from reductions.losses.matrices import Semidefinite
from reductions.losses.norms import NuclearEpigraph
from reductions.reduction import Reduction, reduce, require_dcp

_SMALL_ORDER, _SMALL_COEFFICIENTS, _SMALL_NODES = 100, 60_000, 3_000
"""Up to these sizes, SCS finishes in about the time that it takes to load the kernels."""
_SMALL_DECLARED_ORDER = 45
"""The limit for a PSD variable, on which SCS tends to need many more iterations."""
_MAX_AUTO_ORDER = 3_000
"""Past this order of a semidefinite block, one SCS iteration takes seconds and a solve, hours."""
_AUTO = 'Use algorithm="auto", which lets CVXPY choose a solver.'


@dataclass(frozen=True, eq=False)
class Plan:
    """A route, "structured", "scs", "refused" or "expired", and the reason for it.

    "scs" stands for all cone solvers. "expired" means that the time limit ended recognition.

    ``reduction`` is None if the problem was not recognised, for the reason in ``obstacle``, or
    if recognition was not needed.
    """

    route: str
    reason: str
    size: Footprint
    reduction: Reduction | None = None
    obstacle: UnsupportedProblem | None = None


def plan(problem: Any, options: Options, started: float | None = None) -> Plan:
    """Check a problem and choose its route. For a refused one, ``obstacle`` is the error.

    The time limit runs from ``started``, or from now.
    """
    started = time.perf_counter() if started is None else started
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy.Problem, not {type(problem).__name__}.")
    size = footprint(problem)
    if not options.mode:
        require_dcp(problem)
    for parameter in problem.parameters():
        if parameter.value is None:
            known_value(parameter)
    if options.mode:
        if options.algorithm not in ("auto", "scs") or options.restricts_factors:
            cause = f"The structured route does not take {options.mode.split()[0]}=True"
            return _refused(size, UnsupportedProblem(cause, remedy=_AUTO))
        return _conic(size, "only CVXPY does this kind of solve", None, forced=True)
    if options.algorithm == "scs":
        if options.solver in (None, cp.SCS) and is_discrete(problem):
            cause = "SCS cannot take integer variables"
            return _refused(size, UnsupportedProblem(cause, remedy=_AUTO))
        if options.restricts_factors or lacks_conic_form(problem, size):
            return _refused(
                size,
                UnsupportedProblem(
                    "SCS takes no rank, nonnegative, concave loss, third view or Dask data"
                ),
            )
        return _conic(size, "it was asked for", None, forced=True)
    may_use_scs = options.algorithm == "auto" and not (
        options.restricts_factors or lacks_conic_form(problem, size)
    )
    if may_use_scs and is_small(size) and not options.callback:
        return Plan(
            "scs", "the problem is small, so SCS finishes before the kernels would load", size
        )
    seconds = math.inf if is_small(size) else options.time_limit or math.inf
    try:
        with deadline.until(started + seconds):
            reduction = recognise(problem, not options.restricts_factors, _is_free(options))
    except deadline.OutOfTime:
        return Plan("expired", "the time limit passed during recognition", size)
    if isinstance(reduction, UnsupportedProblem):
        if not may_use_scs:
            return _refused(size, reduction)
        return _conic(size, "the problem is not recognised", reduction, forced=False)
    if reason := algorithm_obstacle(reduction.model, options):
        return replace(_refused(size, UnsupportedProblem(reason)), reduction=reduction)
    if options.algorithm != "auto":
        return Plan("structured", "it was asked for", size, reduction)
    if (
        may_use_scs
        and _is_plain_cone_program(reduction.model, size)
        and conic_obstacle(size) is None
    ):
        return Plan(
            "scs", "no norm applies to a whole variable, so there are no atoms", size, reduction
        )
    if is_small(size):
        return Plan("structured", "SCS cannot take its options or its loss", size, reduction)
    return Plan("structured", "the problem is recognised and not small", size, reduction)


def _is_free(options: Options) -> bool:
    """Test whether the options leave the back end open."""
    return options.algorithm in ("auto", "structured") and not options.restricts_factors


def recognise(
    problem: Any, allows_blocks: bool = True, allows_hankel: bool = False
) -> Reduction | UnsupportedProblem:
    """Return the problem's reduction, or what stands in its way."""
    try:
        if allows_hankel:
            return with_hankel_norm(lambda: reduce(problem, allows_blocks))
        return reduce(problem, allows_blocks)
    except UnsupportedProblem as obstacle:
        return obstacle


def conic_obstacle(size: Footprint, forced: bool = False) -> str | None:
    """Say why the cone program is too large for SCS, or return None."""
    if not memory.fits(size.bytes):
        have = memory.available_bytes()
        return f"SCS would need about {size.bytes / 1e9:,.1f} GB of the {have / 1e9:,.1f} GB here"
    if size.order > _MAX_AUTO_ORDER and not forced:
        return f'SCS would take hours on a cone of order {size.order:,} (algorithm="scs" insists)'
    return None


def is_small(size: Footprint) -> bool:
    """Test whether a cone solver would finish before the kernels load."""
    is_short = size.coefficients <= _SMALL_COEFFICIENTS and size.nodes <= _SMALL_NODES
    limit = _SMALL_DECLARED_ORDER if size.declared_order == size.order else _SMALL_ORDER
    return is_short and size.joint_order <= limit and size.declared_order <= _SMALL_DECLARED_ORDER


def lacks_conic_form(problem: Any, size: Footprint) -> bool:
    if multiview_norm in size.kinds and not all(
        atom.views.is_exact for atom in multiview_atoms(problem)
    ):
        return True
    return any(issubclass(kind, RobustLoss | remote_loss) for kind in size.kinds)


def _is_plain_cone_program(model: Model, size: Footprint) -> bool:
    is_projected = any(
        isinstance(term.loss, Semidefinite | Epigraphs | NuclearEpigraph) for term in model.terms
    )
    is_conic = is_projected or not (size.order or all(term.is_smooth for term in model.terms))
    has_norm = bool(model.gauges) or interior.has_unfactored_norm(model)
    has_norm |= spectral.has_spectral_function(model)
    return is_conic and not has_norm and not _starts_inside(model)


def _starts_inside(model: Model) -> bool:
    return not interior.obstacle(model) and bool(interior.reason_to_start(model))


def _refused(size: Footprint, obstacle: UnsupportedProblem) -> Plan:
    return Plan("refused", obstacle.reason, size, obstacle=obstacle)


def _conic(size: Footprint, reason: str, obstacle: UnsupportedProblem | None, forced: bool) -> Plan:
    too_large = conic_obstacle(size, forced)
    if too_large is None:
        return Plan("scs", reason, size, obstacle=obstacle)
    if obstacle is None:
        return _refused(size, UnsupportedProblem(too_large, remedy='Use algorithm="auto".'))
    reason = f"{too_large}, and the structured route is blocked. {obstacle.reason}"
    return _refused(size, UnsupportedProblem(reason, obstacle.expression, obstacle.remedy))
