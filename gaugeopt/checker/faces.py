"""Shrinking the cones to the faces that the constraints confine them to.

Without a strictly feasible point, a program may have no multipliers that prove its optimum or its
infeasibility. Each step here keeps the feasible set exactly. See Permenter and Parrilo, "Partial
Facial Reduction", and Zhu, Pataki and Tran-Dinh, "Sieve-SDP".
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram, Cones
from reductions.arrays import Array
from reductions.losses.domains import packed, slots, triangle, unpacked
from reductions.rounding import EXACT

_CLEAR = 1e-8
"""A pivot above this share of a unit diagonal gives a null vector. Smaller ones are left unused."""
_NONE = np.zeros(0, int)


class Shrinking(NamedTuple):
    """One step from a ``problem`` to smaller ``cones``, whose rows are ``rows`` times its own.

    Its cause is either the rows that must be ``zeros``, or the ``exposing`` weights on the rows.
    """

    problem: ConeProgram
    rows: Any
    cones: Cones
    zeros: Array = _NONE
    exposing: Array = _NONE


class Face(NamedTuple):
    """An equivalent program in the same variables, and the steps that led to it."""

    problem: ConeProgram
    steps: list[Shrinking]

    def whole(self, y: Array) -> Array:
        """Return multipliers for the first program's rows, which may be outside its dual cones."""
        for step in reversed(self.steps):
            y = step.rows.T @ y
        return y


def smallest_face(problem: ConeProgram) -> Face | None:
    """Return the program on smaller cones, or None if no cone is seen to shrink."""
    steps = []
    while problem.cones.psd or problem.cones.rotated or problem.cones.exp:
        if not (step := _by_zeros(problem) or _by_null_vectors(problem)):
            break
        A = sp.csr_array(step.rows @ problem.A)
        A.eliminate_zeros()
        problem = replace(problem, A=A, b=step.rows @ problem.b, cones=step.cones)
        steps.append(step)
    return Face(problem, steps) if steps else None


def signed_rows(cones: Cones) -> Array:
    """Mark the rows whose slack cannot be negative."""
    marks = np.zeros(cones.starts[-1], bool)
    marks[cones.zero : cones.linear] = marks[cones.heads] = marks[cones.heads + 1] = True
    for span, order in cones.matrices:
        marks[span.start + slots(order).diagonal()] = True
    marks[cones.triples[:, 1:]] = True
    return marks


def _zero_rows(problem: ConeProgram) -> Array:
    """Mark the rows whose slack is zero at every feasible point, as the signs show it.

    In a sum of squares, those are the monomials that cannot occur.
    """
    A, b, is_signed = problem.A, problem.b, signed_rows(problem.cones)
    is_equality, (count, width) = np.arange(len(b)) < problem.cones.zero, A.shape
    rows, cols, signs = np.repeat(np.arange(count), np.diff(A.indptr)), A.indices, np.sign(A.data)
    while True:
        lengths = np.bincount(rows, minlength=count)
        is_alone = (lengths[rows] == 1) & is_signed[rows] & (b[rows] <= 0)
        known = np.zeros(width)
        known[cols[is_alone]] = -signs[is_alone]
        agreeing = np.bincount(rows, signs * known[cols], count)
        is_tight = is_equality & ((np.abs(agreeing) == lengths) | (lengths == 1))
        is_tight = (is_tight | (is_signed & (agreeing == lengths))) & (b == 0)
        is_fixed = np.zeros(width, bool)
        is_fixed[cols[is_tight[rows]]] = True
        if not is_fixed.any():
            return np.asarray((lengths == 0) & (b == 0) & (is_signed | is_equality))
        rows, cols, signs = (part[~is_fixed[cols]] for part in (rows, cols, signs))


def _by_zeros(problem: ConeProgram) -> Shrinking | None:
    """Turn into equalities the row of a zero on a PSD diagonal, and w in 0 v >= |w|^2.

    An exponential cone with y or z at zero is x <= 0, y == 0 and z >= 0.
    """
    cones, is_zero = problem.cones, _zero_rows(problem)
    if not is_zero[cones.linear :].any():
        return None
    kinds = np.full(len(is_zero), 2)
    kinds[: cones.linear] = np.arange(cones.linear) >= cones.zero
    is_flat = is_zero[cones.heads] | is_zero[cones.heads + 1]
    for head, length in zip(
        cones.heads[is_flat], np.array(cones.rotated, int)[is_flat], strict=True
    ):
        kinds[head : head + length], kinds[head : head + 2] = 0, ~is_zero[head : head + 2]
    orders = []
    for span, order in cones.matrices:
        is_gone = is_zero[span][slots(order).diagonal()]
        kinds[span.start + slots(order)[is_gone]] = 0
        orders.append(order - int(is_gone.sum()))
    flat, signs = cones.triples[is_zero[cones.triples[:, 1:]].any(axis=1)], np.ones(len(kinds))
    kinds[flat], signs[flat[:, 0]] = (1, 0, 1), -1.0
    zero, nonneg = np.bincount(kinds, minlength=2)[:2].tolist()
    rotated = tuple(length for length, flat in zip(cones.rotated, is_flat, strict=True) if not flat)
    smaller = replace(
        cones,
        zero=zero,
        nonneg=nonneg,
        rotated=rotated,
        psd=tuple(filter(None, orders)),
        exp=cones.exp - len(flat),
    )
    rows = sp.diags_array(signs, format="csr")[np.argsort(kinds, kind="stable")]
    return Shrinking(problem, rows, smaller, np.flatnonzero(is_zero))


def _by_null_vectors(problem: ConeProgram) -> Shrinking | None:
    """Where <M, S> <= 0 for a PSD M, state S M = 0 and keep a principal part of S in the cone."""
    cones = problem.cones
    for k, M, exposing in _orthogonal_matrices(problem):
        span, order = cones.matrices[k]
        roots = np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1.0))
        _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(M / roots / roots[:, None], tol=_CLEAR)
        gone, places = pivots[:rank] - 1, slots(order)
        shape, entries = (order, len(problem.b)), span.start + places
        products = [
            sp.csr_array(
                (
                    (M[j] / triangle(order)[2][places]).ravel(),
                    (np.arange(order**2) // order, entries.ravel()),
                ),
                shape,
            )
            for j in gone
        ]
        kept = np.delete(np.arange(len(problem.b)), entries[gone])
        rows = sp.csr_array(
            sp.vstack([*products, sp.eye_array(len(problem.b), format="csr")[kept]])
        )
        orders = (*cones.psd[:k], order - rank, *cones.psd[k + 1 :])
        smaller = replace(cones, zero=cones.zero + rank * order, psd=tuple(filter(None, orders)))
        return Shrinking(problem, rows, smaller, exposing=exposing)
    return None


def _orthogonal_matrices(problem: ConeProgram) -> Iterator[tuple[int, Array, Array]]:
    """Yield cones, each with the sum of all PSD M for which a row says that <M, S> <= 0.

    Also yield the weights that add up those rows and that cone to nothing.
    """
    A, b, cones = problem.A, problem.b, problem.cones
    if not (cones.psd and len(open_ := np.flatnonzero(b[: cones.linear] == 0))):
        return
    starts = cones.starts[len(cones.rotated) :][: len(cones.psd) + 1]
    inner = slice(starts[0], starts[-1])
    copies = starts[0] + np.flatnonzero((np.diff(A.indptr)[inner] == 1) & (b[inner] == 0))
    slot, unit = np.full(len(problem.c), -1), np.ones(len(problem.c))
    slot[A.indices[A.indptr[copies]]], unit[A.indices[A.indptr[copies]]] = (
        copies,
        -A.data[A.indptr[copies]],
    )
    rows, (first, second) = A[open_].tocoo(), cones.partners
    own, values = slot[rows.col], rows.data / unit[rows.col]
    holders, homes = np.searchsorted(starts, own, "right") - 1, np.full(len(open_), -1)
    homes[rows.row], is_diagonal = holders, first[own] == second[own]
    strangers, diagonal, signs, others = (
        np.bincount(rows.row, part, len(open_))
        for part in (
            (own < 0) | (holders != homes[rows.row]),
            is_diagonal,
            is_diagonal * np.sign(values),
            ~is_diagonal,
        )
    )
    is_signed = (signs == diagonal) | ((signs == -diagonal) & (open_ < cones.zero))
    is_likely = (
        (strangers == 0) & is_signed & (diagonal > 0) & (2 * others <= diagonal * (diagonal - 1))
    )
    for k in np.unique(homes[is_likely]).tolist():
        span, order = cones.matrices[k]
        total, weights = np.zeros((order, order)), np.zeros(len(b))
        for row in np.flatnonzero(is_likely & (homes == k)):
            at = slice(*np.searchsorted(rows.row, [row, row + 1]))
            items = own[at] - span.start, np.sign(signs[row]) * values[at], span.stop - span.start
            (M,) = unpacked(np.bincount(*items), order)
            used = M.diagonal() > 0
            core = M[np.ix_(used, used)] / np.sqrt(np.outer(*[M.diagonal()[used]] * 2))
            if not M[~used].any() and np.linalg.eigvalsh(core)[0] >= -EXACT * len(core):
                total += M / M.trace()
                weights[open_[row]] = np.sign(signs[row]) / M.trace()
        if total.any():
            weights[span] = packed(total)
            yield k, total, weights
