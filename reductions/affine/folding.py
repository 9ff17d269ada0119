"""Walking CVXPY trees, without recursion, to fold them into affine expressions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions import deadline
from reductions.adapter.nodes import AddExpression, AffAtom, DivExpression, NegExpression, multiply
from reductions.adapter.outcomes import ParameterError
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Source, matrix_shape
from reductions.affine.rules import RULES, extracted
from reductions.affine.scalars import (
    Line,
    inner_product,
    plain_number,
    scalar_multiple,
    single_entry,
    summands,
)
from reductions.affine.stacking import distinct_rows
from reductions.affine.structured import sandwich_sum
from reductions.arrays import Array
from reductions.errors import UnsupportedProblem

_MIN_SAMPLES = 8
"""Fewer inner products than this are listed entry by entry, and do not make a design."""
_MIN_MULTIPLES = 4
"""This many variables that each multiply an array probably come from a loop."""
_LARGE = 10**6
"""A smaller sub-tree is worth keeping, in case it is folded again."""
_MAX_NESTING = 8
"""Sums of multiples fold by recursion. Deeper ones take the general rules, which need none."""

_Multiples: TypeAlias = dict[int, tuple[Any, Any, float]]
"""By its place in a sum, a summand's scalar, its constant array and its weight."""


class _Product(NamedTuple):
    """``weight * vector @ line``, which adds to one row."""

    row: int
    weight: float
    vector: Array
    line: Line


def known_value(node: Any) -> Any:
    """Return the value of a constant expression, or name the Parameter that lacks one."""
    value = node.value
    if value is None:
        unset = next(p for p in node.parameters() if p.value is None)
        raise ParameterError(f"The Parameter {unset.name()} has no value. Set it before solving.")
    return value


def constant_value(node: Any) -> Any:
    """Return the value of a real constant. A complex one sends the problem to its real twin."""
    if np.iscomplexobj(value := known_value(node)):
        if not node.is_complex():  # CVXPY knows that the trace of a Hermitian matrix is real.
            return value.real
        raise UnsupportedProblem("Complex data are not supported", node)
    return value


class Folder:
    """Folds the expressions of one problem, and each shared sub-tree once.

    The leaves of a folded expression are variables and nonlinear atoms. Treating an atom as a
    leaf lets the affine rules work out its weights, however the user wrote the sum around it.

    Attributes
    ----------
    variables, atoms : dict
        The CVXPY object behind each leaf met so far.
    """

    def __init__(self) -> None:
        self.variables: dict[int, Any] = {}
        self.atoms: dict[int, Any] = {}
        self._folded: dict[int, tuple[Any, Affine]] = {}
        self._depth = 0

    def fold(self, root: Any) -> Affine:
        """Return ``root`` as an affine function of its leaves."""
        done, stack, depth = self._folded, [root], self._depth
        while stack:
            node = stack.pop()
            if id(node) in done:
                continue
            deadline.check()
            if node.size == 0:
                folded = Affine(node.shape)
            elif not isinstance(node, AffAtom):
                folded = self._leaf(node)
            elif depth < _MAX_NESTING and (multiples := _multiples(node)):
                self._depth += 1
                folded = self._fold_multiples(node, multiples)
                self._depth -= 1
            else:
                args, rule = sandwich_sum(node) or (node.args, RULES.get(type(node), extracted))
                if waiting := [arg for arg in args if id(arg) not in done]:
                    stack += [node, *waiting]
                    continue
                folded = rule(node, [done[id(arg)][1] for arg in args])
            # Holding the node keeps its id from being reused.
            done[id(node)] = node, folded
        return done[id(root)][1]

    def forget(self) -> None:
        """Let go of the large affine sub-trees, each of which can hold a copy of the data."""
        done = self._folded.items()
        self._folded = {
            key: own for key, own in done if own[0].size < _LARGE or self._is_leaf(own[0])
        }

    @staticmethod
    def _is_leaf(node: Any) -> bool:
        return not (isinstance(node, AffAtom) or node.is_constant())

    def _leaf(self, node: Any) -> Affine:
        if node.is_constant():
            if node.args and node.variables():
                raise UnsupportedProblem("This atom of a variable is a constant", node)
            value = constant_value(node)
            return Affine.of_constant(
                value if sp.issparse(value) else np.reshape(value, node.shape)
            )
        if isinstance(node, cp.Variable):
            if node.is_complex():
                raise UnsupportedProblem("Complex variables are not supported", node)
            self.variables[node.id] = node
            return Affine.of_leaf(node.id, node.shape)
        self.atoms[-id(node)] = node
        return Affine.of_leaf(-id(node), node.shape)

    def fold_scalars(self, nodes: Sequence[Any]) -> Affine:
        """Return the vector of many scalar expressions, with no array work for each one."""
        offset = np.zeros(len(nodes))
        reads: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
        read_nodes = {}
        products: dict[tuple[int, int], list[_Product]] = defaultdict(list)
        for row, root in enumerate(nodes):
            deadline.check()
            for node, weight in summands(root):
                if (value := plain_number(node)) is not None:
                    offset[row] += weight * value
                    continue
                if len(nodes) >= _MIN_SAMPLES and (found := inner_product(node)):
                    for line in found[1]:
                        product = _Product(row, weight, found[0], line)
                        products[line.variable.id, line.axis].append(product)
                    continue
                node, position = single_entry(node)
                read_nodes[id(node)] = node
                reads[id(node)].append((row, position, weight))
        parts = [Affine.of_constant(offset)]
        parts += [self._fold_products(group, len(nodes)) for group in products.values()]
        for key, items in reads.items():
            deadline.check()
            out, positions, weights = map(np.array, zip(*items, strict=True))
            parts.append(self.fold(read_nodes[key]).select(offset.shape, positions, out, weights))
        return Affine.sum_of(offset.shape, parts)

    def _fold_products(self, products: list[_Product], count: int) -> Affine:
        """Fold inner products with one variable's lines, as entries of a product with a design."""
        variable, axis = products[0].line.variable, products[0].line.axis
        vectors = np.array([product.vector for product in products], dtype=float)
        first, samples = distinct_rows(vectors)
        design = vectors[first]
        is_full = len(design) >= _MIN_SAMPLES and design.astype(bool).mean() > algebra.DENSE_FILL
        whole = Block(Source(variable.id, matrix_shape(variable.shape)))
        read = (whole.flipped() if axis else whole).left_multiplied(design)
        lines = np.array([product.line.number for product in products])
        out = np.array([product.row for product in products])
        weights = np.array([product.weight * product.line.weight for product in products])
        items = read.at(samples, lines, out, weights)
        rows = Affine((count,), (items if is_full else items.expanded(),))
        # A variable that its bounds define folds to an expression in other leaves.
        value = self.fold(variable)
        is_defined = variable.id not in value.leaves
        return algebra.substituted(rows, variable.id, value) if is_defined else rows

    def _fold_multiples(self, node: Any, multiples: _Multiples) -> Affine:
        """Fold a sum in which some summands are multiples of constant arrays."""
        scalars, arrays, weights = zip(*multiples.values(), strict=True)
        vector = algebra.multiplied(
            Affine.of_constant(np.array(weights)), self.fold_scalars(scalars)
        )
        total = algebra.combination([self.fold(array) for array in arrays], vector)
        args = node.args if type(node) is AddExpression else [node]
        rest = (self.fold(arg) for k, arg in enumerate(args) if k not in multiples)
        return total + Affine.sum_of(node.shape, (algebra.broadcast(a, node.shape) for a in rest))


def _multiples(node: Any) -> _Multiples:
    """Find the summands that are a scalar expression times a constant array."""
    found: _Multiples = {}
    if type(node) in (AddExpression, multiply) and node.size > 1:
        for k, arg in enumerate(node.args if type(node) is AddExpression else [node]):
            is_simple = type(arg) in (multiply, NegExpression, DivExpression)
            parts = summands(arg) if is_simple else []
            if len(parts) == 1 and parts[0][0].shape == node.shape:
                (part, weight), *_ = parts
                if pair := scalar_multiple(part):
                    found[k] = *pair, weight
    # A few plain variables broadcast at no cost, which an expression does not.
    is_plain = not any(isinstance(scalar, AffAtom) for scalar, _, _ in found.values())
    return {} if is_plain and len(found) < _MIN_MULTIPLES else found
