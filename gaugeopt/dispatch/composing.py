"""Telling which proximal method takes a model, and beforehand whether any could."""

from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.plans import RECOGNISED
from gaugeopt.solvers.proximal.outliers import RobustFit
from gaugeopt.solvers.proximal.protocols import Composite
from gaugeopt.solvers.proximal.sums import NormSum
from gaugeopt.solvers.proximal.thresholding import LowRankFit
from reductions.adapter.nodes import AffAtom, Atom, Pnorm, Power
from reductions.form import Model
from reductions.inspection import Footprint, nodes

_NORMS, _SQUARES = (cp.norm1, cp.abs, Pnorm), (cp.quad_over_lin, Power, Pnorm)


def composite_of(written: Model, is_slight: bool) -> tuple[Composite | None, str]:
    if norms := NormSum.of(written):
        return norms, "only proximal steps give the zeros of all its norms"
    if robust := RobustFit.of(written):
        return robust, RECOGNISED
    parts = LowRankFit.of(written) if is_slight else None
    return parts, "the problem is small enough for proximal steps"


def is_penalised(problem: Any, size: Footprint) -> bool:
    """Test for norms of entries or groups, and for no constraint or matrix cone."""
    return not (size.orders or problem.constraints) and any(
        issubclass(kind, _NORMS) for kind in size.kinds
    )


def may_be_composite(problem: Any, size: Footprint) -> bool:
    """Test for norms, and for nothing that proximal steps cannot take."""
    if cp.normNuc in size.kinds:
        curved = {
            kind for kind in size.kinds if issubclass(kind, Atom) and not issubclass(kind, AffAtom)
        }
        return not problem.constraints and all(
            issubclass(kind, _SQUARES) for kind in curved - {cp.normNuc}
        )
    if not is_penalised(problem, size):
        return False
    first, *others = (node for node in nodes(problem) if isinstance(node, _NORMS))
    return bool(others or isinstance(first, cp.abs) or not isinstance(first.args[0], cp.Variable))
