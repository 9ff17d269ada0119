"""The model whose optimum is negative exactly when another model has an unbounded direction."""

import math
from dataclasses import replace

import numpy as np

from reductions.affine.expression import Affine
from reductions.form import (
    Concave,
    Cone,
    GroupNorms,
    Logistic,
    Loss,
    Model,
    Nuclear,
    Piecewise,
    Remote,
    Softmax,
    Term,
)


def recession_model(model: Model) -> Model | None:
    """Return min f_inf(D) + |D|^2 / 2, where f_inf(D) is the objective's slope far along D.

    Returns None if there can be no such direction, or if a slope has no place in the form.
    """
    if not model.linear.linear and all(term.tilt is None for term in model.terms):
        return None
    # Only a recession model has terms without an origin, and its squares keep it bounded.
    if any(isinstance(term.loss, Softmax | Remote) or term.origin is None for term in model.terms):
        return None
    gauge, pinned = model.gauge, []
    if gauge and _is_confining(gauge.norm):
        pinned, gauge = [gauge.variable], None

    def homogeneous(expression: Affine) -> Affine:
        return Affine(expression.shape, expression.without(*pinned).linear)

    terms = [replace(t, loss=_slope(t.loss), argument=homogeneous(t.argument)) for t in model.terms]
    variables = {v: unknown for v, unknown in model.variables.items() if v not in pinned}
    for v, unknown in variables.items():
        terms.append(
            Term(Piecewise("squares", 1.0), Affine.of_leaf(v, unknown.shape).flattened(), None)
        )
    kept = tuple(term for term in terms if term.argument.linear)
    return Model(variables, kept, homogeneous(model.linear), gauge) if variables else None


def _is_confining(norm: Nuclear | GroupNorms | Cone) -> bool:
    if isinstance(norm, Cone) and (
        norm.diagonal is not None or norm.trace or norm.trace_bound < math.inf
    ):
        return True
    return not norm.penalty.is_linear


def _slope(loss: Loss) -> Loss:
    if isinstance(loss, Concave):
        slope = loss.weights * loss.profile.eta
        return Piecewise("l1", lower=-slope, upper=slope)
    if isinstance(loss, Logistic):
        return Piecewise("hinge", lower=0.0, upper=loss.weights)
    if isinstance(loss, Piecewise):
        is_finite = np.isfinite(loss.lower).all() and np.isfinite(loss.upper).all()
        return Piecewise("hinge" if is_finite else "inequality", math.inf, loss.lower, loss.upper)
    if isinstance(loss, GroupNorms | Nuclear) and loss.penalty.is_linear:
        return loss
    return Piecewise("equality")
