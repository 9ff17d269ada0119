"""CVXPY's errors, and its classes of statuses."""

from cvxpy import settings
from cvxpy.error import DCPError, DPPError, ParameterError, SolverError

__all__ = ["DCPError", "DPPError", "ParameterError", "SolverError"]

WITH_POINT = frozenset(settings.SOLUTION_PRESENT)
WITHOUT_SOLUTION = frozenset(settings.INF_OR_UNB)
WARNED_OF = frozenset({*settings.INACCURATE, settings.INFEASIBLE_OR_UNBOUNDED})
