"""The views of a multiview matrix, and the exact decomposition that two of them have."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.special

from reductions.arrays import Array
from reductions.lowrank import LowRank, factorise

MAX_LABELS = 8
"""The most one-row views beside two others. The polar tries 2^(labels - 1) patterns of signs."""
_LOGIT_RANGE = 25.0
"""Where one view's constraint is slack, its share stops at exp(-this), which is rounding."""
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Views:
    """Consecutive blocks of rows. An atom's block k has a norm of at most ``radii[k]``."""

    sizes: tuple[int, ...]
    radii: tuple[float, ...]

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum(self.sizes).tolist()
        return list(map(slice, [0, *ends], ends))

    @property
    def is_exact(self) -> bool:
        """Whether the norm has a closed form and a conic form."""
        return len(self.sizes) <= 2

    @cached_property
    def wide_and_labels(self) -> tuple[list[int], list[int]]:
        """The two largest views, and the others."""
        order = sorted(range(len(self.sizes)), key=lambda k: -self.sizes[k])
        return order[:2], order[2:]

    def obstacle(self) -> str | None:
        """Say why the polar cannot be bounded for these views, or return None."""
        labels = self.wide_and_labels[1]
        if any(self.sizes[k] > 1 for k in labels):
            return "multiview_norm is solved with at most two views of more than one row"
        if len(labels) > MAX_LABELS:
            return f"multiview_norm takes at most {MAX_LABELS} one-row views beside two others"
        return None

    def spread(self, values: Array) -> Array:
        """Repeat each view's row of values for all of its rows."""
        return np.repeat(values, self.sizes, axis=0)

    def squares(self, factor: Array) -> Array:
        """Return |block|^2 / radius^2 for each view and column."""
        return np.array(
            [
                np.sum(factor[s] ** 2, axis=0) / r**2
                for s, r in zip(self.slices, self.radii, strict=True)
            ]
        )

    def balanced(self, U: Array, V: Array) -> LowRank:
        """Return U V' with weights that add up to its norm, for at most two views.

        The norm is the largest nuclear norm of [sqrt(e) W1 / r1; sqrt(1 - e) W2 / r2] over e. The
        result is that matrix's singular value decomposition, with the row scaling undone.
        """
        right, mix = np.linalg.qr(V)
        pairs = [
            np.linalg.qr(U[s] @ mix.T / r) for s, r in zip(self.slices, self.radii, strict=True)
        ]

        def decomposed(logit: float) -> tuple[LowRank, list[Array]]:
            roots = np.sqrt(scipy.special.expit([logit, -logit])) if len(pairs) == 2 else [1.0]
            core = factorise(
                np.vstack([root * R for root, (_, R) in zip(roots, pairs, strict=True)]),
                _NEGLIGIBLE,
            )
            return core, [R @ core.V / core.s for _, R in pairs]

        def imbalance(logit: float) -> float:
            core, blocks = decomposed(logit)
            return float(np.sum(blocks[0] ** 2 @ core.s) - np.sum(blocks[-1] ** 2 @ core.s))

        logit = -_LOGIT_RANGE if imbalance(-_LOGIT_RANGE) <= 0 else _LOGIT_RANGE
        if logit > 0 > imbalance(logit):
            logit = scipy.optimize.brentq(imbalance, -logit, logit, xtol=1e-13)
        core, blocks = decomposed(logit)
        left = [r * Q @ block for r, (Q, _), block in zip(self.radii, pairs, blocks, strict=True)]
        return LowRank(np.vstack(left), core.s, right @ core.V)


@dataclass(frozen=True, eq=False, repr=False)
class ViewAtoms(LowRank):
    """A multiview matrix as the solver holds it. The columns of U are not orthonormal."""

    views: Views

    def orthogonalised(self) -> LowRank:
        """Return the singular value decomposition."""
        (left, left_mix), (right, right_mix) = np.linalg.qr(self.U * self.s), np.linalg.qr(self.V)
        core = factorise(left_mix @ right_mix.T, _NEGLIGIBLE)
        return LowRank(left @ core.U, core.s, right @ core.V)

    def dictionaries(self) -> tuple[list[Array], Array]:
        """Return each view's dictionary, whose columns lie in its ball, and the shared code."""
        U, V = self.U * np.sqrt(self.s), self.V * np.sqrt(self.s)
        if self.views.is_exact:
            first, last = (U[self.views.slices[k]] / self.views.radii[k] for k in (0, -1))
            rotation = _level_diagonal(first.T @ first - last.T @ last)
            U, V = U @ rotation, V @ rotation
        lengths = np.sqrt(self.views.squares(U).max(axis=0, initial=np.finfo(float).tiny))
        return [U[rows] / lengths for rows in self.views.slices], (V * lengths).T


def _level_diagonal(matrix: Array) -> Array:
    """Return an orthogonal O for which O' matrix O has a constant diagonal."""
    rotation = np.eye(len(matrix))
    matrix = matrix - np.trace(matrix) / max(len(matrix), 1) * rotation
    for _ in range(len(matrix) - 1):
        pair = [int(np.argmax(matrix.diagonal())), int(np.argmin(matrix.diagonal()))]
        (a, b), (_, d) = matrix[np.ix_(pair, pair)]
        if not a > 0 > d:
            break
        # The plane rotation with this tangent zeroes the first of the two entries.
        tangent = -a / (b + np.copysign(np.sqrt(b * b - a * d), b))
        plane = np.array([[1, -tangent], [tangent, 1]]) / np.hypot(1, tangent)
        matrix[:, pair], rotation[:, pair] = matrix[:, pair] @ plane, rotation[:, pair] @ plane
        matrix[pair] = plane.T @ matrix[pair]
    return rotation
