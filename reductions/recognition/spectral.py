"""The rules for the functions of a spectrum. CVXPY writes the least eigenvalues by the largest.

As in CVXPY, the largest eigenvalues constrain their argument to be symmetric, and the other
functions read its symmetric part.
"""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine import algebra
from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import matrix_shape
from reductions.arrays import Array
from reductions.errors import UnsupportedProblem, not_finite
from reductions.form import Solution, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Semidefinite
from reductions.losses.smooth_spectra import Entropy, InverseTrace, LogDet, RelativeEntropy, Smooth
from reductions.losses.spectra import Fraction, Peak
from reductions.recognition.collector import Collector
from reductions.recognition.quadratic import diagonal_of
from reductions.recognition.rows import require_nonnegative
from reductions.recognition.sums import separated, taken
from reductions.rounding import RECOMPUTED

_PEAKS = cp.sigma_max, cp.lambda_max
SMOOTH: dict[type, type[Smooth]] = {
    cp.log_det: LogDet,
    cp.von_neumann_entr: Entropy,
    cp.tr_inv: InverseTrace,
    cp.quantum_rel_entr: RelativeEntropy,
}


def smooth(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    weight = weights.to_array().item() * (1 if atom.is_atom_convex() else -1)
    _add_smooth(reader, atom, SMOOTH[type(atom)], args, weight)


def _add_smooth(
    reader: Collector, atom: Any, kind: type[Smooth], matrices: list[Affine], weight: float
) -> None:
    """Without a weight, only the domain is left."""
    require_nonnegative(weight, atom)
    order, rows = math.isqrt(matrices[0].size), [own.flattened() for own in matrices]
    loss = kind(order, weight) if weight else Semidefinite(order)
    reader.add_term(Term(loss, algebra.concatenated(rows) if rows[1:] else rows[0], atom))


def fraction(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    """With a constant diagonal on top, it is the trace of an inverse."""
    (B, P), weight, order = args, weights.to_array().item(), math.isqrt(args[1].size)
    is_fixed = not B.linear and B.shape == P.shape and B.is_finite()
    if not weight:
        _add_smooth(reader, atom, InverseTrace, [P], weight)
    elif is_fixed and (d := diagonal_of(B.to_matrix())) is not None and d.all():
        scaled = algebra.multiplied(Affine.of_constant(1 / np.outer(d, d)), P)
        _add_smooth(reader, atom, InverseTrace, [scaled], weight)
    else:
        require_nonnegative(weight, atom)
        rows = algebra.concatenated([P.flattened(), B.flattened()])
        reader.add_term(Term(Fraction(order, B.size // order, weight), rows, atom))


def peak(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    matrix, weight = _matrix_of(reader, atom), weights.to_array().item()
    require_nonnegative(weight, atom)
    shape, is_signed = matrix_shape(matrix.shape), isinstance(atom, cp.lambda_max)
    if (count := float(getattr(atom, "k", 1))) >= shape[0] and type(atom) not in _PEAKS:
        reader.add_weighted(matrix, Affine.of_constant(weight * np.eye(shape[0])), atom)
    elif weight:
        loss = Peak(shape, weight, is_signed, count=count, is_symmetric=_is_symmetric(atom, matrix))
        reader.add_term(Term(loss, matrix.flattened(), atom))


def _require_one(atom: Any) -> None:
    if atom.args[0].ndim != 2:
        raise UnsupportedProblem("This atom is recognised for one matrix, not for a stack", atom)


def _is_symmetric(atom: Any, matrix: Affine) -> bool:
    if isinstance(atom, cp.lambda_max) or matrix.shape[0] != matrix.shape[1]:
        return isinstance(atom, cp.lambda_max)
    return not any(_is_skewed(own).any() for own in (matrix.to_array(), _at_random(atom, matrix)))


def _matrix_of(reader: Collector, atom: Any) -> Affine:
    """Return the argument. For an eigenvalue, add the equalities that make it symmetric."""
    _require_one(atom)
    if reader.atoms_in(matrix := reader.folder.fold(atom.args[0])):
        raise UnsupportedProblem("This atom is recognised only around an affine expression", atom)
    if not matrix.is_finite():
        raise not_finite(atom)
    memory.require_entries(matrix.size)
    if not isinstance(atom, cp.lambda_max):
        return matrix
    varies = _is_skewed(_at_random(atom, matrix))
    if (_is_skewed(matrix.to_array()) & ~varies).any():
        raise UnsupportedProblem("This matrix cannot be symmetric", atom, "Write (A + A.T) / 2.")
    if not varies.any():
        return matrix
    cells = np.arange(matrix.size).reshape(matrix.shape)
    skew = taken(matrix, cells[varies]) - taken(matrix, cells.T[varies])
    reader.add_term(Term(Piecewise("equality"), algebra.consolidated(skew), atom))
    # CVXPY evaluates the lower triangle, which matters until those equalities hold exactly.
    return matrix.select(matrix.shape, np.maximum(cells, cells.T).ravel())


def _at_random(atom: Any, matrix: Affine) -> Array:
    """Return the linear part at a point that is as symmetric as the variables are declared."""
    rng, point = np.random.default_rng(0), {}
    declared = {v.id: v.shape for v in atom.variables() if v.ndim > 1 and v.is_symmetric()}
    for leaf, shape in {p.source.leaf: p.source.leaf_shape for p in matrix.linear}.items():
        own = rng.uniform(1, 2, declared.get(leaf, shape))
        point[leaf] = (own + own.swapaxes(-1, -2) if leaf in declared else own).reshape(shape)
    return np.reshape(evaluate(Affine(matrix.shape, matrix.linear), point), matrix.shape)


def _is_skewed(matrix: Array) -> Array:
    """Mark the entries above the diagonal that differ from their mirror images."""
    units = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.abs(matrix) + np.outer(units, units)
    return np.triu(np.abs(matrix - matrix.T) > RECOMPUTED * sizes)


def has_peak(reader: Collector, rows: Affine) -> bool:
    return any(type(reader.folder.atoms[leaf]) in _PEAKS for leaf in reader.atoms_in(rows))


def with_levels(reader: Collector, rows: Affine) -> tuple[Affine, list[Affine]]:
    """Put a new variable in place of each peak. Also return the rows that make it a bound."""
    rows, ties = rows.flattened(), []
    for leaf in reader.atoms_in(rows):
        if type(atom := reader.folder.atoms[leaf]) in _PEAKS:
            _require_one(atom)
            level = reader.new_variable("peak", 1)
            ties.append(reader.folder.fold(atom).flattened() - level)
            rows = algebra.substituted(rows, leaf, level.reshaped(()))
    return rows, ties


def peak_bound(
    reader: Collector, constraint: Any, row: Affine
) -> tuple[Term, Callable[[Solution], Array]]:
    """Return the term for ``weight * peak + affine <= 0``, and how to read its multiplier.

    A spectral norm under a constant is a ball. Any other bound is a matrix inequality.
    """
    rest, reads = separated(reader, row.flattened())
    weight = sum(float(read.weights.sum()) for read in reads)
    if not (weight > 0 and rest.is_finite()):
        raise UnsupportedProblem("This bound needs a positive weight and finite data", constraint)
    atom, limit = reads[0].atom, algebra.consolidated(rest.scaled(-1 / weight))
    matrix, is_norm = _matrix_of(reader, atom), isinstance(atom, cp.sigma_max)
    if is_norm and not limit.linear and (radius := limit.to_array().item()) >= 0:
        shape = matrix_shape(matrix.shape)
        ball = Term(
            Peak(shape, radius=radius, is_symmetric=_is_symmetric(atom, matrix)),
            matrix.flattened(),
            constraint,
        )
        return ball, lambda s: np.array(
            [np.linalg.norm(s.duals[ball.key].reshape(shape), "nuc") / weight]
        )
    matrix = _dilation(matrix) if is_norm else matrix
    order = matrix.shape[0]
    level = limit.select(matrix.shape, np.zeros(order, int), np.arange(order) * (order + 1))
    term = Term(Semidefinite(order), algebra.consolidated(level - matrix).flattened(), constraint)

    def multiplier(solution: Solution) -> Array:
        y = solution.duals.get(term.key)
        if y is None:
            return np.full(1, np.nan)
        return np.array([-(y if sp.issparse(y) else y.reshape(order, order)).trace() / weight])

    return term, multiplier


def _dilation(matrix: Affine) -> Affine:
    """Return [[0, A], [A', 0]], whose eigenvalues are plus and minus A's singular values."""
    m, n = matrix.shape
    rows, cols = np.divmod(cells := np.arange(m * n), n)
    places = np.append(rows * (m + n) + m + cols, (m + cols) * (m + n) + rows)
    return matrix.select((m + n, m + n), np.tile(cells, 2), places)
