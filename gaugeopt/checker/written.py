"""The model as the user wrote it, before any rewriting, in the checker's own terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.blocks import Own, own_terms
from gaugeopt.checker.claims import Claim, Measured, Unreadable, function_from
from gaugeopt.checker.diagonals import Sizes, sizes_of
from gaugeopt.checker.layout import linear_part, symmetric_part
from reductions import form
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block
from reductions.arrays import MAX_DENSE_ENTRIES, Array
from reductions.losses.base import Penalty
from reductions.losses.domains import Function, packed, unpacked
from reductions.losses.norms import GroupNorms, Nuclear

_MOST_ORDER = 1_500
"""The largest matrix of an expression that a repair decomposes at each step."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """A point, with a multiplier for each term by key and a ``price`` for the budget.

    A term that a variable carries itself needs no multiplier, and may have a claim instead.
    ``may_factor`` says that a solver has afforded a sparse factor of a PSD variable's dual matrix.
    A term with too many rows to list has this ``share`` of its gradient for a multiplier.
    """

    values: Mapping[int, Any]
    duals: Mapping[int, Any] = field(default_factory=dict)
    price: float = 0.0
    claims: Mapping[int, Claim] = field(default_factory=dict)
    may_factor: bool = False
    share: float = 0.0
    measured: Sequence[Measured] = ()


class Part(NamedTuple):
    """One term as a ``function`` of its ``rows``, and a multiplier for those."""

    function: Function
    rows: Affine
    y: Array


@dataclass(frozen=True, eq=False)
class Written:
    """Where ``is_ray``, each term stands for its slope far along a direction."""

    model: form.Model
    is_ray: bool = False

    @staticmethod
    def of(model: form.Model) -> Written:
        """A variable that must equal its transpose becomes a symmetric one."""
        mirrored = {
            term.key: min(term.argument.leaves) for term in model.terms if _is_symmetry(term)
        }
        variables = dict(model.variables)
        for leaf in mirrored.values():
            variables[leaf] = replace(variables[leaf], symmetric_order=variables[leaf].shape[0])
        terms = tuple(term for term in model.terms if term.key not in mirrored)
        return Written(replace(model, variables=variables, terms=terms))

    def rays(self) -> Written:
        """Return the model whose points with a negative value are this one's rays of descent."""

        def homogeneous(term: form.Term) -> form.Term:
            loss = term.loss
            if isinstance(loss, GroupNorms | Nuclear) and (
                term.in_budget or not loss.penalty.is_linear
            ):
                loss = replace(loss, penalty=Penalty(radius=0.0))
            return replace(term, loss=loss, argument=linear_part(term.argument), in_budget=False)

        terms = tuple(map(homogeneous, self.model.terms))
        return Written(
            replace(self.model, terms=terms, linear=linear_part(self.model.linear)), True
        )

    def budgeted(self, penalties: Mapping[int, Penalty]) -> Written:
        """Return the model in which the norms of the budget have these penalties instead."""
        if not penalties:
            return self
        terms: list[Any] = list(self.model.terms)
        for k, term in enumerate(terms):
            if term.in_budget:
                loss = replace(term.loss, penalty=penalties[term.key])
                terms[k] = replace(term, loss=loss, in_budget=False)
        return replace(self, model=replace(self.model, terms=tuple(terms)))

    @cached_property
    def budget_weights(self) -> dict[int, float]:
        terms: Any = self.model.terms
        return {term.key: term.loss.penalty.slope for term in terms if term.in_budget}

    @cached_property
    def owns(self) -> dict[int, Own]:
        return own_terms(self.model, self.model.terms)

    @cached_property
    def readers(self) -> dict[int, list[form.Term]]:
        found: dict[int, list[form.Term]] = {leaf: [] for leaf in self.model.variables}
        for term in self.model.terms:
            for leaf in term.argument.leaves:
                found[leaf].append(term)
        return found

    @cached_property
    def sizes(self) -> dict[int, Sizes]:
        return {leaf: sizes_of(own, self.readers[leaf]) for leaf, own in self.owns.items()}

    @cached_property
    def constant(self) -> float:
        return float(self.model.linear.to_array().item())

    def beside(self, owns: Mapping[int, Own]) -> list[form.Term]:
        """Return the terms that these variables do not carry."""
        keys = {key for own in owns.values() for key in own.keys}
        return [term for term in self.model.terms if term.key not in keys]

    def part(self, term: form.Term, evidence: Evidence) -> Part:
        loss = term.loss.recession() if self.is_ray else term.loss
        rows, y = term.argument, evidence.duals.get(term.key)
        is_missing = y is None or sp.issparse(y)
        if not loss or (is_missing and rows.size > MAX_DENSE_ENTRIES):
            raise Unreadable
        function = loss.function() if loss.side <= _MOST_ORDER else None
        if not function and isinstance(loss, Nuclear):
            function = function_from(loss, evidence.claims.values(), evidence.measured)
        if not function:
            raise Unreadable
        order = loss.symmetric_order
        y = np.zeros(rows.size) if y is None or is_missing else np.ravel(y)
        if not order:
            return Part(function, rows, y)
        return Part(function, symmetric_part(rows, order), packed(y.reshape(-1, order, order)))


def _is_symmetry(term: form.Term) -> bool:
    """Test for c X - c X' == 0."""
    match term.argument.linear:
        case Block() as a, Block() as b if term.loss.name == "equality":
            is_one = a.source.is_bare and b.source.is_bare and a.source.leaf == b.source.leaf
            is_mirrored = (
                a.transposed != b.transposed and a.grid == b.grid and a.scale == -b.scale != 0
            )
            return is_one and is_mirrored and term.argument.offset.uniform() == 0
    return False


def whole(y: Array, term: form.Term) -> Array:
    """Return a part's multiplier with an entry for each of its term's rows."""
    order = term.loss.symmetric_order
    return unpacked(y, order).ravel() if order else y
