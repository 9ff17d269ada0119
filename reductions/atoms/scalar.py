"""What CVXPY needs to know about a convex function of a matrix."""

from typing import Any

from reductions.adapter.nodes import Atom
from reductions.arrays import Shape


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
        return [None]
