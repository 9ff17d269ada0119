"""Variables that carry a norm or the PSD cone themselves.

The multiplier of such a term is whatever makes its variable stationary. So no equation is left to
repair, and it is enough to bound one number: the polar of the Lagrangian's gradient.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from gaugeopt.checker.claims import MOST_SIDE, Claim, Unreadable
from gaugeopt.checker.layout import gradient
from gaugeopt.checker.rounding import MARGIN, is_modest, is_semidefinite
from reductions import deadline, form, memory
from reductions.affine.evaluation import source_coefficients
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather
from reductions.arrays import Array
from reductions.losses.atomic import Atomic
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Semidefinite
from reductions.losses.norms import GroupNorms, Nuclear
from reductions.rounding import EPSILON, EXACT

_EIGENVALUES = 1e-10
"""Seconds for a dense matrix's largest, over the cube of its order."""
_SMALL_SIDE = 200
"""A dense decomposition is quick up to this side."""
_SPARSE = 0.05
"""A matrix with at most this share of its entries may be factorised as a sparse one."""


class Gradient:
    """The sum of the adjoints of some expressions in one variable, and of any ``operators``."""

    def __init__(
        self,
        leaf: int,
        shape: tuple[int, int],
        pairs: Iterable[tuple[Affine, Array]],
        operators: Sequence[Any] = (),
    ) -> None:
        self._leaf, self.shape, pairs = leaf, shape, list(pairs)
        self._first, self._operators = pairs[:1], operators
        self.pairs = [(own, y) for rows, y in pairs if (own := rows.on(leaf)).pieces]

    def times(self, block: Array, transposed: bool = False) -> Array:
        total = np.zeros((self.shape[transposed], block.shape[1]))
        for own in self._operators:
            total += (own.T if transposed else own) @ block
        for rows, y in self.pairs:
            for piece in rows.linear:
                if isinstance(piece, Gather):
                    items = piece.weights * y[piece.out]
                    core = sp.coo_array((items, (piece.rows, piece.cols)), piece.source.shape)
                else:
                    core = source_coefficients(piece, y)
                first, last = piece.source.right, piece.source.left
                core, first, last = (core.T, last, first) if transposed else (core, first, last)
                image = core @ (
                    block if first is None else (first if transposed else first.T) @ block
                )
                total += image if last is None else (last if transposed else last.T) @ image
        return total

    def cost(self) -> Array:
        """Return the first adjoint alone, which in a Lagrangian is that of the linear cost."""
        return gradient(self._first, self._leaf, self.shape)

    @property
    def is_zero(self) -> bool:
        """True, but for probability zero, if it takes a random vector to zero."""
        return not self.times(np.random.default_rng(0).standard_normal((self.shape[1], 1))).any()

    @property
    def is_sparse(self) -> bool:
        pieces = [piece for rows, _ in self.pairs for piece in rows.linear]
        reads = [p for p in pieces if isinstance(p, Gather)]
        few = _SPARSE * math.prod(self.shape)
        is_listed = len(reads) == len(pieces) and not self._operators
        return is_listed and sum(p.expanded_size for p in reads) <= few

    def listed(self, pairs: slice = slice(None)) -> Any:
        """Return the symmetric part of the sum of some adjoints, as a sparse matrix."""
        reads = [(p.listed().expanded(), y) for rows, y in self.pairs[pairs] for p in rows.linear]
        parts = (
            sp.csr_array((p.weights * y[p.out], (p.rows, p.cols)), self.shape) for p, y in reads
        )
        total = sum(parts, sp.csr_array(self.shape))
        return (total + total.T) / 2

    def formed(self) -> Array:
        memory.require_entries(math.prod(self.shape))
        total = gradient(self.pairs, self._leaf, self.shape).reshape(self.shape)
        m, n = self.shape
        for own in self._operators:
            total += own @ np.eye(n) if n <= m else (own.T @ np.eye(m)).T
        return total


@dataclass(frozen=True, eq=False)
class Own:
    """The terms ``keys`` are h(gauge(R)), where R = ``scale`` X + ``shift``.

    The gauge is that of ``norm``. With none, it is the trace on the PSD cone.
    """

    leaf: int
    unknown: form.Unknown
    keys: frozenset[int]
    h: Penalty
    scale: float
    shift: Any
    norm: Nuclear | GroupNorms | None

    @property
    def is_decomposed(self) -> bool:
        """Whether the checker can find a polar by itself."""
        if isinstance(self.norm, Nuclear) and not self.norm.is_plain:
            return self.norm.has_polar
        return min(self.unknown.shape) <= MOST_SIDE

    def dual_value(self, G: Gradient, claim: Claim | None, limit: float) -> tuple[float, float]:
        """Return at most the least of <G, X> + h(gauge(R)), where the gauge is at most ``limit``.

        If there is no least, the second number says how much steeper h would have to be.
        """
        h, level, polar = replace(self.h, radius=min(self.h.radius, limit)), 0.0, math.inf
        is_decomposed = self.is_decomposed
        if claim and (min(G.shape) > _SMALL_SIDE or not is_decomposed) and self.shift is None:
            polar = self._claimed(G, claim)
        if polar == math.inf and not is_decomposed:
            if G.is_zero:
                return 0.0, 0.0
            if not claim:
                raise Unreadable
            return -math.inf, 0.0
        if h.conjugate(polar) == math.inf and is_decomposed:
            if not deadline.allows(_EIGENVALUES * max(G.shape) * min(G.shape) ** 2):
                return -math.inf, 0.0
            matrix = G.formed() / self.scale
            matrix = (matrix + matrix.T) / 2 if self.unknown.symmetric_order else matrix
            level = 0.0 if self.shift is None else -float(np.vdot(matrix, self.shift))
            polar = self._polar(-matrix, h, G)
        conjugate = h.conjugate(polar)
        return (level, polar - h.slope) if conjugate == math.inf else (level - conjugate, 0.0)

    def is_met_sparsely(self, G: Gradient) -> bool:
        """Test whether a sparse G is PSD, by the signs of a factorisation's pivots."""
        S, cost = G.listed() / self.scale, G.listed(slice(1)) / self.scale
        if not (np.isfinite(S.data).all() and S.nnz):
            return not S.nnz
        share = EXACT if is_modest(np.abs(S.data), cost.data) else -MARGIN * S.shape[0] ** 0.5
        is_empty = abs(S).sum(axis=1) == 0
        try:
            raised = sp.csc_matrix(S + sp.diags_array(share * S.diagonal() + is_empty))
            return bool((qdldl.Solver(raised).factors()[1] > 0).all())
        except (RuntimeError, ValueError):
            return False

    def _polar(self, Y: Array, h: Penalty, G: Gradient) -> float:
        if not np.isfinite(Y).all():
            return math.inf
        if isinstance(self.norm, GroupNorms | Atomic):
            return self.norm.polar(Y.ravel())
        if self.norm is None:
            S = h.slope * np.eye(len(Y)) - Y
            if is_semidefinite(S, -MARGIN * len(S) ** 0.5) or (
                is_semidefinite(S, EXACT) and is_modest(np.abs(S), G.cost() / self.scale)
            ):
                return h.slope
            return max(_largest_eigenvalue(Y), h.slope * (1 + 2 * EXACT) + np.finfo(float).tiny)
        peak = float(np.abs(Y).max()) or 1.0
        Y = Y / peak
        return peak * math.sqrt(_largest_eigenvalue(Y.T @ Y if len(Y) > Y.shape[1] else Y @ Y.T))

    def _claimed(self, G: Gradient, claim: Claim) -> float:
        if isinstance(self.norm, GroupNorms) or self.scale < 0 or claim.shape != G.shape:
            return math.inf
        times = G.times if self.norm else lambda block: (G.times(block) + G.times(block, True)) / 2
        return claim.limit_for(times, self.norm) / self.scale


def _largest_eigenvalue(S: Array) -> float:
    values = np.linalg.eigvalsh(S)
    return float(values[-1] + 4 * EPSILON * np.abs(values).max())


def _whole(term: form.Term, unknown: form.Unknown) -> tuple[float, bool] | None:
    """Return c and whether X is transposed, if a term's rows are c X plus a constant."""
    pieces = term.argument.linear
    blocks = [p for p in pieces if isinstance(p, Block) and p.source.is_bare]
    if len(blocks) < len(pieces) or (len(blocks) > 1 and not unknown.symmetric_order):
        return None
    scale = sum(block.scale for block in blocks)
    is_flipped = blocks[0].transposed and not unknown.symmetric_order
    return (scale, is_flipped) if scale else None


def _own(term: form.Term, leaf: int, unknown: form.Unknown) -> Own | None:
    loss, shape = term.loss, unknown.shape
    if not (whole := _whole(term, unknown)) or unknown.symmetric_order not in (0, shape[1]):
        return None
    (scale, is_flipped), offset = whole, term.argument.offset
    shift = None
    if offset.uniform() != 0 and (offset.uniform() or len(offset.nonzeros()[0])):
        shift = (
            offset.to_array().reshape(shape[::-1]).T
            if is_flipped
            else offset.to_array().reshape(shape)
        )
    if (
        unknown.symmetric_order
        and shift is not None
        and not isinstance(loss, Semidefinite)
        and (shift != shift.T).any()
    ):
        return None
    own = Own(leaf, unknown, frozenset([term.key]), Penalty(), scale, shift, None)
    if isinstance(loss, Semidefinite):
        return own if unknown.symmetric_order else None
    if (
        isinstance(loss, Nuclear)
        and loss.shape == (shape[::-1] if is_flipped else shape)
        and (loss.is_plain or (shift is None and not is_flipped))
        and (loss.is_even or scale > 0)
    ):
        own = replace(own, h=loss.penalty, norm=replace(loss, shape=shape))
        return (
            own if shift is not None else replace(own, h=own.h.of_multiple(abs(scale)), scale=1.0)
        )
    if isinstance(loss, Piecewise) and loss.name == "l1":
        weights = np.broadcast_to(loss.upper, unknown.size)
        loss = GroupNorms(np.arange(unknown.size), weights, Penalty(1.0))
    if isinstance(loss, GroupNorms) and not unknown.symmetric_order:
        labels = loss.labels.reshape(shape[::-1]).T.ravel() if is_flipped else loss.labels
        return replace(own, h=loss.penalty, norm=replace(loss, labels=labels))
    return None


def own_terms(model: form.Model, terms: Sequence[form.Term]) -> dict[int, Own]:
    """Choose each variable's cone, or else its nuclear norm, or else its finest group norm."""
    found: dict[int, Own] = {}
    singles = (
        (term, min(term.argument.leaves)) for term in terms if len(term.argument.leaves) == 1
    )
    candidates = filter(None, (_own(term, leaf, model.variables[leaf]) for term, leaf in singles))

    def precedence(own: Own) -> tuple[Any, ...]:
        groups = len(own.norm.weights) if isinstance(own.norm, GroupNorms) else math.inf
        is_plain = isinstance(own.norm, Nuclear) and own.norm.is_plain
        return own.norm is not None, -groups, is_plain, own.shift is not None

    for own in sorted(candidates, key=precedence):
        first = found.setdefault(own.leaf, own)
        # On the PSD cone the nuclear norm is the trace.
        is_same = isinstance(own.norm, Nuclear) and (
            own.norm.measures_as(first.norm) if first.norm else own.norm.is_plain
        )
        if (
            first is not own
            and is_same
            and own.shift is first.shift is None
            and (h := first.h.plus(own.h.of_multiple(1 / abs(first.scale))))
        ):
            found[own.leaf] = replace(first, keys=first.keys | own.keys, h=h)
    return found
