"""Reading some of the rows of a value that has too many to read."""

import numpy as np

from reductions.arrays import Array
from reductions.audit.values import (
    BAND,
    SMALL,
    Deferred,
    Factored,
    Index,
    OutOfReach,
    Value,
    bands,
    formed,
    pick,
    sparsity,
    uniform,
)

MAX_READ = 1 << 18
"""Up to this many scattered entries are all read, which takes about ten milliseconds."""
_SAMPLE, _SAMPLED_SHARE = 1 << 15, 1 / 16
"""Past that, so many are read, or for a sum this share if it is more: about 1% of a solve."""
_LEAST_ROWS = 256
"""The fewest whole rows of a matrix from which a standard error means something."""
_MAX_ERROR = 0.02
"""A sample with a larger relative standard error says too little, so all rows are read."""
_MAX_ROWS = 400_000_000
"""No solver holds more rows than this, so it has used a structure that the audit lacks."""


def _count(value: Value) -> int:
    pattern = sparsity(value)[0]
    return value.size if pattern is None else int(pattern.nnz)


def _index(value: Value, items: Array) -> Index:
    """Return the positions of these entries, numbered along the support if there is one."""
    pattern = sparsity(value)[0]
    if pattern is None:
        return np.unravel_index(items, value.shape)
    return np.searchsorted(pattern.indptr, items, side="right") - 1, pattern.indices[items]


def _drawn(count: int, size: int) -> Array:
    """Return one random item from each of many equal runs, which reads memory in order."""
    places = np.arange(size) + np.random.default_rng(0).random(size)
    return np.minimum((places * (count / size)).astype(np.int64), count - 1)


def some_rows(value: Value) -> Index | None:
    """Return the positions to check, or None for all of them."""
    if value.size <= (SMALL if len(value.shape) > 1 else MAX_READ):
        return None
    count = _count(value)
    index = _index(value, np.arange(count) if count <= MAX_READ else _drawn(count, _SAMPLE))
    if count == value.size:
        return index
    anywhere = np.unravel_index(_drawn(value.size, _LEAST_ROWS), value.shape)
    return tuple(np.concatenate(pair) for pair in zip(index, anywhere, strict=True))


def read(value: Value, rows: Index | None) -> Array:
    """Return the entries at what `some_rows` chose."""
    return formed(value) if rows is None else pick(value, rows)


class Summation:
    """Adds up values, from samples if ``may_sample``.

    Attributes
    ----------
    errors : list of float
        The relative standard error of each sum that was sampled.
    """

    def __init__(self, may_sample: bool) -> None:
        self._may_sample = may_sample
        self.errors: list[float] = []

    def total(self, value: Value) -> Array:
        """Return the sum of all entries."""
        if isinstance(value, Factored):
            return np.asarray(value.times(np.ones(value.shape[1])).sum())
        if isinstance(value, np.ndarray):
            level = uniform(value) if value.size > SMALL else None
            return np.asarray(value.sum() if level is None else level * value.size)
        # NaN under a zero spoils the shortcut, but not the entries.
        if value.total and np.isfinite(shortcut := value.total()):
            return np.asarray(shortcut)
        count = _count(value)
        outside = (value.size - count) * value.background if count < value.size else 0.0
        if count > _MAX_ROWS:
            raise OutOfReach
        if self._may_sample and (sampled := _sampled_sum(value)):
            estimate, error = outside + sampled[0], sampled[1]
            if error < _MAX_ERROR * abs(estimate):
                self.errors.append(error / abs(estimate))
                return np.asarray(estimate)
        if count == value.size:
            return np.asarray(sum(value.band(rows).sum() for rows in bands(value.shape)))
        runs = (np.arange(k, min(k + MAX_READ, count)) for k in range(0, count, MAX_READ))
        return np.asarray(outside + sum(value.at(_index(value, run)).sum() for run in runs))


def _sampled_sum(value: Deferred) -> tuple[float, float] | None:
    """Estimate the sum over the support, with its standard error, if a sample saves much."""
    count = _count(value)
    if count == value.size and len(value.shape) > 1:
        length = value.shape[0]
        size = max(_LEAST_ROWS, int(_SAMPLED_SHARE * length))
        if count <= SMALL or 2 * size > length:
            return None
        runs = np.array_split(_drawn(length, size), min(size, count // length * size // BAND + 1))
        sums = np.concatenate([value.band(run).reshape(len(run), -1).sum(axis=1) for run in runs])
    elif count > MAX_READ:
        length, size = count, max(_SAMPLE, int(_SAMPLED_SHARE * count))
        runs = np.array_split(_drawn(count, size), size // MAX_READ + 1)
        sums = np.concatenate([value.at(_index(value, run)) for run in runs])
    else:
        return None
    return length * sums.mean(), length * sums.std() / np.sqrt(size)
