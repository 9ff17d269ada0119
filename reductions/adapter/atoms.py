"""The bases of our own atoms, with the private methods that CVXPY expects of them."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import cvxpy.lin_ops.lin_utils as lin_utils
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.complex2real import canonicalizers as complex_rules
from cvxpy.reductions.dcp2cone import canonicalizers as conic_rules

from reductions.adapter.nodes import AffAtom, Atom, Elementwise
from reductions.arrays import Array, Shape, dense


class Selection(AffAtom):
    """An atom that picks entries, for every solver. A subclass says which entry each one reads."""

    def __init_subclass__(cls) -> None:
        complex_rules.CANON_METHODS[cls] = complex_rules.separable_canon

    def _sources(self) -> Array:
        """Return each entry's position in the argument, in CVXPY's column-major order."""
        raise NotImplementedError

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def _supports_diffengine(self) -> bool:
        """That back end has a closed table of atoms, so CVXPY must choose another."""
        return False

    def is_atom_log_log_convex(self) -> bool:
        return True

    def is_atom_log_log_concave(self) -> bool:
        return True

    def _selector(self) -> Any:
        layout = np.ones(self.size), self._sources().ravel(order="F"), np.arange(self.size + 1)
        return sp.csr_array(layout, shape=(self.size, self.args[0].size))

    def _grad(self, values: list[Any]) -> list[Any]:
        return [sp.csc_array(self._selector().T)]

    def graph_implementation(
        self, arg_objs: list[Any], shape: Shape, data: Any = None
    ) -> tuple[Any, list[Any]]:
        selector = sp.csc_array(self._selector())
        column = lin_utils.reshape(arg_objs[0], (selector.shape[1], 1))
        constant = lin_utils.create_const(selector, selector.shape, sparse=True)
        return lin_utils.reshape(lin_utils.mul_expr(constant, column, (self.size, 1)), shape), []


class ScalarConvexAtom(Atom):
    """A nonnegative convex function of one matrix, which is monotone in no entry."""

    def shape_from_args(self) -> Shape:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


class EntrywiseAtom(Elementwise):
    """A function of each entry of one argument. A subclass gives its slopes."""

    def slopes(self, x: Array) -> Array:
        raise NotImplementedError

    def _grad(self, values: list[Any]) -> list[Any]:
        return [sp.diags_array(self.slopes(np.ravel(dense(values[0]), order="F")), format="csc")]


def register_semidefinite_form(kind: type, form: Callable[..., tuple[Any, list[Any]]]) -> None:
    """Tell CVXPY how to write an atom with PSD constraints."""
    conic_rules.CANON_METHODS[kind] = form
    cp.atoms.PSD_ATOMS.append(kind)
