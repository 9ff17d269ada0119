"""Independent checks that the solver tests share: Clarabel's optimum, and the KKT conditions."""

import warnings

import cvxpy as cp
import numpy as np

import gaugeopt
from reductions.writeback import holding

TOL = 1e-5


def clarabel_value(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        problem.solve(solver=cp.CLARABEL)
        if problem.status == "optimal_inaccurate":
            problem.solve(solver=cp.SCS, eps=1e-10, max_iters=100_000)
        return problem.value


def sense_of(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def assert_bound_is_valid(problem, result, optimum):
    if result.bound is not None:
        assert sense_of(problem) * (result.bound - optimum) <= 1e-6 * max(abs(optimum), 1e-2)


def assert_solves(problem, algorithm="structured", tol=TOL, kkt=True, evidence=("proof",)):
    """Solve on the structured route, and check value, bound, feasibility and multipliers."""
    optimum = clarabel_value(problem)
    assert gaugeopt.explain(problem, algorithm=algorithm).route == "structured"
    result = gaugeopt.solve(problem, algorithm=algorithm, tol=tol, warm_start=False)
    if not np.isfinite(optimum):
        assert problem.value == optimum, result
        return result
    scale = max(abs(optimum), 1e-2)
    assert problem.status == cp.OPTIMAL, result
    assert result.evidence in evidence and max(result.gap, result.residual) <= tol
    assert abs(result.value - optimum) <= (tol + 1e-6) * scale
    assert abs(problem.objective.value - result.value) <= 1e-8 * scale
    assert_bound_is_valid(problem, result, optimum)
    size = max(1.0, *(np.abs(variable.value).max() for variable in problem.variables()))
    for constraint in problem.constraints:
        sides = max(np.abs(side.value).max() for side in constraint.args)
        assert np.max(constraint.violation()) <= 30 * tol * max(size, sides)
        assert np.shape(constraint.dual_value) == constraint.shape
    if kkt and problem.constraints:
        assert_multipliers_are_optimal(problem, optimum, size, tol)
    return result


def assert_multipliers_are_optimal(problem, optimum, size, tol):
    """Check the KKT conditions, in the form that needs no subgradients.

    They hold exactly when the multipliers have the right signs, and the feasible point minimises
    the Lagrangian with the same value as the objective. Clarabel does that minimisation, in a
    box around the point, since rounding would leave it unbounded.
    """
    lagrangian = sense_of(problem) * problem.objective.args[0]
    for constraint in problem.constraints:
        dual = np.asarray(constraint.dual_value)
        if isinstance(constraint, cp.constraints.PSD):
            assert np.linalg.eigvalsh(dual)[0] >= -100 * tol * max(np.abs(dual).max(), 1)
            dual = -dual
        elif not isinstance(constraint, cp.constraints.Equality):
            assert dual.min() >= -1e-9 * max(dual.max(), 1)
            dual = np.maximum(dual, 0)
        lagrangian += cp.sum(cp.multiply(dual, constraint.expr))
    box = [cp.abs(variable - variable.value) <= size for variable in problem.variables()]
    with holding(problem, {variable.id: variable.value for variable in problem.variables()}):
        lowest = clarabel_value(cp.Problem(cp.Minimize(lagrangian), box))
    assert abs(lowest - sense_of(problem) * optimum) <= 100 * tol * max(abs(optimum), 1)
