"""The list of attempts, what a re-solve reuses, and the limits."""

import math
import pickle
import threading
import time

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
import scs

import gaugeopt
from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.conic.active import ActiveSets
from gaugeopt.dispatch import planning
from gaugeopt.dispatch.cones import route
from gaugeopt.dispatch.cones.compiling import Source
from gaugeopt.dispatch.cones.fill import factor_of
from gaugeopt.dispatch.cones.waiting import awaited
from gaugeopt.dispatch.planning import plan
from gaugeopt.options import Options
from reductions import memory
from reductions.deadline import OutOfTime
from reductions.inspection import footprint
from tests.reference import clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def solvers(problem, **options):
    return [attempt.solver for attempt in plan(problem, Options(**options)).attempts]


def trend(n):
    x, y = cp.Variable(n), np.cumsum(np.random.default_rng(0).normal(size=n))
    cost = cp.sum_squares(x - y) + 50 * cp.norm1(cp.diff(x, 2))
    return cp.Problem(cp.Minimize(cost), [x[0] == y[0]])


def scattered(count, width):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(count), 6), rng.integers(width, size=6 * count)
    return sp.csr_array((rng.normal(size=6 * count), places), (count, width))


def tangled(n):
    """A program whose factor is nearly dense."""
    x = cp.Variable(n)
    losses = scattered(2 * n, n) @ x - 1
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(losses))), [cp.abs(x) <= 1])


def portfolio():
    rng, w = np.random.default_rng(0), cp.Variable(200)
    returns = cp.Parameter(200, value=rng.normal(size=200))
    risk = cp.sum_squares(rng.normal(size=(20, 200)) @ w) + cp.sum_squares(w)
    return cp.Problem(cp.Maximize(returns @ w - risk), [cp.sum(w) == 1, w >= 0]), returns


def lasso():
    rng, b, weight = np.random.default_rng(0), cp.Variable(250), cp.Parameter(nonneg=True, value=60)
    A = rng.normal(size=(200, 250))
    loss = cp.sum_squares(A @ b - A[:, :5].sum(axis=1))
    return cp.Problem(cp.Minimize(loss + weight * cp.norm1(b))), weight


def counted(monkeypatch, owner, name):
    calls, own = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (calls.append(a), own(*a, **k))[1])
    return calls


def test_each_kind_starts_with_the_solver_that_suits_it():
    Z, X = cp.Variable((40, 40), PSD=True), cp.Variable((300, 300))
    cut = cp.Problem(cp.Minimize(cp.trace(np.tri(40) @ Z)), [cp.diag(Z) == 1])
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(X - np.tri(300)) + 9 * cp.normNuc(X)))
    assert solvers(trend(500))[0] == solvers(trend(30_000))[0] == cp.CLARABEL
    assert solvers(cp.Problem(trend(500).objective))[0] == "proximal"
    assert solvers(cut)[0] == cp.SCS and solvers(nearest)[0] == "structured"
    assert solvers(cut, solver=cp.CLARABEL)[0] == cp.CLARABEL
    assert solvers(trend(500), algorithm="scs") == [cp.SCS]
    assert plan(cut, Options()).attempts[0].turn < plan(cut, Options()).attempts[1].seconds
    assert "1. Clarabel: about" in gaugeopt.explain(trend(500))


@pytest.mark.parametrize("kind", ["chain", "grid", "random"])
def test_the_foreseen_factor_is_near_the_true_one(kind):
    steps = sp.eye_array(69, 70) - sp.eye_array(69, 70, k=1)
    A = {
        "chain": lambda: sp.eye_array(9_000) - sp.eye_array(9_000, k=1),
        "grid": lambda: sp.vstack(
            [sp.kron(steps, sp.eye_array(70)), sp.kron(sp.eye_array(70), steps)]
        ),
        "random": lambda: scattered(3_000, 1_500),
    }[kind]()
    (count, width), A = A.shape, sp.csr_array(A)
    A.eliminate_zeros()
    program = ConeProgram(None, np.ones(width), 0.0, A, np.ones(count), Cones(0, count))
    system = sp.block_array([[sp.eye_array(width), A.T], [A, -sp.eye_array(count)]])
    entries = qdldl.Solver(sp.csc_matrix(system)).factors()[0].nnz
    assert 0.4 < factor_of(program, False).entries / entries < 2.5


def test_the_footprint_follows_the_coefficients():
    V, w, b = np.ones((1_200, 30)), cp.Variable(1_200), cp.Variable(30)
    design = cp.Problem(cp.Minimize(cp.matrix_frac(np.eye(30), V.T @ cp.diag(w) @ V)))
    assert footprint(design).coefficients == pytest.approx(1_200 * 900, rel=0.01)
    scores = V @ b
    reread = cp.Problem(cp.Minimize(sum(cp.log_sum_exp(scores[k:]) for k in range(50))))
    assert footprint(reread).coefficients == pytest.approx(50 * V.size, rel=0.05)


@pytest.mark.slow
def test_no_factor_is_started_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 3e8)
    text = gaugeopt.explain(tangled(9_000))
    assert "SCS without a factorisation" in text and "Clarabel" not in text


def test_no_factor_is_started_that_cannot_end_in_time(monkeypatch):
    monkeypatch.setattr("gaugeopt.dispatch.estimates._PRODUCT", 1.0)
    calls = counted(monkeypatch, route, "run_scs")
    result = gaugeopt.solve(tangled(2_000), algorithm="scs", time_limit=600, max_iters=2)
    assert (result.status, result.algorithm) == ("user_limit", "scs")
    assert [request.settings for _, request, *_ in calls] == [{"use_indirect": True}]


def test_a_call_that_overruns_is_left_behind():
    release = threading.Event()
    with pytest.raises(OutOfTime):
        awaited(release.wait, 1.0, time.perf_counter() - 60)
    release.set()
    assert awaited(lambda: 3, 1.0, math.inf) == 3
    with pytest.raises(ZeroDivisionError):
        awaited(lambda: 1 / 0, 1.0, math.inf)


def test_a_limit_returns_no_worse_than_zero():
    x = cp.Variable(50)
    problem = cp.Problem(cp.Minimize(1e3 * cp.norm1(np.tri(50) @ x) + cp.norm1(x - 1)))
    for count in (1, 2, 5):
        result = gaugeopt.solve(problem, algorithm="scs", max_iters=count, warm_start=False)
        assert result.status == "user_limit" and result.value <= 50
        assert problem.objective.value == pytest.approx(result.value)


@pytest.mark.parametrize("solver", [None, "SCS"])
def test_a_sweep_sets_up_once_and_is_right(solver, monkeypatch):
    (problem, returns), rng = portfolio(), np.random.default_rng(1)
    calls, found = counted(monkeypatch, scs.SCS if solver else ActiveSets, "__init__"), []
    for _ in range(5):
        returns.value = returns.value * rng.uniform(0.9, 1.1, 200)
        found.append(result := gaugeopt.solve(problem, solver))
        twin = cp.Problem(problem.objective, problem.constraints)
        assert result.certified and result.value == pytest.approx(clarabel_value(twin), rel=1e-4)
    assert {own.algorithm for own in found[2:]} == {"scs" if solver else "active-set"}
    assert len(calls) == 1
    twin = pickle.loads(pickle.dumps(problem))
    assert gaugeopt.solve(twin).value == pytest.approx(result.value, rel=1e-4)


def test_a_changed_matrix_is_factorised_again():
    rng, x, A = np.random.default_rng(0), cp.Variable(8), cp.Parameter((30, 8))
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - 1)), [x >= 0])
    for _ in range(3):
        A.value = rng.normal(size=A.shape)
        result = gaugeopt.solve(problem, algorithm="scs")
        assert result.certified and result.value == pytest.approx(problem.solve(), rel=1e-4)


def test_a_sweep_of_a_weight_moves_to_the_factors_and_is_read_no_more(monkeypatch):
    monkeypatch.setattr(planning, "are_kernels_loaded", lambda *module: not module)
    (problem, weight), calls = lasso(), counted(monkeypatch, planning, "recognise")
    for weight.value in (60, 50, 40, 30, 70):
        result = gaugeopt.solve(problem)
    assert result.algorithm == "gcg" and len(calls) == 1
    assert result.certified and result.value == pytest.approx(problem.solve(), rel=1e-4)


@pytest.mark.parametrize("solver", [cp.OSQP, cp.HIGHS, cp.SCIPY])
def test_a_named_solver_runs_alone_and_is_proved(solver, monkeypatch):
    monkeypatch.setattr("gaugeopt.dispatch.attempting.Canonical", None)
    x = cp.Variable(3, bounds=[0, np.array([1, np.inf, 2])])
    total = cp.sum(x) == 4
    problem = cp.Problem(cp.Maximize(np.array([3, 1, 2]) @ x), [total, x[0] <= x[2]])
    result = gaugeopt.solve(problem, solver)
    assert (result.algorithm, result.evidence) == (solver.lower(), "proof")
    assert 8 <= result.bound <= 8.001 and total.dual_value == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("cost", [cp.inv_pos, cp.sqrt, lambda x: cp.power(x, 3), cp.entr])
def test_a_value_outside_a_domain_is_no_upper_side(cost):
    x = cp.Variable()
    for term, is_free in ((cost(x), False), (cp.square(x), True)):
        problem = cp.Problem(cp.Minimize(term if term.is_convex() else -term))
        assert Source.of(problem, footprint(problem), Options()).is_everywhere_feasible == is_free


def test_a_named_solver_that_gives_up_is_followed_by_another():
    rng, x = np.random.default_rng(0), cp.Variable(15)
    for _ in range(6):
        A = rng.normal(size=(25, 15))
        problem = cp.Problem(cp.Minimize(-rng.random(25) @ A @ x), [A @ x <= rng.random(25)])
        assert gaugeopt.solve(problem, cp.OSQP).certified


def test_osqp_gets_no_factor_that_cannot_fit_or_end(monkeypatch):
    options = {"solver": cp.OSQP, "algorithm": "scs"}
    with monkeypatch.context() as patch:
        patch.setattr("gaugeopt.dispatch.estimates._SERIAL_PRODUCT", 1.0)
        assert "factorise" in gaugeopt.solve(tangled(1_000), time_limit=600, **options).message
    monkeypatch.setattr(memory, "available_bytes", lambda: 3e8)
    with pytest.raises(gaugeopt.UnsupportedProblem, match="OSQP's factorisation needs"):
        gaugeopt.solve(tangled(9_000), **options)


def test_a_program_that_nothing_can_hold_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_room_under_rlimits", lambda: [1e8])
    with pytest.raises(gaugeopt.UnsupportedProblem, match=r"needs about 0\.2 GB, and 0\.1 GB"):
        gaugeopt.solve(tangled(2_000))
    assert gaugeopt.solve(trend(20)).certified
