"""The norms of a model, as one sparse matrix on all of its variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gaugeopt.checker.listing import Cells, summed
from reductions.arrays import Array, distinct
from reductions.form import Model, Term
from reductions.losses.base import joined_labels
from reductions.losses.entrywise import Piecewise
from reductions.losses.largest import Largest, Sorted
from reductions.losses.norms import GroupNorms
from reductions.rounding import ratio

_EDGE = 1 - 1e-5
"""A multiplier that is not unique may end on its ball's edge, though its row is zero."""


@dataclass(frozen=True, eq=False)
class Penalties:
    """A function of the rows r = D x + ``offset``, whose multipliers z lie in its dual ball.

    The first rows have ``labels``, and each group's length costs its weight. The rest are in the
    ``sorted`` norms. Row k is row ``places[k]`` of the terms, laid end to end.
    """

    D: Any
    offset: Array
    labels: Array
    weights: Array
    sorted: list[tuple[slice, Sorted]]
    places: Array

    @cached_property
    def is_entrywise(self) -> bool:
        return len(self.labels) == len(self.weights)

    def lengths(self, r: Array) -> Array:
        own = r[: len(self.labels)]
        return np.abs(own) if self.is_entrywise else np.sqrt(np.bincount(self.labels, own * own))

    def rows(self, x: Array) -> Array:
        return np.asarray(self.D @ x + self.offset)

    def value(self, r: Array) -> float:
        return float(self.weights @ self.lengths(r)) + sum(f.value(r[k]) for k, f in self.sorted)

    def polar(self, z: Array) -> float:
        most = float((self.lengths(z) / self.weights).max(initial=0.0))
        return max([most, *(norm.polar(z[span])[0] for span, norm in self.sorted)])

    def projected(self, z: Array) -> Array:
        """Overwrite z with the nearest point of the dual ball."""
        own = z[: len(self.labels)]
        if self.is_entrywise:
            np.clip(own, self._floors, self.weights, out=own)
        else:
            own *= (self.weights / np.maximum(self.lengths(z), self.weights))[self.labels]
        for span, norm in self.sorted:
            z[span] -= shrunk(z[span], norm.weights)
        return z

    @cached_property
    def _floors(self) -> Array:
        return -self.weights

    def peaks(self, values: Array) -> Array:
        """Give each row the largest value among those that share its norm."""
        most, found = np.zeros(len(self.weights)), values.copy()
        np.maximum.at(most, self.labels, values[: len(self.labels)])
        found[: len(self.labels)] = most[self.labels]
        for span, _ in self.sorted:
            found[span] = values[span].max()
        return found

    @cached_property
    def counts(self) -> Array:
        """The number of variables in each row."""
        return np.diff(self.D.indptr)

    @cached_property
    def norms(self) -> Array:
        """The number of each row's norm."""
        later = (
            np.full(k.stop - k.start, len(self.weights) + n) for n, (k, _) in enumerate(self.sorted)
        )
        return np.concatenate([self.labels, *later])

    def part(self, index: Array, D: Any) -> Penalties:
        """Return the rows in a rising ``index``, as the rows of D. The others must be zero."""
        used, labels = distinct(self.labels[index[index < len(self.labels)]])
        ends = [np.searchsorted(index, [span.start, span.stop]).tolist() for span, _ in self.sorted]
        pairs = zip(ends, self.sorted, strict=True)
        later = [
            (slice(a, b), Sorted(norm.weights[: b - a])) for (a, b), (_, norm) in pairs if b > a
        ]
        return Penalties(D, self.offset[index], labels, self.weights[used], later, index)

    @cached_property
    def _squares(self) -> Any:
        return self.D.power(2)

    def snapped(self, x: Array, z: Array, metric: Array) -> Array:
        """Make exact the zeros and the equal neighbours that the multipliers point to."""
        D, heads = self.D, self.D.indptr[:-1]
        ahead = _EDGE * (z + ratio(self.rows(x), self.peaks(self._squares @ (1 / metric))))
        is_flat = self.projected(ahead.copy()) == ahead
        is_flat[: len(self.labels)] = (self.lengths(ahead) <= self.weights)[self.labels]
        is_flat &= self.offset == 0
        pairs = heads[is_flat & (self.counts == 2)]
        pairs = pairs[D.data[pairs] == -D.data[pairs + 1]]
        zeros = D.indices[heads[is_flat & (self.counts == 1)]]
        if len(pairs):
            edges = np.ones(len(pairs), bool), (D.indices[pairs], D.indices[pairs + 1])
            pieces = connected_components(sp.csr_array(edges, (len(x),) * 2), directed=False)[1]
            levels = np.bincount(pieces, metric * x) / np.bincount(pieces, metric)
            levels[pieces[zeros]] = 0.0
            return np.asarray(levels[pieces])
        found = x.copy()
        found[zeros] = 0.0
        return found


def shrunk(v: Array, weights: Array) -> Array:
    """Return the proximal point of a sorted l1 norm. See Bogdan and others, "SLOPE"."""
    order, found = np.argsort(-np.abs(v)), np.empty(len(v))
    found[order] = scipy.optimize.isotonic_regression(
        np.abs(v[order]) - weights, increasing=False
    ).x
    return np.asarray(np.copysign(np.maximum(found, 0.0), v))


def _groups(term: Term) -> tuple[Array, Array]:
    loss, size = term.loss, term.argument.size
    if isinstance(loss, Piecewise):
        return np.arange(size), np.broadcast_to(loss.upper, size)
    assert isinstance(loss, GroupNorms)
    return loss.labels, loss.weights * loss.penalty.slope


def penalties_of(model: Model, terms: list[Term]) -> Penalties | None:
    """Return those of some norms, the sorted ones last. A sum of the largest must be of sizes."""
    numbering, ends = Cells(model), np.cumsum([0, *(term.argument.size for term in terms)])
    rows, cells, items = numbering.listed([term.argument for term in terms])
    is_read, count = cells >= 0, int(ends[-1])
    D = summed([(rows[is_read], cells[is_read], items[is_read])], (count, int(numbering.ends[-1])))
    offset = np.bincount(rows[~is_read], items[~is_read], count).astype(float)
    plain = [_groups(term) for term in terms if not isinstance(term.loss, Largest | Sorted)]
    labels = joined_labels(
        [np.zeros(0, int), *(own for own, _ in plain)], [0, *(len(w) for _, w in plain)]
    )
    weights = np.concatenate([np.zeros(0), *(own for _, own in plain)])
    places, later = [np.arange(len(labels))], []
    if len(labels) == len(weights):
        labels, weights = places[0], weights[labels]
    for term, start in zip(terms[len(plain) :], ends[len(plain) :].tolist(), strict=False):
        loss, own = term.loss, start + np.arange(term.argument.size)
        if isinstance(loss, Largest):
            own, mirror = np.split(own, [len(own) // 2])
            if (
                len(own) != len(mirror)
                or (D[own] + D[mirror]).count_nonzero()
                or (offset[own] + offset[mirror]).any()
                or loss.count > len(own)
            ):
                return None
            loss = Sorted(loss.weights[0] * np.clip(loss.count - np.arange(len(own)), 0.0, 1.0))
        assert isinstance(loss, Sorted)
        later.append((slice(first := sum(map(len, places)), first + len(own)), loss))
        places.append(own)
    index = np.concatenate(places)
    return Penalties(D[index] if later else D, offset[index], labels, weights, later, index)


def term_duals(terms: list[Term], penalties: Penalties, z: Array) -> dict[int, Array]:
    ends = np.cumsum([term.argument.size for term in terms])
    whole = np.zeros(ends[-1])
    whole[penalties.places] = z
    found = dict(zip((term.key for term in terms), np.split(whole, ends[:-1]), strict=True))
    for term in terms:
        if isinstance(loss := term.loss, Largest):
            # Its multipliers are not negative, and have a fixed sum.
            own, weight = found[term.key][: loss.width // 2], loss.weights[0]
            room = weight - np.abs(own)
            share = ratio(loss.count * weight - np.abs(own).sum(), room.sum())
            found[term.key] = np.maximum([own, -own], 0.0).ravel() + np.tile(share * room / 2, 2)
    return found
