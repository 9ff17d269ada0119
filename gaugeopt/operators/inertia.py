"""Sparse symmetric factorisations, which solve, and which prove a matrix definite on a face."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gaugeopt.kernels import symmetric
from gaugeopt.operators.matrices import as_sparse
from reductions.arrays import Array, Matrix
from reductions.rounding import EPSILON

_NARROW = 10
"""A band with at most this many times the matrix's own entries needs no better order."""
_PER_FILL, _PER_PRODUCT, _SETUP = 40.0, 0.15, 5e5
"""The work, in passes over a number, for each entry and product of the band, and for the rest."""


@dataclass(frozen=True, eq=False)
class Factorisation:
    """L D L' for a matrix in the given ``order``, with the equations of a face beside it.

    ``images`` holds the matrix's inverse times the face's directions.
    """

    lu: Any
    order: Array
    face: Array | None

    def _whole(self, block: Array) -> Array:
        solution = np.empty(block.shape)
        solution[self.order] = self.lu.solve(block[self.order])
        return solution

    @cached_property
    def _across(self) -> tuple[Array, Array]:
        """The inverse times the face's directions N, and N' times that."""
        assert self.face is not None
        images = self._whole(self.face)
        return images, self.face.T @ images

    def solve(self, block: Array) -> Array:
        """Apply the inverse of the matrix's restriction to the face."""
        solution = self._whole(block)
        if self.face is None:
            return solution
        images, core = self._across
        return np.asarray(solution - images @ np.linalg.solve(core, self.face.T @ solution))

    @cached_property
    def _upper(self) -> Any:
        return self.lu.U

    @property
    def is_definite(self) -> bool:
        """Whether every negative direction is one that the face leaves out (Haynsworth)."""
        pivots = self._upper.diagonal()
        if not (np.array_equal(self.lu.perm_r, self.lu.perm_c) and np.isfinite(pivots).all()):
            return False
        negative = np.count_nonzero(pivots < 0)
        if self.face is None or not 0 < negative <= self.face.shape[1]:
            return not negative
        return bool(negative == np.count_nonzero(np.linalg.eigvalsh(self._across[1]) < 0))

    @property
    def rounding(self) -> float:
        """A bound on the norm of the change in the matrix for which the factors are exact."""
        upper = abs(self._upper)
        sums = upper.T @ (upper @ np.ones(upper.shape[0]) / upper.diagonal())
        return float(EPSILON * np.diff(upper.indptr).max() ** 0.5 * sums.max())


def _lu(matrix: Matrix, ordering: str) -> Any:
    own = sp.csc_array(matrix)
    own.indices, own.indptr = own.indices.astype(np.intc), own.indptr.astype(np.intc)
    return splu(own, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


class SparseSymmetric:
    """A sparse symmetric matrix on the directions orthogonal to ``face``.

    ``work`` is that of one factorisation in a band, which a better order seldom exceeds.
    """

    def __init__(self, matrix: Matrix, face: Array | None = None) -> None:
        self.face, size = face, matrix.shape[0]
        self.matrix = sp.csr_array(matrix)
        pattern = sp.csr_array(abs(self.matrix) + sp.eye_array(size))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        places = np.argsort(self._order)
        widths = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1]) + 1.0
        self._is_narrow = widths.sum() <= _NARROW * pattern.nnz
        # The products follow the heights of the band's columns, which one long row barely raises.
        starts = np.bincount((places - widths + 1).astype(int), minlength=size)
        heights = np.cumsum(starts) - np.arange(size)
        self.fill, self._products = float(widths.sum()), float(heights @ (1.0 * heights))
        self.work = self.work_at(1)

    def work_at(self, width: int) -> float:
        """Return the work where each entry is a block of this order."""
        return _SETUP + _PER_FILL * self.fill * width**2 + _PER_PRODUCT * self._products * width**3

    @staticmethod
    def of(matrix: Matrix, face: Array | None) -> SparseSymmetric | None:
        """Return None unless the matrix is made of sparse parts."""
        found = as_sparse(matrix)
        return None if found is None else SparseSymmetric(found, face)

    @cached_property
    def _best_order(self) -> Array:
        """The band's order if that is narrow. Otherwise, one of minimum degree."""
        if self._is_narrow:
            return np.asarray(self._order)
        pattern = abs(self.matrix)
        dominant = pattern + sp.diags_array(2 * pattern.sum(axis=1) + 1.0)
        return np.argsort(_lu(dominant, "MMD_AT_PLUS_A").perm_c)

    def factored(self, shift: Array | float) -> Factorisation | None:
        """Factor with ``shift`` added to the diagonal. Return None at a pivot of zero."""
        added = sp.diags_array(np.broadcast_to(shift, len(self._order)))
        return self.factored_alike(self.matrix + added, self.face)

    def factored_alike(self, matrix: Matrix, face: Array | None) -> Factorisation | None:
        """Factor a matrix that has a square block for each entry of this one, in the same order."""
        width = matrix.shape[0] // len(self._order)
        order = (self._best_order[:, None] * width + np.arange(width)).ravel()
        try:
            return Factorisation(_lu(sp.csr_array(matrix)[order][:, order], "NATURAL"), order, face)
        except RuntimeError:
            return None

    def like(self, matrix: Matrix, face: Array | None) -> SparseSymmetric:
        """Return a matrix with no other entries than this one's, which shares its order."""
        other = copy.copy(self)
        other.matrix, other.face, other._best_order = sp.csr_array(matrix), face, self._best_order
        return other

    def negated_lanczos(self, start: Array) -> Iterator[tuple[Array, list[float], list[float]]]:
        """Yield the Lanczos vectors of minus the matrix, whatever the face, with (alpha, beta).

        Each vector is overwritten two steps later.
        """
        rows = self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.uint32)
        values, coefficients = np.negative(self.matrix.data, dtype=float), np.zeros(2)
        vector, other = start / np.linalg.norm(start), np.zeros(start.shape)
        while True:
            symmetric.lanczos_step(*rows, values, vector, other, coefficients)
            alpha, beta = coefficients.tolist()
            yield vector, [alpha], [beta]
            if beta == 0:
                return
            vector, other = other, vector

    def least_shift(self, lowest: float, step: float) -> tuple[float, Factorisation] | None:
        """Return the first of lowest + step (0, 1, 4, 16, ...) that makes the matrix definite."""
        largest, rise = float(abs(self.matrix).sum(axis=1).max()) or 1.0, 0.0
        while rise < 16 * (largest + abs(lowest)) < math.inf:
            if (found := self.factored(lowest + rise)) and found.is_definite:
                return lowest + rise, found
            rise = 4 * rise or max(step, EPSILON * largest)
        return None
