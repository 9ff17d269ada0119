"""Judging a dual matrix that should be PSD in the units of its own summands.

Those do not depend on the units of the variable, so a wrong guess of these hides nothing.
"""

from collections.abc import Iterable

import numpy as np

from gaugeopt.operators.matrices import formed
from gaugeopt.program.program import Program, Term
from reductions.arrays import Array, Matrix

DENSE_ORDER = 1_000
"""A larger matrix is judged only as a whole."""

_LEAST_SHARE = 0.1
"""A multiplier may tend to zero, so it counts as at least this share of its term's typical one."""


def summands(order: int, pairs: Iterable[tuple[Term, Array]]) -> Array:
    """Return the size of what each entry adds up, for these squared multipliers."""
    parts = (formed(t.operator.squared.adjoint(y)) for t, y in pairs if t.operator)
    return np.asarray(np.sqrt(sum(parts, np.zeros((order, order)))))


def least_eigenvalue(matrix: Array, sizes: Array) -> float:
    """Return it for the matrix in the units of a positive diagonal, or zero if that is less."""
    units = np.sqrt(sizes)
    return float(np.linalg.eigvalsh(matrix / units / units[:, None]).min(initial=0.0))


def dual_residual(
    block: Program, gradient: Matrix, price: float, duals: list[Array], strict: bool = False
) -> float:
    """Return the relative amount by which a block's dual matrix is not PSD.

    If ``strict``, each multiplier counts as no more than it is.
    """
    order, cost = block.gauge.shape[0], block.cost.matrix
    if order > DENSE_ORDER:
        return 0.0
    squares = (y * y + (not strict) * _LEAST_SHARE**2 * np.mean(y * y) for y in duals)
    parts = summands(order, zip(block.terms, squares, strict=True))
    parts = parts + (0.0 if cost is None else np.abs(formed(cost)))
    matrix = formed(gradient) + price * np.eye(order)
    sizes = np.maximum(parts.diagonal() + abs(price), np.abs(matrix.diagonal()))
    unread = max(sizes.max(), parts.max()) or 1.0
    return -least_eigenvalue(matrix, np.where(sizes > 0, sizes, unread))
