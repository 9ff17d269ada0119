"""Choosing the back end that starts a solve, and those that may take over from it."""

import math
from dataclasses import dataclass

from gaugeopt.options import Options
from gaugeopt.solvers.costs import interior, spectral
from reductions.form import Model
from reductions.hankel.mosaic import has_hankel_norm

BACK_ENDS = {"spectral": spectral, "interior": interior}
"""Those beside "gcg", which works on factors and takes every model."""


@dataclass(frozen=True)
class Choice:
    """The ``first`` algorithm with the reason for it, and all that the solve may move between."""

    first: str
    reason: str
    allowed: tuple[str, ...] = ()


def is_followed(options: Options) -> bool:
    """Test whether the user watches or counts the iterates."""
    return bool(options.callback) or options.max_iters is not None


def choose(model: Model, options: Options, is_warm: bool = False) -> Choice:
    if has_hankel_norm(model):
        return Choice("hankel", "the FFT applies the matrix without forming it")
    if options.algorithm == "mm" or options.nonnegative or not model.is_convex:
        return Choice("mm", "it was asked for" if model.is_convex else "a loss is concave")
    if options.algorithm not in ("auto", "structured"):
        return Choice(options.algorithm, "it was asked for")
    if options.rank is not None:
        return Choice("gcg", "the rank is capped")
    others = [name for name, back_end in BACK_ENDS.items() if not back_end.obstacle(model)]
    if "spectral" in others and not spectral.fits_in(model, options.time_limit or math.inf):
        others.remove("spectral")
    # An interior-point method has no use for a start, and its early iterates are of little use.
    is_barred = is_warm or is_followed(options)
    for name in (name for name in others if not (is_barred and name == "interior")):
        if reason := BACK_ENDS[name].reason_to_start(model):
            return Choice(name, reason, ("gcg", *others))
    return Choice("gcg", "its cost follows the data", ("gcg", *others))


def may_run(name: str, model: Model, options: Options) -> bool:
    choice = choose(model, options)
    return name == choice.first or name in choice.allowed


def account(model: Model, options: Options) -> str:
    """Return the choice in words."""
    choice = choose(model, options)
    later = (name for name in choice.allowed if name in BACK_ENDS and name != choice.first)
    outlooks = (f" Then {name}, {BACK_ENDS[name].outlook(model)}." for name in later)
    return f"Back end: {choice.first}, because {choice.reason}." + "".join(outlooks)
