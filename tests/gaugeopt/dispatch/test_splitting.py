"""Sparse PSD matrices, which are split into cliques and come back whole."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from benchmarks.problems import banded_inequality
from gaugeopt.checker.splits import Cliques, Entries, NoTree, Split
from gaugeopt.conic.interior.stepping import CentralPath
from gaugeopt.dispatch import planning
from tests.generators import random_sparse_problem
from tests.reference import assert_solves

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture(autouse=True)
def loaded_kernels(monkeypatch):
    monkeypatch.setattr(planning, "are_kernels_loaded", lambda *_: True)


@pytest.mark.parametrize("seed", range(10))
def test_sparse_models_agree_with_clarabel(seed):
    problem = random_sparse_problem(seed)
    is_real = not any(variable.is_complex() for variable in problem.variables())
    assert assert_solves(problem, "auto", kkt=is_real).algorithm == "interior"


def test_most_of_those_models_are_split_and_explain_says_so():
    assert (
        sum("cliques of order" in gaugeopt.explain(random_sparse_problem(k)) for k in range(8)) > 5
    )


@pytest.mark.parametrize("seed", range(16, 22))
def test_the_units_of_the_rows_do_not_matter(seed):
    plain, spread = (gaugeopt.solve(random_sparse_problem(seed, own)) for own in (1.0, 1e4))
    assert spread.certified and spread.value == pytest.approx(plain.value, rel=2e-4)


def test_a_hermitian_variable_comes_back_with_its_rank_and_its_dual():
    n, rng = 60, np.random.default_rng(0)
    z, W, i = np.exp(1j * rng.normal(size=n)), cp.Variable((n, n), hermitian=True), np.arange(n - 1)
    rows = [W >> 0, cp.real(cp.diag(W)) <= 1]
    result = gaugeopt.solve(
        cp.Problem(cp.Maximize(cp.real((z[i].conj() * z[i + 1]) @ W[i, i + 1])), rows)
    )
    assert result.certified and result.low_rank(W).rank == 1
    np.testing.assert_allclose(W.value, np.outer(z, z.conj()), atol=1e-2)
    dual = rows[0].dual_value
    assert (
        np.linalg.eigvalsh(dual)[0] > -1e-9 and np.abs(dual @ z).max() < 1e-2 < np.abs(dual).max()
    )


@pytest.mark.slow
def test_a_banded_inequality_needs_nothing_of_its_full_size():
    gaugeopt.solve(banded_inequality(60))
    problem, order = banded_inequality(7_100), 7_100
    tracemalloc.start()
    result, peak = gaugeopt.solve(problem), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.certified and peak < 8 * order**2
    Y = problem.constraints[0].dual_value
    assert Y.shape == (order, order) and Y.rank < 50 and (Y.s > 0).all()


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_split_matrix_proves_that_there_is_no_solution(status):
    X, i = cp.Variable((40, 40), symmetric=True), np.arange(39)
    rows = [X >> 0, X[i, i + 1] >= 1, cp.diag(X)[:30] <= (0.9 if status == "infeasible" else 2)]
    result = gaugeopt.solve(cp.Problem(cp.Minimize(-X[38, 39]), rows))
    assert (result.status, result.certified) == (status, True)
    if status == "infeasible":
        assert rows[1].dual_value.sum() > 0.9 * rows[2].dual_value.sum() > 0


def test_a_row_that_nothing_reads_is_left_at_a_finite_value():
    X, i = cp.Variable((30, 30), PSD=True), np.arange(25)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.sum(X[i, i + 1])), [cp.diag(X)[:26] <= 1]))
    assert result.certified and result.value == pytest.approx(-25, rel=1e-4)
    assert np.abs(X.value).max() < 2


@pytest.mark.parametrize(
    ("bags", "parents"),
    [
        ([[0, 1], [1, 2], [2, 3], [0, 3]], [1, 2, 3, -1]),
        ([[0, 1, 3], [1, 2, 3]], [-1, -1]),
        ([[0, 1, 3], [1, 2, 3]], [-1, 0]),
        ([[0, 1], [1, 2, 3]], [1, -1]),
    ],
)
def test_cliques_that_would_change_a_ring_are_refused(bags, parents):
    def slots(bags, parents):
        starts = np.cumsum([0, *map(len, bags)])
        split = Split(np.array([0, 4]), Cliques(np.concatenate(bags), starts, np.array(parents)))
        return split.slots(Entries(np.array([0, 1, 2, 0]), np.array([1, 2, 3, 3]), np.arange(4)))

    assert len(set(slots([[0, 1, 3], [1, 2, 3]], [1, -1]))) == 4
    with pytest.raises(NoTree):
        slots(bags, parents)


def test_limits_and_ctrl_c_return_a_point(monkeypatch):
    problem, advanced = banded_inequality(200), CentralPath._advanced
    assert gaugeopt.solve(problem, time_limit=1e-3).status == "user_limit"
    calls = iter(range(5))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return advanced(*arguments)

    monkeypatch.setattr(CentralPath, "_advanced", interrupted)
    result = gaugeopt.solve(problem)
    assert (result.status, result.iterations) == (
        "user_limit",
        5,
    ) and "interrupted" in result.message
    assert problem.objective.value == pytest.approx(result.value)


def test_a_row_that_fails_only_by_rounding_is_not_infeasible():
    X, M = cp.Variable((5, 5), PSD=True), np.full((5, 5), 0.1 + 0.2)
    rows = [X[0, 1] + M[0, 1] == X[1, 0] + 0.3, X[0, 1] >= 1]
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.trace(X)), rows))
    assert result.status == "optimal" and result.value == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sign", [1, -2])
def test_a_variable_above_a_dense_constant_is_split(is_complex, sign):
    n, rng = 60, np.random.default_rng(0)
    B = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if is_complex else 0)
    B, i = B + B.conj().T, np.arange(n - 1)
    X = cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True})
    rows = [sign * X >> B, sign * X[i, i + 1] == B[i, i + 1] + 1]
    cost = sign * cp.trace(X)
    problem = cp.Problem(cp.Minimize(cp.real(cost) if is_complex else cost), rows)
    assert "cliques of order" in gaugeopt.explain(problem)
    result = gaugeopt.solve(problem)
    assert result.certified and result.value == pytest.approx(np.trace(B).real + n, rel=2e-4)
    slack, dual = sign * X.value - B, rows[0].dual_value
    assert np.linalg.eigvalsh(slack)[0] > -1e-9 and abs(np.vdot(slack, dual)) < 1e-2
    np.testing.assert_allclose(dual.diagonal(), 1, atol=1e-4)


@pytest.mark.parametrize(("sign", "optimum"), [(1, 2.0), (-1, np.inf)])
def test_a_model_may_be_nothing_but_its_cone(sign, optimum, monkeypatch):
    monkeypatch.setattr("gaugeopt.dispatch.planning.are_kernels_loaded", lambda *_: True)
    X = cp.Variable((2, 2), symmetric=True)
    result = gaugeopt.solve(cp.Problem(cp.Maximize(sign * X[0, 0]), [X << 2 * np.eye(2)]))
    assert result.certified and result.value == pytest.approx(optimum, rel=1e-4)
