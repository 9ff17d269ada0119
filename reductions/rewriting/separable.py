"""Minimising out a variable whose entries do not interact, such as the sparse part of L + S."""

from dataclasses import replace

import numpy as np

from reductions.affine.evaluation import evaluate
from reductions.affine.pieces import Chain, Gather, Mix
from reductions.arrays import Values, collapsed, is_range, join, take
from reductions.form import Inverse, Model, Rewritten, Solution, Term
from reductions.losses.entrywise import Piecewise
from reductions.rewriting.variables import scattered_matrix


def minimise_out(model: Model) -> Rewritten:
    """Replace f(r + a s) + g(s), minimised over s, by one loss of r.

    Conjugates add under this minimisation, so the piecewise family is closed under it:
    squares with l1 gives Huber, and an equality with l1 gives l1.
    """
    for variable in model.free:
        terms = model.terms_on(variable)
        if len(terms) != 2 or variable in model.linear.leaves:
            continue
        for shared, own in (terms, terms[::-1]):
            is_tie = any(shared.key == gauge.tie for gauge in model.gauges)
            if is_tie or not own.argument.leaves == {variable} != shared.argument.leaves:
                continue
            read, own_read = _one_each(shared, variable), _one_each(own, variable)
            if read and own_read and (found := _convolve(model, shared, own, read, own_read)):
                return found
    return None


def _one_each(term: Term, variable: int) -> Gather | None:
    """Return the items in row order, if rows and the variable's entries pair off one to one."""
    pieces = term.argument.on(variable).linear
    if (
        not isinstance(term.loss, Piecewise)
        or len(pieces) != 1
        or isinstance(pieces[0], Mix | Chain)
    ):
        return None
    if not pieces[0].source.is_bare or term.argument.size > pieces[0].source.size:
        return None
    read = pieces[0].listed()
    read = read.take(order := np.argsort(read.out, kind="stable"), read.out[order])
    if not is_range(read.out, term.argument.size) or not read.weights.all():
        return None
    return read if np.diff(np.sort(read.cells)).all() else None


def _rests_at_zero(term: Term) -> bool:
    return not term.is_constraint and not len(term.argument.nonzeros()[0])


def _convolve(
    model: Model, shared: Term, own: Term, read: Gather, own_read: Gather
) -> tuple[Model, Inverse] | None:
    f, g, variable = shared.loss, own.loss, read.source.leaf
    assert isinstance(f, Piecewise) and isinstance(g, Piecewise)
    own_row, row = join(own_read.cells, read.cells)
    if len(row) < shared.argument.size or not _rests_at_zero(own):
        return None
    # Stationarity in s makes g's multiplier equal to ratio * y, where y is f's.
    ratio = collapsed(-read.weights / own_read.weights[own_row])
    ends = take(g.lower, own_row) / ratio, take(g.upper, own_row) / ratio
    lower, upper = np.maximum(f.lower, np.minimum(*ends)), np.minimum(f.upper, np.maximum(*ends))
    f_give, g_give = 1 / np.asarray(f.curvature), ratio**2 / take(g.curvature, own_row)
    with np.errstate(divide="ignore"):
        curvature = 1 / (f_give + g_give)
    rest = shared.argument.without(variable)
    # Where the interval is the point zero, s takes up any r for nothing, and the row goes.
    costly = np.flatnonzero(np.broadcast_to(lower < upper, rest.size))
    parts = [collapsed(take(part, costly)) for part in (curvature, lower, upper)]
    argument = rest if len(costly) == rest.size else rest.select(costly.shape, costly)
    kept = [replace(shared, loss=Piecewise(_name(*parts), *parts), argument=argument)]

    def invert(solution: Solution) -> Solution:
        r = evaluate(rest, solution.values)
        with np.errstate(invalid="ignore"):
            y = np.clip(np.where(r == 0, 0.0, curvature * r), lower, upper)
        # Past the end of the interval, the rest of r goes to the loss that set that end.
        f_binds = np.where(r > 0, upper == f.upper, lower == f.lower)
        excess = r - (f_give + g_give) * y
        entries = (f_give * y + np.where(f_binds, excess, 0.0) - r) / read.weights
        value = scattered_matrix(model.variables[variable].shape, read.cells, entries)
        dual, own_dual = np.zeros(rest.size), np.zeros(own.argument.size)
        dual[costly] = solution.duals[shared.key] if len(costly) else 0.0
        own_dual[own_row] = ratio * dual
        return replace(
            solution,
            values={**solution.values, variable: value},
            duals={**solution.duals, shared.key: dual, own.key: own_dual},
        )

    changes = {shared.key: kept if len(costly) else [], own.key: []}
    terms = tuple(new for term in model.terms for new in changes.get(term.key, [term]))
    variables = {v: unknown for v, unknown in model.variables.items() if v != variable}
    return replace(model, variables=variables, terms=terms), invert


def _name(curvature: Values, lower: Values, upper: Values) -> str:
    symmetric = np.array_equal(np.negative(lower), upper)
    if np.isinf(curvature).all():
        return "l1" if symmetric else "hinge"
    if not symmetric:
        return "one-sided huber"
    return "squares" if np.isinf(upper).all() else "huber"
