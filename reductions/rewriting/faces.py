"""Restricting a PSD variable Z to a face, where a constraint such as sum(Z) == 0 says Z v = 0.

Such a constraint leaves no interior, so it need have no multiplier, and a penalty on it converges
slowly. A factor can meet it exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Gather, Source
from reductions.arrays import MAX_DENSE_ENTRIES, Array, dense
from reductions.form import Gauge, Model, Rewritten, Solution, Term
from reductions.losses.matrices import MAX_FACE, Cone
from reductions.lowrank import LowRank
from reductions.rewriting.listing import cone_blocks, linear_constraints, signs_of, without_rows
from reductions.rewriting.matrices import gradient_matrix

_MAX_ROWS = 200_000
"""A constraint with more rows that have no constant is not searched."""
_PROBES = 24
"""A row that keeps its sign at so many random points of rank one may be a sum of squares."""
_SAME = 1e-14
"""Two coefficients that differ by this share of themselves are equal but for rounding."""
_APART = 1e-6
"""A new direction must be this far from the span of the others, for its own to be accurate."""
_BALANCED = 0.25
"""With a fixed diagonal, rows of the factor can cancel if none has more than this share."""
_SLACK = 1e-6
"""A multiplier that tends to infinity is cut off where the dual matrix is PSD to this share."""


@dataclass(frozen=True, eq=False)
class _Demand:
    """Some ``rows`` of a constraint, which say that Z ``vectors`` = 0.

    Either there is one row, which is ``weights`` times the sum of v'Z v, or there is one vector,
    and the rows are ``weights`` times the entries of Z v.
    """

    rows: Array
    vectors: Array
    weights: Array


def restrict_to_face(model: Model) -> Rewritten:
    """Move one such constraint into the gauge."""
    for gauge, cone, order in cone_blocks(model) if model.allows_blocks else ():
        for term in linear_constraints(model, gauge.variable):
            for demand in _demands(term, gauge.variable, order):
                if (face := _widened(cone, demand.vectors)) is not None:
                    return _moved(
                        model, term, demand, replace(gauge, norm=replace(cone, face=face))
                    )
    return None


def _demands(term: Term, variable: int, order: int) -> Iterator[_Demand]:
    is_open = term.argument.to_array() == 0
    for piece in term.argument.without(variable).linear:
        is_open[slice(None) if isinstance(piece, Block) else piece.out] = False
    if not 0 < len(index := np.flatnonzero(is_open)) <= _MAX_ROWS:
        return
    rows = term.argument.on(variable).select(index.shape, index)
    if term.loss.name == "equality":
        yield from (replace(d, rows=index[d.rows]) for d in _products(rows, order))
    for row in _one_signed(rows, variable, order):
        found = _squares(rows.select((1,), np.array([row])), variable, order)
        if found and found[0] in signs_of(term):
            yield _Demand(index[[row]], found[1], np.array([found[0]]))


def _side(source: Source, axis: int, index: int) -> Array:
    """Return the vector by which row or column ``index`` of a source reads its variable."""
    side = source.right.T if axis and source.right is not None else None if axis else source.left
    if side is None:
        return np.eye(1, source.leaf_shape[axis], index)[0]
    return dense((sp.csr_array(side) if sp.issparse(side) else side)[[index]])[0]


def _products(rows: Affine, order: int) -> Iterator[_Demand]:
    """Yield the sets of rows that are all the entries of some Z v, or v'Z."""
    reads = [piece.listed() if isinstance(piece, Block) else piece for piece in rows.linear]
    counts = np.sum([np.bincount(read.out, minlength=rows.size) for read in reads], axis=0)
    for read in reads:
        if not isinstance(read, Gather) or (read.source.left is None) == (
            read.source.right is None
        ):
            continue
        axis = int(read.source.left is None)
        entries, which = (read.rows, read.cols) if axis else (read.cols, read.rows)
        is_alone = (counts[read.out] == 1) & (read.weights != 0)
        for index in np.flatnonzero(np.bincount(which[is_alone]) >= order):
            items = np.flatnonzero(is_alone & (which == index))
            items = items[np.unique(entries[items], return_index=True)[1]]
            if len(items) == order:
                vector = _side(read.source, axis, int(index))
                yield _Demand(read.out[items], vector[:, None], read.weights[items])


def _one_signed(rows: Affine, variable: int, order: int) -> Array:
    """Return a few rows that may be semidefinite."""
    rng, index, signs = np.random.default_rng(0), np.arange(rows.size), None
    for _ in range(_PROBES):
        u = rng.standard_normal((order, 1))
        found = np.sign(evaluate(rows, {variable: LowRank(u, np.ones(1), u)}))
        kept = np.flatnonzero(found * (found if signs is None else signs) > 0)
        index, signs = index[kept], found[kept]
        if not len(kept):
            break
        rows = rows if len(kept) == rows.size else rows.select(kept.shape, kept)
    return index[:MAX_FACE]


def _is_same(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= _SAME * np.abs(a)).all())


def _squares(row: Affine, variable: int, order: int) -> tuple[float, Array] | None:
    """Return a sign and vectors, if the row is that sign times the sum of v'Z v.

    Each coefficient is compared with itself, since a small one may read a large entry.
    """
    reads = [piece for piece in row.linear if isinstance(piece, Gather)]
    if len(reads) == len(row.linear) and sum(len(read.out) for read in reads) <= MAX_FACE:
        items = [
            (r.source, *item) for r in reads for item in zip(r.rows, r.cols, r.weights, strict=True)
        ]
        pairs = [(w * _side(source, 0, i), _side(source, 1, j)) for source, i, j, w in items]
        ratios = np.array([(a @ b) / (b @ b or 1.0) for a, b in pairs])
        is_square = all(_is_same(a, k * b) for (a, b), k in zip(pairs, ratios, strict=True))
        if is_square and abs(np.sign(ratios).sum()) == len(ratios) > 0:
            return float(np.sign(ratios[0])), np.transpose([b for _, b in pairs]) * np.abs(
                ratios
            ) ** 0.5
    if order**2 > MAX_DENSE_ENTRIES and not all(piece.source.is_bare for piece in row.linear):
        return None
    matrix = adjoint(row, variable, (order, order), np.ones(1)).to_matrix()
    matrix = (matrix + matrix.T) / 2
    used = np.flatnonzero(abs(matrix).sum(axis=1))
    if not len(used) or len(used) ** 2 > MAX_DENSE_ENTRIES:
        return None
    core, pivot = dense(matrix[used][:, used]), np.abs(matrix.diagonal()[used]).argmax()
    vector, sign = np.zeros((order, 1)), float(np.sign(core[pivot, pivot]))
    vector[used, 0] = core[pivot] / (abs(core[pivot, pivot]) ** 0.5 or 1.0)
    return (sign, vector) if _is_same(core, sign * vector[used] * vector[used].T) else None


def _outside(face: Array | None, vectors: Array) -> Array:
    return vectors if face is None else vectors - face @ (face.T @ vectors)


def orthonormalised(vectors: Array) -> Array:
    """Return a basis of their span, whose tiny rows are as accurate as its large ones."""
    for _ in range(2):
        vectors = vectors @ np.linalg.inv(np.linalg.qr(vectors, mode="r"))
    return vectors


def _widened(cone: Cone, vectors: Array) -> Array | None:
    """Return the face with these directions too, if a factor can keep to it."""
    lengths = np.linalg.norm(vectors, axis=0)
    if not lengths.all():
        return None
    outside = _outside(cone.face, _outside(cone.face, vectors / lengths))
    count = len(lengths) + (0 if cone.face is None else cone.face.shape[1])
    if count > min(MAX_FACE, len(vectors) - 1) or np.linalg.norm(outside, -2) < _APART:
        return None
    face = orthonormalised(outside if cone.face is None else np.hstack([cone.face, outside]))
    if (sums := cone.sums) is None or (sums.is_complete and len(sums.totals) == 1):
        return face
    if len(sums.totals) < len(face) or face.shape[1] > 1:
        return None
    shares = np.abs(face[:, 0]) * np.sqrt(sums.totals[sums.labels])
    return face if shares.max() <= _BALANCED * shares.sum() else None


def _moved(model: Model, term: Term, demand: _Demand, gauge: Gauge) -> Rewritten:
    smaller, kept = without_rows(model, term, demand.rows)

    def invert(solution: Solution) -> Solution:
        dual = np.zeros(term.argument.size)
        dual[kept] = solution.duals.get(term.key, 0.0)
        if solution.reads_duals:
            dual[demand.rows] = _multipliers(smaller, solution, demand, gauge.variable)
        return replace(solution, duals={**solution.duals, term.key: dual})

    return smaller.with_gauge(gauge), invert


def _multipliers(model: Model, solution: Solution, demand: _Demand, variable: int) -> Array:
    """Return those that make the dual matrix S, which is PSD on the new face, so on the old."""
    gauge = model.gauge_on(variable)
    assert gauge and isinstance(gauge.norm, Cone)
    cone = gauge.norm
    if (G := gradient_matrix(model, solution, variable)) is None:
        return np.zeros(len(demand.rows))
    own = solution.gauge_duals.get(variable, np.zeros(1))
    shift = cone.penalty.slope + (own.sum() if cone.sums is None else cone.sums.spread(own))
    basis, triangle = np.linalg.qr(_outside(cone.face, demand.vectors))
    image = _outside(cone.face, (G @ basis + G.T @ basis) / 2 + np.reshape(shift, (-1, 1)) * basis)
    inside = basis.T @ image
    if len(demand.rows) > 1:
        return np.asarray((basis @ inside - 2 * image)[:, 0] / triangle[0, 0] / demand.weights)
    size = max(float(abs(G).max()), float(np.abs(shift).max())) or 1.0
    across = np.linalg.norm(image - basis @ inside, 2) ** 2 / (_SLACK * size)
    needed = max(across - np.linalg.eigvalsh(inside)[0], 0.0)
    return np.asarray(demand.weights * needed / np.linalg.norm(triangle, -2) ** 2)
