"""The rules for `sigma_max`, `lambda_max` and `log_det`. CVXPY writes `lambda_min` by the second.

As in CVXPY, `log_det` reads the symmetric part of its argument, while `lambda_max` constrains its
argument to be symmetric.
"""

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
from reductions.losses.matrices import LogDet, Peak, Semidefinite
from reductions.recognition.collector import Collector
from reductions.recognition.rows import require_nonnegative
from reductions.recognition.slips import remedy_for
from reductions.recognition.sums import separated, taken
from reductions.rounding import RECOMPUTED

_PEAKS = cp.sigma_max, cp.lambda_max


def log_determinant(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    """Without a weight, only the domain is left."""
    weight, order = -weights.to_array().item(), args[0].shape[0]
    require_nonnegative(weight, atom)
    loss = LogDet(order, weight) if weight else Semidefinite(order)
    reader.add_term(Term(loss, args[0].flattened(), atom))


def peak(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    matrix, weight = _matrix_of(reader, atom), weights.to_array().item()
    require_nonnegative(weight, atom)
    if weight:
        loss = Peak(matrix_shape(matrix.shape), weight, isinstance(atom, cp.lambda_max))
        reader.add_term(Term(loss, matrix.flattened(), atom))


def _require_one(atom: Any) -> None:
    if type(atom) not in _PEAKS:  # CVXPY derives `lambda_sum_largest` from `lambda_max`.
        reason = f"The atom {type(atom).__name__} is not recognised"
        raise UnsupportedProblem(reason, atom, remedy_for(atom))
    if atom.args[0].ndim != 2:
        raise UnsupportedProblem("This atom is recognised for one matrix, not for a stack", atom)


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
    return any(isinstance(reader.folder.atoms[leaf], _PEAKS) for leaf in reader.atoms_in(rows))


def with_levels(reader: Collector, rows: Affine) -> tuple[Affine, list[Affine]]:
    """Put a new variable in place of each peak. Also return the rows that make it a bound."""
    rows, ties = rows.flattened(), []
    for leaf in reader.atoms_in(rows):
        if isinstance(atom := reader.folder.atoms[leaf], _PEAKS):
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
        ball = Term(Peak(shape, radius=radius), matrix.flattened(), constraint)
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
