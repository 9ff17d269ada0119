"""What each algorithm needs of a model. This is checked before any kernel is loaded."""

import math

from gaugeopt.options import Options
from gaugeopt.solvers.costs.choice import BACK_ENDS
from reductions.affine.effects import gathered
from reductions.form import Model, Term
from reductions.losses.entrywise import Concave, Piecewise
from reductions.rewriting.substitution import whole_variable

_SMOOTH_ONLY = {"r1d", "trust-region", "boosting", "corrective"}


def has_factors(model: Model) -> bool:
    return any(gauge.norm.is_factored for gauge in model.gauges)


def surrogate_obstacle(model: Model) -> str | None:
    """Say what keeps the model from the surrogate on the factors, or return None."""
    if not model.gauge or not has_factors(model) or model.gauge.norm.name == "multiview":
        return "a nuclear norm or a PSD variable"
    norm = model.gauge.norm
    if (
        not norm.is_plain
        or not norm.penalty.is_linear
        or any(term.is_constraint for term in model.terms)
    ):
        return "a plain penalty and no constraints"
    if model.free:
        return "a single variable"
    if not model.terms or not all(
        isinstance(t.loss, Piecewise | Concave) and t.argument.linear for t in model.terms
    ):
        return "entrywise losses: l1, hinge, Huber, squares or a concave one"
    return None


def algorithm_obstacle(model: Model, options: Options) -> str | None:
    """Say why the options cannot apply to the model, or return None."""
    if remote := [term for term in model.terms if term.loss.is_remote]:
        return _remote_obstacle(model, options, remote)
    if listed := [term.loss.name for term in model.terms if term.loss.is_only_listed]:
        return (
            f"The {listed[0]} term is solved only by the methods that the manual lists for it. "
            "They take no other norm of a matrix, and no rank or callback"
        )
    if options.algorithm == "splitting":
        return (
            '"splitting" needs a PSD matrix or a function of a spectrum, beside squares, norms and '
            "piecewise linear losses, and takes no rank or callback"
        )
    needs_mm = options.nonnegative or not model.is_convex
    if options.rank is not None and len(model.gauges) > 1:
        return "rank= is for a model with one nuclear norm or PSD variable"
    if options.rank is not None and not has_factors(model):
        return "rank= needs a nuclear norm or a PSD variable"
    if needs_mm and options.algorithm not in ("auto", "structured", "mm"):
        return f'"{options.algorithm}" takes no concave loss or nonnegative factor, but "mm" does'
    if options.nonnegative and not (model.gauge and model.gauge.norm.is_cone):
        return "nonnegative= is for the factor of a PSD variable"
    needs_surrogate = options.nonnegative or (options.algorithm == "mm" and model.is_convex)
    if needs_surrogate and (missing := surrogate_obstacle(model)):
        return f'"mm" on the factors needs {missing}'
    if back_end := BACK_ENDS.get(options.algorithm):
        missing = "a rank without a cap" if options.rank else back_end.obstacle(model)
        return f'"{options.algorithm}" needs {missing}' if missing else None
    if name := next(iter({options.algorithm, options.variant} & _SMOOTH_ONLY), None):
        return _smooth_obstacle(model, options, name)
    return None


def _remote_obstacle(model: Model, options: Options, remote: list[Term]) -> str | None:
    is_nuclear, is_plain = model.gauge and model.gauge.norm.name == "nuclear", False
    if model.gauge:
        variable, argument = model.gauge.variable, remote[0].argument
        block = whole_variable(argument.on(variable), variable)
        effects = gathered(argument.without(variable), model.variables[variable].shape)
        is_plain = bool(block and block.scale == 1 and not block.transposed and effects)
    if len(remote) > 1 or not (is_nuclear and is_plain and model.is_convex):
        return "A convex model may have one distributed loss, of the variable in its nuclear norm"
    if (
        options.algorithm not in ("auto", "structured", "gcg")
        or options.variant != "local"
        or options.nonnegative
    ):
        return 'A distributed loss is solved only by "gcg" with its local search'
    return None


def _smooth_obstacle(model: Model, options: Options, name: str) -> str | None:
    if len(model.gauges) > 1 or model.budget < math.inf:
        return f'"{name}" takes one norm on one variable'
    norm = model.gauge.norm if model.gauge else None
    if (
        norm is None
        or not all(term.is_smooth for term in model.terms)
        or norm.penalty.radius < math.inf
    ):
        return f'"{name}" needs smooth losses, a norm with a positive weight, and no constraints'
    if name == "trust-region":
        is_plain = norm.name == "nuclear" and norm.penalty.is_linear
        return None if is_plain else '"trust-region" needs a nuclear norm, not raised to a power'
    if not norm.is_plain or norm.name in ("multiview", "atomic") or options.rank is not None:
        return f'"{name}" takes no multiview or atomic norm, fixed diagonal or trace, or rank cap'
    return None
