"""The Hankel matrix of a vector expression, without a slice for each row."""

import numbers
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from reductions.adapter.atoms import Selection
from reductions.arrays import Array, Shape, dense


def windows(sequence: Array, rows: int) -> Array:
    """Return the Hankel matrix of a vector as a read-only view, which takes no memory."""
    return sliding_window_view(sequence, len(sequence) - rows + 1)


class hankel(Selection):
    """The Hankel matrix ``H[i, j] = x[i + j]``, of shape ``(rows, len(x) - rows + 1)``.

    Building it takes constant time and memory, and it works with every CVXPY solver. Under a
    nuclear norm, gaugeopt applies a large one by the FFT, in O(len(x) log len(x)) for each vector.
    ``hankel(x, rows)[::-1]`` is the Toeplitz matrix whose first column is ``x[rows - 1::-1]``.

    Parameters
    ----------
    x : cvxpy.Expression or array_like, shape (length,)
        Real or complex.
    rows : int
        From 1 to ``length``.

    Raises
    ------
    TypeError
        If ``rows`` is not an integer.
    ValueError
        If ``x`` is not a vector, or ``rows`` is out of range.
    """

    def __init__(self, x: Any, rows: int) -> None:
        is_list = isinstance(x, list | tuple) and all(isinstance(v, numbers.Number) for v in x)
        x = self.cast(np.array(x) if is_list else x)
        if x.ndim != 1:
            remedy = ' Flatten it with cp.vec(x, order="F").' if x.ndim else ""
            raise ValueError(f"hankel needs a vector, not shape {x.shape}.{remedy}")
        if isinstance(rows, bool) or not isinstance(rows, numbers.Integral):
            raise TypeError(f"rows must be an integer, not {rows!r}.")
        if not 1 <= rows <= x.size:
            raise ValueError(f"rows must be from 1 to the vector's length {x.size}, not {rows}.")
        self.rows: int = int(rows)
        super().__init__(x)

    def shape_from_args(self) -> Shape:
        return self.rows, int(self.args[0].size) - self.rows + 1

    def get_data(self) -> list[int]:
        return [self.rows]

    def name(self) -> str:
        return f"hankel({self.args[0].name()}, {self.rows})"

    def is_symmetric(self) -> bool:
        return bool(self.shape[0] == self.shape[1])

    def is_hermitian(self) -> bool:
        return self.is_symmetric() and bool(self.is_real())

    def numeric(self, values: list[Any]) -> Array:
        return np.array(windows(np.ravel(dense(values[0])), self.rows))

    def _sources(self) -> Array:
        return windows(np.arange(self.args[0].size), self.rows)
