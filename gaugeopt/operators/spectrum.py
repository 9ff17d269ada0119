"""The largest eigenvalue of a symmetric operator: estimates from below, and bounds from above.

Near an optimum of rank r, the top r eigenvalues coincide, and the current factors nearly span
their space. In the basis of those factors and their complement the operator is

    [[A, B'], [B, D]].

A and B are computed exactly. If D <= d I, the whole is at most [[A, B'], [B, d I]], whose largest
eigenvalue is that of a 2r x 2r matrix. Only d is left to iteration, and D has no cluster. Where
D's spectrum reaches up to A's, that bound is pessimistic, and the whole is bounded unsplit.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.inertia import SparseSymmetric
from reductions.arrays import Array

FAILURE_PROBABILITY = 1e-8
"""The chance, over the random start, that one Lanczos bound is below the truth."""
_ALWAYS_DENSE = 64
"""The order up to which a full eigendecomposition is faster than any iteration."""
_MAX_DENSE = 4000
"""The order up to which a full eigendecomposition is affordable as a last resort."""
_HALVINGS = 44
_MAX_LANCZOS_STEPS = 20_000
_STEPS_PER_ROOT, _STEP_WORK = 12, 1e5
"""A proof's Lanczos steps over the root of its condition number, and the fixed work in each."""
_FACTORINGS, _WITNESSES, _INVERSE_STEPS = 2, 4, 6
"""The sparse factorisations in a typical proof, and the inverse iteration after a failed one."""
_LOW_FILL = 0.05
"""A band with a larger share of the entries is factored far more slowly than Lanczos runs."""
_COUPLING_VECTORS = 2
"""Directions of B that join each search, so that the estimate sees what B does to A."""
_ROUNDING = 16 * np.finfo(float).eps
"""Added to each bound, relative to the operator's norm, for the error of computing it."""
_DEPENDENT = 1e-13
"""The squared length below which a direction in a block of unit vectors is only rounding."""

Expired = Callable[[], bool]


def orthonormal(block: Array) -> Array:
    """Return a basis of the columns' span, orthonormal to about 1e-16 / their conditioning."""
    gram = matmul(block.T, block)
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    keep = values > _DEPENDENT * max(1.0, values.max(initial=0.0))
    return matmul(block, vectors[:, keep] / np.sqrt(values[keep]) / lengths[:, None])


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
        """``negated`` returns minus the operator as a sparse matrix, if it is one."""
        self._apply, self._basis, self._negated = apply, basis, negated
        self.order, self.spare = len(basis), len(basis) - basis.shape[1]
        image = apply(basis)
        self._inside = matmul(basis.T, image)
        self._inside = (self._inside + self._inside.T) / 2
        outside = image - matmul(basis, self._inside)
        values, vectors = np.linalg.eigh(matmul(outside.T, outside))
        self._coupling = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        self._norm = float(np.abs(self._inside).max(initial=0.0))
        self._outside, self._strongest = outside, vectors[:, -_COUPLING_VECTORS:]
        self._lowest, self._outside_estimate = 0.0, -math.inf
        self.estimate = self._whole_given(-math.inf)
        self.inside = self.estimate + math.sqrt(max(values.max(initial=0.0), 0.0))

    def _project(self, block: Array) -> Array:
        return block - matmul(self._basis, matmul(self._basis.T, block))

    def _whole_given(self, outside: float) -> float:
        """Return a bound on the largest eigenvalue, if that of D is at most ``outside``."""
        rank = len(self._inside)
        if not rank or outside == math.inf:
            return outside
        if not self.spare or outside == -math.inf:
            return float(np.linalg.eigvalsh(self._inside)[-1])
        blocks = [[self._inside, self._coupling.T], [self._coupling, outside * np.eye(rank)]]
        return float(np.linalg.eigvalsh(np.block(blocks))[-1])

    def _outside_allowed(self, target: float) -> float:
        """Invert `_whole_given`, by the Schur complement."""
        if not len(self._inside):
            return target
        values, vectors = np.linalg.eigh(self._inside)
        if values[-1] >= target:
            return -math.inf
        return target - np.linalg.norm(self._coupling @ vectors / np.sqrt(target - values), 2) ** 2

    def leading(self, start: Array, steps: int, expired: Expired) -> tuple[Array, Array]:
        """Return Ritz values and vectors of D, largest first, from a block Krylov space.

        The values are below the eigenvalues. There are as many as ``start`` has columns.
        """
        count = min(start.shape[1], self.spare)
        if not count:
            return np.zeros(0), start[:, :0]
        if self.spare <= max(_ALWAYS_DENSE, count * steps):
            space = scipy.linalg.qr(self._basis)[0][:, -self.spare :]
            return self._ritz(space, self._apply(space), count)
        space, images, block = (
            start[:, :0],
            [],
            np.hstack([start, matmul(self._outside, self._strongest)]),
        )
        for _ in range(steps):
            for _ in range(2):
                before = np.einsum("ij,ij->j", block, block)
                block = self._project(block - matmul(space, matmul(space.T, block)))
                is_new = np.einsum("ij,ij->j", block, block) > _DEPENDENT**2 * before
                block = orthonormal(block if is_new.all() else block[:, is_new])
            space = np.hstack([space, block])
            images.append(block := self._apply(block))
            if not block.size or expired():
                break
        return self._ritz(space, np.hstack(images), count)

    def _ritz(self, space: Array, image: Array, count: int) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matmul(space.T, image))
        self._lowest = min(self._lowest, values[0])
        self._norm = max(self._norm, np.abs(values).max())
        coupling = vectors.T @ matmul(space.T, self._outside)
        self._outside_estimate = values[-1]
        self.estimate = np.linalg.eigvalsh(
            np.block([[self._inside, coupling.T], [coupling, np.diag(values)]])
        )[-1]
        return values[::-1][:count], matmul(space, vectors[:, ::-1][:, :count].copy())

    def upper_bound(
        self,
        target: float,
        rng: np.random.Generator,
        expired: Expired,
        max_steps: int = _MAX_LANCZOS_STEPS,
    ) -> tuple[float, Array | None]:
        """Bound the largest eigenvalue, working until the bound is at most ``target``.

        If a vector shows that the target cannot be met, it is returned beside the bound.
        """
        if not self.spare:
            return self._padded(self._whole_given(-math.inf)), None
        if self.order > _ALWAYS_DENSE and (found := self._sparse_bound(target, rng)):
            return found
        allowed, estimate = self._outside_allowed(target), self._outside_estimate
        if (
            self._basis.size
            and target > self.estimate
            and allowed - estimate < (target - self.estimate) / 2
        ):
            unsplit = Spectrum(self._apply, self._basis[:, :0])
            unsplit._lowest, unsplit._outside_estimate = self._lowest, self.estimate
            return unsplit.upper_bound(target, rng, expired, max_steps)
        dense_steps = self.order // 3 if self.order <= _MAX_DENSE else math.inf
        width = max(estimate - self._lowest, np.finfo(float).tiny)
        needed = (
            _STEPS_PER_ROOT * math.sqrt(width / (allowed - estimate)) if allowed > estimate else 0.0
        )
        if self.order <= _ALWAYS_DENSE:
            return self._dense_bound(target)
        start = self._project(rng.standard_normal((self.order, 1)))
        # Where a proof would take too many steps, a few may still refute the target.
        limit = int(min(max_steps, dense_steps if needed <= dense_steps else dense_steps / 8))
        alphas, betas, verdict = self._lanczos_run(start, allowed, limit, expired)
        if verdict is None and limit < max_steps and not expired():
            return self._dense_bound(target)
        outside = _christoffel_bound(alphas, betas, self._threshold)
        outside = min(outside, allowed) if verdict else outside
        witness = self._ritz_vector(start, alphas, betas) if verdict is False else None
        return self._padded(self._whole_given(outside)), witness

    def _sparse_bound(
        self, target: float, rng: np.random.Generator
    ) -> tuple[float, Array | None] | None:
        """Prove a bound by a factorisation, if that is less work than Lanczos steps would be.

        Where the target fails, the factors of a larger bound give the top eigenvectors.
        """
        if not target > self.estimate or not (sparse := self._negated()):
            return None
        if sparse.fill > _LOW_FILL * self.order**2:
            return None
        room = target - self.estimate
        steps = _STEPS_PER_ROOT * math.sqrt(max(self.estimate - self._lowest, room) / room)
        step_work = _STEP_WORK + 2 * sparse.matrix.nnz + 4 * self._basis.size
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
        return bound + _ROUNDING * max(self._norm, abs(bound))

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
            if not scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]:
                return self._padded(bound), None
        deflated = (
            self._project(self._project(matrix).T) - 2 * self._norm * self._basis @ self._basis.T
        )
        values, top = scipy.linalg.eigh(deflated, subset_by_index=[self.order - 2, self.order - 1])
        if not len(values):  # LAPACK's subset driver can lose a cluster of equal eigenvalues.
            values, top = np.linalg.eigh(deflated)
        return self._padded(self._whole_given(values[-1])), top[:, -1:]

    @property
    def _threshold(self) -> float:
        """A random unit vector's squared part along an eigenvector is almost never below 1/this."""
        return 2 * self.spare / math.pi / FAILURE_PROBABILITY**2

    def _lanczos(self, start: Array) -> Iterator[tuple[Array, float, float]]:
        """Yield each Lanczos vector of D with its diagonal and off-diagonal coefficient."""
        vector, previous, beta = start / np.linalg.norm(start), np.zeros_like(start), 0.0
        while True:
            following = self._apply(vector) - beta * previous
            alpha = float(np.vdot(vector, following))
            following = self._project(following - alpha * vector)
            beta = math.sqrt(np.vdot(following, following))
            yield vector, alpha, beta
            if beta == 0:
                return
            vector, previous = following / beta, vector

    def _lanczos_run(
        self, start: Array, allowed: float, limit: int, expired: Expired
    ) -> tuple[list[float], list[float], bool | None]:
        """Iterate until D <= ``allowed`` is proved (True) or refuted (False), or to the limit."""
        alphas, betas = [], [0.0]
        before, value, total, verdict = 0.0, 1.0, 1.0, None
        for step, (_, alpha, beta) in enumerate(self._lanczos(start), 1):
            alphas.append(alpha)
            betas.append(beta)
            if verdict is None and allowed > -math.inf:
                ahead = (allowed - alpha) * value - betas[-2] * before
                if ahead <= 0:
                    # A Ritz value has passed. Some more steps sharpen its vector.
                    verdict, limit = False, min(limit, step + step // 2 + 5)
                elif ahead**2 >= (self._threshold - total) * beta**2:
                    return alphas, betas[1:], True
                else:
                    before, value = value, ahead / beta
                    total += value**2
            if step >= limit or expired():
                break
        return alphas, betas[1:], verdict

    def _ritz_vector(self, start: Array, alphas: list[float], betas: list[float]) -> Array:
        """Run the recurrence again to form the top Ritz vector, since its basis is not stored."""
        weights = _top_ritz_weights(alphas, betas)
        steps = itertools.islice(self._lanczos(start), len(alphas))
        vector = sum(w * step[0] for w, step in zip(weights, steps, strict=False))
        return np.asarray(vector / np.linalg.norm(vector))


def _top_ritz_weights(alphas: list[float], betas: list[float]) -> Array:
    top = (len(alphas) - 1,) * 2
    try:
        vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], False, "i", top)[1]
    except np.linalg.LinAlgError:  # Bisection cannot pick one out of a cluster of equal values.
        vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], lapack_driver="stev")[1]
    return np.asarray(vectors[:, -1])


def _christoffel_bound(alphas: list[float], betas: list[float], threshold: float) -> float:
    """Return a t beyond which the start vector has squared mass below 1 / threshold.

    With the orthonormal Lanczos polynomials p_j, the mass at or beyond any t above the Ritz
    values is at most 1 / sum_j p_j(t)^2. Above them, every p_j(t) is positive.
    """

    def passes(t: float) -> bool:
        before, value, total, earlier = 0.0, 1.0, 1.0, 0.0
        for alpha, beta in zip(alphas, betas, strict=True):
            ahead = (t - alpha) * value - earlier * before
            if not ahead > 0 or ahead >= math.sqrt(threshold - total) * beta:
                return ahead > 0
            before, value, earlier = value, ahead / beta, beta
            total = min(total + value * value, threshold)
        return False

    low, size = max(alphas), max(*map(abs, alphas), *betas)
    width = size or np.finfo(float).tiny
    while not passes(low + width):
        if not (width := 4 * width) < math.inf:
            return math.inf
    for _ in range(_HALVINGS):
        width /= 2
        low = low if passes(low + width) else low + width
    return float(low + width)
