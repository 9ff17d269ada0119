"""Reading matrix inequalities, and what declares a matrix symmetric or semidefinite."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

from reductions.adapter.nodes import PSD, Equality, Zero
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block
from reductions.form import Solution, Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Semidefinite
from reductions.lowrank import LowRank
from reductions.recognition.reader import Reader

_SYMMETRIC_ATTRIBUTES = ("symmetric", "PSD", "NSD")


@dataclass(frozen=True)
class Multiple:
    """``upright * X + mirrored * X'`` for a square variable X."""

    variable: int
    upright: float
    mirrored: float

    @property
    def scale(self) -> float:
        """The multiple of X, where X is symmetric."""
        return self.upright + self.mirrored


def multiple_of_square(expression: Affine) -> Multiple | None:
    """Return the linear part, if it only adds multiples of a square matrix and its transpose."""
    blocks = [p for p in expression.linear if isinstance(p, Block) and p.source.is_bare]
    if len(expression.leaves) != 1 or len(blocks) < len(expression.linear):
        return None
    source = blocks[0].source
    if source.shape[0] != source.shape[1]:
        return None
    scales = (sum(b.scale for b in blocks if b.transposed == flag) for flag in (False, True))
    return Multiple(source.leaf, *scales)


def has_constant(expression: Affine) -> bool:
    level = expression.offset.uniform()
    return bool(len(expression.nonzeros()[0]) if level is None else level)


def skew_part(expression: Affine) -> Multiple | None:
    """Return the multiple, if the expression is c (X - X')."""
    found = multiple_of_square(expression)
    is_skew = found and found.upright and not found.scale and not has_constant(expression)
    return found if is_skew else None


def symmetric_order(variable: Any) -> int:
    """Return the order of the symmetric matrices that a variable is declared to hold, or zero."""
    is_declared = any(variable.attributes[name] for name in _SYMMETRIC_ATTRIBUTES)
    return int(variable.shape[-1]) if is_declared else 0


class MatrixReader:
    """Adds the cones, and each ``X == X.T``, to a reader's terms, without listing any entry."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._terms: dict[int, Term] = {}
        self._listings: Counter[int] = Counter()

    @property
    def terms(self) -> list[Term]:
        """The terms that stand for constraints, and not for attributes."""
        return list(self._terms.values())

    def read(self, constraints: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        """Read what is about whole matrices, and return the other constraints."""
        for constraint in constraints:
            if constraint.id not in self._terms and (term := self._term(constraint)):
                self._terms[constraint.id] = term
                self._reader.add_term(term)
            self._listings[constraint.id] += 1
        for variable in variables:
            for name, sign in (("PSD", 1.0), ("NSD", -1.0)):
                if variable.attributes[name]:
                    rows = self._reader.folder.fold(variable).scaled(sign).flattened()
                    cone = Semidefinite(symmetric_order(variable), is_attribute=True)
                    self._reader.add_term(Term(cone, rows, variable))
        return [c for c in constraints if c.id not in self._terms]

    def _term(self, constraint: Any) -> Term | None:
        fold, shape = self._reader.folder.fold, constraint.shape
        if isinstance(constraint, PSD):
            rows = algebra.consolidated(fold(constraint.expr)).flattened()
            return Term(Semidefinite(int(shape[-1])), rows, constraint)
        is_square = len(shape) == 2 and shape[0] == shape[1] > 1
        if is_square and isinstance(constraint, Equality | Zero):
            rows = fold(constraint.expr)
            if skew_part(rows):
                return Term(Piecewise("equality"), rows.flattened(), constraint)
        return None

    def duals(self, solution: Solution) -> dict[int, Any]:
        """Return the dual values by constraint id, and None for one too large to store."""
        duals: dict[int, Any] = dict.fromkeys(self._terms)
        for name, term in self._terms.items():
            if (y := solution.duals.get(term.key)) is not None:
                sign = -1.0 if isinstance(term.loss, Semidefinite) else 1.0
                if isinstance(y, LowRank):
                    duals[name] = LowRank(y.U, y.s / self._listings[name], y.U)
                    continue
                matrix = y if sp.issparse(y) else y.reshape(term.origin.shape)
                duals[name] = matrix * (sign / self._listings[name])
        return duals
