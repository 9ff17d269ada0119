"""Least squares plus the nuclear norm of a small matrix, by accelerated singular value shrinking.

The other variables are minimised out by a projection, so their units and means do not matter.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gaugeopt.checker.listing import Cells
from gaugeopt.checker.maps import spans_of
from gaugeopt.solvers.proximal.protocols import Standing, Values
from reductions.arrays import Array, dense
from reductions.composite import shrunk_matrix
from reductions.form import Model, Term
from reductions.losses.entrywise import Piecewise
from reductions.lowrank import LowRank, thin_svd
from reductions.rounding import FACTORED, ratio

_RUN = 5
"""Steps between two gaps."""
_FALL = 0.5
"""From a cold start, the weight falls to the model's by this factor in each run."""


@dataclass(frozen=True, eq=False)
class LowRankFit:
    """|weights * X[cells] + B z + offset|^2 / 2 + ``slope`` |X|_*, where X is the ``leaf``.

    The ``losses``' rows lie end to end, each times the root of its curvature.
    """

    model: Model
    losses: list[Term]
    leaf: int
    slope: float
    roots: Array
    cells: Array
    weights: Array
    B: Array
    offset: Array

    @staticmethod
    def of(model: Model) -> "LowRankFit | None":
        """Each row may read one entry of the matrix."""
        if not (found := shrunk_matrix(model)):
            return None
        (leaf, slope), losses = found, [t for t in model.terms if isinstance(t.loss, Piecewise)]
        bends = (np.broadcast_to(t.loss.curvature, t.argument.size) for t in losses)  # type: ignore[attr-defined]
        roots, numbering = np.sqrt(np.concatenate(list(bends))), Cells(model)
        rows, cells, items = numbering.listed([term.argument for term in losses])
        start, size, count = numbering.starts[leaf], model.variables[leaf].size, len(roots)
        is_read, items = (cells >= start) & (cells < start + size), items * roots[rows]
        is_free, read = (cells >= 0) & ~is_read, np.zeros(count, int)
        read[rows[is_read]] = cells[is_read] - start
        if (read[rows[is_read]] != cells[is_read] - start).any() or not is_read.any():
            return None
        width = int(numbering.ends[-1]) - size
        places = rows * width + cells - size * (cells > start)
        B = np.bincount(places[is_free], items[is_free], count * width).reshape(count, width)
        weights, offset = (np.bincount(rows[k], items[k], count) for k in (is_read, cells < 0))
        return LowRankFit(model, losses, leaf, slope, roots, read, weights, 1.0 * B, 1.0 * offset)

    @property
    def work(self) -> float:
        return float(self.model.variables[self.leaf].size)

    def account(self) -> str:
        return "The matrix is small, so each step shrinks all of its singular values."

    def steps(self, start: Values, expired: Callable[[], bool]) -> "_Steps":
        return _Steps(self, start, expired)


class _Projection:
    """Least squares in the columns of B, from a pivoted factor of their Gram matrix."""

    def __init__(self, B: Array) -> None:
        gram, self._width = B.T @ B, B.shape[1]
        units = ratio(1.0, np.sqrt(gram.diagonal()))
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram * units * units[:, None], FACTORED)
        self._kept = kept = order[:rank] - 1
        inverse = (
            scipy.linalg.lapack.dtrtri(np.triu(factor[:rank, :rank]))[0] if rank else gram[:0, :0]
        )
        self._B, self._root = np.asfortranarray(B[:, kept]), units[kept, None] * inverse

    def _fitted(self, r: Array) -> Array:
        return np.asarray(self._root @ ((r @ self._B) @ self._root))

    def __call__(self, r: Array) -> Array:
        return r - self._B @ self._fitted(r) if len(self._kept) else r

    def solved(self, r: Array) -> tuple[Array, Array]:
        """Return the z for which r + B z is least, and that, both refined."""
        z = np.zeros(self._width)
        for _ in range(3):
            z[self._kept] -= (step := self._fitted(r))
            r = r - self._B @ step
        return z, r


class _Steps:
    aim = 1.0

    def __init__(self, fit: LowRankFit, start: Values, expired: Callable[[], bool]) -> None:
        self._expired = expired
        self._fit, self._shape = fit, (shape := fit.model.variables[fit.leaf].shape)
        self._project = _Projection(fit.B)
        self._level, self._offset = self._project.solved(fit.offset)
        self._stiffness = float(np.bincount(fit.cells, fit.weights**2).max())
        self.size, given = float(self._offset @ self._offset) / 2, start.get(fit.leaf)
        is_warm = given is not None and np.shape(given) == shape and np.isrealobj(dense(given))
        self._X = self._last = dense(given) if is_warm else np.zeros(shape)
        self._r = self._last_r = self._residual(self._X)
        self._slope, self._momentum = 0.0 if is_warm else self._polar(self._r), 0

    def _residual(self, X: Array) -> Array:
        return self._offset + self._project(self._fit.weights * X.take(self._fit.cells))

    def _gradient(self, r: Array) -> Array:
        fit = self._fit
        return np.bincount(fit.cells, fit.weights * r, self._X.size).reshape(self._shape)

    def _polar(self, r: Array) -> float:
        G = self._gradient(r)
        return math.sqrt(abs(np.linalg.eigvalsh(G.T @ G if len(G) > G.shape[1] else G @ G.T)[-1]))

    def _step(self) -> None:
        share = self._momentum / (self._momentum + 3)
        ahead = self._X + share * (self._X - self._last)
        slopes = self._gradient(self._r + share * (self._r - self._last_r))
        U, s, Vt = thin_svd(ahead - slopes / self._stiffness)
        rank = np.count_nonzero((s := s - self._slope / self._stiffness) > 0)
        self._factors = U[:, :rank], s[:rank], Vt[:rank].T
        X = U[:, :rank] * s[:rank] @ Vt[:rank]
        self._momentum = 0 if np.vdot(X - ahead, X - self._X) < 0 else self._momentum + 1
        self._last, self._last_r, self._X, self._r = self._X, self._r, X, self._residual(X)

    def run(self, room: float) -> Standing:
        self._slope = max(_FALL * self._slope, slope := self._fit.slope)
        for _ in range(_RUN):
            self._step()
            if self._expired():
                break
        r, s = self._r, self._factors[1]
        share, squares = slope / max(self._polar(r), slope), float(r @ r)
        value = squares / 2 + slope * float(s.sum())
        bound = share * float(r @ self._offset) - share**2 * squares / 2
        return Standing(value, value - bound, len(s))

    def duals(self, margin: float) -> dict[int, Array]:
        fit, r = self._fit, self._project.solved(self._r)[1]
        value = float(r @ r) / 2 + fit.slope * float(self._factors[1].sum())
        y = (1 - ratio(margin, value)) * fit.slope / max(self._polar(r), fit.slope) * fit.roots * r
        spans = spans_of([term.argument.size for term in fit.losses])
        return {term.key: y[span] for term, span in zip(fit.losses, spans, strict=True)}

    def points(self) -> Iterator[Values]:
        fit = self._fit
        z = self._level + self._project.solved(fit.weights * self._X.take(fit.cells))[0]
        free = {leaf: own for leaf, own in fit.model.variables.items() if leaf != fit.leaf}
        spans = zip(free.items(), spans_of([own.size for own in free.values()]), strict=True)
        values = {leaf: z[span].reshape(own.shape) for (leaf, own), span in spans}
        yield {**values, fit.leaf: LowRank(*self._factors)}
