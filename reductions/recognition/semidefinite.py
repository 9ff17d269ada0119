"""Finding the one positive semidefinite variable, however it is declared."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from cvxpy.constraints import PSD, Equality, Zero

from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.folding import Folder
from reductions.affine.pieces import Block
from reductions.arrays import MAX_DENSE_ENTRIES
from reductions.errors import UnsupportedProblem


@dataclass(frozen=True, eq=False)
class Declaration:
    """A PSD variable Z, with the constraints that only say that it is one.

    ``cones`` pairs each constraint c Z >> 0 with c, and ``symmetries`` pairs each constraint
    c (Z - Z') == 0 with c.
    """

    variable: Any
    cones: list[tuple[Any, float]]
    symmetries: list[tuple[Any, float]]

    @property
    def constraint_ids(self) -> set[int]:
        return {constraint.id for constraint, _ in self.cones + self.symmetries}

    def duals(self, gradient: Affine | None) -> dict[int, Any]:
        """Return the dual values, given the gradient in Z of the rest of the Lagrangian."""
        if gradient is None:
            return dict.fromkeys(self.constraint_ids)
        G = gradient.to_array() if gradient.size <= MAX_DENSE_ENTRIES else gradient.to_matrix()
        duals = {}
        for constraints, total in ((self.cones, (G + G.T) / 2), (self.symmetries, (G.T - G) / 4)):
            for constraint, scale in constraints:
                duals[constraint.id] = total / (scale * len(constraints))
        return duals


def find_declaration(folder: Folder, constraints: Sequence[Any]) -> Declaration | None:
    """Return the problem's PSD variable, or None. Refuse any other use of the cone."""
    found = {v.id: v for v in folder.variables.values() if v.attributes["PSD"]}
    cones = []
    for constraint in constraints:
        if isinstance(constraint, PSD):
            blocks = _whole_matrices(folder, constraint)
            if not blocks or min(block.scale for block in blocks) <= 0:
                raise UnsupportedProblem(
                    "A matrix inequality is recognised only as Z >> 0 on a whole variable",
                    constraint,
                    "Make the matrix a Variable(PSD=True) and tie its entries with equalities.",
                )
            leaf = blocks[0].source.leaf
            found[leaf] = folder.variables[leaf]
            cones.append((constraint, sum(block.scale for block in blocks)))
    if not found:
        return None
    variable, *others = found.values()
    if others or variable.ndim != 2:
        raise UnsupportedProblem("Only one PSD matrix is recognised", (others or [variable])[0])
    symmetries = []
    for constraint in constraints:
        if isinstance(constraint, Equality | Zero) and constraint.shape == variable.shape:
            blocks = _whole_matrices(folder, constraint)
            if len(blocks) == 2 and blocks[0].source.leaf == variable.id:
                scales = {block.transposed: block.scale for block in blocks}
                if scales[False] == -scales[True]:
                    symmetries.append((constraint, scales[False]))
    symmetric = variable.attributes["PSD"] or variable.attributes["symmetric"]
    if not (symmetric or symmetries or variable.size == 1):
        raise UnsupportedProblem(
            "X >> 0 constrains only the symmetric part of a variable that is not symmetric",
            cones[0][0],
            "If you meant a symmetric matrix, declare it with PSD=True.",
        )
    return Declaration(variable, cones, symmetries)


def _whole_matrices(folder: Folder, constraint: Any) -> list[Block]:
    """Return the pieces of a constraint on a Z + b Z' for one variable Z, or else nothing."""
    folded = folder.fold(constraint.expr)
    blocks = [p for p in folded.linear if isinstance(p, Block) and p.source.is_bare]
    if len(blocks) < len(folded.linear) or len(folded.leaves & folder.variables.keys()) != 1:
        return []
    level = folded.offset.uniform()
    if len(folded.leaves) > 1 or (np.size(folded.nonzeros()[0]) if level is None else level):
        return []
    if any(block.grid != folded.shape for block in blocks):
        return []
    return [p for p in algebra.consolidated(folded).linear if isinstance(p, Block)]
