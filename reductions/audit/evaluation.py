"""The value of a CVXPY tree at a point: by each atom's own ``numeric``, unless it is large."""

import functools
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import (
    ENTRYWISE_FUNCTIONS,
    AddExpression,
    Atom,
    DivExpression,
    MulExpression,
    NegExpression,
    Perspective,
    Pnorm,
    Power,
    Promote,
    QuadForm,
    Sum,
    SuppFuncAtom,
    Trace,
    Wrap,
    broadcast_to,
    conj,
    diag_mat,
    diag_vec,
    index,
    index_key,
    multiply,
    reshape,
    special_index,
    transpose,
)
from reductions.arrays import MAX_DENSE_ENTRIES, Array, Shape, dense
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.entries import entries
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.audit import algebra, parts
from reductions.audit.maps import SHORTCUTS
from reductions.audit.sampling import MAX_READ, Summation
from reductions.audit.scalars import MANY, scalar_values
from reductions.audit.values import (
    SMALL,
    Deferred,
    Factored,
    Index,
    OutOfReach,
    Rows,
    Value,
    as_factored,
    bands,
    entrywise,
    formed,
    pick,
    stretched,
)
from reductions.lowrank import LowRank

SELECTIONS = index, special_index, entries, diag_mat, transpose
"""The atoms that `sources` describes."""


def bottom_up(
    root: Any, done: Container[int], is_opened: Callable[[Any], bool] = lambda node: True
) -> Iterator[Any]:
    """Yield each node after its arguments, without recursion. The caller adds its id to done."""
    stack = [root]
    while stack:
        node = stack.pop()
        if id(node) in done:
            continue
        args = node.args if _is_atom(node.__class__) and is_opened(node) else ()
        waiting = [arg for arg in args if id(arg) not in done]
        if waiting:
            stack += [node, *waiting]
        else:
            yield node


@functools.cache
def _is_atom(kind: type) -> bool:
    return issubclass(kind, Atom)


def _is_long_sum(node: Any) -> bool:
    return len(node.args) >= MANY and type(node) is AddExpression and bool(node.size == 1)


def as_value(given: Any, shape: Shape) -> Value:
    """Return data or a variable's value, in whatever form it is held, as a value of this shape."""
    if given is None:
        raise OutOfReach
    if isinstance(given, LowRank) and given.shape == shape:
        return Factored(given.U * given.s, given.V.conj())
    if sp.issparse(given) and len(shape) == 2 and given.shape == shape:
        return Factored.of_sparse(given)
    array = given if isinstance(given, np.ndarray) else dense(given)
    return np.asarray(array if array.dtype.kind in "fc" else array.astype(float)).reshape(shape)


class Evaluator:
    """Evaluates expressions at one point, and each shared sub-tree once.

    Attributes
    ----------
    point : mapping
        The variables' values by id.
    sums : Summation
        Knows how far sampled sums may be off.
    is_understated : bool
        Whether a norm was replaced by a lower bound. By the DCP rules, that can only improve an
        objective or loosen a constraint.
    """

    def __init__(self, point: Mapping[int, Any], may_sample: bool) -> None:
        self.point, self.sums, self.is_understated = point, Summation(may_sample), False
        # Holding each node keeps its id from being reused.
        self._done: dict[int, tuple[Any, Value]] = {}
        self._sampled: dict[int, float] = {}

    def value(self, root: Any) -> Value:
        """Return the value of an expression, or raise `OutOfReach`."""
        done = self._done
        for node in bottom_up(root, done, lambda node: not _is_long_sum(node)):
            if not node.args:
                is_variable = isinstance(node, cp.Variable)
                found = as_value(self.point.get(node.id) if is_variable else node.value, node.shape)
            elif not _is_atom(node.__class__):
                raise OutOfReach
            elif _is_long_sum(node):
                found = np.asarray(scalar_values(node.args, self.value).sum()).reshape(node.shape)
            else:
                count = len(self.sums.errors)
                found = self.apply(node, [done[id(arg)][1] for arg in node.args])
                if len(self.sums.errors) > count:
                    self._sampled[id(node)] = self.sums.errors[-1]
            done[id(node)] = node, found
        return done[id(root)][1]

    def standard_error(self, root: Any) -> float:
        """Return how far a scalar moves when each sampled sum in it moves by its standard error."""
        total, middle = 0.0, formed(self.value(root))
        for key, error in list(self._sampled.items()):
            moved = {key: np.asarray((1 + error) * formed(self._done[key][1]))}
            seen = {key}
            for node in bottom_up(root, seen):
                seen.add(id(node))
                if any(id(arg) in moved for arg in node.args):
                    args = [moved[id(a)] if id(a) in moved else self.value(a) for a in node.args]
                    moved[id(node)] = formed(self.apply(node, args))
            total += np.abs(moved.get(id(root), middle) - middle).item()
        return total

    def apply(self, node: Any, args: list[Value]) -> Value:
        """Return an atom's value at these arguments."""
        if 0 in node.shape:
            return np.zeros(node.shape)
        found = SHORTCUTS[type(node)](node, args) if type(node) in SHORTCUTS else None
        found = _rule_for(node.__class__)(self, node, args) if found is None else found
        if isinstance(found, Factored | Deferred):
            return found if found.shape == node.shape else formed(found).reshape(node.shape)
        return np.asarray(found).reshape(node.shape)


def _numeric(node: Any, arrays: list[Array]) -> Array:
    if isinstance(node, cp.tr_inv) and np.iscomplexobj(X := arrays[0]):
        # CVXPY's own drops the imaginary part.
        return _numeric(node, [np.block([[X.real, -X.imag], [X.imag, X.real]])]) / 2
    try:
        return dense(node.numeric(arrays))
    except (ValueError, TypeError, AssertionError, NotImplementedError) as error:
        # Some atoms refuse a point that is a rounding error outside their domain.
        raise OutOfReach from error


def _formed(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    return _numeric(node, [formed(arg) for arg in args])


def _solved(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    """Pass over an atom whose ``numeric`` runs a solver or writes to the user's variables."""
    raise OutOfReach


def _elementwise(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    def function(*arrays: Array) -> Array:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        return _numeric(node, list(arrays)).reshape(shape)

    if isinstance(node, Power) and np.all(node.p.value == 2):
        return _squared(args[0])
    return entrywise(function, args, node.shape)


def _squared(value: Value) -> Value:
    if isinstance(value, Factored):
        return algebra.multiplied(value, value, value.shape)
    return entrywise(
        lambda a: np.square(np.abs(a) if a.dtype.kind == "c" else a), [value], value.shape
    )


def _matmul(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    a, b = args
    return algebra.product(a, b) if a.shape and b.shape else algebra.multiplied(a, b, node.shape)


def _divide(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    return algebra.multiplied(args[0], entrywise(np.reciprocal, args[1:], node.shape), node.shape)


def _negate(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    (arg,) = args
    if isinstance(arg, Factored):
        return arg.scaled(-1.0)
    if isinstance(arg, np.ndarray) and arg.size > SMALL and (thin := as_factored(arg)):
        return thin.scaled(-1.0)
    return entrywise(np.negative, args, node.shape)


def sources(node: Any) -> Index:
    """Return, for each axis of a selection's argument, the index that each output reads."""
    if isinstance(node, entries):
        return node.rows, node.cols
    shape = node.args[0].shape
    grids = (np.broadcast_to(axis, shape) for axis in np.indices(shape, sparse=True))
    if isinstance(node, transpose):
        return tuple(np.transpose(grid, node.axes) for grid in grids)
    if isinstance(node, diag_mat):
        return tuple(np.diagonal(grid, node.k) for grid in grids)
    return tuple(np.reshape(grid[index_key(node)], node.shape) for grid in grids)


def _select(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    (arg,) = args
    if isinstance(arg, Factored):
        if isinstance(node, transpose):
            return arg if node.axes is not None and node.axes[0] % 2 == 0 else arg.T
        if isinstance(node, index) and node.ndim == 2 and node.size > 1 and _is_slicing(node):
            rows, cols = (*index_key(node), slice(None))[:2]
            sparse = None if arg.sparse is None else arg.sparse.tocsr()[rows, cols]
            return Factored(arg.left[rows], arg.right[cols], sparse)
    if isinstance(arg, np.ndarray) or arg.size <= SMALL:
        return node.numeric([formed(arg)])
    places = sources(node)
    if node.size <= MAX_READ:
        return pick(arg, places)
    return Deferred(
        node.shape,
        lambda at: pick(arg, tuple(place[at] for place in places)),
        lambda rows: pick(arg, tuple(place[rows] for place in places)),
    )


def _is_slicing(node: Any) -> bool:
    return all(isinstance(part, slice) for part in index_key(node))


def _reshape(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    (arg,) = args
    if arg.shape == node.shape:
        return arg

    if node.size <= SMALL:
        return np.reshape(formed(arg), node.shape, order=node.order)

    def at(places: Index) -> Array:
        flat = np.ravel_multi_index(places, node.shape, order=node.order)
        return pick(arg, np.unravel_index(flat, arg.shape, order=node.order))

    def band(rows: Rows) -> Array:
        first = np.arange(*rows.indices(node.shape[0])) if isinstance(rows, slice) else rows
        return at(tuple(np.broadcast_arrays(*np.ix_(first, *map(np.arange, node.shape[1:])))))

    return Deferred(node.shape, at, band, unshaped=arg)


def _reduced(node: Any, value: Value) -> Value:
    """Return the argument of an axis atom, without its reshapes if all entries are added up."""
    while node.size == 1 and isinstance(value, Deferred) and value.unshaped is not None:
        value = value.unshaped
    return value


def _summed(evaluator: Evaluator, node: Any, value: Value) -> Value:
    """Add up along the axis of an axis atom."""
    if node.size == 1:
        return evaluator.sums.total(value)
    if value.size > SMALL and np.ndim(node.axis) == 0 and (thin := as_factored(value)):
        thin = thin if node.axis % 2 else thin.T
        return thin.times(np.ones(thin.shape[1]))
    if (
        isinstance(value, Deferred)
        and len(value.shape) == 2
        and SMALL < value.size <= MAX_DENSE_ENTRIES
    ):
        sums = [value.band(rows).sum(axis=node.axis) for rows in bands(value.shape)]
        return np.concatenate(sums) if node.axis in (1, -1, (1,)) else np.sum(sums, axis=0)
    return np.asarray(formed(value).sum(axis=node.axis))


def _trace(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    if len(args[0].shape) != 2:
        return _formed(evaluator, node, args)
    return pick(args[0], (np.arange(args[0].shape[0]),) * 2).sum()


def _diagonal_matrix(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    return Factored.of_sparse(sp.diags_array(np.ravel(formed(args[0])), offsets=node.k))


def _quad_over_lin(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    arg, divisor = _reduced(node, args[0]), formed(args[1]).item()
    if node.size == 1 and isinstance(arg, np.ndarray) and arg.flags.forc:
        flat = arg.ravel(order="K")
        return np.vdot(flat, flat).real / divisor
    arg = entrywise(np.abs, [arg], arg.shape) if node.args[0].is_complex() else arg
    return np.asarray(_summed(evaluator, node, _squared(arg))) / divisor


def _norm1(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    arg = _reduced(node, args[0])
    return _summed(evaluator, node, entrywise(np.abs, [arg], arg.shape))


def _pnorm(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    if node.p != 2 or args[0].size <= MAX_READ or node.args[0].is_complex():
        return _formed(evaluator, node, args)
    return np.sqrt(np.abs(np.asarray(_summed(evaluator, node, _squared(_reduced(node, args[0]))))))


def _quad_form(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    x = np.ravel(formed(args[0]))
    return np.vdot(x, formed(algebra.product(args[1], x))).real


def _nuclear(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    matrix = args[0] if len(args[0].shape) == 2 else formed(args[0]).reshape(-1, 1)
    found, is_complete = algebra.singular_values(matrix)
    evaluator.is_understated |= not is_complete
    return found.sum()


def _held(value: Value) -> Any:
    """Return a matrix as our own atoms take it."""
    if isinstance(value, Factored) and value.sparse is None:
        return LowRank(value.left, np.ones(value.rank), value.right)
    return formed(value)


def _multiview(evaluator: Evaluator, node: Any, args: list[Value]) -> Value:
    matrix, views = _held(args[0]), node.views
    if isinstance(matrix, LowRank) and not views.is_exact:
        # The norm is itself an optimum. A result stands for the weight of its own atoms.
        lengths = np.sqrt(views.squares(matrix.U).max(axis=0, initial=0.0))
        return np.asarray(lengths @ np.linalg.norm(matrix.V, axis=0))
    if views.is_exact and (isinstance(matrix, LowRank) or matrix.size <= SMALL):
        return np.asarray(node.numeric([matrix]))
    evaluator.is_understated = True
    return np.zeros(())


Rule = Callable[[Evaluator, Any, list[Value]], Value]

_RULES: dict[type, Rule] = {
    AddExpression: lambda _, node, args: algebra.added(args, node.shape),
    NegExpression: _negate,
    multiply: lambda _, node, args: algebra.multiplied(args[0], args[1], node.shape),
    DivExpression: _divide,
    MulExpression: _matmul,
    **dict.fromkeys(SELECTIONS, _select),
    reshape: _reshape,
    Promote: lambda _, node, args: stretched(formed(args[0]).reshape(()), node.shape),
    broadcast_to: lambda _, node, args: stretched(args[0], node.shape),
    Sum: lambda evaluator, node, args: _summed(evaluator, node, _reduced(node, args[0])),
    Trace: _trace,
    diag_vec: _diagonal_matrix,
    Wrap: lambda _, node, args: args[0],
    conj: lambda _, node, args: parts.conjugate(node, args),
    **dict.fromkeys((cp.real, cp.imag), lambda _, node, args: parts.part(node, args)),
    **dict.fromkeys(ENTRYWISE_FUNCTIONS, _elementwise),
    cp.quad_over_lin: _quad_over_lin,
    cp.norm1: _norm1,
    Pnorm: _pnorm,
    QuadForm: _quad_form,
    cp.normNuc: _nuclear,
    multiview_norm: _multiview,
    remote_loss: lambda _, node, args: np.asarray(
        node.numeric([_held(args[0]), *map(formed, args[1:])])
    ),
    atomic_norm: _solved,
    Perspective: _solved,
    SuppFuncAtom: _solved,
}


@functools.cache
def _rule_for(kind: type) -> Rule:
    return next((_RULES[base] for base in kind.__mro__ if base in _RULES), _formed)
