"""Turning the description of a loss into one that can be evaluated."""

import numpy as np

from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.curves import EntropyLoss, ExpLoss, LogLoss, Margin, PowerLoss
from gaugeopt.losses.determinants import LogDetLoss
from gaugeopt.losses.epigraphs import EpigraphsLoss, NuclearEpigraphLoss
from gaugeopt.losses.largest import LargestLoss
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
from reductions.losses.entrywise import Concave, Curve, Logistic, Piecewise
from reductions.losses.epigraphs import Epigraphs
from reductions.losses.largest import Largest
from reductions.losses.matrices import Semidefinite
from reductions.losses.maxima import Maxima, Softmax
from reductions.losses.norms import GroupNorms, Nuclear, NuclearEpigraph, PowerNorms
from reductions.losses.smooth_spectra import LogDet
from reductions.losses.spectra import Peak


def _curve(f: Curve, tilt: Values) -> ExpLoss | LogLoss | EntropyLoss | PowerLoss:
    if f.name == "exp":
        return ExpLoss(f.weights, tilt, f.level)
    if f.name in ("log", "entropy"):
        return (LogLoss if f.name == "log" else EntropyLoss)(f.weights, tilt, f.level)
    margin = Margin() if f.is_constraint else None
    return PowerLoss(f.weights, tilt, f.level, f.exponent, margin, is_even=f.name == "power")


def build_loss(term: form.Term, order: Array | None) -> SmoothLoss | NonsmoothLoss | ConcaveLoss:
    """Return the term's loss, tilt included, for its rows taken in ``order``."""
    f, tilt = term.loss, 0.0 if term.tilt is None else term.tilt
    if order is not None:
        f, tilt = f.permuted(order), take(tilt, order)
    match f:
        case Piecewise(_, curvature, lower, upper) if np.isinf(curvature).all():
            return Kinked(lower + tilt, upper + tilt)
        case Piecewise(_, curvature, lower, upper):
            return ClippedSquares(curvature, lower, upper)
        case Logistic(weights):
            return LogisticLoss(weights, tilt)
        case Concave(profile, weights):
            return ConcaveLoss(profile, weights)
        case Softmax(weights, width):
            return SoftmaxLoss(weights, width, tilt)
        case GroupNorms(labels, weights, penalty):
            kind = ModuliLoss if ModuliLoss.fits(penalty, labels, weights) else GroupNormLoss
            return kind(penalty, labels, weights)
        case Maxima():
            return MaximaLoss(f, tilt)
        case Largest():
            return LargestLoss(f)
        case PowerNorms(labels, radii):
            return BallsLoss(labels, radii) if f.are_balls else PowerNormsLoss(f)
        case Curve():
            return _curve(f, collapsed(f.slopes + tilt))
        case Nuclear(shape, penalty):
            return NuclearLoss(penalty, shape)
        case Peak():
            return PeakLoss(f)
        case LogDet(side, weight, aim):
            return LogDetLoss(side, weight, aim, tilt)
        case Semidefinite(side):
            return SemidefiniteLoss(side, term.argument.size)
        case Epigraphs():
            return EpigraphsLoss(f)
        case NuclearEpigraph(shape):
            return NuclearEpigraphLoss(shape)
    raise TypeError(f"The {f.name} loss has no computing class.")
