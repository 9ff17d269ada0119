"""Joining the variables that a loop made, one for each group or task, into one matrix.

Variables are a family if they play the same role: they stand in the same kinds of terms, beside
variables of the same roles. Those that add up in one fit, as groups of features do, go one above
the other, and their designs side by side. Vectors with a fit each, as tasks have, become columns.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Linear, Listing, Mix, Source
from reductions.affine.stacking import grouped
from reductions.arrays import Matrix, dense, is_range
from reductions.form import Model, Rewritten, Solution, Term, Unknown
from reductions.losses.matrices import Semidefinite
from reductions.losses.norms import GroupNorms
from reductions.recognition.norms import as_group_norms
from reductions.rewriting.merging import loss_kind
from reductions.rewriting.substitution import new_leaf

_MIN_FAMILY = 4
"""Fewer variables were probably written by hand. They are joined only as groups of features."""
_MAX_ENTRIES = 100_000
"""A larger matrix is worth operators of its own, and its entries may be mostly unread."""
_MAX_LISTED = 10_000
"""A larger matrix is joined only as a group of features, since its products would be listed."""
_MAX_SPREAD = 1e8
"""Members whose norms' weights differ by more are in other units, which one gauge cannot serve."""
_MAX_PADDING = 2
"""A dense design may grow by this factor through zeros for the members that a term leaves out."""
_NORM = "norm"


@dataclass(frozen=True)
class _Place:
    """Where a member lies in the joint variable: its first row and column, and its shape."""

    joint: Source
    row: int
    col: int
    shape: tuple[int, int]


def join_families(model: Model) -> Rewritten:
    """Replace each family of free variables by one variable."""
    if len(model.free) < 2 or not (families := _families(model)):
        return None
    places: dict[int, _Place] = {}
    joints = {}
    for k, family in enumerate(families):
        places |= _layout(model, family, new_leaf(model) - k)
        joint, first, last = places[family[0]].joint, family[0], family[-1]
        name = f"[{model.variables[first].name} .. {model.variables[last].name}]"
        joints[joint.leaf] = Unknown(name, joint.leaf_shape)

    def invert(solution: Solution) -> Solution:
        values = dict(solution.values)
        matrices = {leaf: dense(values[leaf]) for leaf in joints}
        for member, place in places.items():
            corner = matrices[place.joint.leaf][place.row :, place.col :]
            values[member] = corner[: place.shape[0], : place.shape[1]].copy()
        return replace(solution, values=values)

    variables = {v: u for v, u in model.variables.items() if v not in places} | joints
    terms = (replace(t, argument=_moved(t.argument, places)) for t in _one_norm(model, places))
    linear = _moved(model.linear, places)
    return replace(model, variables=variables, terms=tuple(terms), linear=linear), invert


def _is_norm(term: Term) -> bool:
    """Test for l1 or group norms whose rows are plain entries of variables."""
    pieces = term.argument.linear
    if term.loss.name != "l1" and not isinstance(term.loss, GroupNorms):
        return False
    if any(isinstance(piece, Mix | Chain) or not piece.source.is_bare for piece in pieces):
        return False
    reads = sum(p.source.size if isinstance(p, Block) else len(p.out) for p in pieces)
    return reads == term.argument.size


def _families(model: Model) -> list[list[int]]:
    """Partition the free variables by their own terms, and then by their neighbours in those."""
    kinds = [_role_of(term) for term in model.terms]
    leaves = [term.argument.leaves for term in model.terms]
    own: dict[int, set[Hashable]] = defaultdict(set)
    for kind, members in zip(kinds, leaves, strict=True):
        for member in members:
            own[member].add(kind)
    # The parts of a matrix inequality have rewritings of their own, which need them apart.
    apart = {v for t in model.terms if isinstance(t.loss, Semidefinite) for v in t.argument.leaves}
    apart |= {v for v, unknown in model.variables.items() if unknown.symmetric_order}
    shapes = {v: model.variables[v].shape for v in model.free if v not in apart}
    roles: dict[int, Hashable] = {
        v: (n, frozenset(own[v])) for v, (m, n) in shapes.items() if n == 1 or m * n <= _MAX_ENTRIES
    }
    contexts: dict[int, set[Hashable]] = defaultdict(set)
    for kind, members in zip(kinds, leaves, strict=True):
        context = kind, frozenset(roles.get(member, member) for member in members)
        for member in members:
            contexts[member].add(context)
    groups = grouped(roles, lambda v: (roles[v], frozenset(contexts[v])))
    prices = _prices(model) if len(groups) < len(roles) else {}
    bands = (band for group in groups for band in _in_like_units(group, prices))
    return [band for band in bands if _is_worth_joining(model, band)]


def _prices(model: Model) -> dict[int, float]:
    """Return the largest weight that any norm puts on an entry of each variable."""
    prices: dict[int, float] = {}
    for term in filter(_is_norm, model.terms):
        if (norm := as_group_norms(term)) is None:
            continue
        by_row = norm.weights[norm.labels] * (norm.penalty.slope or 1.0)
        for piece in term.argument.linear:
            read = piece.listed()
            price = float(np.abs(read.weights * by_row[read.out]).max(initial=0.0))
            prices[read.source.leaf] = max(price, prices.get(read.source.leaf, 0.0))
    return prices


def _in_like_units(family: list[int], prices: Mapping[int, float]) -> list[list[int]]:
    """Split a family wherever its prices spread too far."""
    floors, floor = {}, 0.0
    for member in sorted(filter(prices.get, family), key=prices.__getitem__):
        floor = floor if prices[member] <= _MAX_SPREAD * floor else prices[member]
        floors[member] = floor
    return grouped(family, lambda member: floors.get(member, floor))


def _is_worth_joining(model: Model, family: list[int]) -> bool:
    shapes = (model.variables[member].shape for member in family)
    if len(family) >= _MIN_FAMILY and all(n == 1 or m * n <= _MAX_LISTED for m, n in shapes):
        return True
    return len(family) > 1 and _are_features(model, family)


def _role_of(term: Term) -> Hashable:
    is_linear = not isinstance(term.loss, GroupNorms) or term.loss.penalty.is_linear
    return (_NORM, term.in_budget) if is_linear and _is_norm(term) else loss_kind(term)


def _are_features(model: Model, family: list[int]) -> bool:
    """Test whether variables have norms, and otherwise only add up through dense designs."""
    members, has_norm = set(family), False
    for term in model.terms:
        pieces = [piece for piece in term.argument.linear if piece.source.leaf in members]
        if pieces and _is_norm(term):
            has_norm = True
        elif pieces and not (
            members <= term.argument.leaves
            and all(isinstance(p, Block) and isinstance(p.source.left, np.ndarray) for p in pieces)
        ):
            return False
    return has_norm


def _layout(model: Model, family: list[int], leaf: int) -> dict[int, _Place]:
    shapes = [model.variables[member].shape for member in family]
    if len(set(shapes)) == 1 and shapes[0][1] == 1 and not _share_a_fit(model, set(family)):
        joint = Source(leaf, (shapes[0][0], len(family)))
        return {member: _Place(joint, 0, k, shapes[0]) for k, member in enumerate(family)}
    *starts, height = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()
    joint = Source(leaf, (height, shapes[0][1]))
    layout = zip(family, starts, shapes, strict=True)
    return {member: _Place(joint, start, 0, shape) for member, start, shape in layout}


def _share_a_fit(model: Model, members: set[int]) -> bool:
    """Test whether most members add to all the rows of one term, each through a design."""
    for term in model.terms:
        pieces = (_as_design(piece, term.argument.size) for piece in term.argument.linear)
        designs = {p.source.leaf for p in pieces if isinstance(p, Block) and not p.source.is_bare}
        if 2 * len(designs & members) > len(members):
            return True
    return False


def _one_norm(model: Model, places: Mapping[int, _Place]) -> list[Term]:
    """Write a member's l1 norm as groups of one, if it has no groups and its relatives do."""
    norms = {term.key for term in model.terms if _is_norm(term)}
    in_groups = {
        leaf
        for term in model.terms
        if term.key in norms and isinstance(term.loss, GroupNorms)
        for leaf in term.argument.leaves & places.keys()
    }
    joints = {places[leaf].joint.leaf for leaf in in_groups}
    bare = {v for v, place in places.items() if place.joint.leaf in joints and v not in in_groups}
    terms = []
    for term in model.terms:
        is_first = term.key in norms and term.argument.leaves <= bare
        bare -= term.argument.leaves if is_first else set()
        terms.append(replace(term, loss=as_group_norms(term) or term.loss) if is_first else term)
    return terms


def _as_design(piece: Linear, size: int) -> Linear:
    """Return a dense matrix times a whole vector as a block, and any other piece as it is."""
    if not isinstance(piece, Mix) or not piece.source.is_bare or piece.source.shape[1] > 1:
        return piece
    is_whole = is_range(piece.out, size) and is_range(piece.rows, piece.source.size)
    return Block(replace(piece.source, left=piece.matrix)) if is_whole else piece


def _moved(expression: Affine, places: Mapping[int, _Place]) -> Affine:
    """Rewrite the pieces on members as pieces on their joint variables."""
    if not expression.leaves & places.keys():
        return expression
    pieces: list[Linear] = []
    designs: list[Block] = []
    for piece in expression.linear:
        if not (place := places.get(piece.source.leaf)):
            pieces.append(piece)
            continue
        whole, is_above = _as_design(piece, expression.size), place.shape[1] == place.joint.shape[1]
        if is_above and isinstance(whole, Block) and whole.source.left is not None:
            designs.append(whole)
        else:
            pieces.append(_relabelled(piece, place))

    def alignment(block: Block) -> Hashable:
        source = block.source
        is_flipped = block.transposed and 1 not in block.grid
        return places[source.leaf].joint.leaf, source.shape, is_flipped, id(source.right)

    pieces += [_side_by_side(blocks, places) for blocks in grouped(designs, alignment)]
    return Affine(expression.shape, (*pieces, *expression.offset.pieces))


def _relabelled(piece: Linear, place: _Place) -> Listing:
    """Shift the indices that read a member itself, and pad the sides that multiply it."""
    if isinstance(piece, Chain):
        return Chain(piece.outer, _relabelled(piece.inner, place))
    listed = piece.listed() if isinstance(piece, Block) else piece
    left, right, (height, width) = listed.source.left, listed.source.right, place.joint.shape
    rows = listed.rows.astype(np.int64) + (place.row if left is None else 0)
    cols = listed.cols.astype(np.int64) + (place.col if right is None else 0)
    if left is not None and place.shape[0] < height:
        left = _spread([left], [place.row], height, sparse=True)
    if right is not None and place.shape[1] < width:
        right = _spread([right.T], [place.col], width, sparse=True).T
    return replace(
        listed, source=replace(place.joint, left=left, right=right), rows=rows, cols=cols
    )


def _side_by_side(blocks: list[Block], places: Mapping[int, _Place]) -> Block:
    lefts = [b.source.left * b.scale for b in blocks if b.source.left is not None]
    starts = [places[block.source.leaf].row for block in blocks]
    joint = places[blocks[0].source.leaf].joint
    is_thin = _MAX_PADDING * sum(left.shape[1] for left in lefts) < joint.shape[0]
    left = _spread(lefts, starts, joint.shape[0], sparse=is_thin or any(map(sp.issparse, lefts)))
    source = replace(joint, left=left, right=blocks[0].source.right)
    return Block(source, transposed=blocks[0].transposed)


def _spread(lefts: list[Matrix], starts: list[int], length: int, sparse: bool) -> Matrix:
    """Return the left side of the joint variable that is the sum of its members' left sides."""
    shape = lefts[0].shape[0], length
    if sparse:
        listings = [sp.coo_array(left) for left in lefts]
        rows = np.concatenate([listing.row for listing in listings])
        cols = np.concatenate([x.col + start for x, start in zip(listings, starts, strict=True)])
        return sp.csr_array((np.concatenate([x.data for x in listings]), (rows, cols)), shape=shape)
    memory.require_entries(shape[0] * shape[1] / 8)
    design = np.zeros(shape)
    for left, start in zip(lefts, starts, strict=True):
        design[:, start : start + left.shape[1]] += left
    return design
