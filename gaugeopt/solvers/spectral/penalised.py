"""The proximal map of the penalties on the blocks' gauges."""

import math
from dataclasses import replace

import numpy as np
import scipy.optimize

from gaugeopt.gauges.extras import Shrinkable
from gaugeopt.gauges.protocols import Atoms, Decomposition
from gaugeopt.losses import penalty
from gaugeopt.solvers.spectral.layout import Layout
from reductions.arrays import Array, Values, collapsed
from reductions.losses.base import Penalty


class Penalised:
    """One block, or all of them if they share a budget. Their entries are a ``span`` of x.

    Attributes
    ----------
    metric : float or ndarray
        The relative stiffness of each entry.
    discount : float
        What is taken off each block's price, for each unit of its weight.
    ranks : list of int
        The parts that each block kept at the last call.
    """

    def __init__(self, layout: Layout, indices: range) -> None:
        program, self.discount = layout.program, 0.0
        self._blocks = [program.blocks[j] for j in indices]
        self._weights = np.broadcast_to(program.weights, len(layout.spans))[indices]
        self._shares, self._budget = program.shares, program.model.budget
        spans = [layout.spans[j] for j in indices]
        self.span = slice(spans[0].start, spans[-1].stop)
        self._ends = [span.stop - self.span.start for span in spans[:-1]]
        norms = np.array([layout.scales.blocks[j].norm for j in indices])
        self.norm, self._stiffnesses = float(norms[0]), (norms[0] / norms) ** 2
        self._shrinkers, metrics = [], []
        for block, span, own in zip(self._blocks, spans, self._stiffnesses.tolist(), strict=True):
            assert isinstance(block.gauge, Shrinkable)
            curvature = layout.quadratic[0][span].reshape(block.gauge.shape)
            may_follow = block.penalty.is_linear and self._shares is None and curvature.size
            is_uneven = may_follow and 0 < curvature.min() < curvature.max()
            self._shrinkers.append(block.gauge.shrinker(curvature if is_uneven else 1.0))
            metric = own * np.ravel(self._shrinkers[-1].metric)
            metrics.append(np.broadcast_to(metric, curvature.size))
        self.metric: Values = collapsed(np.concatenate(metrics)) if self.norm else 1.0
        self.ranks = [0] * len(spans)
        self._parts: list[Decomposition] = []
        self._targets: list[Array] = []
        self._level = self._budget_price = 0.0

    def _penalties(self, price: float) -> list[Penalty]:
        """Return each block's penalty, at this price of the budget."""
        added = (
            price * (0.0 if self._shares is None else self._shares) - self.discount * self._weights
        )
        pairs = zip(self._blocks, added.tolist(), strict=True)
        return [replace(b.penalty, slope=b.penalty.slope + extra) for b, extra in pairs]

    def _shrunk(self, price: float) -> list[Array]:
        each = zip(
            self._penalties(price), self._parts, self._level * self._stiffnesses, strict=True
        )
        return [penalty.shrunk(h, part.sizes, part.weights, k) for h, part, k in each]

    def _sizes(self, targets: list[Array]) -> Array:
        pairs = zip(self._parts, targets, strict=True)
        return np.array([np.sum(part.weights * own) for part, own in pairs])

    def _price_of_budget(self) -> float:
        if (shares := self._shares) is None:
            return 0.0

        def excess(price: float) -> float:
            return float(shares @ self._sizes(self._shrunk(price))) - self._budget

        if excess(0.0) <= 0:
            return 0.0
        each = zip(self._parts, self._stiffnesses, shares, self._penalties(0.0), strict=True)
        highest = max(
            (self._level * k * (part.sizes / part.weights).max(initial=0.0) - h.slope) / share
            for part, k, share, h in each
            if share
        )
        tiny = np.finfo(float).tiny
        return float(scipy.optimize.brentq(excess, 0.0, 2 * highest, xtol=tiny, disp=False))

    def shrink(self, v: Array, level: float, slack: float) -> None:
        """Find the proximal point at a stiffness of ``level`` times the metric."""
        columns = np.split(v, self._ends), self._penalties(0.0), level * self._stiffnesses
        self._level, self._parts = level, []
        for block, shrinker, own, h, k in zip(self._blocks, self._shrinkers, *columns, strict=True):
            matrix = own.reshape(block.gauge.shape)
            self._parts.append(shrinker.decomposed(matrix, h.slope / k, slack / math.sqrt(k)))
        self._budget_price = self._price_of_budget()
        self._targets = self._shrunk(self._budget_price)
        self.ranks = [int(np.count_nonzero(own)) for own in self._targets]

    def nearest(self, v: Array, level: float, slack: float) -> Array:
        """Return it, to within ``slack`` in the norm of that stiffness."""
        self.shrink(v, level, slack)
        found = [p.matrix(own).ravel() for p, own in zip(self._parts, self._targets, strict=True)]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def remainder(self) -> Array:
        """Return one block's last proximal point, in the form that gives a feasible multiplier."""
        return self._parts[0].remainder(self._targets[0]).ravel()

    def value(self, x: Array) -> float:
        """Return one block's penalty at its last proximal point x. A trace is read from x."""
        (block,), (h,) = self._blocks, self._penalties(0.0)
        matrix = x.reshape(block.gauge.shape)
        return penalty.value(
            h, matrix.trace() if block.symmetric else self._sizes(self._targets)[0]
        )

    def atoms(self) -> list[Atoms]:
        return [part.atoms(own) for part, own in zip(self._parts, self._targets, strict=True)]

    def balls(self) -> list[float]:
        """Return the multiplier of each block's radius, and then of any budget."""
        found, sizes = [], self._sizes(self._targets)
        columns = self._penalties(self._budget_price), sizes, self._level * self._stiffnesses
        for part, own, h, size, k in zip(self._parts, self._targets, *columns, strict=True):
            price = k * ((part.sizes - own) / part.weights).max(initial=0.0)
            found.append(max(price - penalty.slope(h, size), 0.0) if h.radius < math.inf else 0.0)
        return found if self._shares is None else [*found, self._budget_price]


def penalised_blocks(layout: Layout) -> list[Penalised]:
    count = len(layout.spans)
    if layout.program.shares is not None:
        return [Penalised(layout, range(count))]
    return [Penalised(layout, range(j, j + 1)) for j in range(count)]


def joined_atoms(layout: Layout, blocks: list[Penalised]) -> Atoms:
    """Return the last proximal points as one point of the program's gauge."""
    return layout.program.atoms_of([atoms for block in blocks for atoms in block.atoms()])
