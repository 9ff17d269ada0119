"""The values of linear maps that would be large to form."""

import numpy as np

from reductions.arrays import Array
from reductions.atoms.hankel import windows
from reductions.audit.values import SMALL, Deferred, Value


def hankel_of(sequence: Array, rows: int) -> Value:
    view = windows(sequence, rows)
    if view.size <= SMALL:
        return np.array(view)
    return Deferred(view.shape, view.__getitem__, lambda band: np.array(view[band]))
