"""Complex equalities in which one part of a row is only rounding.

With Hermitian E and H, the imaginary part of trace(E H) == y is 0 == 0, up to the last digit.
Scaled like any other row, those digits would become a constraint that nobody wrote.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import AddExpression, Equality, NegExpression, Zero
from reductions.arrays import Array, Matrix
from reductions.audit.evaluation import Evaluator
from reductions.audit.values import SMALL, Index, OutOfReach, Value, formed, pick, sparsity, union
from reductions.inspection import nodes
from reductions.lowrank import LowRank
from reductions.rounding import EXACT, SUMMED

_OF_ROW = 1e-9
"""The constant of a part without coefficients is forgiven at this share of its row's."""
_PROBES, _FAR = 4, 1e100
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


def _value(expression: Any, moved: dict[int, Any]) -> Value:
    point = {v.id: np.broadcast_to(0.0, v.shape) for v in expression.variables()} | moved
    return Evaluator(point, may_sample=False).value(expression)


def _mixed_summands(expression: Any) -> list[Any]:
    """Return the summands with both a real and an imaginary part. No other can round into one."""
    if isinstance(expression, AddExpression | NegExpression):
        own = [found for arg in expression.args for found in _mixed_summands(arg)]
        return [
            s if s.shape == expression.shape else cp.broadcast_to(s, expression.shape) for s in own
        ]
    is_mixed = expression.is_complex() and not (expression.is_imag() or expression.is_constant())
    return [expression] if is_mixed else []


def _support(values: list[Value]) -> Index | None:
    """Return the entries outside which all these matrices are zero, if they are sparse."""
    patterns, levels = zip(*map(sparsity, values), strict=True)
    stored = [pattern for pattern in patterns if pattern is not None]
    if not stored or any(level is None or level for level in levels):
        return None
    entries = union(stored).tocoo(copy=True)
    entries.sum_duplicates()
    return tuple(entries.coords)


def _parts(value: Value, support: Index | None) -> Array:
    entries = formed(value) if support is None else pick(value, support)
    return np.stack([entries.real, entries.imag])


class Rounding(NamedTuple):
    """The real and imaginary parts become ``kept`` times themselves, plus ``constants``.

    With a ``support``, these cover its rows alone, and every other row is 0 == 0.
    """

    kept: Array
    constants: Array
    support: Index | None

    @property
    def leaves_real_part(self) -> bool:
        return bool(self.kept[0].all() and not self.kept[1].any() and not self.constants.any())

    def of_part(self, part: int, shape: tuple[int, ...]) -> list[Matrix]:
        """Return both for the real (0) or the imaginary (1) part, in the constraint's shape."""
        own = [self.kept[part], self.constants[part]]
        return [sp.csr_array((a, self.support), shape) for a in own] if self.support else own

    def stacked(self, shape: tuple[int, ...], stacked_shape: tuple[int, ...]) -> list[Matrix]:
        """Return both for the real part above the imaginary part."""
        if not self.support:
            return [a.reshape(stacked_shape) for a in (self.kept, self.constants)]
        pairs = zip(self.of_part(0, shape), self.of_part(1, shape), strict=True)
        return [sp.vstack(pair, "csr") for pair in pairs]


def rounding_in(constraint: Any) -> Rounding | None:
    """Find the parts whose coefficients are only rounding. Return None if there is none."""
    if not _can_cancel(constraint):
        return None
    variables, rng = constraint.variables(), np.random.default_rng(0)

    whole, mixed = constraint.expr, _mixed_summands(constraint.expr)

    def probe(group: Any, *expressions: Any) -> list[Value]:
        point = {v.id: _random_value(v, rng) for v in group}
        return [_value(expression, point) for expression in expressions]

    try:
        with np.errstate(all="ignore"):
            at_zero, is_large = _value(whole, {}), constraint.size > SMALL
            support = _support([at_zero, *probe(variables, whole)]) if is_large else None
            constants = np.abs(signed := _parts(at_zero, support))
            is_noise, reach = np.ones(signed.shape, bool), np.zeros(signed.shape[1:])
            for group in [variables] if len(variables) > _MOST_APART else zip(variables):
                sizes, formed_by = np.zeros(signed.shape), np.zeros(reach.shape)
                for value, *summands in (probe(group, whole, *mixed) for _ in range(_PROBES)):
                    sizes += np.abs(_parts(value, support))
                    formed_by += sum(np.abs(_parts(own, support)).max(axis=0) for own in summands)
                # What is left of the constants is no part of a variable's coefficients.
                sizes = np.where(sizes > 2 * _PROBES * constants, sizes, 0.0)
                is_noise &= sizes <= EXACT * np.minimum(sizes.max(axis=0), formed_by)
                reach = np.maximum(reach, sizes.max(axis=0) / _FAR)
    except OutOfReach:
        return None
    if not (is_noise := is_noise & (reach > 0)).any():
        return None
    beside = np.maximum(SUMMED * reach, EXACT * np.nanmax(constants))
    is_meant = constants > np.maximum(beside, _OF_ROW * constants.max(axis=0))
    return Rounding(1.0 * ~is_noise, np.where(is_noise & is_meant, signed, 0.0), support)


def without_rounded_parts(problem: Any) -> Any:
    """Return the problem with such parts set to zero, on the same variables."""

    def cleaned(constraint: Any) -> Any:
        if (found := rounding_in(constraint)) is None:
            return constraint
        if found.leaves_real_part:
            return cp.real(constraint.expr) == 0
        parts = []
        for k, part in enumerate((cp.real, cp.imag)):
            kept, constants = found.of_part(k, constraint.shape)
            parts.append(cp.multiply(kept, part(constraint.expr)) + constants)
        return parts[0] + 1j * parts[1] == 0

    constraints = list(map(cleaned, problem.constraints))
    is_same = all(new is old for new, old in zip(constraints, problem.constraints, strict=True))
    return problem if is_same else cp.Problem(problem.objective, constraints)
