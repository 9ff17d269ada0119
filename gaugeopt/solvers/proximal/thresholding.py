"""Least squares plus the nuclear norm of a small matrix, by alternating directions.

The squares are minimised exactly, so uneven weights, units and means cost no more steps.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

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
_STIFFNESS, _RELAXATION = 3.0, 1.7
"""The stiffness, in units of the norm's slope over the matrix's size, and the length of a step."""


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


def _inverse_root(gram: Array) -> Array:
    """Return R with R' gram R = I, from a pivoted factor that leaves out dependent columns."""
    units = ratio(1.0, np.sqrt(gram.diagonal()))
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram * units * units[:, None], FACTORED)
    root = np.zeros((len(gram), rank))
    if rank:
        root[order[:rank] - 1] = scipy.linalg.lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
    return np.asarray(units[:, None] * root)


class _Projection:
    """Least squares in the columns of B."""

    def __init__(self, B: Array) -> None:
        self._B, self.gram = np.asfortranarray(B), B.T @ B
        self._root = _inverse_root(self.gram)

    def _fitted(self, r: Array) -> Array:
        return np.asarray(self._root @ ((r @ self._B) @ self._root))

    def __call__(self, r: Array) -> Array:
        return r - self._B @ self._fitted(r)

    def solved(self, r: Array) -> tuple[Array, Array]:
        """Return the z for which r + B z is least, and that, both refined."""
        z = np.zeros(len(self.gram))
        for _ in range(3):
            z -= (step := self._fitted(r))
            r = r - self._B @ step
        return z, r


class _Steps:
    """Each step fits the squares exactly near X, and shrinks the result.

    ``_G`` is the slope of the norm at X. The two meet with a stiffness that follows its size.
    """

    aim = 1.0

    def __init__(self, fit: LowRankFit, start: Values, expired: Callable[[], bool]) -> None:
        self._expired = expired
        self._fit, self._shape = fit, (shape := fit.model.variables[fit.leaf].shape)
        self._project, rows = _Projection(fit.B), np.arange(len(fit.cells) + 1)
        self._level, self._offset = self._project.solved(fit.offset)
        W = sp.csr_array((fit.weights, fit.cells, rows), (len(fit.cells), math.prod(shape)))
        self._bends, self._shared = np.bincount(fit.cells, fit.weights**2, W.shape[1]), W.T @ fit.B
        self.size, given = float(self._offset @ self._offset) / 2, start.get(fit.leaf)
        is_warm = given is not None and np.shape(given) == shape and np.isrealobj(dense(given))
        self._X = dense(given) if is_warm else np.zeros(shape)
        G = self._gradient(self._residual(self._X))
        self._G, self._stiffness = -self._share(G) * G, math.inf
        # The data stand for a matrix that is still zero.
        guess = self._X if self._X.any() else ratio(G.ravel(), self._bends)
        self._tune(fit.slope * math.sqrt(min(shape)), guess)

    def _tune(self, slope: float, X: Array) -> None:
        wanted = _STIFFNESS * float(ratio(slope, float(np.linalg.norm(X)))) or math.inf
        wanted = min(wanted, float(self._bends.max()))
        if not wanted / 2 < self._stiffness < 2 * wanted:
            self._stiffness, self._yielding = wanted, 1 / (wanted + self._bends)
            taken = self._shared * np.sqrt(self._yielding)[:, None]
            self._root = _inverse_root(self._project.gram - taken.T @ taken)

    def _residual(self, X: Array) -> Array:
        return self._offset + self._project(self._fit.weights * X.take(self._fit.cells))

    def _gradient(self, r: Array) -> Array:
        fit = self._fit
        return np.bincount(fit.cells, fit.weights * r, self._X.size).reshape(self._shape)

    def _share(self, G: Array) -> float:
        """Return the most of a gradient, up to all of it, that the norm can balance."""
        top = np.linalg.eigvalsh(G.T @ G if len(G) > G.shape[1] else G @ G.T)[-1]
        return self._fit.slope / max(math.sqrt(abs(top)), self._fit.slope)

    def _nearest(self, A: Array) -> Array:
        """Return the V that minimises the squares plus stiffness |V - A|^2 / 2."""
        V = self._yielding * (self._stiffness * A - self._gradient(self._offset)).ravel()
        z = self._root @ (V @ self._shared @ self._root)
        return np.asarray(V + self._yielding * (self._shared @ z)).reshape(self._shape)

    def _step(self) -> Array:
        """Return the point at which the squares were fitted."""
        X, scaled = self._X, self._G / self._stiffness
        Z = X + _RELAXATION * ((V := self._nearest(X - scaled)) - X) + scaled
        U, s, Vt = thin_svd(Z)
        rank = np.count_nonzero((s := s - self._fit.slope / self._stiffness) > 0)
        self._factors = U[:, :rank], s[:rank], Vt[:rank].T
        self._X = U[:, :rank] * s[:rank] @ Vt[:rank]
        self._G = self._stiffness * (Z - self._X)
        return V

    def run(self, room: float) -> Standing:
        for _ in range(_RUN):
            V = self._step()
            if self._expired():
                break
        self._r = r = self._residual(V)
        errors, s, slope = self._residual(self._X), self._factors[1], self._fit.slope
        self._value = float(errors @ errors) / 2 + slope * float(s.sum())
        share = self._share(self._gradient(r))
        bound = share * float(r @ self._offset) - share**2 * float(r @ r) / 2
        self._tune(float(np.linalg.norm(self._G)), s)
        return Standing(self._value, self._value - bound, len(s))

    def duals(self, margin: float) -> dict[int, Array]:
        fit, r = self._fit, self._project.solved(self._r)[1]
        share = (1 - ratio(margin, self._value)) * self._share(self._gradient(r))
        y = share * fit.roots * r
        spans = spans_of([term.argument.size for term in fit.losses])
        return {term.key: y[span] for term, span in zip(fit.losses, spans, strict=True)}

    def points(self) -> Iterator[Values]:
        fit = self._fit
        z = self._level + self._project.solved(fit.weights * self._X.take(fit.cells))[0]
        free = {leaf: own for leaf, own in fit.model.variables.items() if leaf != fit.leaf}
        spans = zip(free.items(), spans_of([own.size for own in free.values()]), strict=True)
        values = {leaf: z[span].reshape(own.shape) for (leaf, own), span in spans}
        yield {**values, fit.leaf: LowRank(*self._factors)}
