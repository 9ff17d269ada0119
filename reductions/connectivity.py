"""Recognising a PSD model that is unbounded because its graph is disconnected."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather
from reductions.arrays import Array
from reductions.form import Model
from reductions.losses.matrices import Cone
from reductions.lowrank import LowRank

_PAIR_ITEMS = 4
"""A row that reads more entries than a squared distance does is not an edge."""
_COMPONENTS_TRIED = 10
_UNSEEN = 1e-9
"""A direction is in a null space if it moves a map by less than this share of the usual."""


def disconnection(model: Model) -> str | None:
    """Say so, if moving one component of the graph away improves the objective for free."""
    cones = [g for g in model.gauges if not g.share]
    causes = (_cause(model, g.variable, g.norm) for g in cones if isinstance(g.norm, Cone))
    return next(filter(None, causes), None)


def _cause(model: Model, variable: int, cone: Cone) -> str | None:
    is_held = cone.sums or not cone.penalty.is_linear
    if is_held or variable not in model.linear.leaves or not model.terms:
        return None
    count, labels = connected_components(_graph(model, variable), directed=False)
    for component in range(min(count, _COMPONENTS_TRIED) if count > 1 else 0):
        shift = (labels == component) - np.mean(labels == component)
        if cone.face is not None and np.abs(shift @ cone.face).max() > _UNSEEN:
            continue
        gain = _along(model.linear, variable, shift).item() + cone.penalty.slope * (shift @ shift)
        is_gain = gain < -_UNSEEN * _usual(model.linear, variable, len(shift)).item()
        if is_gain and all(_ignores(t.argument, variable, shift) for t in model.terms):
            first, other = np.argmax(labels == component), np.argmax(labels != component)
            return (
                f"The graph of the pairs that the model ties together is disconnected: it has "
                f"{count} components, and nothing stops nodes {first} and {other} from moving "
                "apart. Add edges between the components, or solve each one by itself."
            )
    return None


def _graph(model: Model, variable: int) -> sp.coo_array:
    ends = [np.zeros((2, 0), int)]
    for term in model.terms:
        for piece in term.argument.on(variable).linear:
            if isinstance(piece, Gather) and piece.source.is_bare:
                is_edge = np.bincount(piece.out)[piece.out] <= _PAIR_ITEMS
                ends.append(np.array([piece.rows[is_edge], piece.cols[is_edge]]))
    rows, cols = np.hstack(ends)
    return sp.coo_array((np.ones(len(rows)), (rows, cols)), shape=model.variables[variable].shape)


def _ignores(expression: Affine, variable: int, shift: Array) -> bool:
    """Test whether each row moves by only rounding, beside its move along a random direction."""
    own = np.abs(_along(expression, variable, shift))
    return bool((own <= _UNSEEN * _usual(expression, variable, len(shift))).all())


def _usual(expression: Affine, variable: int, order: int) -> Array:
    return np.abs(_along(expression, variable, np.random.default_rng(0).standard_normal(order)))


def _along(expression: Affine, variable: int, shift: Array) -> Array:
    direction = LowRank(shift[:, None], np.ones(1), shift[:, None])
    return evaluate(expression.on(variable), {variable: direction})
