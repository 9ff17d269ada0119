"""Certified low-rank and sparse optimisation for CVXPY.

Importing this package makes ``problem.solve(method="gaugeopt")`` available.
"""

from gaugeopt import _shadowing  # noqa: F401  (It must come before any use of `reductions`.)

# isort: split
import cvxpy as _cvxpy

from gaugeopt.checking import Confirmation, check
from gaugeopt.dispatch.defaults import as_default
from gaugeopt.explaining import Explanation, explain
from gaugeopt.formats.reading import read_problem, read_sdpa
from gaugeopt.multiview import MultiviewQP, multiview_qp
from gaugeopt.options import Progress
from gaugeopt.paths import Path, lambda_max, path
from gaugeopt.result import Result
from gaugeopt.solving import solve
from gaugeopt.solving import solve_method as _solve_method
from gaugeopt.storage import load, save
from gaugeopt.tables.observed import Observations
from gaugeopt.tables.predictor import Predictor
from gaugeopt.tables.reading import observations
from gaugeopt.valuing import atomic_value as _atomic_value
from gaugeopt.valuing import labelled_norm as _labelled_norm
from gaugeopt.verifying import Verification, verify
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.entries import entries
from reductions.atoms.hankel import hankel
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.robust import geman, laplace, leaky_mcp, log_sum
from reductions.errors import UnsupportedProblem
from reductions.lowrank import LowRank

__version__ = "0.3.0"

__all__ = [
    "Confirmation",
    "Explanation",
    "LowRank",
    "MultiviewQP",
    "Observations",
    "Path",
    "Predictor",
    "Progress",
    "Result",
    "UnsupportedProblem",
    "Verification",
    "as_default",
    "atomic_norm",
    "check",
    "entries",
    "explain",
    "geman",
    "hankel",
    "lambda_max",
    "laplace",
    "leaky_mcp",
    "load",
    "log_sum",
    "multiview_norm",
    "multiview_qp",
    "observations",
    "path",
    "read_problem",
    "read_sdpa",
    "save",
    "solve",
    "verify",
]

_cvxpy.Problem.register_solve("gaugeopt", _solve_method)
multiview_norm.solve_for_value = _labelled_norm
atomic_norm.solve_for_value = _atomic_value
