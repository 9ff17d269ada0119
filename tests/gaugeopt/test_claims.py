"""Models on which small residuals mislead. Each has a known answer, which must be proved."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def assert_proved(problem, optimum, **options):
    result = gaugeopt.solve(problem, **options)
    assert result.certified and result.value == pytest.approx(optimum, rel=2e-4), result
    if np.isfinite(optimum):
        assert result.evidence == "proof" and result.bound <= optimum + 1e-9 * abs(optimum)
    else:
        assert result.evidence == ("farkas" if optimum > 0 else "ray")


def test_a_band_around_timestamps_has_a_flattest_line():
    steps, slope = np.arange(6.0), cp.Variable()
    band = cp.abs(slope * (2e9 + steps) + cp.Variable() - 2 * steps) <= 1
    assert_proved(minimise(slope, band), 2 - 2 / 5)


def test_a_row_with_a_tiny_eigenvalue_still_limits_the_trace():
    differences = np.diff(np.eye(32), 2, axis=0)[:, 2:]
    matrix, Z = differences.T @ differences, cp.Variable((30, 30), PSD=True)
    optimum = -1 / np.linalg.eigvalsh(matrix)[0]
    assert_proved(minimise(-cp.trace(Z), cp.trace(matrix @ Z) <= 1), optimum)


def test_a_faint_negative_eigenvalue_is_a_ray():
    Z, cost = cp.Variable((3, 3), PSD=True), np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1 - 1e-5]])
    assert_proved(minimise(cp.trace(cost @ Z), Z[0, 0] == 1), -np.inf)


@pytest.mark.parametrize("by_a_vector", [False, True])
def test_a_null_vector_clears_its_row(by_a_vector):
    Z = cp.Variable((3, 3), PSD=True)
    u, v, w = np.array([[1.0, 2, 0], [0, 1, 1], [1, 0, 1]]) if by_a_vector else np.eye(3)
    assert_proved(minimise(w @ Z @ w, u @ Z @ u == 0, w @ Z @ w + u @ Z @ v == 3), 3)
    assert_proved(minimise(0, u @ Z @ u == 0, u @ Z @ v == 3), np.inf)


def test_a_tiny_imaginary_summand_is_meant():
    x = cp.Variable(2)
    assert_proved(minimise(cp.sum_squares(x), x[0] + 1e-20j * x[1] == 2 + 1e-20j), 5)


@pytest.mark.parametrize("algorithm", ["auto", "gcg", "interior"])
def test_a_point_that_runs_away_proves_no_ray(algorithm):
    """The cost has a ray, but an unstable system has no Lyapunov function."""
    P, t, A = cp.Variable((2, 2), PSD=True), cp.Variable(), np.array([[1.0, 2], [0, -1]])
    problem = minimise(t, A.T @ P + P @ A << -np.eye(2))
    assert_proved(problem, np.inf, algorithm=algorithm)


def test_a_named_solver_is_taken_at_its_word():
    x = cp.Variable()
    result = gaugeopt.solve(minimise(cp.square(x - 1) + x), solver=cp.OSQP)
    assert (result.status, result.evidence, result.certified) == ("optimal", "solver", False)


def test_evidence_is_saved(tmp_path):
    gaugeopt.save(gaugeopt.solve(minimise(cp.abs(cp.Variable() - 1) + 1)), tmp_path / "result")
    assert gaugeopt.load(tmp_path / "result").evidence == "proof"
