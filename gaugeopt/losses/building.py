"""Turning the description of a loss into one that can be evaluated."""

import numpy as np

from gaugeopt.losses.concave import ConcaveLoss
from gaugeopt.losses.epigraphs import EpigraphsLoss, NuclearEpigraphLoss
from gaugeopt.losses.logistic import LogisticLoss, SoftmaxLoss
from gaugeopt.losses.moduli import ModuliLoss
from gaugeopt.losses.norms import BallsLoss, GroupNormLoss, NuclearLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.losses.protocols import NonsmoothLoss, SmoothLoss
from gaugeopt.losses.semidefinite import SemidefiniteLoss
from reductions import form
from reductions.arrays import Array, Values, take


def allows_any_order(term: form.Term) -> bool:
    """Test whether the term's rows may be permuted."""
    return not isinstance(term.loss, form.Softmax | form.Nuclear | form.ConvexSet)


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
        case form.Balls(labels, radii):
            return BallsLoss(rows(labels), radii)
        case form.Nuclear(shape, penalty):
            return NuclearLoss(penalty, shape)
        case form.Semidefinite(side):
            return SemidefiniteLoss(side, term.argument.size)
        case form.Epigraphs():
            return EpigraphsLoss(term.loss)
        case form.NuclearEpigraph(shape):
            return NuclearEpigraphLoss(shape)
    raise TypeError(f"No loss is built for {type(term.loss).__name__}.")
