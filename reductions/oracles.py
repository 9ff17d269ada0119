"""A user's oracle for atoms, with the tests that each of its answers must pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions.arrays import Array, Shape
from reductions.lowrank import LowRank

_SLACK = 1e-7
"""An iterative oracle may fall short by this share of the lengths of G and of the atom."""
_REMEMBERED, _PROBES = 16, 8
"""Each answer is compared with so many earlier ones, and the first with those to random arrays."""


class OracleError(ValueError):
    """The oracle of an `atomic_norm` failed, or broke its promise."""


@dataclass(frozen=True, eq=False)
class AtomSet:
    """Flat atoms as the rows of ``vectors``, with the weights ``s``."""

    vectors: Array
    s: Array


class Oracle:
    """``last`` is the point that a solve last looked at, from which the next may start."""

    def __init__(self, function: Callable[[Array], Any], shape: Shape, factor: float) -> None:
        self._function, self.shape, self.factor = function, shape, factor
        self.last = AtomSet(np.zeros((0, int(np.prod(shape)))), np.zeros(0))
        self._recent: tuple[Array, ...] = ()

    def _asked(self, G: Array) -> Array:
        try:
            found = self._function(G.reshape(self.shape).copy())
        except Exception as error:
            raise OracleError(f"The oracle raised {type(error).__name__}: {error}") from error
        atom = np.asarray(found.toarray() if sp.issparse(found) else found)
        atom = found.to_dense() if isinstance(found, LowRank) else atom
        if atom.dtype.kind not in "fiub":
            kind = f"{atom.dtype} values" if atom.ndim else type(found).__name__
            raise OracleError(f"The oracle must return an array of real numbers, not {kind}.")
        if atom.shape != self.shape:
            raise OracleError(f"The oracle returned the shape {atom.shape}, and not {self.shape}.")
        if not np.isfinite(atom).all():
            raise OracleError("The oracle returned an atom with NaN or infinity.")
        return atom.astype(float).ravel()

    def best(self, G: Array) -> tuple[Array, float]:
        """Return an atom for a flat G that is not zero, and at least the polar at G."""
        probes = () if self._recent else np.random.default_rng(0).normal(size=(_PROBES, len(G)))
        atom, recent = self._asked(G), self._recent or tuple(map(self._asked, probes))
        known = np.concatenate([self.last.vectors @ G, [own @ G for own in recent], [0.0]])
        value, rival = float(atom @ G), float(known.max())
        if rival > 0 and value < self.factor * rival - _SLACK * np.sqrt((G @ G) * (atom @ atom)):
            raise OracleError(
                f"The oracle returned an atom whose inner product with G is {value:.8g}, but one "
                f"of its own earlier atoms has {rival:.8g}. It must give the largest, "
                "or at least factor times that."
            )
        self._recent = atom, *recent[: _REMEMBERED - 1]
        return atom, max(value / self.factor, rival)
