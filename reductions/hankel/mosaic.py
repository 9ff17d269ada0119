"""A grid of Hankel blocks, and its nuclear norm as a norm of the few numbers that fill it."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reductions.arrays import Array, Matrix
from reductions.form import Model
from reductions.losses.norms import Nuclear


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The matrix H(v), a ``grid`` of Hankel blocks of one ``block`` shape.

    ``spread @ v`` holds the blocks' sequences, row by row. It may be complex, though v is real.
    Its columns are orthogonal under the real inner product, so H*H is diagonal.
    """

    grid: tuple[int, int]
    block: tuple[int, int]
    spread: Matrix

    @staticmethod
    def of(labels: Array, block: tuple[int, int], scale: float) -> Mosaic:
        """Return ``scale`` times a mosaic, or a smaller one with the same nuclear norm.

        ``labels[a, b, t]`` is k + 1 where that block's sequence holds v[k], or -k - 1 for -v[k].
        [[A, -B], [B, A]] has each singular value of A + iB twice.
        """
        if labels.shape[0] * block[0] < labels.shape[1] * block[1]:
            labels, block = labels.swapaxes(0, 1), block[::-1]
        count, (p, q) = int(np.abs(labels).max()), labels.shape[:2]

        def spread(part: Array) -> Matrix:
            flat = part.ravel()
            layout = scale * np.sign(flat), np.abs(flat) - 1, np.arange(len(flat) + 1)
            return sp.csr_array(layout, shape=(len(flat), count))

        if p % 2 == q % 2 == 0:
            (real, minus), (imaginary, again) = (np.split(h, 2, 1) for h in np.split(labels, 2))
            if np.array_equal(real, again) and np.array_equal(imaginary, -minus):
                return Mosaic((p // 2, q // 2), block, 2 * (spread(real) + 1j * spread(imaginary)))
        return Mosaic((p, q), block, spread(labels))

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid[0] * self.block[0], self.grid[1] * self.block[1]

    @property
    def length(self) -> int:
        """That of each block's sequence."""
        return sum(self.block) - 1

    @cached_property
    def weights(self) -> Array:
        """The diagonal of H*H, so that ``weights @ v**2`` is the squared Frobenius norm of H(v)."""
        places = np.arange(self.length)
        counts = np.minimum(np.minimum(places, places[::-1]) + 1, min(self.block))
        return np.asarray(abs(self.spread.T).power(2) @ np.tile(counts, np.prod(self.grid)))


@dataclass(frozen=True, eq=False)
class HankelNuclear(Nuclear):
    """h(the nuclear norm of ``mosaic`` at the rows), which are one column of this ``shape``."""

    mosaic: Mosaic = field(kw_only=True)

    @property
    def name(self) -> str:
        return "hankel nuclear norm"

    @property
    def is_factored(self) -> bool:
        return False

    @property
    def kind(self) -> Hashable:
        return self.mosaic

    def size_by_entries(self, r: Array) -> float:
        return math.sqrt(min(self.mosaic.shape) * (self.mosaic.weights @ r**2))

    @property
    def polar_per_spectral(self) -> float:
        """The mosaic of y over the weights has the sums y."""
        return 1 / math.sqrt(self.mosaic.weights.min())


def has_hankel_norm(model: Model) -> bool:
    return any(isinstance(part, HankelNuclear) for part in model.parts)
