"""Walking CVXPY trees, without recursion, to fold them into affine expressions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.error import ParameterError

from reductions import deadline
from reductions.affine.expression import Affine
from reductions.affine.rules import RULES, extracted
from reductions.errors import UnsupportedProblem


def constant_value(node: Any) -> Any:
    """Return the value of a constant expression, or name the Parameter that lacks one."""
    value = node.value
    if value is None:
        unset = next(p for p in node.parameters() if p.value is None)
        raise ParameterError(f"The Parameter {unset.name()} has no value. Set it before solving.")
    if np.iscomplexobj(value):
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

    def fold(self, root: Any) -> Affine:
        """Return ``root`` as an affine function of its leaves."""
        done, stack = self._folded, [root]
        while stack:
            node = stack.pop()
            if id(node) in done:
                continue
            deadline.check()
            if node.size == 0:
                folded = Affine(node.shape)
            elif not isinstance(node, AffAtom):
                folded = self._leaf(node)
            elif waiting := [arg for arg in node.args if id(arg) not in done]:
                stack += [node, *waiting]
                continue
            else:
                rule = RULES.get(type(node), extracted)
                folded = rule(node, [done[id(arg)][1] for arg in node.args])
            # Holding the node keeps its id from being reused.
            done[id(node)] = node, folded
        return done[id(root)][1]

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
        for row, root in enumerate(nodes):
            deadline.check()
            for node, weight in summands(root):
                if (value := _plain_number(node)) is not None:
                    offset[row] += weight * value
                    continue
                node, position = _single_entry(node)
                read_nodes[id(node)] = node
                reads[id(node)].append((row, position, weight))
        parts = [Affine.of_constant(offset)]
        for key, items in reads.items():
            deadline.check()
            out, positions, weights = map(np.array, zip(*items, strict=True))
            parts.append(self.fold(read_nodes[key]).select(offset.shape, positions, out, weights))
        return Affine.sum_of(offset.shape, parts)


def summands(root: Any) -> list[tuple[Any, float]]:
    """Split a scalar expression into scalar nodes and their nonzero weights."""
    found, stack = [], [(root, 1.0)]
    while stack:
        node, weight = stack.pop()
        kind = type(node)
        if kind is AddExpression:
            stack += [(arg, weight) for arg in reversed(node.args)]
        elif kind is NegExpression:
            stack.append((node.args[0], -weight))
        elif kind is multiply and (factor := _plain_number(node.args[0])) is not None:
            stack += [(node.args[1], weight * factor)] if factor else []
        elif kind is multiply and (factor := _plain_number(node.args[1])) is not None:
            stack += [(node.args[0], weight * factor)] if factor else []
        elif kind is DivExpression and (factor := _plain_number(node.args[1])):
            stack.append((node.args[0], weight / factor))
        else:
            found.append((node, weight))
    return found


def _plain_number(node: Any) -> float | None:
    """Return the value of a scalar Constant, or None for any other node."""
    if type(node) is cp.Constant and isinstance(value := node.value, np.ndarray | np.generic):
        return float(value.item()) if value.dtype.kind != "c" else None
    return None


def _single_entry(node: Any) -> tuple[Any, int]:
    """Follow integer indices such as ``X[i][j]`` down to the indexed node and a flat position."""
    position = 0
    while type(node) is index:
        key, shape = node.get_data()[1], node.args[0].shape
        key = key if type(key) is tuple else (key,)
        if not all(isinstance(part, int | np.integer) for part in key):
            break
        start = 0
        for part, length in zip(key, shape, strict=False):
            start = start * length + int(part) % length
        for length in shape[len(key) :]:
            start *= length
        node, position = node.args[0], start + position
    return node, position
