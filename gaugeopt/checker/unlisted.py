"""Smooth terms with too many rows to list: the squares of factored matrices, and Dask data.

The multiplier of one is a share of its gradient, and is held as an operator.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gaugeopt.checker.claims import Product, Unreadable
from gaugeopt.checker.layout import Layout
from gaugeopt.checker.maps import Map, Operator
from gaugeopt.checker.program import Term
from gaugeopt.checker.written import Evidence, Written
from reductions import form
from reductions.affine import algebra
from reductions.affine.effects import gathered
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block
from reductions.arrays import LISTED_ROWS, Array
from reductions.losses.domains import Domain, Function
from reductions.losses.entrywise import Piecewise
from reductions.losses.remote import Remote
from reductions.lowrank import LowRank
from reductions.rounding import EXACT

_NONE = np.zeros(0)


class Unlisted(Protocol):
    """A term at a point. It reads the matrices ``leaves`` whole, and the others by ``rows``."""

    leaves: set[int]
    rows: Affine

    def value(self) -> float:
        """Return at least the term's value."""

    def dual_term(self, layout: Layout) -> tuple[Term, Array]:
        """Return the term in the few numbers by which its multiplier may move, and their start."""

    def gradients(self, moved: Array) -> tuple[dict[int, Any], Array]:
        """Return the multiplier's adjoint in each of the leaves, and its weights on the rows."""


def unlisted_terms(
    written: Written, terms: Iterable[form.Term], evidence: Evidence
) -> dict[int, Unlisted]:
    found: dict[int, Unlisted] = {}
    for term in () if written.is_ray else terms:
        y = evidence.duals.get(term.key)
        if isinstance(term.loss, Remote):
            found[term.key] = _Distributed(term.loss, term.argument, evidence)
        elif term.argument.size > LISTED_ROWS and term.is_smooth and (y is None or sp.issparse(y)):
            found[term.key] = _Squares(term, written.model.linear, evidence)
    return found


def _sparse(constant: Affine, shape: tuple[int, int]) -> Any:
    positions, values = constant.nonzeros()
    return sp.csr_array((values, np.divmod(positions, shape[1])), shape)


class _Squares:
    """k |L R' + S|^2 / 2, where the factors L and R come from the variables and S is sparse."""

    rows = Affine((0,))

    def __init__(self, term: form.Term, cost: Affine, evidence: Evidence) -> None:
        loss, pieces, values = term.loss, term.argument.linear, evidence.values
        self._blocks = blocks = [p for p in pieces if isinstance(p, Block) and p.source.is_bare]
        self.leaves = {piece.source.leaf for piece in pieces}
        if not (
            isinstance(loss, Piecewise)
            and loss.name == "squares"
            and not np.ndim(loss.curvature)
            and len(blocks) == len(pieces)
            and len({block.grid for block in blocks}) == 1
            and all(isinstance(values[leaf], LowRank) for leaf in self.leaves)
        ):
            raise Unreadable
        parts = [values[b.source.leaf].T if b.transposed else values[b.source.leaf] for b in blocks]
        self._L = np.hstack([b.scale * X.U * X.s for b, X in zip(blocks, parts, strict=True)])
        self._R, self._S = np.hstack([X.V for X in parts]), _sparse(term.argument, blocks[0].grid)
        self._k, self._cost, self._share = float(loss.curvature), cost, evidence.share

    def _along(self, S: Any) -> float:
        return float(np.vdot(self._L, S @ self._R))

    def _squares(self, multiple: float, S: Any) -> float:
        """Return at least |multiple L R' + S|^2."""
        products = multiple**2 * (self._L.T @ self._L) * (self._R.T @ self._R)
        own = float(S.data @ S.data)
        total = products.sum() + 2 * multiple * self._along(S) + own
        return float(total + EXACT * (np.abs(products).sum() + own))

    def value(self) -> float:
        return self._k * self._squares(1.0, self._S) / 2

    @functools.cached_property
    def _sparse_part(self) -> Any:
        """That of the multiplier, which also takes up the rest of one variable's linear cost."""
        (block, *others), own = self._blocks, self._share * self._k * self._S
        if others or self._share == 1:
            return own
        shape = block.source.shape
        cost = _sparse(adjoint(self._cost, block.source.leaf, shape, np.ones(1)), shape)
        return own - (1 - self._share) / block.scale * (cost.T if block.transposed else cost)

    def dual_term(self, layout: Layout) -> tuple[Term, Array]:
        multiple, Y = self._share * self._k, self._sparse_part
        conjugate = self._squares(multiple, Y) / (2 * self._k)
        conjugate -= multiple * self._along(self._S) + float((Y * self._S).sum())
        function = Function(conjugate=lambda _: conjugate)
        return Term(function, layout.map_of(self.rows), _NONE, _NONE), _NONE

    def gradients(self, moved: Array) -> tuple[dict[int, Any], Array]:
        Y = aslinearoperator(self._share * self._k * self._L) @ aslinearoperator(self._R.T)
        Y += aslinearoperator(self._sparse_part)

        def adjoint_in(leaf: int) -> Any:
            own = (b for b in self._blocks if b.source.leaf == leaf)
            return functools.reduce(
                operator.add, (b.scale * (Y.T if b.transposed else Y) for b in own)
            )

        return {leaf: adjoint_in(leaf) for leaf in self.leaves}, _NONE


class _Distributed:
    """A loss on the workers, of one matrix plus the row and column effects in ``rows``.

    Its multiplier moves as its gradient would, to first order, under more such effects.
    """

    def __init__(self, loss: Remote, argument: Affine, evidence: Evidence) -> None:
        leaf, source = argument.linear[0].source.leaf, loss.source
        self.leaves, self._loss, self._share = {leaf}, loss, evidence.share
        self.rows, self._point = Affine((0,)), [evidence.values[leaf]]
        if loss.constants is not None:
            if not (effects := gathered(argument.without(leaf), source.shape)):
                raise Unreadable
            pairs = zip(effects, loss.constants, strict=True)
            self._point += [evaluate(own, evidence.values) + constant for own, constant in pairs]
            self.rows = algebra.concatenated(effects)

    def value(self) -> float:
        return float(self._loss.weight * self._loss.source.value(*self._point))

    @functools.cached_property
    def _multiplier(self) -> Any:
        return self._loss.source.multiplier(self._loss.weight, self._share, *self._point)

    def dual_term(self, layout: Layout) -> tuple[Term, Array]:
        """The sums of its positive and its negative entries stay fixed, and then come effects."""
        own, E, count = self._multiplier, layout.map_of(self.rows), self.rows.size
        fixed, constants = _NONE, _NONE
        if self._loss.constants is not None:
            fixed, constants = own.signed_sums(), np.concatenate(own.net(*self._loss.constants))

        def products(E: Map) -> tuple[Product, Product]:
            return lambda x: own.response(E @ x), lambda w: E.adjoint(own.response(w))

        span, width, none = slice(2 * count, 3 * count), layout.length, np.zeros(0, int)
        moves = Operator(span, slice(0, width), *products(E), lambda: products(E.absolute))
        shape = 3 * count, width
        rest = Map(none, none, _NONE, shape, (moves,) if count and width else ())
        matrix = Map.placed([(0, 0, E), (count, 0, E), (0, 0, rest)], shape)
        offset = np.concatenate([constants, constants, own.response(constants)])
        free = np.full(count, np.inf)
        function = Function(
            dual=Domain(np.append(fixed, -free), np.append(fixed, free)),
            conjugate=lambda z: -own.dual_value(z[span]),
        )
        return Term(function, matrix, offset, np.abs(offset)), np.append(fixed, np.zeros(count))

    def gradients(self, moved: Array) -> tuple[dict[int, Any], Array]:
        own, (positive, negative, effects) = self._multiplier, np.split(moved, 3)
        times, back = (functools.partial(own.times, effects, side) for side in (False, True))
        matrix = LinearOperator(self._loss.source.shape, times, back, times, float, back)
        return dict.fromkeys(self.leaves, matrix), positive + negative + own.response(effects)
