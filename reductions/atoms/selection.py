"""What an atom needs to work with every CVXPY solver, if it only picks entries of its argument."""

from typing import Any

import cvxpy.lin_ops.lin_utils as lin_utils
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS, separable_canon

from reductions.adapter.nodes import AffAtom
from reductions.arrays import Array, Shape


class Selection(AffAtom):
    """A subclass says which entry each of its own reads."""

    def __init_subclass__(cls) -> None:
        CANON_METHODS[cls] = separable_canon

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
