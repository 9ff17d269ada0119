"""Taking the unpenalised columns out of a dense design, through an orthonormal basis.

In A X + F Z, where only this term reads Z, let Q be an orthonormal basis of the span of F. The
same rows are (A - Q Q'A) X + Q W for a new variable W. With an intercept, that centres the
features. It is exact under any loss, and under plain squares W drops out altogether.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Gather, Linear, Mix, Source
from reductions.arrays import Array, dense, is_range
from reductions.form import Model, Rewritten, Solution, Term, Unknown
from reductions.rewriting.designs import is_plain_squares
from reductions.rewriting.substitution import new_leaf

_UNCENTRED = 0.25
"""The share of a column's squared norm in the span, past which it is worth a copy of the design."""

_COLLINEAR = 1e-3
"""Unit columns with a singular value below this are replaced by the basis for their own sake."""

_DEPENDENT = 1e-14
"""A singular value below this share of the largest is rounding, and its direction is dropped."""

_UNEVEN = 100.0
"""Squared column norms this far apart make it worth a copy to be rid of W."""

_FEW_ENTRIES, _MAX_WORK = 500_000, 2e9
"""Columns are taken out if they have this few entries, or no more than the design, and if it takes
at most this much work to orthogonalise them."""


@dataclass(frozen=True, eq=False)
class _Design:
    """A piece as ``matrix @ unknown``. Each row reads a multiple of one entry of that."""

    piece: Block | Gather | Mix
    matrix: Array
    is_right: bool
    width: int

    @staticmethod
    def of(piece: Linear, size: int) -> "_Design | None":
        source = piece.source
        if isinstance(piece, Chain):
            return None
        if not isinstance(piece, Block) and not is_range(np.sort(piece.out), size):
            return None
        if isinstance(piece, Mix):
            return _Design(piece, piece.matrix, False, 1)
        sides = [
            _Design(piece, side.T if is_right else side, is_right, source.shape[not is_right])
            for is_right, side in ((False, source.left), (True, source.right))
            if isinstance(side, np.ndarray)
        ]
        return max(sides, key=lambda design: design.matrix.shape[::-1], default=None)

    @cached_property
    def reads(self) -> tuple[Array, Array, Array]:
        """Return the sample and the output at which each row reads, and its multiple."""
        if isinstance(self.piece, Mix):
            samples = np.argsort(self.piece.out)
            return samples, np.zeros_like(samples), np.ones(len(samples))
        read = self.piece.listed()
        read = read.take(order := np.argsort(read.out, kind="stable"), read.out[order])
        return (
            *((read.cols, read.rows) if self.is_right else (read.rows, read.cols)),
            read.weights,
        )

    def _source(self, source: Source, matrix: Array) -> Source:
        return replace(source, right=matrix.T) if self.is_right else replace(source, left=matrix)

    def having(self, matrix: Array) -> Linear:
        """Return the piece with another matrix."""
        if isinstance(self.piece, Mix):
            return replace(self.piece, matrix=matrix)
        return replace(self.piece, source=self._source(self.piece.source, matrix))

    def on(self, leaf: int, matrix: Array) -> Linear:
        """Return the piece that reads ``matrix`` times another variable in the same way."""
        shape = (matrix.shape[1], self.width)
        source = self._source(Source(leaf, shape[::-1] if self.is_right else shape), matrix)
        if isinstance(self.piece, Mix):
            count = len(matrix)
            return Gather(
                source, self.piece.out, np.arange(count), np.zeros(count, int), np.ones(count)
            )
        return replace(self.piece, source=source)

    def product(self, matrix: Array, solution: Solution) -> Array:
        """Return ``matrix @ unknown``, with a column for each output."""
        if isinstance(self.piece, Mix):
            whole: Linear = replace(self.piece, out=np.arange(len(matrix)), matrix=matrix)
        else:
            whole = Block(self._source(self.piece.source, matrix), transposed=self.is_right)
        return evaluate(Affine((len(matrix), self.width), (whole,)), solution.values)


def _columns_of_block(piece: Linear, design: _Design) -> tuple[Array, bool] | None:
    """Do what `_columns` does without listing any rows, where both pieces are whole products."""
    whole, own = (
        design.piece,
        _Design.of(piece, piece.source.size) if isinstance(piece, Block) else None,
    )
    if not (own and isinstance(piece, Block) and isinstance(whole, Block)):
        return None
    is_aligned = (piece.transposed == own.is_right) == (whole.transposed == design.is_right)
    other_side = piece.source.left if own.is_right else piece.source.right
    if piece.grid != whole.grid or not is_aligned or other_side is not None:
        return None
    return own.matrix * (piece.scale / whole.scale), own.is_right


def _columns(model: Model, term: Term, design: _Design, variable: int) -> tuple[Array, bool] | None:
    """Return F if the variable, or else its transpose, enters as F Z beside the design."""
    shape, pieces = model.variables[variable].shape, term.argument.on(variable).linear
    entries = len(design.matrix) * shape[0] * shape[1] / design.width
    if entries > max(_FEW_ENTRIES, design.matrix.size):
        return None
    if len(pieces) == 1 and (found := _columns_of_block(pieces[0], design)):
        return found
    samples, outputs, weights = design.reads
    if not weights.all() or entries * design.width > 10 * _FEW_ENTRIES + design.matrix.size:
        return None
    if any(isinstance(piece, Chain) for piece in pieces):
        return None
    listed = [piece.listed() for piece in pieces]
    if sum(read.expanded_size for read in listed) > len(pieces) * entries * design.width:
        return None  # More items than F Z has: the variable is read across the outputs.
    reads = [read.expanded() for read in listed]
    out, rows, cols, values = (
        np.concatenate([getattr(read, name) for read in reads])
        for name in ("out", "rows", "cols", "weights")
    )
    if design.width == 1:
        rows, cols, shape = (
            rows.astype(np.int64) * shape[1] + cols,
            0 * cols,
            (shape[0] * shape[1], 1),
        )
    for is_transposed, (own, other) in enumerate(((rows, cols), (cols, rows))):
        if shape[not is_transposed] != design.width or not np.array_equal(other, outputs[out]):
            continue
        layout = len(samples), shape[is_transposed]
        by_row = sp.csr_array((values / weights[out], (out, own)), layout).toarray()
        F = np.zeros((len(design.matrix), layout[1]))
        F[samples] = by_row
        if np.allclose(F[samples], by_row, rtol=_DEPENDENT, atol=0):
            return F, bool(is_transposed)
    return None


def _basis(F: Array) -> tuple[Array, Array, float]:
    """Return Q, a matrix T with F T = Q, and the least singular value of F's unit columns."""
    lengths = np.linalg.norm(F, axis=0)
    lengths[lengths == 0] = 1.0
    Q, values, rotation = np.linalg.svd(F / lengths, full_matrices=False)
    keep = values > _DEPENDENT * values[0]
    return (
        Q[:, keep],
        rotation[keep].T / values[keep] / lengths[:, None],
        values[keep].min(initial=1.0),
    )


def take_out_columns(model: Model) -> Rewritten:
    """Rewrite one term whose design is not centred, or whose unpenalised columns are collinear."""
    for term in model.terms:
        private = [
            v for v in model.free if model.terms_on(v) == [term] and v not in model.linear.leaves
        ]
        if private and not term.is_constraint and (rewritten := _rewritten(model, term, private)):
            return rewritten
    return None


def _rewritten(model: Model, term: Term, private: list[int]) -> Rewritten:
    pieces = term.argument.linear
    designs = [d for piece in pieces if (d := _Design.of(piece, term.argument.size))]
    designs = [d for d in designs if d.matrix.shape[1] > 1 or np.ptp(d.matrix)]  # Not a broadcast.
    if not designs:
        return None
    design = max(designs, key=lambda d: (d.piece.source.leaf not in private, d.matrix.size))
    found = {v: pair for v in private if (pair := _columns(model, term, design, v))}
    count = sum(F.shape[1] for F, _ in found.values())
    if not found or len(design.matrix) * count**2 > _MAX_WORK:
        return None
    Q, T, least = _basis(np.hstack([F for F, _ in found.values()]))
    is_kept = design.piece.source.leaf not in found
    shares = Q.T @ design.matrix
    can_drop = isinstance(design.piece, Block) and is_plain_squares(term)
    can_drop = can_drop and is_kept and len(term.argument.without(*found).linear) == 1
    if not Q.size or not (
        least < _COLLINEAR or (is_kept and _gains(design.matrix, shares, can_drop))
    ):
        return None

    leaf, shape = new_leaf(model), term.argument.shape
    others = Affine(
        shape, tuple(p for p in term.argument.without(*found).pieces if p is not design.piece)
    )
    rest = Affine(shape, (design.having(_outside(design.matrix, Q, shares)),) if is_kept else ())
    own, fitted = design.on(leaf, Q), None
    variables = {v: unknown for v, unknown in model.variables.items() if v not in found}
    if can_drop and isinstance(own, Block):
        is_upright = own.transposed == design.is_right
        constants = others.to_array().reshape(own.grid)
        fitted = -Q.T @ (constants if is_upright else constants.T)
        argument = rest + Affine.of_constant(
            (constants + (Q @ fitted if is_upright else fitted.T @ Q.T)).ravel()
        )
        fitted = fitted / own.scale
    else:
        argument = rest + others + Affine(shape, (own,))
        variables[leaf] = Unknown(
            model.variables[next(iter(found))].name + "'", own.source.leaf_shape
        )

    def invert(solution: Solution) -> Solution:
        values, W = dict(solution.values), fitted
        if W is None:
            W = dense(values[leaf]).T if design.is_right else dense(values[leaf])
        Z = T @ (W - design.product(shares, solution) if is_kept else W)
        for variable, (F, is_transposed) in found.items():
            part, Z = Z[: F.shape[1]], Z[F.shape[1] :]
            values[variable] = (part.T if is_transposed else part).reshape(
                model.variables[variable].shape
            )
        return replace(solution, values=values)

    terms = tuple(replace(t, argument=argument) if t is term else t for t in model.terms)
    return replace(model, variables=variables, terms=terms), invert


def _outside(matrix: Array, Q: Array, shares: Array) -> Array:
    """Return the part of a design outside the span of Q, where ``shares`` is its part inside.

    What is left of a column in the span can be rounding that lies in the span again. That is zero.
    """
    rest = matrix - Q @ shares
    sizes = np.sqrt(np.einsum("ij,ij->j", rest, rest))
    suspects = np.flatnonzero(sizes**2 <= _DEPENDENT**2 * np.einsum("ij,ij->j", shares, shares))
    again = rest[:, suspects] - Q @ (Q.T @ rest[:, suspects])
    rest[:, suspects[np.linalg.norm(again, axis=0) <= _DEPENDENT * sizes[suspects]]] = 0.0
    return np.asarray(rest)


def _gains(matrix: Array, shares: Array, can_drop: bool) -> bool:
    """Test whether a design is worth centring, where ``shares`` is its part in the span."""
    squares = np.einsum("ij,ij->j", matrix, matrix)
    is_uneven = squares.max() > _UNEVEN * np.min(squares, where=squares > 0, initial=np.inf)
    is_uncentred = (np.einsum("ij,ij->j", shares, shares) > _UNCENTRED * squares).any()
    return bool(is_uncentred or (can_drop and is_uneven))
