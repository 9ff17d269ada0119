"""A set of matrix entries in compressed rows, with the threaded passes over it."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.kernels import entries, linear, threads
from gaugeopt.kernels.cuts import Cut
from gaugeopt.kernels.native import Kernel, has_masks
from gaugeopt.kernels.products import matmul
from reductions.arrays import Array, Values

_COST_OF_AN_ENTRY = 4
"""The fixed cost of visiting an entry, in multiply-adds."""
_COST_OF_A_ROW = 4
"""That of visiting a row, in entries."""
_FULL = 0.03
"""The share of the entries from which neighbouring columns often follow each other."""
_DENSE, _DENSE_WIDTH = 0.3, 22
"""Dense products cost the first share of sampled ones for each cell. Going through a dense matrix
costs as much as the second number of columns more."""
_BAND = 8_000
"""Columns whose rows of a thin factor and of its gradient stay in cache together."""
_CACHED = 400_000
"""Two arrays of so many bytes stay in the second-level cache."""
_SLICE = 300
"""Columns whose rows of a wide factor and of its gradient stay in cache together."""
_SHORTEST_RUN = 10
"""A band must leave a typical row this many entries, to pay for one more visit to each row."""


def parameter(values: Values) -> Array:
    """Return per-entry values, or one value for all entries, as the Numba loops take them."""
    return np.ascontiguousarray(values, dtype=float).reshape(-1)


def shared(values: Values) -> Values:
    """Return the same for the passes over entries, which take one value for all as a float."""
    if (
        isinstance(values, np.ndarray)
        and values.size != 1
        and (not values.size or any(values.strides))
    ):
        return parameter(values)
    return float(np.asarray(values).flat[0])


def _alike(*factors: Array) -> list[Array]:
    """Return factors as the passes take them, in single precision if they all are."""
    kind = np.float32 if all(factor.dtype == np.float32 for factor in factors) else np.float64
    return [np.ascontiguousarray(factor, kind) for factor in factors]


def _cut(factor: Array, is_padded: bool = False) -> Cut:
    return Cut.of(factor.shape[1], (64 if has_masks() else 32) // factor.itemsize, is_padded)


def _padded(factor: Array, stride: int) -> Array:
    padded, width = linear.aligned((len(factor), stride), factor.dtype), factor.shape[1]
    padded[:, :width], padded[:, width:] = factor, 0
    return padded


def _unsigned(index: Array) -> Array:
    index = np.ascontiguousarray(index)
    return index.view(np.uint32) if index.dtype == np.int32 else index.astype(np.uint32, copy=False)


class _Runs(NamedTuple):
    """Where each band's rows would start, and whether the entries are in that order already.

    Bands that lie ``within`` each row are called slices.
    """

    pointers: Array
    is_sorted: bool
    given: tuple[Array, Array, int, int, int]

    @staticmethod
    def of(
        shape: tuple[int, int], rows: Array, cols: Array, bands: int = 1, within: bool = False
    ) -> _Runs:
        pointers = np.zeros(bands * shape[0] + 1, np.uint64)
        steps = (1, bands) if within else (shape[0], 1)
        given = _unsigned(rows), _unsigned(cols), (bands << 32) // max(shape[1], 1), *steps
        descents = entries.tally(*given, pointers[1:], None)
        return _Runs(np.cumsum(pointers), not descents, given)

    def banded(self, shape: tuple[int, int], within: bool = False) -> _Runs | None:
        """Return the runs of one band in as many as pay, if any do."""
        bands = _bands(self.pointers, shape[1] // (_SLICE if within else _BAND))
        return _Runs.of(shape, *self.given[:2], bands, within) if bands > 1 else None


def _bands(pointers: Array, wanted: int) -> int:
    """Return how many bands pay, for rows that start at these pointers."""
    if wanted > 2:
        wanted = min(wanted, int(np.median(np.diff(pointers))) // _SHORTEST_RUN)
    return wanted if wanted > 2 else 1


def sorting_order(shape: tuple[int, int], rows: Array, cols: Array) -> Array | None:
    """Return the stable order in which the kernels run fastest, or None if this is it."""
    runs = _Runs.of(shape, rows, cols)
    runs = runs.banded(shape) or runs.banded(shape, within=True) or runs
    if runs.is_sorted:
        return None
    order = np.empty(len(rows), np.uint32)
    entries.tally(*runs.given, runs.pointers, order)
    return order


class Pattern:
    """The positions of some entries of an m x n matrix. They may repeat.

    They are sorted by row, within each of ``bands`` ranges of columns. ``pointers`` covers the m
    rows of the first band, then those of the next. A pass takes one band at a time, so that its
    jumps among the columns stay in cache. Wide factors need narrower bands, which a pass makes of
    the slices of each row, if those are in order.
    """

    def __init__(self, shape: tuple[int, int], pointers: Array, cols: Array) -> None:
        self.shape, self.size, self.bands = shape, len(cols), (len(pointers) - 1) // shape[0]
        self.pointers, self.cols = pointers.astype(np.uint64), _unsigned(cols)
        starts = np.arange(self.bands)[:, None] * shape[0]
        self._by_band = self.pointers[starts + np.arange(shape[0] + 1)][:, :, None]
        self._by_slice: dict[int, Array] = {}
        self._splits: dict[int, list[tuple[int, int]]] = {}

    @staticmethod
    def if_sorted(shape: tuple[int, int], rows: Array, cols: Array) -> Pattern | None:
        """Return the pattern of entries that are sorted by row, or by `sorting_order`."""
        runs = _Runs.of(shape, rows, cols)
        runs = runs if runs.is_sorted else runs.banded(shape) or runs
        return Pattern(shape, runs.pointers, runs.given[1]) if runs.is_sorted else None

    @staticmethod
    def of_sorted(shape: tuple[int, int], rows: Array, cols: Array) -> Pattern:
        pattern = Pattern.if_sorted(shape, rows, cols)
        assert pattern
        return pattern

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row."""
        return np.asarray(np.diff(self.pointers).reshape(self.bands, -1).sum(axis=0), np.int64)

    @cached_property
    def cells(self) -> Array:
        """The flat position of each entry."""
        starts = np.tile(np.arange(self.shape[0]) * self.shape[1], self.bands)
        return np.repeat(starts, np.diff(self.pointers).astype(np.int64)) + self.cols

    @cached_property
    def _slices(self) -> Array | None:
        """Where each slice of each row starts, and where the last ends, if they are in order."""
        m, n = self.shape
        if self.bands > 1 or (count := _bands(self.pointers, n // _SLICE)) == 1:
            return None
        rows = np.repeat(np.arange(m, dtype=np.uint32), self.counts)
        runs = _Runs.of(self.shape, rows, self.cols, count, within=True)
        places = np.arange(count + 1)[:, None] + count * np.arange(m)
        return runs.pointers[places] if runs.is_sorted else None

    def _runs(self, factor: Array, arrays: int) -> Array:
        """Return the pointers for a pass that jumps about in so many arrays of this width."""
        wanted = arrays * self.shape[1] * factor.shape[1] * factor.itemsize // _CACHED
        if wanted < 2 or _cut(factor).is_one or (slices := self._slices) is None:
            return self._by_band
        if (count := min(wanted, len(slices) - 1)) not in self._by_slice:
            ends = slices[np.arange(count + 1) * (len(slices) - 1) // count]
            self._by_slice[count] = np.stack([ends[:-1], ends[1:]], axis=2)
        return self._by_slice[count]

    def _ranges(self, factor: Array, passes: int) -> list[tuple[int, int]]:
        """Return each thread's rows. They have equal work, since real data is skewed."""
        width = passes * factor.shape[1] * factor.itemsize / 8
        parts = threads.parts_for(self.size * (width + _COST_OF_AN_ENTRY))
        if parts not in self._splits:
            work = np.cumsum(self.counts + _COST_OF_A_ROW * self.bands)
            inner = np.searchsorted(work, np.arange(1, parts) * (work[-1] / parts)) + 1
            self._splits[parts] = list(pairwise([0, *inner.tolist(), self.shape[0]]))
        return self._splits[parts]

    def _pads(self, factor: Array) -> bool:
        """Return whether to pad rows to whole vectors.

        Without AVX-512, a masked write can cost as much as all the rest of an entry. With it, a
        masked write to one row still delays a read of the next, which a full pattern soon needs.
        Long rows pay for their copies only if each has a run of entries.
        """
        (m, n), is_one = self.shape, _cut(factor).is_one
        if has_masks():
            return is_one and self.size > _FULL * m * n
        return is_one or self.size >= _SHORTEST_RUN * n

    def _spread(
        self, kernel: Kernel, U: Array | None, V: Array | None, *rest: Any, is_gram: bool = False
    ) -> tuple[float, Any, Any]:
        """Run a kernel that forms Y V if there is a V, and Y' U if there is a U, or else Y' Y V."""
        given = _alike(*[F for F in (U, V) if F is not None])
        U, V = None if U is None else given[0], None if V is None else given[-1]
        like, (m, n) = given[0], self.shape
        ranges, width = self._ranges(like, 2 * len(given) - 1 + is_gram), like.shape[1]
        cut = None if kernel is entries.multiply and width == 1 else _cut(like, self._pads(like))
        stride = cut.stride(width) if cut else width
        in_U = None if V is None else linear.aligned((m, width), like.dtype)
        scatters = is_gram or U is not None
        shares = [linear.aligned((n, stride), like.dtype) if scatters else None for _ in ranges]
        if not width:
            return 0.0, in_U, shares[0]
        runs = self._by_band if is_gram else self._runs(like, len(given))
        if V is not None and cut and cut.pads_gathered:
            V = _padded(V, stride)
        fixed = runs, self.cols, cut, U, V, in_U
        jobs = [
            kernel.job(*own, *fixed, in_V, *rest) for own, in_V in zip(ranges, shares, strict=True)
        ]
        value = sum(threads.together(jobs))
        if (total := shares[0]) is None:
            return value, in_U, None
        for share in shares[1:]:
            linear.add_multiple(total, 1.0, share, total)  # type: ignore[arg-type]
        return value, in_U, np.ascontiguousarray(total[:, :width])

    def sample(self, U: Array, V: Array) -> Array:
        """Return the entries of U V'."""
        if not U.shape[1]:
            return np.zeros(self.size)
        (U, V), out = _alike(U, V), np.empty(self.size)
        given = self._runs(U, 1), self.cols, _cut(U), U, V, out
        threads.together([entries.sample.job(*own, *given) for own in self._ranges(U, 1)])
        return out

    def piecewise(
        self, parameters: tuple[Values, ...], U: Array, V: Array, slopes: Array | None = None
    ) -> float:
        """Return the loss of `fused_piecewise`, without its gradients in the factors."""
        (U, V), loss = _alike(U, V), map(shared, parameters)
        given = self._runs(U, 1), self.cols, _cut(U), U, V, None, None, slopes, *loss
        jobs = [entries.fused_piecewise.job(*own, *given) for own in self._ranges(U, 1)]
        return sum(threads.together(jobs))

    def multiply(self, values: Values, V: Array) -> Array:
        """Return Y V, where Y holds ``values`` at the entries."""
        return np.asarray(self._spread(entries.multiply, None, V, shared(values))[1])

    def multiply_transposed(self, values: Values, U: Array) -> Array:
        """Return Y' U."""
        return np.asarray(self._spread(entries.multiply, U, None, shared(values))[2])

    def multiply_both(self, values: Values, U: Array, V: Array) -> tuple[Array, Array]:
        """Return Y V and Y' U, in one pass."""
        return self._spread(entries.multiply, U, V, shared(values))[1:]

    def multiply_gram(self, values: Values, V: Array) -> Array:
        """Return Y' Y V. That is one pass, if V and the result fit in cache together."""
        if self.bands > 1 or V.nbytes > _CACHED:
            return self.multiply_transposed(values, self.multiply(values, V))
        return np.asarray(self._spread(entries.multiply, None, V, shared(values), is_gram=True)[2])

    def fused_piecewise(
        self, parameters: tuple[Values, ...], U: Array, V: Array, slopes: Array | None = None
    ) -> tuple[float, Array, Array]:
        """Return a piecewise loss of the entries of U V', with its gradients, in one pass.

        ``parameters`` are the weights, offset, curvature, lower and upper bounds. The rank is at
        least one. The loss's own gradient is written to any ``slopes``, which may be the offset.
        """
        loss, (m, n) = list(map(shared, parameters)), self.shape
        if U.shape[1] * (self.size - _DENSE * m * n) < _DENSE_WIDTH * self.size:
            return self._spread(entries.fused_piecewise, U, V, slopes, *loss)
        U, V = _alike(U, V)
        X = matmul(U, V.T)
        given = self._by_band, self.cols, X, (Y := np.empty_like(X)), slopes, *loss
        jobs = [entries.dense_piecewise.job(*own, *given) for own in self._ranges(U, 1)]
        return sum(threads.together(jobs)), matmul(Y, V), matmul(Y.T, U)
