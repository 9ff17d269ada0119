"""The values of linear maps that would be large to form."""

from collections.abc import Callable

import numpy as np

from reductions.arrays import Array
from reductions.atoms.hankel import windows
from reductions.audit.values import SMALL, Deferred, Index, Rows, Value, pick


def hankel_of(sequence: Array, rows: int) -> Value:
    view = windows(sequence, rows)
    if view.size <= SMALL:
        return np.array(view)
    return Deferred(view.shape, view.__getitem__, lambda band: np.array(view[band]))


def stack_of(parts: list[Value], axis: int) -> Deferred | None:
    """Join matrices without forming them, if all are deferred."""
    blocks = [part for part in parts if isinstance(part, Deferred) and len(part.shape) == 2]
    if len(blocks) < len(parts) or min(block.size for block in blocks) <= SMALL:
        return None
    starts = np.cumsum([0, *(block.shape[axis] for block in blocks)])
    shape = (blocks[0].shape[0], int(starts[-1])) if axis else (int(starts[-1]), blocks[0].shape[1])

    def gathered(places: Array, read: Callable[[Deferred, Array, Array], Array]) -> Array:
        """Join what each block gives for the places that fall in it, in the places' order."""
        owners = np.searchsorted(starts, places, "right") - 1
        masks = ((k, owners == k) for k in np.unique(owners))
        found = np.concatenate([read(blocks[k], own, places[own] - starts[k]) for k, own in masks])
        return np.asarray(found[np.argsort(np.argsort(owners, kind="stable"))])

    def at(index: Index) -> Array:
        flat = [np.ravel(part) for part in np.broadcast_arrays(*index)]

        def read(block: Deferred, own: Array, places: Array) -> Array:
            return pick(block, (flat[0][own], places) if axis else (places, flat[1][own]))

        found = gathered(flat[axis], read) if len(flat[0]) else np.zeros(0)
        return found.reshape(np.broadcast_shapes(*map(np.shape, index)))

    def band(rows: Rows) -> Array:
        if axis:
            return np.hstack([block.band(rows) for block in blocks])
        return gathered(np.arange(shape[0])[rows], lambda block, own, places: block.band(places))

    return Deferred(shape, at, band, 1 + max(block.steps for block in blocks))
