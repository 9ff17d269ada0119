"""A smooth loss beside norms that overlap, are sorted or read differences."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gaugeopt.checker.layout import gradient
from gaugeopt.solvers.proximal.descent import Descent, WorkingSets
from gaugeopt.solvers.proximal.penalties import Penalties, penalties_of, term_duals
from gaugeopt.solvers.proximal.protocols import Standing, Values
from gaugeopt.solvers.proximal.smooth import Smooth
from reductions.affine.pieces import Block
from reductions.arrays import Array, dense
from reductions.composite import is_norm, is_sum_of_norms
from reductions.form import Model, Term
from reductions.losses.largest import Largest, Sorted

_SELECTING = 1e-3
"""The share of the tolerance at which the zeros are likely to be the optimum's."""
_FEW = 20_000
"""With so few coefficients in absolute values, those further digits cost little."""
_LEAST_WIDE = 300
"""A variable with fewer rows gains nothing from a working set."""


@dataclass(frozen=True, eq=False)
class NormSum:
    """A model's ``losses`` and its ``norms``, which are listed in ``penalties``."""

    model: Model
    losses: list[Term]
    norms: list[Term]
    penalties: Penalties

    @staticmethod
    def of(model: Model) -> "NormSum | None":
        """Rows with data and several variables are a loss, which these steps would crawl on."""
        if not is_sum_of_norms(model):
            return None
        norms = sorted(
            filter(is_norm, model.terms), key=lambda t: isinstance(t.loss, Largest | Sorted)
        )
        if not (own := penalties_of(model, norms)) or own.offset[own.counts != 1].any():
            return None
        losses = [term for term in model.terms if not is_norm(term)]
        is_gauge = own.counts.max() <= 1 >= np.bincount(own.D.indices).max(initial=0)
        is_open = bool(losses or own.offset.any())
        return (
            NormSum(model, losses, norms, own) if is_open and (own.sorted or not is_gauge) else None
        )

    @property
    def work(self) -> float:
        return float(self.penalties.D.nnz)

    @property
    def fit(self) -> Block | None:
        """The piece of a loss that is squares of the only variable less some data, if it is."""
        if len(self.losses) != 1 or len(self.model.variables) != 1:
            return None
        (term,), pieces = self.losses, self.losses[0].argument.linear
        if len(pieces) != 1 or not isinstance(piece := pieces[0], Block):
            return None
        return piece if piece.source.is_bare and term.loss.name == "squares" else None

    def account(self) -> str:
        return "The norms are taken together, by their proximal map, which gives exact zeros."

    def steps(self, start: Values, expired: Callable[[], bool]) -> "_Steps":
        return _Steps(self, start, expired)


class _Steps:
    def __init__(self, parts: NormSum, start: Values, expired: Callable[[], bool]) -> None:
        from gaugeopt.losses.building import build_loss

        self._parts, model, own = parts, parts.model, parts.penalties
        shapes = {leaf: unknown.shape for leaf, unknown in model.variables.items()}
        cost = np.concatenate([gradient([(model.linear, np.ones(1))], *k) for k in shapes.items()])
        losses = [build_loss(term, None) for term in parts.losses]
        self._smooth = smooth = Smooth(shapes, [t.argument for t in parts.losses], losses, cost)
        x = np.zeros(len(cost)) if parts.fit else smooth.level(own.D)
        value, duals = smooth.at(x, rows := smooth.rows(x))
        self.size = abs(value) + own.value(own.offset)
        metric = self._metric(smooth.diagonal(rows, duals))
        for leaf, given in start.items():
            if leaf in shapes and np.isrealobj(given) and np.size(given) == math.prod(shapes[leaf]):
                x[smooth.spans[leaf]] = dense(given).ravel()
        selects, wide = bool(own.counts.max() <= 1 and not own.offset.any()), smooth.wide()
        self.aim = _SELECTING if selects or (own.is_entrywise and own.D.nnz <= _FEW) else 1.0
        self._method: Descent | WorkingSets = (
            WorkingSets(smooth, own, metric, x, expired, wide)
            if wide is not None and shapes[wide][0] >= _LEAST_WIDE and selects
            else Descent(smooth, own, metric, x, expired, parts.fit is not None)
        )

    def _metric(self, diagonal: Array) -> Array:
        """A variable that no loss bends takes the others' curvature, or the norms' slope."""
        if diagonal.any():
            return np.where(diagonal > 0, diagonal, diagonal[diagonal > 0].mean())
        own = self._parts.penalties
        data = own.offset[own.offset != 0]
        spread = np.abs(data - np.median(data)).mean() or np.abs(data).mean() if len(data) else 1.0
        return np.full(len(diagonal), 10 * float(own.weights.mean() / spread))

    def run(self, room: float) -> Standing:
        self._point = point = self._method.run(room)
        return Standing(point.value, point.error, int(np.count_nonzero(point.x)))

    def duals(self, margin: float) -> dict[int, Array]:
        """Let the variable's squares, or else a row that reads it alone, take up the slopes."""
        parts, point, own = self._parts, self._point, self._parts.penalties
        z, duals = point.z.copy(), list(point.duals)
        if fit := parts.fit:
            pull = np.reshape(-(z @ own.D + self._smooth.cost) / fit.scale, fit.source.shape)
            duals[0] = np.ravel(pull.T if fit.transposed else pull)
        else:
            rows = np.flatnonzero(own.counts == 1)
            homes = np.full(len(point.x), -1)
            homes[own.D.indices[own.D.indptr[rows]]] = rows
            rows = homes[homes >= 0]
            z[rows] -= point.slopes[homes >= 0] / own.D.data[own.D.indptr[rows]]
        paid = max(own.value(own.rows(point.x)), abs(point.value)) or math.inf
        share = (1 - margin / paid) / max(own.polar(z), 1.0)
        losses = {term.key: share * y for term, y in zip(parts.losses, duals, strict=True)}
        return losses | term_duals(parts.norms, own, share * z)

    def points(self) -> Iterator[Values]:
        point = self._point
        if not point.is_snapped:
            snapped = self._parts.penalties.snapped(point.x, point.z, self._method.metric)
            yield self._smooth.values(snapped)
        yield self._smooth.values(point.x)
