"""Making the columns of a dense design matrix orthogonal.

The nuclear norm ignores rotations. With X = Q X' for the right singular vectors Q of A, the
design A Q has orthogonal columns, so a diagonal preconditioner undoes its conditioning. Under
plain squares the rows can be rotated too, which leaves a diagonal design with no more rows
than features.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, with_source
from reductions.arrays import Array
from reductions.form import Model, Rewritten, Solution, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank
from reductions.rewriting.substitution import whole_variable

_MAX_FEATURES = 1_500
"""Past this, decomposing the design costs more than it is likely to save."""
_WELL_CONDITIONED = 1e-6
"""The least eigenvalue ratio of A'A at which its eigenvectors reproduce A to about 1e-10."""
_GRADED = 1e-16
"""A column whose squared norm is below this share of |A|^2 keeps too few digits in an SVD."""

_CANCELLATION = 1e-4
"""The share of |Y|^2 below which the unexplained part is summed, and not found by subtraction."""


def is_plain_squares(term: Term) -> bool:
    loss = term.loss
    return isinstance(loss, Piecewise) and loss.name == "squares" and not np.ndim(loss.curvature)


def _is_ridge(term: Term, variable: int) -> bool:
    is_alone = len(term.argument.linear) == 1 and term.argument.offset.uniform() == 0
    return is_plain_squares(term) and is_alone and bool(whole_variable(term.argument, variable))


def orthogonalise_design(model: Model) -> Rewritten:
    """Rotate the gauge's variable, if apart from a ridge it enters only as one dense A @ X."""
    if not model.gauge or not isinstance(model.gauge.norm, Nuclear) or model.gauge.tie is not None:
        return None
    if not model.gauge.norm.is_plain:
        return None
    variable = model.gauge.variable
    terms = [term for term in model.terms_on(variable) if not _is_ridge(term, variable)]
    pieces = [piece for term in terms for piece in term.argument.on(variable).linear]
    if len(pieces) != 1 or variable in model.linear.leaves:
        return None
    (term,), (piece,), design = terms, pieces, pieces[0].source.left
    if not isinstance(design, np.ndarray) or not 1 < design.shape[1] <= min(
        len(design), _MAX_FEATURES
    ):
        return None
    gram = design.T @ design
    squares, Q = np.linalg.eigh(gram)
    singular, left, linear = np.sqrt(np.abs(squares)), None, model.linear
    shortest = gram.diagonal().min(where=gram.diagonal() > 0, initial=np.inf)
    is_alone = isinstance(piece, Block) and len(term.argument.linear) == 1
    is_diagonal = is_alone and is_plain_squares(term) and shortest > _GRADED * squares[-1] > 0
    least = squares[0] if is_diagonal else shortest
    if least <= _WELL_CONDITIONED * squares[-1]:
        left, singular, rotation = np.linalg.svd(design, full_matrices=False)
        Q = rotation.T
    if is_diagonal:
        argument, constant = _diagonalised(term, design, left, singular, Q)
        linear += Affine.of_constant(np.array([constant]))
    else:
        rotated = with_source(piece, replace(piece.source, left=design @ Q))
        argument = term.argument.without(variable) + Affine(term.argument.shape, (rotated,))

    def invert(solution: Solution) -> Solution:
        factors, duals = solution.values[variable], dict(solution.duals)
        values = {**solution.values, variable: LowRank(Q @ factors.U, factors.s, factors.V)}
        for ridge in (t for t in model.terms_on(variable) if t is not term and t.key in duals):
            own = whole_variable(ridge.argument, variable)
            assert own
            y = duals[ridge.key].reshape(own.grid)
            duals[ridge.key] = np.ravel(y @ Q.T if own.transposed else Q @ y)
        if is_diagonal and not solution.reads_duals and solution.wanted is None:
            duals[term.key] = np.broadcast_to(0.0, term.argument.size)
        elif is_diagonal and isinstance(term.loss, Piecewise) and isinstance(piece, Block):
            # The multiplier is the gradient, but for what the rotated rows have of their own.
            k, inner = term.loss.curvature, evaluate(argument, solution.values)
            change = (duals[term.key] - k * inner).reshape(len(Q), -1)
            W = k * piece.scale * values[variable].to_dense()
            W = W if piece.source.right is None else W @ piece.source.right
            if left is None:
                image = design @ (W + Q @ (change / singular[:, None]))
            else:
                image = design @ W + left @ change
            image = np.ravel(image.T if piece.transposed else image)
            duals[term.key] = k * term.argument.to_array().ravel() + image
        return replace(solution, values=values, duals=duals)

    changed = tuple(replace(t, argument=argument) if t is term else t for t in model.terms)
    gauges = (replace(model.gauge, rotation=Q),)
    return replace(model, terms=changed, linear=linear, gauges=gauges), invert


def _diagonalised(
    term: Term, design: Array, P: Array | None, singular: Array, Q: Array
) -> tuple[Affine, float]:
    """Split |A X + Y|^2 into |diag(singular) Q'X + P'Y|^2 and a constant, where A = P diag Q'.

    Without P, its products go through A.
    """
    (block,) = term.argument.linear
    assert isinstance(block, Block) and isinstance(term.loss, Piecewise)
    offset = term.argument.to_array().reshape(block.grid)
    Y = np.asarray(offset.T if block.transposed else offset, order="K")
    explained = Q.T @ (design.T @ Y) / singular[:, None] if P is None else P.T @ Y
    total = float(np.einsum("ij,ij->", Y, Y))
    rest = total - float(np.vdot(explained, explained))
    if rest < _CANCELLATION * total:
        fit = design @ (Q @ (explained / singular[:, None])) if P is None else P @ explained
        rest = float(np.linalg.norm(Y - fit) ** 2)
    source = replace(block.source, left=sp.diags_array(singular, format="csr"))
    argument = Affine((explained.size,), (Block(source, block.scale),))
    return argument + Affine.of_constant(explained.ravel()), term.loss.curvature * rest / 2
