"""Seeing one or several terms as a single norm."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.form import Term
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Curve, Piecewise
from reductions.losses.norms import GroupNorms, Nuclear, PowerNorms


def as_group_norms(term: Term) -> GroupNorms | None:
    """Return the term's loss as a sum of group norms, if it is one. In l1 each row is a group."""
    loss, size = term.loss, term.argument.size
    if isinstance(loss, Piecewise) and loss.name == "l1" and term.tilt is None:
        return GroupNorms(np.arange(size), np.broadcast_to(loss.upper, size), Penalty(1.0))
    return loss if isinstance(loss, GroupNorms) else None


def single_norm(terms: Sequence[Term]) -> Term | None:
    """Return one term, an increasing function of a norm, that equals the sum of ``terms``."""
    if len(terms) == 1 and isinstance(terms[0].loss, GroupNorms | Nuclear):
        return terms[0]
    if not terms:
        return None
    squares = [t.loss for t in terms if isinstance(t.loss, Piecewise) and t.loss.name == "squares"]
    if len(squares) == len(terms):
        scaled = [
            algebra.multiplied(
                algebra.filled(np.sqrt(s.curvature / 2), t.argument.shape), t.argument
            )
            for s, t in zip(squares, terms, strict=True)
        ]
        rows = algebra.concatenated(scaled)
        loss = GroupNorms(np.zeros(rows.size, np.intp), np.ones(1), Penalty(coefficient=1.0))
        return replace(terms[0], loss=loss, argument=rows)
    norms = [norm for norm in map(as_group_norms, terms) if norm and norm.penalty.is_linear]
    if len(norms) < len(terms):
        return None
    rows = algebra.concatenated([term.argument for term in terms])
    return replace(terms[0], loss=norms[0].joined(norms), argument=rows)


def power_norm(terms: Sequence[Term]) -> tuple[Affine, float, float] | None:
    """Return (r, p, k) if the terms add up to the k-th power of the p-norm of the rows r."""
    loss = terms[0].loss if len(terms) == 1 else None
    if isinstance(loss, PowerNorms) and len(loss.sizes) == 1:
        return terms[0].argument.scaled(loss.sizes[0]), loss.exponent, 1.0
    if not isinstance(loss, Curve) or loss.name != "power":
        return None
    roots = algebra.filled(loss.weights ** (1 / loss.exponent), terms[0].argument.shape)
    return algebra.multiplied(roots, terms[0].argument), loss.exponent, loss.exponent


def separate_norms(terms: Sequence[Term]) -> list[Term] | None:
    """Return a sum as nuclear norms and one group norm for each set of variables, or None."""
    nuclear = [term for term in terms if isinstance(term.loss, Nuclear) and not term.loss.views]
    others: dict[frozenset[int], list[Term]] = {}
    for term in terms:
        if term not in nuclear:
            others.setdefault(term.argument.leaves, []).append(term)
    norms = [*nuclear, *map(single_norm, others.values())]
    plain = [
        norm
        for norm in norms
        if norm and (isinstance(norm.loss, GroupNorms) or norm in nuclear) and norm.argument.linear
    ]
    is_linear = all(getattr(norm.loss, "penalty", Penalty()).is_linear for norm in plain)
    return plain if is_linear and len(plain) == len(norms) else None
