"""Turning the description of a loss into one that can be evaluated."""

from dataclasses import replace

import numpy as np

from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.curves import EntropyLoss, ExpLoss, LogLoss, Margin, PowerLoss
from gaugeopt.losses.determinants import LogDetLoss
from gaugeopt.losses.epigraphs import EpigraphsLoss, NuclearEpigraphLoss
from gaugeopt.losses.logistic import LogisticLoss, SoftmaxLoss
from gaugeopt.losses.maxima import MaximaLoss
from gaugeopt.losses.moduli import ModuliLoss
from gaugeopt.losses.norms import BallsLoss, GroupNormLoss, NuclearLoss
from gaugeopt.losses.peaks import PeakLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.losses.powers import PowerNormsLoss
from gaugeopt.losses.protocols import NonsmoothLoss, SmoothLoss
from gaugeopt.losses.semidefinite import SemidefiniteLoss
from reductions import form
from reductions.arrays import Array, Values, collapsed, take
from reductions.curved import Curve, Maxima, PowerNorms
from reductions.spectral import LogDet, Peak, Spectral


def allows_any_order(term: form.Term) -> bool:
    """Test whether the term's rows may be permuted."""
    return not isinstance(term.loss, form.Softmax | form.Nuclear | form.ConvexSet | Spectral)


def _curve(f: Curve, weights: Values, tilt: Values) -> ExpLoss | LogLoss | EntropyLoss | PowerLoss:
    if f.name == "exp":
        return ExpLoss(weights, tilt, f.level)
    if f.name in ("log", "entropy"):
        return (LogLoss if f.name == "log" else EntropyLoss)(weights, tilt, f.level)
    margin = Margin() if f.is_constraint else None
    return PowerLoss(weights, tilt, f.level, f.exponent, margin, is_even=f.name == "power")


def build_loss(term: form.Term, order: Array | None) -> SmoothLoss | NonsmoothLoss | ConcaveLoss:
    """Return the term's loss, tilt included, for its rows taken in ``order``."""

    def rows(values: Values) -> Values:
        return values if order is None else take(values, order)

    tilt = 0.0 if term.tilt is None else rows(term.tilt)
    match term.loss:
        case form.Piecewise(_, curvature, lower, upper) if np.isinf(curvature).all():
            return Kinked(rows(lower) + tilt, rows(upper) + tilt)
        case form.Piecewise(_, curvature, lower, upper):
            return ClippedSquares(rows(curvature), rows(lower), rows(upper))
        case form.Logistic(weights):
            return LogisticLoss(rows(weights), tilt)
        case form.Concave(profile, weights):
            return ConcaveLoss(profile, rows(weights))
        case form.Softmax(weights, width):
            return SoftmaxLoss(weights, width, tilt)
        case form.GroupNorms(labels, weights, penalty):
            labels = rows(labels)
            kind = ModuliLoss if ModuliLoss.fits(penalty, labels, weights) else GroupNormLoss
            return kind(penalty, labels, weights)
        case Maxima(labels):
            return MaximaLoss(replace(term.loss, labels=rows(labels)), tilt)
        case PowerNorms(labels):
            return PowerNormsLoss(replace(term.loss, labels=rows(labels)))
        case Curve(_, weights, slopes):
            return _curve(term.loss, rows(weights), collapsed(rows(slopes) + tilt))
        case form.Balls(labels, radii):
            return BallsLoss(rows(labels), radii)
        case form.Nuclear(shape, penalty):
            return NuclearLoss(penalty, shape)
        case Peak():
            return PeakLoss(term.loss)
        case LogDet(side, weight, aim):
            return LogDetLoss(side, weight, aim, tilt)
        case form.Semidefinite(side):
            return SemidefiniteLoss(side, term.argument.size)
        case form.Epigraphs():
            return EpigraphsLoss(term.loss)
        case form.NuclearEpigraph(shape):
            return NuclearEpigraphLoss(shape)
    raise TypeError(f"No loss is built for {type(term.loss).__name__}.")
