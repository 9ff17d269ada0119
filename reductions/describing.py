"""A model as readable mathematics."""

from collections import Counter

import numpy as np
import scipy.sparse as sp

from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather, Linear
from reductions.arrays import Matrix, collapsed
from reductions.form import Model, Term
from reductions.losses.base import Formula, times

_MAX_LINES = 12


def describe(model: Model) -> str:
    """Return the normal form, one term to a line."""
    costs: list[str] = []
    constraints: list[str] = []
    for term in model.terms:
        own_costs, own_constraints = _term(model, term)
        costs += own_costs
        constraints += own_constraints
    for leaf in sorted(model.linear.leaves):
        costs.append(f"<C, {model.variables[leaf].name}>")
    spent = []
    for gauge in model.gauges:
        norm, name = gauge.norm, model.variables[gauge.variable].name
        spent += [times(gauge.share, norm.call(name))] if gauge.share else []
        own_costs, own_constraints = norm.formula(name)
        costs += own_costs
        constraints += own_constraints
    if spent:
        constraints.append(f"{' + '.join(spent)} <= {model.budget:.6g}")
    if constant := model.linear.to_array().item():
        costs.append(f"{constant:.6g}")
    sizes = [f"{u.name} ({u.shape[0]} x {u.shape[1]})" for u in model.variables.values()]
    lines = _labelled("minimise", "+", costs or ["0"]) + _labelled("subject to", "", constraints)
    lines += _labelled("over", "", sizes)
    if lifts := [unknown.name for unknown in model.variables.values() if unknown.is_lift]:
        lines.append(
            f"A complex matrix is held as a real one of twice its sides: {', '.join(lifts)}."
        )
    if model.sense < 0:
        lines.append("The objective is negated, since the problem maximises.")
    return "\n".join(lines)


def _labelled(first: str, later: str, items: list[str]) -> list[str]:
    counted = [text + f"  (x {n})" * (n > 1) for text, n in Counter(items).items()]
    if len(counted) > _MAX_LINES:
        counted[_MAX_LINES:] = [f"... {len(counted) - _MAX_LINES} more"]
    return [f"{later if k else first:>10}  {text}" for k, text in enumerate(counted)]


def _term(model: Model, term: Term) -> Formula:
    count = f"  [{term.argument.size:,} row{'s' * (term.argument.size > 1)}]"
    costs, constraints = term.loss.formula(_affine(model, term.argument))
    costs = [text + " + its linear term" * (term.tilt is not None) for text in costs]

    def counted(lines: list[str]) -> list[str]:
        return [text if text.endswith("]") else text + count for text in lines]

    return counted(costs), counted(constraints)


def _affine(model: Model, expression: Affine) -> str:
    parts = [_piece(model, piece, expression.size) for piece in expression.linear]
    text = " + ".join(dict.fromkeys(parts)).replace("+ -", "- ") or "0"
    return text if expression.offset.uniform() == 0 else f"{text} - b"


def _side(matrix: Matrix, letter: str) -> str:
    if 1 in matrix.shape and not sp.issparse(matrix) and (matrix == 1).all():
        return "ones"
    return letter


def _piece(model: Model, piece: Linear, size: int) -> str:
    source = piece.source
    text = model.variables[source.leaf].name
    text = text if source.left is None else f"{_side(source.left, 'A')} @ {text}"
    text = text if source.right is None else f"{text} @ {_side(source.right, 'B')}"
    if isinstance(piece, Block):
        return f"-{text}" if piece.scale == -1 else times(piece.scale, text)
    if (
        isinstance(piece, Gather)
        and len(piece.out) == size
        and np.bincount(piece.out).max(initial=1) == 1
    ):
        weights = collapsed(piece.weights)
        if not np.ndim(weights) and weights == -1:
            return f"-entries({text})"
        return times(weights, f"entries({text})")
    return f"functionals({text})"
