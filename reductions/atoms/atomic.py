"""The gauge of atoms that a user's function finds."""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar

from reductions.adapter.atoms import ScalarConvexAtom
from reductions.arrays import Array, dense
from reductions.oracles import Oracle


class atomic_norm(ScalarConvexAtom):
    """The least sum of weights w >= 0 with ``x = sum_k w_k a_k``, over your own atoms a.

    It is infinite where no such sum exists. The atoms must be bounded, but need not be symmetric.
    Only gaugeopt solves a problem that has it, and reading its ``value`` takes a solve.

    Parameters
    ----------
    x : cvxpy.Expression
        A real vector or matrix variable, or a slice, shift or multiple of one.
    oracle : callable
        ``oracle(G)`` takes an array shaped like x, and returns an atom of that shape whose inner
        product with G is largest. Each iteration calls it a few times.
    factor : float
        Above 0 and at most 1. The oracle may return only this share of the largest inner product.
        The bound allows for that, so below 1 the gap may stay above the tolerance.

    Raises
    ------
    ValueError
        In a solve, if the oracle raises, returns a wrong shape or NaN, or is beaten by one of its
        own earlier atoms.
    """

    solve_for_value: ClassVar[Callable[[Array, Oracle], float]]
    """The solving package sets this."""

    def __init__(self, x: Any, oracle: Any, factor: float = 1.0) -> None:
        x = self.cast(x)
        if x.ndim not in (1, 2) or x.is_complex():
            kind = "a complex one" if x.is_complex() else f"the shape {x.shape}"
            raise ValueError(f"atomic_norm needs a real vector or matrix, not {kind}.")
        if not (callable(oracle) or isinstance(oracle, Oracle)):
            raise TypeError(f"oracle must be a function of an array, not {type(oracle).__name__}.")
        if not (isinstance(factor, numbers.Real) and 0 < float(factor) <= 1):
            raise ValueError(f"factor must be above 0 and at most 1, not {factor!r}.")
        self.oracle: Oracle = (
            oracle if isinstance(oracle, Oracle) else Oracle(oracle, x.shape, float(factor))
        )
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.oracle]

    def name(self) -> str:
        return f"atomic_norm({self.args[0].name()})"

    def numeric(self, values: list[Any]) -> float:
        return type(self).solve_for_value(dense(values[0]), self.oracle)
