"""What a PSD variable's factor holds exactly, implied bounds, and the sparse factorisations."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gaugeopt
from benchmarks.problems import intervals, swiss_roll
from gaugeopt.gauges.retraction import Retraction
from gaugeopt.operators.inertia import SparseSymmetric
from gaugeopt.solvers.steps import sparse_newton
from reductions.losses.matrices import DiagonalSums
from reductions.reduction import reduce
from tests.reference import assert_bound_is_valid, assert_solves, clarabel_value

N, rng = 12, np.random.default_rng(0)
C, v, ONES = rng.normal(size=(N, N)), rng.normal(size=N), np.ones(N)

FACES = {
    "sum": (lambda Z: [cp.sum(Z) == 0], ONES),
    "sum at most zero": (lambda Z: [3 * cp.sum(Z) <= 0], ONES),
    "row sums": (lambda Z: [cp.sum(Z, axis=1) == 0], ONES),
    "product": (lambda Z: [Z @ v == 0], v),
    "quadratic form": (lambda Z: [v @ Z @ v == 0], v),
    "inner product": (lambda Z: [cp.trace(np.outer(v, v) @ Z) == 0], v),
}


@pytest.mark.parametrize("algorithm", ["gcg", "interior"])
@pytest.mark.parametrize("name", FACES)
def test_a_face_holds_exactly(name, algorithm):
    (rows, vector), Z = FACES[name], cp.Variable((N, N), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.vdot(C, Z)), [cp.diag(Z) <= 1, *rows(Z)])
    result = gaugeopt.solve(problem, algorithm=algorithm)
    assert np.abs(Z.value @ vector).max() < 1e-12
    basis, G = scipy.linalg.null_space(vector[None]), cp.Variable((N - 1, N - 1), PSD=True)
    K = basis @ G @ basis.T
    optimum = clarabel_value(cp.Problem(cp.Minimize(cp.vdot(C, K)), [cp.diag(K) <= 1]))
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert_bound_is_valid(problem, result, optimum)


def test_an_indefinite_row_is_no_face():
    Z = cp.Variable((N, N), PSD=True)
    row = cp.vdot(np.outer(v, v) - 1e-9 * np.eye(N), Z) == 0
    problem = cp.Problem(cp.Minimize(cp.vdot(C, Z)), [cp.diag(Z) <= 1, row])
    assert reduce(problem).model.gauge.norm.face is None


@pytest.mark.parametrize("algorithm", ["gcg", "interior"])
def test_sums_of_the_diagonal_hold_exactly(algorithm):
    Z = cp.Variable((N, N), PSD=True)
    pairs = cp.diag(Z)[:6] + cp.diag(Z)[6:] == np.arange(1.0, 7)
    assert_solves(cp.Problem(cp.Minimize(cp.vdot(C, Z)), [pairs]), algorithm)
    assert np.max(pairs.violation()) < 1e-12


@pytest.mark.parametrize("count", [1, N])
def test_the_retraction_has_the_derivative_that_it_claims(count):
    sums = DiagonalSums(np.arange(N) % count, np.arange(2.0, count + 2))
    face, (W, D) = ONES[:, None] / N**0.5, rng.normal(size=(2, N, 3))
    U = Retraction(sums, face, W).factor
    np.testing.assert_allclose(sums.added(np.sum(U**2, axis=1)), sums.totals)
    np.testing.assert_allclose(face.T @ U, 0, atol=1e-12)
    ahead, behind = (Retraction(sums, face, U + t * D).factor for t in (1e-6, -1e-6))
    found = Retraction(sums, face, U).derivative(D)
    np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("build", [lambda: swiss_roll(25), lambda: intervals(15)])
def test_an_implied_bound_on_the_trace_holds_and_proves_the_optimum(build):
    problem = build()
    Z, limit = problem.variables()[0], reduce(problem).model.gauge.norm.trace_bound
    assert (
        clarabel_value(cp.Problem(cp.Maximize(cp.trace(Z)), problem.constraints)) <= 1.0001 * limit
    )
    result = gaugeopt.solve(problem, algorithm="gcg", warm_start=False)
    assert result.status == "optimal" and result.bound is not None
    assert result.value == pytest.approx(clarabel_value(problem), rel=2e-4)


@pytest.mark.parametrize("has_face", [False, True])
def test_a_sparse_factorisation_finds_where_a_matrix_turns_definite(has_face):
    A = sp.random_array((80, 80), density=0.04, random_state=np.random.default_rng(1))
    A, face = -(A + A.T), np.ones((80, 1)) / 80**0.5 if has_face else None
    basis = scipy.linalg.null_space(face.T) if has_face else np.eye(80)
    least, matrix = np.linalg.eigvalsh(basis.T @ A @ basis)[0], SparseSymmetric(A, face)
    assert matrix.factored(1e-8 - least).is_definite
    assert not matrix.factored(-1e-8 - least).is_definite


@pytest.mark.slow
def test_sparse_newton_steps_finish_an_unfolding(monkeypatch):
    calls, step = [], sparse_newton.SparseModel.step
    monkeypatch.setattr(sparse_newton.SparseModel, "step", lambda *a: calls.append(1) or step(*a))
    problem = swiss_roll(300)
    result = gaugeopt.solve(problem, algorithm="gcg", tol=1e-3)
    assert calls and result.status == "optimal"
    assert np.max(problem.constraints[1].violation()) < 0.05
    assert result.value == pytest.approx(result.bound, rel=1e-3)
