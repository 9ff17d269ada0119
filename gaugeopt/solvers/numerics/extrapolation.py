"""Speeding up a fixed-point iteration by extrapolating from each run of a few steps."""

import numpy as np

from reductions.arrays import Array

_RIDGE = 1e-8
_CHUNK = 16_384
"""BLAS is slow on so few long rows at once, and quick on one at a time while they are in cache."""


def extrapolation(changes: Array) -> Array:
    """Return what to add to the last iterate, given the successive changes as rows.

    It leads to the combination of the iterates whose combined change is least (reduced rank
    extrapolation, which is Anderson's method restarted).
    """
    gram = np.zeros((len(changes),) * 2)
    for start in range(0, changes.shape[1], _CHUNK):
        chunk = changes[:, start : start + _CHUNK]
        gram += [chunk @ row for row in chunk]
    if not (size := np.trace(gram)):
        return np.zeros(changes.shape[1])
    weights = np.linalg.solve(gram / size + _RIDGE * np.eye(len(gram)), np.ones(len(gram)))
    earlier = (np.cumsum(weights) - weights) / weights.sum()
    return np.asarray(-earlier @ changes)
