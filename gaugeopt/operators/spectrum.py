"""The largest eigenvalue of a symmetric operator: estimates from below, and bounds from above.

Near an optimum of rank r, the top r eigenvalues coincide, and the current factors nearly span
their space. In the basis of those factors and their complement the operator is

    [[A, B'], [B, D]].

A and B are computed exactly. If D <= d I, the whole is at most [[A, B'], [B, d I]], whose largest
eigenvalue is that of a 2r x 2r matrix. Only d is left to iteration, and D has no cluster. Where
D's spectrum reaches up to A's, that bound is pessimistic, and the whole is bounded unsplit.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gaugeopt.kernels.linear import copy_columns
from gaugeopt.kernels.products import add_product, matmul
from gaugeopt.operators import lanczos
from gaugeopt.operators.inertia import SparseSymmetric
from reductions.arrays import DENSE_SPEEDUP, Array
from reductions.rounding import EXACT

_ALWAYS_DENSE = 64
"""The order up to which a full eigendecomposition is faster than any iteration."""
_MAX_DENSE = 4000
"""The order up to which a full eigendecomposition is affordable as a last resort."""
_MAX_LANCZOS_STEPS = 20_000
_STEP_WORK, _COMPILED_WORK = 1e5, 2e4
"""The fixed work in a Lanczos step, and in a compiled one."""
_COLUMNS_PER_STEP = 2
"""A step costs as much as so many columns of a dense proof, and one more for each start."""
_STARTS = 4
"""So many random starts take under half the steps of one, and a pass costs them twice as much."""
_FACTORINGS, _WITNESSES, _INVERSE_STEPS = 2, 4, 6
"""The sparse factorisations in a typical proof, and the inverse iteration after a failed one."""
_LOW_FILL = 0.05
"""A band with a larger share of the entries is factored far more slowly than Lanczos runs."""
_COUPLING_VECTORS = 2
"""Directions of B that join each search, so that the estimate sees what B does to A."""
_UNDERFLOW = 1e-150
"""Added too, since the squares of far smaller lengths pass for zeros."""
_DEPENDENT = 1e-13
"""The squared length below which a direction in a block of unit vectors is only rounding."""
_MOST_GROWTH, _ROUGH_LEEWAY = 1e3, 1e7
"""The most that a Cholesky factor may multiply a block's rounding by, and all of a rough search."""
_SINGLE_RANGE = 1e25
"""A rough search takes products of these sizes from single precision."""

Expired = Callable[[], bool]


def orthonormal(block: Array) -> Array:
    """Return a basis of the columns' span, orthonormal to about 1e-16 / their conditioning."""
    gram = matmul(block.T, block)
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    keep = values > _DEPENDENT * max(1.0, values.max(initial=0.0))
    return matmul(block, vectors[:, keep] / np.sqrt(values[keep]) / lengths[:, None])


def _beyond(space: Array, block: Array, known: Array, leeway: float) -> tuple[Array, float]:
    """Return a basis of what a block adds to an orthonormal space, and overwrite the block.

    ``known`` holds its products with the space. One round of orthogonalisation multiplies the
    space's own errors. It is enough while that factor is within the ``leeway``, and what is left of
    that is returned too.
    """
    add_product(space, -known, block)
    gram = matmul(block.T, block)
    before = gram.diagonal() + np.einsum("ij,ij->j", known, known)
    growth, (upper, failed) = math.inf, lapack.dpotrf(gram)
    if gram.size and not failed:
        inverse = lapack.dtrtri(upper)[0]
        growth = math.sqrt(np.einsum("i,ij,ij", before, inverse, inverse))
    if growth < _MOST_GROWTH:
        block = matmul(block, inverse)
        if growth < leeway:
            return block, leeway / growth
    else:
        block = orthonormal(block[:, gram.diagonal() > _DEPENDENT**2 * before])
    add_product(space, -matmul(space.T, block), block)
    values, vectors = np.linalg.eigh(matmul(block.T, block))
    is_new = values > 0.5  # A direction that shrinks a second time was only rounding.
    return matmul(block, vectors[:, is_new] / np.sqrt(values[is_new])), leeway


def _step_work(sparse: SparseSymmetric) -> float:
    """Return the work of a Lanczos step, which is compiled unless there is a face."""
    return float((_COMPILED_WORK if sparse.face is None else _STEP_WORK) + 2 * sparse.matrix.nnz)


class Spectrum:
    """A symmetric operator of order n, split along an orthonormal n x r ``basis``.

    Attributes
    ----------
    estimate : float
        The largest Ritz value found so far, which is below the largest eigenvalue.
    inside : float
        The largest eigenvalue of A plus the norm of B: what turning the basis could reach.
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        basis: Array,
        negated: Callable[[], SparseSymmetric | None] = lambda: None,
    ) -> None:
        """``apply`` returns a new array, and ``negated`` minus the operator, if that is sparse."""
        self._apply, self._basis, self._negated = apply, basis, negated
        self.order, self.spare = len(basis), len(basis) - basis.shape[1]
        image = apply(basis)
        self._inside = matmul(basis.T, image)
        self._inside = (self._inside + self._inside.T) / 2
        outside = image
        add_product(basis, -self._inside, outside)
        values, vectors = np.linalg.eigh(matmul(outside.T, outside))
        self._coupling = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        self._norm = float(np.abs(self._inside).max(initial=0.0))
        self._strongest = matmul(outside, vectors[:, -_COUPLING_VECTORS:].copy())
        self._lowest, self._outside_estimate = 0.0, -math.inf
        self.estimate = self._whole_given(-math.inf)
        self.inside = self.estimate + math.sqrt(max(values.max(initial=0.0), 0.0))

    def _project(self, block: Array) -> Array:
        if not self._basis.size:
            return block
        return block - matmul(self._basis, matmul(self._basis.T, block))

    def _whole_given(self, outside: float) -> float:
        """Return a bound on the largest eigenvalue, if that of D is at most ``outside``."""
        rank = len(self._inside)
        if not rank or outside == math.inf:
            return outside
        if not self.spare or outside == -math.inf:
            return float(np.linalg.eigvalsh(self._inside)[-1])
        return self._top(self._coupling, np.full(rank, outside))

    def _top(self, coupling: Array, outside: Array) -> float:
        """Return the largest eigenvalue, with this in place of B and a diagonal in place of D."""
        rank = len(self._inside)
        lower = np.diag(np.concatenate([np.zeros(rank), outside]))
        lower[:rank, :rank], lower[rank:, :rank] = self._inside, coupling
        return float(np.linalg.eigvalsh(lower)[-1])

    def _outside_allowed(self, target: float) -> float:
        """Invert `_whole_given`, by the Schur complement."""
        if not len(self._inside):
            return target
        values, vectors = np.linalg.eigh(self._inside)
        if values[-1] >= target:
            return -math.inf
        return target - np.linalg.norm(self._coupling @ vectors / np.sqrt(target - values), 2) ** 2

    def leading(
        self, start: Array, steps: int, expired: Expired, is_rough: bool = False
    ) -> tuple[Array, Array]:
        """Return Ritz values and vectors of D, largest first, from a block Krylov space.

        The values are below the eigenvalues. There are as many as ``start`` has columns. If the
        search ``is_rough``, they are good to single precision.
        """
        count = min(start.shape[1], self.spare)
        if not count:
            return np.zeros(0), start[:, :0]
        if self.spare <= max(_ALWAYS_DENSE, count * steps):
            space = scipy.linalg.qr(self._basis)[0][:, -self.spare :]
            image = self._apply(space)
            return self._ritz(space, matmul(space.T, image), matmul(self._basis.T, image), count)
        block, rank = np.hstack([start, self._strongest]), self._basis.shape[1]
        # The rows hold the basis and then the space, so that one product serves both.
        rows = np.empty((rank + steps * block.shape[1], self.order))
        rows[:rank], products, used = self._basis.T, np.zeros((len(rows),) * 2), rank
        known, leeway = matmul(rows[:rank], block), _ROUGH_LEEWAY * is_rough
        for _ in range(steps):
            block, leeway = _beyond(rows[:used].T, block, known, leeway)
            new, used = slice(used, used + block.shape[1]), used + block.shape[1]
            copy_columns(block, np.arange(block.shape[1]), rows[new])
            block = self._rough_image(block) if is_rough else self._apply(block)
            products[:used, new] = known = matmul(rows[:used], block)
            if not block.size or expired():
                break
        own = slice(rank, used)
        return self._ritz(rows[own].T, products[own, own].T, products[:rank, own], count)

    def _rough_image(self, block: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            image = self._apply(block.astype(np.float32)).astype(float, copy=False)
        is_in_range = 1 / _SINGLE_RANGE < np.abs(image).max(initial=0.0) < _SINGLE_RANGE
        return image if is_in_range else self._apply(block)

    def _ritz(self, space: Array, within: Array, across: Array, count: int) -> tuple[Array, Array]:
        """``within`` is the operator on the space, in its lower triangle. ``across`` is B there."""
        values, vectors = np.linalg.eigh(within)
        self._lowest = min(self._lowest, values[0])
        self._norm = max(self._norm, np.abs(values).max())
        self._outside_estimate = values[-1]
        self.estimate = self._top((across @ vectors).T, values)
        return values[::-1][:count], matmul(space, vectors[:, ::-1][:, :count].copy())

    def upper_bound(
        self,
        target: float,
        rng: np.random.Generator,
        expired: Expired,
        max_steps: int = _MAX_LANCZOS_STEPS,
        starts: int = _STARTS,
    ) -> tuple[float, Array | None]:
        """Bound the largest eigenvalue, working until the bound is at most ``target``.

        If a vector shows that the target cannot be met, it is returned beside the bound. Several
        random ``starts`` pay unless a product's cost is in proportion to its columns.
        """
        if not self.spare:
            return self._padded(self._whole_given(-math.inf)), None
        if self.order <= _ALWAYS_DENSE:
            return self._dense_bound(target)
        room = target - self.estimate
        sparse = self._negated() if room > 0 else None
        if sparse and (found := self._sparse_bound(sparse, target, rng)):
            return found
        compiled = sparse if sparse and sparse.face is None else None
        allowed, edge, own = self._outside_allowed(target), self._outside_estimate, self
        if room > 0 and (compiled or (self._basis.size and allowed - edge < room / 2)):
            # A's cluster slows the steps far less than D's spread does, unless B widens it.
            edge = self.estimate if compiled or allowed < edge else edge
            own, allowed = Spectrum(self._apply, self._basis[:, :0]), target
            own._lowest, own._outside_estimate = self._lowest, self.estimate
        max_steps = min(max_steps, _MAX_LANCZOS_STEPS // (1 if compiled else math.isqrt(starts)))
        start = own._project(rng.standard_normal((self.order, 1 if compiled else starts)))
        return own._iterated_bound(target, allowed, edge, start, expired, max_steps, compiled)

    def _iterated_bound(
        self,
        target: float,
        allowed: float,
        edge: float,
        start: Array,
        expired: Expired,
        max_steps: int,
        compiled: SparseSymmetric | None,
    ) -> tuple[float, Array | None]:
        """Try to show D <= ``allowed`` by Lanczos steps, while those cost less than a factor.

        Their number is foreseen from the ``edge`` of the bulk of the spectrum.
        """
        estimate, starts = self._outside_estimate, start.shape[1]
        dense_steps = self.order / (_COLUMNS_PER_STEP + starts)
        if compiled:
            dense_steps = max(dense_steps, self.order**3 / 3 / DENSE_SPEEDUP / _step_work(compiled))
        dense_steps = dense_steps if self.order <= _MAX_DENSE else math.inf
        width = max(edge - self._lowest, np.finfo(float).tiny)
        goal = lanczos.threshold(self.spare, starts)
        needed = lanczos.steps_needed(goal, width, allowed - edge) if allowed > edge else 0.0
        # Where a proof would take too many steps, a few may still refute the target.
        limit = int(min(max_steps, dense_steps if needed <= dense_steps else dense_steps / 8))
        steps = partial(compiled.negated_lanczos if compiled else self._lanczos, start)
        run = lanczos.Run(steps, starts, goal, allowed, limit, expired)
        if run.verdict is None and limit < max_steps and not expired():
            return self._dense_bound(target)
        witness = run.top_vector() if run.verdict is False else None
        return self._padded(self._whole_given(run.bound(estimate))), witness

    def _sparse_bound(
        self, sparse: SparseSymmetric, target: float, rng: np.random.Generator
    ) -> tuple[float, Array | None] | None:
        """Prove a bound by a factorisation, if that is less work than Lanczos steps would be.

        Where the target fails, the factors of a larger bound give the top eigenvectors.
        """
        if sparse.fill > _LOW_FILL * self.order**2:
            return None
        room = target - self.estimate
        width = max(self.estimate - self._lowest, room)
        steps = lanczos.steps_needed(lanczos.threshold(self.order, 1), width, room)
        step_work = _step_work(sparse) + (0 if sparse.face is None else 4 * self._basis.size)
        if _FACTORINGS * sparse.work > min(steps, _MAX_LANCZOS_STEPS) * step_work:
            return None
        if not (found := sparse.least_shift(target - 0.75 * room, 0.7 * room)):
            return None
        bound, factors = found
        if bound <= target:
            return bound + factors.rounding, None
        block = rng.standard_normal((self.order, min(_WITNESSES, self.spare)))
        for _ in range(_INVERSE_STEPS):
            block = orthonormal(self._project(factors.solve(block)))
        vectors = np.linalg.eigh(matmul(block.T, self._apply(block)))[1]
        return bound + factors.rounding, matmul(block, vectors[:, ::-1].copy())

    def _padded(self, bound: float) -> float:
        return bound + EXACT * max(self._norm, abs(bound)) + _UNDERFLOW * bool(self._norm)

    def _dense_bound(self, target: float) -> tuple[float, Array | None]:
        width = max(_ALWAYS_DENSE, 2**17 // self.order)
        blocks = (
            np.eye(self.order, min(width, self.order - k), -k) for k in range(0, self.order, width)
        )
        matrix = np.hstack([self._apply(block) for block in blocks])
        if self.order <= _ALWAYS_DENSE:
            values = np.linalg.eigvalsh(matrix)
            self._norm = max(self._norm, np.abs(values).max())
            return self._padded(values[-1]), None
        # A Cholesky factor of t I - matrix proves the bound t, and costs less than an eigenvalue.
        self._norm, estimate = (
            max(self._norm, float(np.abs(matrix).sum(axis=1).max())),
            max(self.estimate, self._outside_estimate),
        )
        for bound in ((target + 3 * estimate) / 4, target) if target > estimate else ():
            shifted = np.negative(matrix)
            shifted.flat[:: self.order + 1] += bound
            if not lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]:
                return self._padded(bound), None
        deflated = (
            self._project(self._project(matrix).T) - 2 * self._norm * self._basis @ self._basis.T
        )
        values, top = scipy.linalg.eigh(deflated, subset_by_index=[self.order - 2, self.order - 1])
        if not len(values):  # LAPACK's subset driver can lose a cluster of equal eigenvalues.
            values, top = np.linalg.eigh(deflated)
        return self._padded(self._whole_given(values[-1])), top[:, -1:]

    def _lanczos(self, start: Array) -> Iterator[tuple[Array, list[float], list[float]]]:
        """Yield the Lanczos vectors of D from each column, with their coefficients."""
        vectors, previous = start / np.linalg.norm(start, axis=0), np.zeros_like(start)
        while True:
            following = self._apply(vectors)
            following -= previous
            alphas = np.einsum("ik,ik->k", vectors, following)
            following -= np.multiply(vectors, alphas, out=previous)
            add_product(self._basis, -matmul(self._basis.T, following), following)
            betas = np.sqrt(np.einsum("ik,ik->k", following, following))
            yield vectors, alphas.tolist(), betas.tolist()
            if not betas.any():
                return
            following /= np.where(betas, betas, 1.0)
            vectors, previous = following, np.multiply(vectors, betas, out=previous)
