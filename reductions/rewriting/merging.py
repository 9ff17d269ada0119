"""Joining many terms of one kind into one."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from reductions.affine import algebra
from reductions.affine.pieces import Block
from reductions.form import Model, Rewritten, Solution, Term
from reductions.losses.norms import GroupNorms

_MAX_SEPARATE_BLOCKS = 8
"""Whole-matrix terms run on BLAS, which merging would lose, so a few of them stay apart."""


def merge_terms(model: Model) -> Rewritten:
    """Merge the terms that have the same kind of loss and the same variables."""
    kinds: dict[Hashable, list[Term]] = defaultdict(list)
    for term in model.terms:
        kinds[_kind(term)].append(term)
    groups = []
    for terms in kinds.values():
        if _is_whole(terms[0]) and not terms[0].in_budget and len(terms) <= _MAX_SEPARATE_BLOCKS:
            groups += [[term] for term in terms]
        else:
            groups.append(terms)
    merged = [_merged(group) for group in groups]

    def invert(solution: Solution) -> Solution:
        duals = dict(solution.duals)
        for term, group in zip(merged, groups, strict=True):
            if len(group) > 1:
                ends = np.cumsum([member.argument.size for member in group])
                parts = np.split(duals.pop(term.key), ends[:-1])
                duals.update(zip((member.key for member in group), parts, strict=True))
        return replace(solution, duals=duals)

    return replace(model, terms=tuple(merged)), invert


def _is_whole(term: Term) -> bool:
    return any(isinstance(p, Block) and p.source.size > 1 for p in term.argument.linear)


def loss_kind(term: Term) -> Hashable:
    """Return a key that is equal for terms whose losses can be joined into one."""
    return term.key if (key := term.loss.merge_key) is None else (key, term.in_budget)


def _kind(term: Term) -> Hashable:
    loss = term.loss
    # The norms of a variable's parts must meet to be seen as one gauge.
    is_entrywise = not isinstance(loss, GroupNorms)
    whole = is_entrywise and _is_whole(term) and not (loss.name == "l1" and _is_slice(term))
    return loss_kind(term), whole, term.argument.leaves


def _is_slice(term: Term) -> bool:
    source = term.argument.linear[0].source
    return not term.argument.offset.pieces and source.size < source.bare.size


def _merged(terms: Sequence[Term]) -> Term:
    argument = algebra.consolidated(algebra.concatenated([term.argument for term in terms]))
    if len(terms) == 1:
        return replace(terms[0], argument=argument)
    sizes = [term.argument.size for term in terms]
    loss = terms[0].loss.joined([term.loss for term in terms], sizes)
    return Term(loss, argument, terms[0].origin, in_budget=terms[0].in_budget)
