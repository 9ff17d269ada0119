"""Finding the variables that may be taken as symmetric, and keeping them so."""

from dataclasses import replace
from typing import Any

import numpy as np

from reductions import deadline
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.arrays import MAX_DENSE_ENTRIES, Array
from reductions.form import Model, Rewritten, Solution, Term, Unknown
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank
from reductions.recognition.norms import as_group_norms
from reductions.recognition.semidefinite import has_constant, skew_part
from reductions.rewriting import matrices
from reductions.rewriting.determinants import reads_symmetric_part
from reductions.rewriting.merging import merge_terms
from reductions.rewriting.substitution import new_leaf, whole_variable
from reductions.rounding import SUMMED

_MOST_NOISE = 1e-7
"""An eigenvalue above this share of the nuclear norm is never dropped as error."""

Mirrors = dict[int, Array]
"""For some terms, by key, the row that each row turns into when a variable is transposed."""


def find_symmetric_variables(model: Model) -> Rewritten:
    """Mark a variable in a matrix inequality as symmetric, where that changes no optimum.

    Either an equality says so, or transposing the variable leaves the model as it is. Then, by
    convexity, the mean of an optimum and its transpose is an optimum.
    """
    in_cones = {v for t in model.terms if matrices.order_of(t) for v in t.argument.leaves}
    stated = [
        (term, skew)
        for term in model.terms
        if term.loss.name == "equality"
        and (skew := skew_part(term.argument))
        and skew.variable in in_cones
    ]
    rest = matrices.without(model, *(term for term, _ in stated))
    found, mirrors = {skew.variable for _, skew in stated}, []
    for variable in sorted(in_cones - found):
        unknown = model.variables[variable]
        if unknown.shape[0] == unknown.shape[1] and not unknown.symmetric_order:
            deadline.check()
            if (own := {} if unknown.size == 1 else _mirrors(rest, variable)) is not None:
                found.add(variable)
                mirrors.append(own)
    if not found:
        return None

    def invert(solution: Solution) -> Solution:
        duals = dict(solution.duals)
        for own in mirrors:
            duals |= {k: (duals[k] + duals[k][rows]) / 2 for k, rows in own.items() if k in duals}
        # A cone on the variable itself has a symmetric multiplier, which may not be stored.
        cones = [t for t in rest.terms if matrices.limited_multiple(t)]
        others, so_far = matrices.without(rest, *cones), replace(solution, duals=duals)
        for term, skew in stated:
            count = sum(other.variable == skew.variable for _, other in stated)
            if (G := matrices.gradient_matrix(others, so_far, skew.variable)) is not None:
                duals[term.key] = matrices.as_dual((G.T - G) / (4 * skew.upright * count))
        return so_far

    variables = {
        v: replace(unknown, symmetric_order=unknown.shape[0]) if v in found else unknown
        for v, unknown in model.variables.items()
    }
    return replace(rest, variables=variables), invert


def _are_same(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=SUMMED, atol=0.0))


def _mirrors(model: Model, variable: int) -> Mirrors | None:
    """Return how transposing a variable permutes the rows, or None if it changes the model.

    Rows are told apart by their values at a random point.
    """
    unknown, rng = model.variables[variable], np.random.default_rng(0)
    if not model.is_convex or unknown.size > MAX_DENSE_ENTRIES:
        return None
    cost = adjoint(model.linear, variable, unknown.shape, np.ones(1)).to_array()
    units = np.sqrt(np.abs(cost.diagonal()))
    if (np.abs(cost - cost.T) > SUMMED * (np.abs(cost) + np.outer(units, units))).any():
        return None
    probe, found = rng.uniform(1, 2, unknown.shape), {}
    for term in model.terms_on(variable):
        before, after = (
            evaluate(term.argument.on(variable), {variable: X}) for X in (probe, probe.T)
        )
        if order := matrices.order_of(term):
            stacks = (rows.reshape(-1, order, order) for rows in (before, after))
            before, after = (stack + stack.swapaxes(1, 2) for stack in stacks)
        if _are_same(before, after) or _is_plain_norm(term, variable):
            continue
        if (marks := term.loss.row_marks()) is None:
            return None
        others = Affine(term.argument.shape, term.argument.without(variable).linear)
        point = {v: rng.uniform(1, 2, model.variables[v].shape) for v in others.leaves}
        marks += [term.argument.to_array(), evaluate(others, point)]
        marks = [np.broadcast_to(mark, before.shape) for mark in marks]
        rows = np.empty(len(before), int)
        rows[np.lexsort((*marks, before))] = np.lexsort((*marks, after))
        if not _are_same(before, after[rows]) or not all(_are_same(m, m[rows]) for m in marks):
            return None
        found[term.key] = rows
    return found


def _is_plain_norm(term: Term, variable: int) -> bool:
    """Test for the nuclear norm of the variable itself."""
    block = whole_variable(term.argument, variable)
    if not block or len(term.argument.leaves) > 1 or has_constant(term.argument):
        return False
    return isinstance(term.loss, Nuclear) and term.loss.is_plain and term.loss.shape == block.grid


def _is_plain_l1(term: Term, variable: int) -> bool:
    if not whole_variable(term.argument, variable) or len(term.argument.leaves) > 1:
        return False
    norm = None if has_constant(term.argument) else as_group_norms(term)
    return norm is not None and norm.name == "l1" and not np.ptp(norm.weights)


def stack_tiny_matrices(model: Model) -> Rewritten:
    """Hold a crowd of tiny symmetric variables, and any stack, as one vector of their triangles."""
    symmetric = {v: u for v, u in model.variables.items() if u.symmetric_order}
    chosen = {v: u for v, u in symmetric.items() if 1 < u.symmetric_order <= matrices.TINY_ORDER}
    chosen = chosen if len(chosen) > matrices.CROWD else {}
    chosen |= {v: u for v, u in symmetric.items() if u.shape != (u.symmetric_order,) * 2}
    if not chosen:
        return None
    leaf, length, slots = new_leaf(model), 0, {}
    for variable, unknown in chosen.items():
        area = unknown.symmetric_order**2
        layer, within = np.divmod(np.arange(unknown.size), area)
        cells = layer * area + matrices.upper_cells(within, unknown.symmetric_order)
        slots[variable] = length + np.unique(cells, return_inverse=True)[1]
        length = int(slots[variable].max()) + 1
    whole = Affine.of_leaf(leaf, (length, 1))
    values = {v: whole.select(chosen[v].shape, slot) for v, slot in slots.items()}

    stacked = matrices.in_new_variable(model, values, leaf, Unknown("triangles", (length, 1)))
    merged, unmerge = merge_terms(stacked) or (stacked, lambda same: same)

    def invert(solution: Solution) -> Solution:
        solution = unmerge(solution)
        entries = evaluate(whole, solution.values).ravel()
        own = {v: entries[slot].reshape(chosen[v].shape) for v, slot in slots.items()}
        return replace(solution, values={**solution.values, **own})

    return merged, invert


def read_symmetric_parts(model: Model) -> Rewritten:
    """Let a symmetric variable without a cone be any matrix X, of which terms read (X + X') / 2.

    Its own nuclear or l1 norm still reads X, and so can be its gauge. That is exact, since the
    symmetric part has no larger a norm.
    """
    halves = {}
    for variable in model.free:
        if (unknown := model.variables[variable]).symmetric_order > 1:
            whole = Affine.of_leaf(variable, unknown.shape)
            halves[variable] = (whole + whole.transposed()).scaled(0.5)
    if not halves:
        return None

    def rewritten(term: Term) -> Term:
        own = term.argument.leaves & halves.keys()
        if any(_is_plain_norm(term, v) or _is_plain_l1(term, v) for v in own):
            return term
        if own and reads_symmetric_part(model, term):
            return term
        return replace(term, argument=matrices.replaced(term.argument, halves))

    def invert(solution: Solution) -> Solution:
        own = {variable: _symmetric_part(solution.values[variable]) for variable in halves}
        return replace(solution, values={**solution.values, **own})

    terms, linear = tuple(map(rewritten, model.terms)), matrices.replaced(model.linear, halves)
    variables = {
        v: replace(u, symmetric_order=0) if v in halves else u for v, u in model.variables.items()
    }
    return replace(model, variables=variables, terms=terms, linear=linear), invert


def _symmetric_part(value: Any) -> Any:
    if not isinstance(value, LowRank):
        return (value + value.T) / 2
    basis = np.linalg.qr(np.hstack([value.U, value.V]))[0]
    core = basis.T @ (value @ basis)
    levels, vectors = np.linalg.eigh((core + core.T) / 2)
    # The solve's error leaves a skew part, which adds eigenvalues of about its square. Between
    # eigenvectors of opposite signs a skew part costs nothing, and so may be large.
    noise = np.linalg.norm(core - core.T) ** 2 / (value.s.sum() or 1.0)
    kept = np.argsort(-np.abs(levels))
    kept = kept[
        np.abs(levels[kept])
        > np.clip(noise, *(share * value.s.sum() for share in (SUMMED, _MOST_NOISE)))
    ]
    U = basis @ vectors[:, kept]
    return LowRank(U, np.abs(levels[kept]), U * np.sign(levels[kept]))
