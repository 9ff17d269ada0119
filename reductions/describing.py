"""A model as readable mathematics."""

import math
from collections import Counter

import numpy as np
import scipy.sparse as sp

from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather, Linear
from reductions.arrays import Matrix, Values, collapsed
from reductions.curved import Curve, Maxima, PowerNorms
from reductions.form import (
    Balls,
    Concave,
    Cone,
    Epigraphs,
    GroupNorms,
    Logistic,
    Model,
    NuclearEpigraph,
    Penalty,
    Piecewise,
    Remote,
    Semidefinite,
    Softmax,
    Term,
)
from reductions.spectral import LogDet, Peak

_MAX_LINES = 12
_CURVES = {
    "exp": "sum(exp({0}))",
    "log": "sum(-log({0}))",
    "entropy": "sum(-entr({0}))",
    "power": "sum(abs({0})^{1})",
    "hinged power": "sum(pos({0})^{1})",
    "confined power": "sum(({0})^{1})",
}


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
        spent += [_times(gauge.share, _norm_call(norm.name, name))] if gauge.share else []
        own_costs, own_constraints = _penalised(norm.penalty, _norm_call(norm.name, name))
        costs += own_costs
        constraints += own_constraints + (_cone(norm, name) if isinstance(norm, Cone) else [])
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


def _times(weight: Values, text: str) -> str:
    if np.ndim(weight := collapsed(weight)):
        return f"weighted {text}"
    return text if weight == 1 else f"{weight:.6g} {text}"


def _norm_call(name: str, argument: str) -> str:
    function = {"nuclear": "nuclear_norm", "l1": "l1_norm", "multiview": "multiview_norm"}.get(
        name, name.replace(" ", "_")
    )
    return f"{function}({argument})"


def _penalised(h: Penalty, norm: str) -> tuple[list[str], list[str]]:
    costs = [_times(h.slope, norm)] if h.slope else []
    costs += [_times(h.coefficient, f"{norm}^{h.exponent:g}")] if h.coefficient else []
    return costs, [f"{norm} <= {h.radius:.6g}"] if h.radius < math.inf else []


def _cone(cone: Cone, name: str) -> list[str]:
    lines = [f"{name} is positive semidefinite"]
    if sums := cone.sums:
        count = len(sums.totals)
        if count == len(sums.labels):
            lines.append(f"diag({name}) == d  [held exactly]")
        elif count == 1 and sums.is_complete:
            lines.append(f"trace({name}) == {sums.totals[0]:.6g}  [held exactly]")
        else:
            lines.append(
                f"sums of diag({name}) == d  [{count:,} row{'s' * (count > 1)}, held exactly]"
            )
    if cone.face is not None:
        lines.append(f"{name} @ N == 0  [a face without {cone.face.shape[1]} of its directions]")
    return lines


def _term(model: Model, term: Term) -> tuple[list[str], list[str]]:
    loss, rows = term.loss, _affine(model, term.argument)
    count = f"  [{term.argument.size:,} row{'s' * (term.argument.size > 1)}]"
    if isinstance(loss, Piecewise) and loss.is_constraint:
        return [], [f"{rows} {'==' if loss.name == 'equality' else '<='} 0{count}"]
    if isinstance(loss, Remote):
        return [
            _times(loss.weight, f"sum_{loss.source.name}(entries({rows}))  [on the workers]")
        ], []
    if isinstance(loss, Semidefinite):
        matrices = term.argument.size // loss.order**2
        return [], [f"{rows} >> 0  [{matrices:,} of order {loss.order}, by projection]"]
    if isinstance(loss, Epigraphs | NuclearEpigraph):
        norm = "a sum of norms and squares" if isinstance(loss, Epigraphs) else "the nuclear norm"
        return [], [f"{rows} is in the epigraph of {norm}{count}"]
    if isinstance(loss, LogDet):
        call = _times(loss.weight, f"(-log_det({rows}))")
        return [call + " + its linear term" * (term.tilt is not None) + count], []
    if isinstance(loss, Peak):
        call = f"{'lambda' if loss.is_signed else 'sigma'}_max({rows})"
        if loss.is_constraint:
            return [], [f"{call} <= {loss.radius:.6g}{count}"]
        return [_times(loss.weight, call) + count], []
    if isinstance(loss, Balls):
        radius = "radii" if np.ndim(r := collapsed(loss.radii)) else f"{r:.6g}"
        return [], [f"norm({rows}) <= {radius}{count}"]
    if isinstance(loss, PowerNorms):
        call = f"norm({rows}, {loss.exponent:g})"
        if not loss.is_constraint:
            return [_times(loss.sizes, call) + count], []
        radius = "radii" if np.ndim(r := collapsed(loss.sizes)) else f"{r:.6g}"
        return [], [f"{call} <= {radius}{count}"]
    if isinstance(loss, Curve):
        call = _times(loss.weights, _CURVES[loss.name].format(rows, f"{loss.exponent:g}"))
        call += " + its linear term" * bool(term.tilt is not None or np.any(loss.slopes))
        return [call + count], [f"{rows} > 0  [a domain]"] * loss.is_constraint
    if isinstance(loss, Piecewise):
        weight = loss.curvature / 2 if term.is_smooth else loss.upper
    elif isinstance(loss, Logistic | Softmax | Concave | Maxima):
        weight = loss.weights
    else:
        call = _norm_call(loss.name, rows)
        call = _times(loss.weights, call) if isinstance(loss, GroupNorms) else call
        costs, constraints = _penalised(loss.penalty, call)
        return [text + count for text in costs], [text + count for text in constraints]
    call = f"sum_{loss.name.replace(' ', '_').replace('-', '_')}({rows})"
    return [_times(weight, call) + " + its linear term" * (term.tilt is not None) + count], []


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
        return f"-{text}" if piece.scale == -1 else _times(piece.scale, text)
    if (
        isinstance(piece, Gather)
        and len(piece.out) == size
        and np.bincount(piece.out).max(initial=1) == 1
    ):
        weights = collapsed(piece.weights)
        if not np.ndim(weights) and weights == -1:
            return f"-entries({text})"
        return _times(weights, f"entries({text})")
    return f"functionals({text})"
