"""Variables that carry a norm or the PSD cone themselves.

The multiplier of such a term is whatever makes its variable stationary. So no equation is left to
repair, and it is enough to bound one number: the polar of the Lagrangian's gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.checker.layout import gradient
from gaugeopt.checker.rounding import MARGIN, is_modest
from reductions import deadline, form, memory
from reductions.affine.evaluation import source_coefficients
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather
from reductions.arrays import Array
from reductions.losses.base import Penalty
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Semidefinite
from reductions.losses.norms import GroupNorms, Nuclear
from reductions.rounding import EPSILON, EXACT

_EIGENVALUES = 1e-10
"""Seconds for a dense matrix's largest, over the cube of its order."""
_SMALL_SIDE, _MOST_SIDE = 200, 5_000
"""A dense decomposition is quick up to the first, and affordable up to the second."""
_PROBES, _UNLUCKY = 8, 8.0
"""A matrix's norm exceeds this multiple of its longest image of so many Gaussian vectors with
probability 1e-8. See Halko, Martinsson and Tropp, "Finding Structure with Randomness"."""
_SPARSE = 0.05
"""A matrix with at most this share of its entries may be factorised as a sparse one."""
_SAME = 1e-6
"""A claim is about another matrix if the two differ by more than this share of their size."""


class Unreadable(Exception):
    """The model as written is too large for the checker, or has a term that it cannot evaluate."""


class Claim(NamedTuple):
    """A back end's Lanczos or Cholesky proof that the polar of minus a matrix is within a limit."""

    shape: tuple[int, int]
    times: Callable[[Array], Array]
    limit: float


class Gradient:
    """The sum of the adjoints of some expressions in one variable."""

    def __init__(
        self, leaf: int, shape: tuple[int, int], pairs: Iterable[tuple[Affine, Array]]
    ) -> None:
        self._leaf, self.shape, pairs = leaf, shape, list(pairs)
        self._first = pairs[:1]
        self.pairs = [(own, y) for rows, y in pairs if (own := rows.on(leaf)).pieces]

    def times(self, block: Array, transposed: bool = False) -> Array:
        total = np.zeros((self.shape[transposed], block.shape[1]))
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
    def is_sparse(self) -> bool:
        pieces = [piece for rows, _ in self.pairs for piece in rows.linear]
        reads = [p for p in pieces if isinstance(p, Gather)]
        few = _SPARSE * math.prod(self.shape)
        return len(reads) == len(pieces) and sum(p.expanded_size for p in reads) <= few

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
        return gradient(self.pairs, self._leaf, self.shape).reshape(self.shape)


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

    def dual_value(self, G: Gradient, claim: Claim | None, limit: float) -> tuple[float, float]:
        """Return at most the least of <G, X> + h(gauge(R)), where the gauge is at most ``limit``.

        If there is no least, the second number says how much steeper h would have to be.
        """
        h, level, polar = replace(self.h, radius=min(self.h.radius, limit)), 0.0, math.inf
        if claim and min(G.shape) > _SMALL_SIDE and self.shift is None:
            polar = self._claimed(G, claim)
        if h.conjugate(polar) == math.inf and (polar == math.inf or min(G.shape) <= _MOST_SIDE):
            if min(G.shape) > _MOST_SIDE:
                raise Unreadable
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
        if isinstance(self.norm, GroupNorms):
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
        """Return the claim's limit, raised by how far its matrix may be from this one."""
        if isinstance(self.norm, GroupNorms) or self.scale < 0 or claim.shape != G.shape:
            return math.inf
        probes = np.random.default_rng(0).standard_normal((G.shape[1], _PROBES + 1))
        ours, level = G.times(probes), 0.0
        if self.norm is None:
            ours = (ours + G.times(probes, True)) / 2
        difference = ours - claim.times(probes)
        if self.norm is None:  # A back end may hold a cost on the trace apart.
            level = float(difference[:, 0] @ probes[:, 0] / (probes[:, 0] @ probes[:, 0]))
            difference -= level * probes
        distance, size = (np.linalg.norm(own[:, 1:], axis=0).max() for own in (difference, ours))
        limit = float(claim.limit - level + _UNLUCKY * distance) / self.scale
        return limit if distance <= _SAME * size else math.inf


def is_semidefinite(S: Array, share: float) -> bool:
    """Test a symmetric matrix, with each diagonal entry raised by this share."""
    is_used = S.diagonal() > 0
    if S[~is_used].any():
        return False
    core = S[np.ix_(is_used, is_used)]
    core.flat[:: len(core) + 1] *= 1 + share
    return not (len(core) and scipy.linalg.lapack.dpotrf(core.T, overwrite_a=True, clean=False)[1])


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
        type(loss) is Nuclear
        and not loss.views
        and loss.shape == (shape[::-1] if is_flipped else shape)
    ):
        own = replace(own, h=loss.penalty, norm=loss)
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
        return own.norm is not None, -groups, own.shift is not None

    for own in sorted(candidates, key=precedence):
        first = found.setdefault(own.leaf, own)
        # On the PSD cone the nuclear norm is the trace.
        is_same = isinstance(own.norm, Nuclear) and own.shift is None and first.shift is None
        if (
            first is not own
            and is_same
            and (h := first.h.plus(own.h.of_multiple(1 / abs(first.scale))))
        ):
            found[own.leaf] = replace(first, keys=first.keys | own.keys, h=h)
    return found
