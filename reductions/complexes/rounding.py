"""Complex equalities in which one part of a row is only rounding.

With Hermitian E and H, the imaginary part of trace(E H) == y is 0 == 0, up to the last digit.
Scaled like any other row, those digits would become a constraint that nobody wrote.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Zero

from reductions.arrays import Array
from reductions.audit.evaluation import Evaluator
from reductions.audit.values import SMALL, OutOfReach, formed
from reductions.inspection import nodes
from reductions.lowrank import LowRank

_CANCELLED, _NO_CONSTANT = 1e-13, 1e-9
"""A part is rounding if it is the first share of the row for each variable, and its constant is
the second share of the constraint's largest."""
_PROBES, _FAR = 2, 1e100
"""The random points for each variable, which are so far out that no constant shows."""
_MOST_APART = 8
"""More variables than this are probed together."""


def _can_cancel(constraint: Any) -> bool:
    """The two parts of a row are equally large, if it is linear over the complex numbers."""
    if not isinstance(constraint, Equality | Zero) or not constraint.expr.is_complex():
        return False
    is_plain = all(
        v.attributes["complex"] and v.num_attributes == 1 for v in constraint.variables()
    )
    splits = cp.real | cp.imag | cp.conj
    return not is_plain or any(
        isinstance(node, splits) and not node.is_constant() for node in nodes(None, constraint.args)
    )


def _random_value(variable: Any, rng: np.random.Generator) -> Array | LowRank:
    def draw(*shape: int) -> Array:
        real = rng.standard_normal(shape)
        is_full = variable.is_complex() and not variable.attributes["imag"]
        return real + 1j * rng.standard_normal(shape) if is_full else real

    scale = _FAR * (1j if variable.attributes["imag"] else 1)
    if variable.ndim != 2:
        return scale * draw(*variable.shape)
    U = draw(variable.shape[0], 2)
    V = U if variable.is_hermitian() else draw(variable.shape[1], 2)
    value = LowRank(U, scale * np.array([1.0, -1.0]), V)
    return value if variable.size > SMALL or variable.is_hermitian() else value.to_dense()


def _parts(constraint: Any, moved: dict[int, Any]) -> Array:
    point = {v.id: np.broadcast_to(0.0, v.shape) for v in constraint.variables()} | moved
    value = formed(Evaluator(point, may_sample=False).value(constraint.expr))
    return np.abs(np.stack([value.real, value.imag]))


def meant_parts(constraint: Any) -> Array | None:
    """Mark the real and the imaginary parts that say something. Return None if all do."""
    if not _can_cancel(constraint):
        return None
    variables, rng = constraint.variables(), np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            constants = _parts(constraint, {})
            is_noise = constants <= _NO_CONSTANT * np.nanmax(constants, initial=0.0)
            is_read = np.zeros(constraint.shape, bool)
            for group in [variables] if len(variables) > _MOST_APART else zip(variables):
                if not is_noise.any():
                    return None
                points = ({v.id: _random_value(v, rng) for v in group} for _ in range(_PROBES))
                sizes = sum(_parts(constraint, point) for point in points)
                # What is left of the constants is no part of a variable's coefficients.
                sizes = np.where(sizes > 2 * _PROBES * constants, sizes, 0.0)
                is_noise &= sizes <= _CANCELLED * sizes.max(axis=0)
                is_read |= sizes.any(axis=0)
    except OutOfReach:
        return None
    return ~(is_noise & is_read) if (is_noise & is_read).any() else None


def without_rounded_parts(problem: Any) -> Any:
    """Return the problem with such parts set to zero, on the same variables."""

    def cleaned(constraint: Any) -> Any:
        if (meant := meant_parts(constraint)) is None:
            return constraint
        parts = cp.real(constraint.expr), cp.imag(constraint.expr)
        real, imaginary = map(cp.multiply, 1.0 * meant, parts)
        return real + 1j * imaginary == 0 if meant[1].any() else real == 0

    constraints = list(map(cleaned, problem.constraints))
    is_same = all(new is old for new, old in zip(constraints, problem.constraints, strict=True))
    return problem if is_same else cp.Problem(problem.objective, constraints)
