"""The interior-point back end, and handing a solve over to it."""

import math
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import gaugeopt
from benchmarks.problems import robust_stability, swiss_roll
from gaugeopt.solvers.control.pace import Pace, Rate
from gaugeopt.solvers.costs import interior as costs
from tests.generators import random_problem
from tests.reference import assert_solves, clarabel_value


@pytest.mark.parametrize("seed", range(14))
def test_random_compositions_agree_with_clarabel(seed):
    problem = random_problem(seed, ("nuclear", "l1", "groups", "trace"))
    if gaugeopt.explain(problem, algorithm="interior").route == "refused":
        with pytest.raises(gaugeopt.UnsupportedProblem, match=r"logistic|log-sum-exp|power"):
            gaugeopt.solve(problem, algorithm="interior")
    else:
        assert assert_solves(problem, "interior").algorithm == "interior"


def test_badly_conditioned_inequalities_start_there():
    problem = robust_stability(5)
    assert "Back end: interior" in gaugeopt.explain(problem, algorithm="structured")
    result = gaugeopt.solve(problem, algorithm="structured")
    assert (result.status, result.algorithm) == ("optimal", "interior")
    assert all(c.violation() < 1e-8 for c in problem.constraints)
    # The constant of P >> I gives the dual objective. Clarabel stops short of it.
    assert np.trace(problem.constraints[1].dual_value) == pytest.approx(result.value, rel=1e-6)
    assert result.value <= clarabel_value(problem) + 1e-6


@pytest.mark.parametrize("count", [4, 19])
def test_either_side_gives_the_multipliers(count):
    rng, Z = np.random.default_rng(count), cp.Variable((6, 6), PSD=True)
    rows = [cp.vdot(A + A.T, Z) == 2 * np.trace(A) for A in rng.normal(size=(count, 6, 6))]
    cost = cp.vdot(np.cov(rng.normal(size=(6, 9))), Z)
    assert_solves(cp.Problem(cp.Minimize(cost), rows), "interior")


@pytest.mark.parametrize(
    ("total", "status"), [(3.0, "optimal"), *((t, "infeasible") for t in (3.01, 3.1, 3.2))]
)
def test_dependent_rows(total, status):
    Z = cp.Variable((4, 4), PSD=True)
    rows = [Z[0, 1] == 1, Z[2, 3] == 2, Z[0, 1] + Z[2, 3] == total]
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.trace(Z)), rows), algorithm="interior")
    assert result.status == status
    assert result.value == pytest.approx(6 if total == 3 else math.inf, rel=1e-6)


@pytest.mark.parametrize("slope", [1e-2, 1e-6, 1e-12])
def test_a_faint_ray_is_not_optimal(slope):
    Z = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(Z[0, 0] - slope * Z[1, 1]), [cp.diag(Z) >= 1])
    assert gaugeopt.solve(problem, algorithm="interior").status == "unbounded"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_limits_and_callbacks_count_its_steps():
    problem, seen = swiss_roll(20), []
    result = gaugeopt.solve(problem, algorithm="interior", max_iters=3, callback=seen.append)
    assert (result.status, result.iterations, len(seen)) == ("user_limit", 3, 4)
    result = gaugeopt.solve(problem, algorithm="interior", time_limit=1e-6)
    assert result.status == "user_limit" and "time limit" in result.message

    def interrupt(progress):
        if progress.iteration == 2:
            raise KeyboardInterrupt

    result = gaugeopt.solve(problem, algorithm="interior", callback=interrupt)
    assert "interrupted" in result.message and problem.variables()[0].value is not None


def test_slow_factors_hand_over_and_say_so(monkeypatch, capsys):
    monkeypatch.setattr(costs, "reason_to_start", lambda model: None)
    problem = swiss_roll(50, 4, exact=True)
    result = gaugeopt.solve(problem, algorithm="structured", verbose=True)
    assert (result.status, result.algorithm) == ("optimal", "interior")
    assert "interior takes over, because" in capsys.readouterr().out


def test_a_problem_too_large_for_it_is_refused():
    with pytest.raises(gaugeopt.UnsupportedProblem, match=r"a smaller problem: with [\d,]+ rows"):
        gaugeopt.solve(swiss_roll(12_000), algorithm="interior")


@pytest.mark.slow
def test_its_kernels_are_loaded_only_when_used():
    script = "import sys, gaugeopt.dispatch.structured; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_the_rate_extends_the_recent_progress():
    rate = Rate()
    for work, error in enumerate([1, 1, 1, 0.1, 0.01]):
        rate.note(work, error, 1e-5)
    assert rate.work_left == pytest.approx(3)


def departure(errors, cost, seconds_left=math.inf):
    pace = Pace(cost, 1e-4)
    reasons = (pace.reason_to_leave(1e9 * k, e, seconds_left - k) for k, e in enumerate(errors))
    return next((k for k, reason in enumerate(reasons) if reason), None)


def test_only_slow_progress_is_handed_over_and_only_in_time():
    assert departure([0.5] * 30, 20e9) == 5
    assert departure(0.5 ** np.arange(14), 20e9) is None
    assert departure([0.5] * 30, 20e9, seconds_left=60) == 5
    assert departure([0.5] * 12, 20e9, seconds_left=12) is None


def test_an_unstable_system_has_no_lyapunov_function():
    A, identity = np.random.default_rng(0).normal(size=(5, 5)), np.eye(5)
    A -= (np.linalg.eigvals(A).real.max() - 1) * identity
    X = cp.Variable((5, 5), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [A.T @ X + X @ A << -identity, X >> identity])
    assert gaugeopt.solve(problem, algorithm="interior").status == "infeasible"


@pytest.mark.parametrize("algorithm", ["interior", "gcg"])
def test_a_slope_that_cancels_is_no_ray(algorithm):
    Z = cp.Variable((3, 3), PSD=True)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(Z[0, 1]), [Z[0, 1] >= 1]), algorithm=algorithm)
    assert (result.status, result.value) == ("optimal", pytest.approx(1, rel=1e-4))


def test_a_row_that_a_face_cancels_is_no_constraint():
    v, C = np.array([2.0, 8, 7]), np.cov(np.random.default_rng(0).normal(size=(3, 5)))
    Z, basis = cp.Variable((3, 3), PSD=True), scipy.linalg.null_space(v[None])
    rows = [cp.trace(Z) == 1, Z @ v == 0, v @ Z @ v == 0, (3 * C[0]) @ Z @ v == (3 * v) @ Z @ C[0]]
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.vdot(C, Z)), rows), algorithm="interior")
    least = np.linalg.eigvalsh(basis.T @ C @ basis)[0]
    assert (result.value, result.bound) == pytest.approx((least, least), rel=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_slack_rows_do_not_pay_for_broken_ones():
    lengths, i = 10 ** np.random.default_rng(0).uniform(-3, 3, 59), np.arange(59)
    Z = cp.Variable((60, 60), PSD=True)
    links = Z[i, i] + Z[i + 1, i + 1] - 2 * Z[i, i + 1] <= lengths**2
    problem = cp.Problem(cp.Maximize(cp.trace(Z)), [cp.sum(Z) == 0, links])
    result, straight = gaugeopt.solve(problem, algorithm="interior"), np.r_[0, lengths.cumsum()]
    assert result.value == pytest.approx(60 * straight.var(), rel=result.gap + 1e-8)
