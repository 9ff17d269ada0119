"""The multiview norm. Its atoms are u h', with |h| = 1 and each view of u in its own ball."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.gauges import oracle
from gaugeopt.gauges.factored import RankOneAtoms
from gaugeopt.gauges.protocols import Polar, Search
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Factors
from reductions import memory
from reductions.arrays import Array, Matrix, Values
from reductions.lowrank import LowRank
from reductions.views import ViewAtoms, Views

_LEAST_SLACK = 1e-6
"""Each block starts this far inside its sphere, since exactly on it the slack has no gradient."""
_ASCENT_PER_EFFORT, _RANDOM_STARTS = 8, 6
_PARALLEL = 0.999
"""The cosine above which two ascents have found the same code."""


class SphereChart:
    """Directions and slacks for the blocks of U, their common length, and V.

    The gauge is at most (max over views of |block|^2 / radius^2 + |V|^2) / 2. That maximum has
    its kink at the optimum, so each block is put on the sphere of the common length, with one
    slack coordinate that lets it inside. For two views, a block is all of a view's columns. With
    more, that would be a relaxation, and each column has blocks of its own.
    """

    rows = None

    def __init__(self, gauge: "MultiviewGauge", factors: Factors) -> None:
        self._gauge, self._views, (U, V) = gauge, gauge.views, factors
        squares = self._block_sums(U * U) / self._radii**2
        lengths = np.sqrt(squares.max(axis=0, keepdims=True))
        slacks = np.sqrt(np.maximum(lengths**2 - squares, (_LEAST_SLACK * lengths) ** 2))
        self._parts = U, V, slacks, lengths
        self._ends = np.cumsum([part.size for part in self._parts])
        self.start = np.concatenate([part.ravel() for part in self._parts])

    @cached_property
    def _radii(self) -> Array:
        return np.array(self._views.radii)[:, None]

    def _block_sums(self, values: Array) -> Array:
        sums = np.array([values[rows].sum(axis=0) for rows in self._views.slices])
        return sums.sum(axis=1, keepdims=True) if self._views.is_exact and sums.size else sums

    def _split(self, x: Array) -> list[Array]:
        return [
            flat.reshape(part.shape)
            for flat, part in zip(np.split(x, self._ends[:-1]), self._parts, strict=True)
        ]

    def _norms(self, directions: Array, slacks: Array) -> Array:
        return np.asarray(np.sqrt(self._block_sums(directions**2) / self._radii**2 + slacks**2))

    def operand(self, x: Array) -> Factors:
        directions, V, slacks, lengths = self._split(x)
        return Factors(
            directions * self._views.spread(lengths / self._norms(directions, slacks)), V
        )

    def size(self, x: Array) -> float:
        _, V, _, lengths = self._split(x)
        return float(np.vdot(V, V) + np.vdot(lengths, lengths)) / 2

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        directions, V, slacks, lengths = self._split(x)
        norms, spread = self._norms(directions, slacks), self._views.spread
        outward = self._block_sums(parts[0] * directions) / norms
        inward = outward * lengths / norms**2
        gradients = (
            parts[0] * spread(lengths / norms) - directions * spread(inward / self._radii**2),
            parts[1] + price * V,
            -inward * slacks,
            outward.sum(axis=0) + price * lengths,
        )
        return np.concatenate([gradient.ravel() for gradient in gradients])

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        U, _, slacks, lengths = self._parts
        radial, share = self._block_sums(parts[0] * U * U) / lengths**2, damping / len(self._radii)
        diagonals = (
            parts[0] + share / self._views.spread(self._radii**2),
            parts[1] + damping,
            radial * (slacks / lengths) ** 2 + share,
            radial.sum(axis=0) + damping,
        )
        return np.concatenate([diagonal.ravel() for diagonal in diagonals])

    def atoms(self, x: Array) -> LowRank:
        return self._gauge.from_factors(*self.operand(x))


class _Gradient:
    """A gradient's views, scaled by their radii, on as few columns as they span."""

    def __init__(self, gradient: Matrix, views: Views) -> None:
        self._G, self._views = -formed(gradient), views
        scaled = self._G * views.spread(np.array(views.radii))[:, None]
        self._scale = float(np.abs(scaled).max()) or 1.0
        self._basis, self._small = oracle.compressed(scaled.T / self._scale)
        self.grams = np.array(
            [matmul(self._small[:, s], self._small[:, s].T) for s in views.slices]
        )

    def reduced(self, codes: Array) -> Array:
        return codes if self._basis is None else self._basis.T @ codes

    def polar(self, squared: float) -> float:
        return self._scale * float(np.sqrt(squared))

    def atoms(self, directions: Array) -> LowRank:
        """Return the best atom for each code direction, with its value as its weight."""
        codes = directions if self._basis is None else self._basis @ directions
        images, views = self._G @ codes, self._views
        U = images / views.spread(np.maximum(np.sqrt(views.squares(images)), np.finfo(float).tiny))
        return LowRank(U, np.einsum("ik,ik->k", U, images), codes)

    def weighted_atoms(self, directions: Array, weights: Array) -> LowRank:
        """Return the singular pairs, for these codes, of the gradient with its views weighted.

        For two views, one such pair may leave its ball, since the other atoms can make up for it.
        """
        codes = directions if self._basis is None else self._basis @ directions
        scales = self._views.spread(np.square(self._views.radii) * weights * np.sum(1 / weights))
        images = self._G @ codes
        values = np.sqrt(scales @ images**2)
        return LowRank(scales[:, None] * images / np.where(values > 0, values, 1.0), values, codes)

    def sign_patterns(self) -> list[Array]:
        """Return the oracle's blocks for each choice of the labels' signs, up to overall sign."""
        wide, labels = self._views.wide_and_labels
        rows = self._small[:, [self._views.slices[k].start for k in labels]]
        signs = itertools.product(*([[1]] + [[1, -1]] * len(labels))[: len(labels)])
        offsets = (rows @ np.array(pattern, float) for pattern in signs)
        return [
            oracle.nonzero_blocks(np.array([*self.grams[wide], np.outer(c, c)])) for c in offsets
        ]


def _distinct(directions: Array) -> Array:
    """Drop each unit column that is parallel to an earlier one."""
    return directions[:, ~np.triu(np.abs(directions.T @ directions) > _PARALLEL, 1).any(axis=0)]


@dataclass(frozen=True, eq=False)
class MultiviewGauge(RankOneAtoms):
    """Its polar is the largest sum of the views' norms, found from the dense gradient."""

    views: Views

    def __post_init__(self) -> None:
        m, n = self.shape
        memory.require(40.0 * m * n, f"The multiview polar on a dense {m} x {n} gradient")

    @property
    def keeps_form(self) -> bool:
        return not self.views.is_exact

    @property
    def looseness(self) -> str | None:
        if self.views.is_exact:
            return None
        return "The point seems optimal, but the multiview polar's relaxation is not tight here."

    def from_factors(self, U: Array, V: Array) -> LowRank:
        if self.views.is_exact and U.size:
            return self.views.balanced(U, V)
        lengths, codes = np.sqrt(self.views.squares(U).max(axis=0)), np.linalg.norm(V, axis=0)
        order = np.argsort(-lengths * codes)[: np.count_nonzero(lengths * codes)]
        return LowRank(
            U[:, order] / lengths[order], (lengths * codes)[order], V[:, order] / codes[order]
        )

    def normalised(self, atoms: LowRank) -> LowRank:
        return self.from_factors(*self.operand(atoms))

    def value(self, atoms: LowRank) -> ViewAtoms:
        return ViewAtoms(atoms.U, atoms.s, atoms.V, self.views)

    def measure(self, matrix: Array) -> float:
        return float(self.views.balanced(matrix, np.eye(matrix.shape[1])).s.sum())

    def chart(self, atoms: LowRank) -> SphereChart:
        return SphereChart(self, self.operand(atoms))

    def polar(self, gradient: Matrix, atoms: LowRank, search: Search[LowRank]) -> Polar[LowRank]:
        G = _Gradient(gradient, self.views)
        if not G.grams.any():
            return Polar(self.start(search.rng), 0.0, 0.0, lambda target, thorough: (0.0, None))
        codes, rng = G.reduced(atoms.V), np.random.default_rng(search.rng.integers(2**63))
        starts = np.hstack([codes[:, :2], rng.standard_normal((len(codes), _RANDOM_STARTS))])
        best, values = oracle.ascend(G.grams, starts, _ASCENT_PER_EFFORT * search.effort)
        # At a minimum, these weights make the codes eigenvectors of one matrix, as singular
        # vectors are for the nuclear norm. Its other leading eigenvectors are the codes to add.
        weights = oracle.multipliers_of(
            G.grams, codes * np.sqrt(atoms.s) if atoms.rank else best[:, :1]
        )
        weighted, own = (
            np.tensordot(weights, G.grams, 1) * np.sum(1 / weights),
            np.linalg.qr(codes)[0],
        )
        rest = np.linalg.qr(own, "complete")[0][:, own.shape[1] :]
        fresh = rest @ np.linalg.eigh(rest.T @ weighted @ rest)[1][:, ::-1][:, : search.count]
        if self.views.is_exact:
            candidates = G.weighted_atoms(fresh, weights)
            inside = G.polar(float(np.linalg.norm(weighted @ own, 2)) if atoms.rank else 0.0)
            estimate = candidates.s[: min(atoms.rank, 1)].max(initial=G.polar(values[0]))
        else:
            candidates = G.atoms(
                np.hstack(
                    [_distinct(best)[:, : search.count // 2 + 1], fresh[:, : search.count // 2]]
                )
            )
            inside, estimate = G.atoms(codes).s.max(initial=0.0), G.polar(values[0])

        def prove(target: float, thorough: bool) -> tuple[float, LowRank | None]:
            bound = G.polar(oracle.bound_at(G.grams, weights)[0])
            if not thorough or bound <= target:
                return bound, None
            sharper, witness = self._search_signs(G, best[:, :1], target, rng, search)
            return min(bound, sharper), witness

        return Polar(candidates, estimate, inside, prove)

    def _search_signs(
        self,
        G: _Gradient,
        best: Array,
        target: float,
        rng: np.random.Generator,
        search: Search[LowRank],
    ) -> tuple[float, LowRank | None]:
        """Bound the polar through the dual, for each pattern of the labels' signs."""
        bound = 0.0
        for grams in filter(len, G.sign_patterns()):
            own = G.polar(oracle.bound_at(grams, oracle.multipliers_of(grams, best))[0])
            if own > target and not search.expired():
                maximum = oracle.solve_dual(grams, rng)
                if G.polar(maximum.value) > target:
                    return np.inf, G.atoms(maximum.direction[:, None])
                own = G.polar(maximum.bound)
            bound = max(bound, own)
        return bound, None
