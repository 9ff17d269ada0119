"""What a CVXPY script relies on: its problems, its options, its warnings and its time limit."""

import time

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DPPError
from cvxpy.transforms.partial_optimize import partial_optimize

import gaugeopt
from gaugeopt.dispatch.vocabulary import read_options, settings_for
from reductions import deadline
from tests.gaugeopt.dispatch.test_cone_route import minimise
from tests.generators import completion


def unusual_problems():
    x, t, k = cp.Variable(3), cp.Variable(3), cp.Variable(3, integer=True)
    H, limits = cp.Variable((2, 2), hermitian=True), np.array([1, np.inf, np.inf])
    inner = partial_optimize(minimise(cp.sum(t), -t <= x - 1, x - 1 <= t), opt_vars=[t])
    holed = np.array([1, np.nan, 3])
    return [
        (minimise(cp.normNuc(np.eye(2))), 2),
        (minimise(1, cp.Constant(1) <= 0), np.inf),
        (minimise(cp.quad_form(x, 4 * np.eye(3)) - 8 * cp.sum(x)), -12),
        (minimise(cp.sum(x)), -np.inf),
        (minimise(inner, x <= 0), 3),
        (minimise(inner + cp.norm1((x - holed)[::2]), x <= 0), 7),
        (minimise(cp.norm1(x - 2), x <= limits), 1),
        (minimise(cp.norm1(x - 2), x - limits <= 0), 1),
        (minimise(cp.norm1(x - 2), cp.NonNeg(limits - x)), 1),
        (minimise(cp.sum_squares(x - 2) + 1, x >= -np.inf), 1),
        (minimise(cp.norm1(x), x >= limits), np.inf),
        (minimise(cp.norm1(cp.Variable(3, bounds=[-limits, limits]) - 2)), 1),
        (minimise(cp.real(cp.trace(H)), H >> 0, H[0, 1] == 1j), 2),
        (minimise(cp.norm1(k - 0.3), k <= limits), 0.9),
        (minimise(cp.norm1(x - 2) + cp.transforms.indicator([x <= limits])), 1),
    ]


@pytest.mark.parametrize("case", range(15))
def test_unusual_problems_are_solved(case):
    problem, best = unusual_problems()[case]
    assert problem.solve(method="gaugeopt") == pytest.approx(best, rel=1e-4)
    assert problem.status in ("optimal", "infeasible", "unbounded")


def test_geometric_and_quasiconvex_programs_are_passed_on():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    geometric = minimise(x + y, x * y >= 4)
    assert geometric.solve(method="gaugeopt", gp=True) == pytest.approx(4, rel=1e-4)
    assert x.value == pytest.approx(2, rel=1e-3)
    ratio = cp.Problem(cp.Maximize(cp.sqrt(x) / y), [cp.exp(x) <= y])
    value = ratio.solve(method="gaugeopt", qcp=True, time_limit=30, low=0.4, high=0.5, eps=1e-4)
    assert value == pytest.approx(np.sqrt(0.5 / np.e), rel=1e-3)
    with pytest.warns(UserWarning, match="ended the bisection"):
        assert gaugeopt.solve(ratio, qcp=True, time_limit=1e-9).status == "user_limit"
    with pytest.raises(gaugeopt.UnsupportedProblem, match="gp=True"):
        gaugeopt.solve(geometric, gp=True, algorithm="structured")


def small_problem():
    x = cp.Variable(2)
    return minimise(cp.sum_squares(x - 1) + cp.norm1(x))


@pytest.mark.parametrize(
    ("options", "algorithm"),
    [
        ({"solver": cp.SCS, "eps": 1e-6, "max_iters": 1e4, "verbose": 0}, "scs"),
        ({"eps_abs": 1e-7, "ignore_dpp": True, "canon_backend": "SCIPY"}, "clarabel"),
        ({"gp": False, "qcp": True, "requires_grad": False, "enforce_dpp": True}, "clarabel"),
        ({"acceleration_lookback": 0, "use_indirect": True, "use_quad_obj": False}, "scs"),
        ({"solver": "clarabel", "max_iter": 50, "tol_gap_rel": 1e-7}, "clarabel"),
        ({"solver": cp.OSQP, "eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit": 30}, "osqp"),
        ({"max_iter": 5000}, "osqp"),
        ({"solver": cp.HIGHS, "presolve": "off", "time_limit": 30}, "highs"),
    ],
)
def test_a_scripts_options_are_taken(options, algorithm):
    result = gaugeopt.solve(small_problem(), **options)
    assert (result.status, result.algorithm) == ("optimal", algorithm)
    assert result.value == pytest.approx(1.5, rel=1e-5)


def test_the_solver_may_go_by_position_and_does_not_choose_the_route():
    problem = small_problem()
    problem.solve(cp.CLARABEL, False, method="gaugeopt")
    assert problem.solver_stats.extra_stats.algorithm == "clarabel"
    result = gaugeopt.solve(completion(80, 70)[0], cp.SCS, eps=1e-6, alpha=1.2)
    assert result.algorithm == "gcg" and result.gap <= 1e-6


def test_equivalents_are_mapped_and_our_own_names_win():
    problem = small_problem()
    options = read_options(problem, {"eps_abs": 1e-7, "eps_rel": 0, "time_limit_secs": 2})
    assert (options.tol, options.time_limit, options.settings) == (1e-7, 2, {})
    assert read_options(problem, {"eps": 1e-7, "tol": 1e-3}).tol == 1e-3
    given = {"method": "highs-ds"}
    options = read_options(problem, {"solver": cp.SCIPY, "scipy_options": given})
    assert settings_for(cp.SCIPY, options, 3) == {"scipy_options": {**given, "time_limit": 3}}
    assert "time_limit" not in given


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"epss": 1e-6}, TypeError, "Did you mean 'eps'"),
        ({"solver": cp.CLARABEL, "tol_gap_rell": 1e-6}, TypeError, "Did you mean 'tol_gap_rel'"),
        ({"solver": cp.HIGHS, "time_limt": 1}, TypeError, "Did you mean 'time_limit'"),
        ({"solver": cp.HIGHS, "presolv": "off"}, TypeError, "Did you mean 'presolve'"),
        ({"solver": cp.OSQP, "rhoo": 1}, TypeError, "Did you mean 'rho'"),
        ({"solver": "SSC"}, cp.SolverError, "solver must be"),
        ({"gp": True, "qcp": True}, ValueError, "At most one"),
        ({"enforce_dpp": True, "ignore_dpp": True}, DPPError, "cannot both"),
    ],
)
def test_slips_are_still_errors(options, error, message):
    with pytest.raises(error, match=message):
        gaugeopt.solve(small_problem(), **options)


def test_a_path_takes_the_same_options_and_warns_once():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = minimise(cp.sum_squares(x - 1) + weight * cp.norm1(x))
    found = gaugeopt.path(problem, weight, [1], algorithm="scs", solver=cp.SCS, eps=1e-7)
    assert found[0].value == pytest.approx(1.5, rel=1e-7)
    with pytest.warns(UserWarning, match="at 2 of 2 points") as caught:
        gaugeopt.path(problem, weight, [1, 0.5], algorithm="scs", max_iters=1.0)
    assert len(caught) == 1


def test_a_limit_warns_at_the_callers_line():
    for solve in (gaugeopt.solve, lambda p, **options: p.solve(method="gaugeopt", **options)):
        with pytest.warns(UserWarning, match="Solution may be inaccurate") as caught:
            solve(small_problem(), max_iters=2)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("solver", [None, cp.CLARABEL])
def test_infeasibility_leaves_a_farkas_certificate(solver):
    x = cp.Variable(3)
    floor, budget = x >= 1, cp.sum(x) <= 0
    assert gaugeopt.solve(minimise(cp.norm1(x), floor, budget), solver).status == "infeasible"
    assert budget.dual_value > 0
    np.testing.assert_allclose(floor.dual_value, budget.dual_value, rtol=1e-7)


def test_a_named_solvers_wrong_answer_is_overruled():
    x = cp.Variable(2)
    problem = minimise(cp.norm1(x), x[0] == 1e7, x[1] >= 1, x[1] <= 0)
    result = gaugeopt.solve(problem, cp.OSQP, eps_rel=1e-3, eps_prim_inf=1e-15)
    assert result.status == "infeasible" and result.message.startswith("osqp fell short")


@pytest.mark.parametrize("solver", [None, cp.SCIPY])
def test_the_time_limit_reaches_an_integer_solver(solver):
    A, x = np.random.default_rng(0).integers(100, size=(6, 50)), cp.Variable(50, boolean=True)
    with pytest.warns(UserWarning, match="time limit"):
        result = gaugeopt.solve(minimise(cp.norm1(A @ x - A.sum(1) // 2)), solver, time_limit=0.2)
    assert result.status == "user_limit" and result.solve_time < 10


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_time_limit_ends_recognition_but_not_of_a_small_problem(monkeypatch):
    monkeypatch.setattr(deadline, "_GRACE", -1.0)
    problem, X, _, _ = completion(80, 70)
    result = gaugeopt.solve(problem, time_limit=1e-9)
    assert result.status == "user_limit" and "recognition" in result.message and X.value is None
    for options in ({}, {"solver": cp.CLARABEL}, {"algorithm": "structured"}):
        problem, X, _, _ = completion(6, 5)
        assert gaugeopt.solve(problem, time_limit=1e-9, **options).status == "user_limit"
        assert X.value is not None
    with deadline.until(time.perf_counter() - 1), pytest.raises(deadline.OutOfTime):
        deadline.check()
    deadline.check()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_finite_set_makes_a_problem_discrete():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.abs(x - 1.25)), [cp.FiniteSet(x, [1, 2])])
    result = gaugeopt.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(0.25))
    assert result.low_rank().to_dense() == pytest.approx(1.0)
    with pytest.raises(gaugeopt.UnsupportedProblem, match="integer"):
        gaugeopt.solve(problem, algorithm="scs")


@pytest.mark.parametrize("kind", ["integer", "boolean"])
def test_some_entries_of_a_matrix_are_discrete(kind):
    X = cp.Variable((3, 3), **{kind: [(0, 1), (1, 2)]})
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.norm1(X - 0.25))))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.5))


def test_none_is_false_as_in_cvxpy():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    assert problem.solve(method="gaugeopt", warm_start=None, verbose=None) == pytest.approx(1.0)
