"""Models on which small residuals mislead. Each has a known answer, which must be proved."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from gaugeopt.checker import conic
from gaugeopt.checker.program import Side
from gaugeopt.program.lowering import lower
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.engine import Engine
from reductions.reduction import reduce
from tests.reference import assert_solves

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
    differences = np.diff(np.eye(18), 2, axis=0)[:, 2:]
    matrix, Z = differences.T @ differences, cp.Variable((16, 16), PSD=True)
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
@pytest.mark.slow
def test_a_point_that_runs_away_proves_no_ray(algorithm):
    """The cost has a ray, but an unstable system has no Lyapunov function."""
    P, t, A = cp.Variable((2, 2), PSD=True), cp.Variable(), np.array([[1.0, 2], [0, -1]])
    problem = minimise(t, A.T @ P + P @ A << -np.eye(2))
    assert_proved(problem, np.inf, algorithm=algorithm)


def test_a_named_solver_is_judged_unless_the_variables_are_integers():
    x = cp.Variable()
    result = gaugeopt.solve(minimise(cp.square(x - 1) + x), solver=cp.OSQP)
    assert (result.status, result.evidence, result.certified) == ("optimal", "proof", True)
    result = gaugeopt.solve(minimise(cp.abs(cp.Variable(integer=True) - 0.3)), solver=cp.HIGHS)
    assert (result.status, result.evidence, result.certified) == ("optimal", "solver", False)


def test_evidence_is_saved(tmp_path):
    gaugeopt.save(gaugeopt.solve(minimise(cp.abs(cp.Variable() - 1) + 1)), tmp_path / "result")
    assert gaugeopt.load(tmp_path / "result").evidence == "proof"


def test_a_cone_with_no_interior_gives_no_proof_by_rounding():
    """The cone forces z to zero, but far along it any small z is within rounding."""
    x, z = cp.Variable(), cp.Variable()
    problem = minimise(1 - 5e3 * z, cp.norm(cp.hstack([x, z])) <= x, z <= 1e-4)
    result = gaugeopt.solve(problem, time_limit=0.5)
    assert not result.certified or result.value == pytest.approx(1, rel=1e-3)


def test_a_faint_logarithm_has_no_minimum():
    t, x = cp.Variable(), cp.Variable(2)
    result = gaugeopt.solve(minimise(t - 1e-5 * cp.log(x[0] - x[1]), t >= 1), time_limit=0.5)
    assert result.status != "optimal" and result.bound is None


def test_a_sign_hides_no_nearly_dependent_features():
    u, v, noise = np.random.default_rng(0).normal(size=(3, 30))
    y, w = 5 * v + noise, cp.Variable(2, nonneg=True)
    optimum = np.linalg.lstsq(np.c_[u, v], y)[1][0]
    result = gaugeopt.solve(minimise(cp.sum_squares(np.c_[-u, u + 1e-10 * v] @ w - y)))
    assert result.value == pytest.approx(optimum, rel=1e-2) and result.bound <= optimum * 1.0001


def test_a_symmetric_variable_near_an_unsymmetric_matrix():
    X, C = cp.Variable((5, 5), symmetric=True), np.random.default_rng(0).normal(size=(5, 5))
    assert_solves(minimise(cp.sum_squares(X) + cp.normNuc(X - C)))


@pytest.mark.parametrize(("gain", "left_out"), [(0.0, 1), (1.0, 2)])
def test_a_remote_limit_is_left_out_unless_it_binds(gain, left_out, monkeypatch):
    solves, run = [], Engine.run
    monkeypatch.setattr(Engine, "run", lambda *given: solves.append(1) or run(*given))
    Z, M = cp.Variable((4, 4), PSD=True), np.eye(3) + 1
    limit = cp.trace(Z) <= 1e5
    cost = cp.sum_squares(Z[:3, :3] - M) + 1 + (1 - 2 * gain) * Z[3, 3]
    result = gaugeopt.solve(minimise(cost, limit), algorithm="structured")
    assert result.status == "optimal" and len(solves) == left_out
    assert result.value == pytest.approx(1 - gain * (1e5 - 6), rel=2e-4)
    assert limit.dual_value == pytest.approx(gain, abs=1e-3)


def test_rows_in_their_own_units_say_nothing_of_the_entries():
    rng, X = np.random.default_rng(0), cp.Variable((12, 12))
    M, seen = np.outer(*rng.normal(size=(2, 12))), rng.random((12, 12)) < 0.6
    units = 10.0 ** rng.uniform(-6, 6, seen.sum())
    problem = minimise(cp.normNuc(X), cp.multiply(units, X[seen]) == units * M[seen])
    assert Scales(lower(reduce(problem).model)).size < 100 * np.linalg.norm(M, "nuc")


def solved(objective, *constraints, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return gaugeopt.solve(cp.Problem(objective, list(constraints)), **options)


@pytest.mark.parametrize("exponent", [0.6667, 0.5002, 1 / 3])
def test_an_exponent_is_not_rounded_to_a_fraction(exponent):
    x, optimum = cp.Variable(), 100 ** (1 / exponent)
    result = solved(cp.Minimize(x), cp.power(x, exponent) >= 100)
    assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=1e-4)
    assert result.bound <= optimum * (1 + 1e-12)


@pytest.mark.parametrize(("scale", "status"), [(3, "optimal"), (1e6, "optimal_inaccurate")])
def test_a_quadrature_proves_nothing(scale, status):
    X, t = cp.Variable((2, 2), PSD=True), cp.Variable()
    limits = cp.quantum_rel_entr(X, scale * np.eye(2)) <= t, cp.trace(X) == 1
    result = gaugeopt.solve(cp.Problem(cp.Minimize(t), limits), algorithm="scs", solver=cp.CLARABEL)
    assert (result.status, result.bound, result.certified) == (status, None, False)
    assert (result.value == pytest.approx(-np.log(2 * scale), rel=1e-4)) == (status == "optimal")


def test_a_nearly_semidefinite_form_is_not_taken_for_convex():
    x = cp.Variable(2)
    result = solved(cp.Minimize(cp.quad_form(x, np.diag([1, -1e-11])) + x[0]), cp.abs(x[1]) <= 1e6)
    assert (result.status, result.bound) == ("optimal_inaccurate", None)
    assert "not semidefinite" in result.message


@pytest.mark.parametrize("algorithm", ["auto", "structured"])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 2.0**40])
def test_a_row_without_variables_may_miss_by_its_rounding(algorithm, unit):
    x, total = cp.Variable(2), cp.Parameter(value=unit * (0.1 + 0.2))
    for limit, status in [(0.3, "optimal"), (0.3 - 1e-9, "infeasible")]:
        rows = total <= unit * limit, 0 * x + total == unit * limit
        for row in rows:
            result = solved(cp.Minimize(cp.norm1(x - 1) + 1), row, algorithm=algorithm)
            assert result.status == status


@pytest.mark.parametrize("algorithm", ["auto", "structured"])
def test_a_rounded_zero_proves_no_infeasibility(algorithm):
    Z, v = cp.Variable((3, 3), PSD=True), np.array([1.0, 2.0, -1.0])
    rows = v @ Z @ v == -8e-17, cp.trace(Z) == 1, Z[0, 1] == 0.05
    assert solved(cp.Minimize(Z[0, 0]), *rows, algorithm=algorithm).status != "infeasible"


def test_an_imaginary_constant_is_not_lost_beside_a_larger_row():
    H = cp.Variable((2, 2), hermitian=True)
    rows = H >> 0, cp.diag(H) == np.array([1e7, 1e-7 + 1e-7j])
    assert solved(cp.Minimize(cp.real(cp.trace(H))), *rows).status != "optimal"


@pytest.mark.parametrize(("now", "least"), [(1.7e12, 1.0), (1.7e15, 4.0)])
def test_a_difference_of_timestamps_is_not_taken_for_zero(now, least):
    y = cp.Variable(2)
    result = solved(cp.Minimize(y[1] - y[0]), y[0] <= now, y[1] >= now + least)
    assert result.status != "optimal" or result.value == pytest.approx(least, rel=1e-4)


def test_an_exponential_is_never_zero():
    x, y = cp.Variable(), cp.Variable()
    assert solved(cp.Minimize(cp.square(y - 1) + 1), cp.exp(x) <= 0).status == "infeasible"


def test_a_point_that_runs_along_a_flat_direction_sets_no_scale():
    x, costs = cp.Variable(5), np.arange(5.0)
    problem = cp.Problem(cp.Minimize(cp.sum_largest(x - costs, 2) + 0.4 * cp.norm1(x)))
    result = gaugeopt.solve(problem, algorithm="structured")
    assert result.status == "optimal"
    assert result.value == pytest.approx(-4.0, rel=1e-4)


@pytest.mark.parametrize("mean", [1e2, 1e4, 1e6, 1e8])
def test_expanded_squares_that_cancel_are_not_taken_for_zero(mean):
    x, data = cp.Variable(), mean + np.random.default_rng(0).normal(size=20)
    total, squares = float(data.sum()), float(data @ data)
    result = gaugeopt.solve(minimise(20 * cp.square(x) - 2 * total * x + squares))
    least = float(Fraction(squares) - Fraction(total) ** 2 / 20)
    assert result.status == ("optimal" if mean < 1e5 else "optimal_inaccurate")
    assert result.bound <= least and (mean > 1e5 or result.value == pytest.approx(least, rel=1e-4))


def test_a_zero_of_cancelling_terms_is_optimal():
    x = cp.Variable()
    assert gaugeopt.solve(minimise(cp.square(x) - 2e3 * x + 1e6)).certified


def test_a_wild_guess_at_the_size_makes_no_optimum_a_zero(monkeypatch):
    guess = Scales.__dict__["_other_values"].func
    monkeypatch.setattr(Scales, "_other_values", property(lambda s: [1e14 * v for v in guess(s)]))
    C, X = np.random.default_rng(0).normal(size=(12, 12)), cp.Variable((12, 12), PSD=True)
    problem = minimise(cp.trace((C + C.T) @ X), cp.trace(X) <= 1, X[0, 1] <= 5)
    result = gaugeopt.solve(problem, algorithm="interior", max_iters=50)
    optimum = np.linalg.eigvalsh(C + C.T)[0]
    assert result.status != "optimal" or result.value == pytest.approx(optimum, rel=2e-4)


@pytest.mark.parametrize(
    ("size", "miss", "is_near"), [(1, 0, True), (1, 0.5, False), (1e11, 0, False)]
)
def test_a_point_is_near_only_with_small_misses_and_modest_terms(size, miss, is_near):
    A, b = sp.csr_array([[1.0, -1.0]]), np.ones(1)
    program = conic.ConeProgram(None, np.ones(2), 0.0, A, b, conic.Cones(1, 0))
    high = Side(0.0, False, np.array([size + 1.0, size]), miss=miss)
    assert conic.is_nearly_feasible(program, high, 1e-6) is is_near


@pytest.mark.parametrize("algorithm", ["auto", "splitting"])
def test_the_dual_of_a_cone_with_no_interior_is_in_the_dual_cone(algorithm):
    rng = np.random.default_rng(0)
    Q, A = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 4))
    Z, A, X = Q[:, 1:] * [1, 2, 3] @ Q[:, 1:].T, A + A.T, cp.Variable((4, 4), symmetric=True)
    cone, unit, face = X >> 0, cp.trace(X) == 1, cp.trace(Z @ X) == 0
    problem = minimise(cp.trace(A @ X), cone, unit, face)
    assert_proved(problem, Q[:, 0] @ A @ Q[:, 0], algorithm=algorithm)
    assert np.linalg.eigvalsh(cone.dual_value)[0] >= -1e-4
    gradient = A + unit.dual_value * np.eye(4) + face.dual_value * Z
    assert np.abs(gradient - cone.dual_value).max() <= 1e-4


def test_a_faint_log_determinant_that_falls_for_ever_has_no_bound():
    X = cp.Variable((2, 2), symmetric=True)
    problem = minimise(cp.sum(X) - 1e-7 * cp.log_det(X), cp.sum(X) >= 1)
    result = gaugeopt.solve(problem, solver="CLARABEL", time_limit=0.5)
    assert result.status != "optimal" and result.bound is None


def test_an_objective_with_no_linear_cost_or_a_huge_one_is_not_taken_for_zero():
    X = cp.Variable((4, 4), symmetric=True)
    assert_proved(minimise(cp.tr_inv(X), cp.trace(X) <= 1e6), 16e-6, algorithm="splitting")
    Q = 1e12 * (np.eye(4) + 1)
    optimum = 4 + np.linalg.slogdet(Q)[1]
    assert_proved(minimise(cp.trace(Q @ X) - cp.log_det(X)), optimum, algorithm="splitting")


def test_the_inverse_of_a_hermitian_matrix_keeps_its_imaginary_part():
    H, Q = cp.Variable((2, 2), hermitian=True), np.array([[2, 1j], [-1j, 1]])
    assert_proved(minimise(cp.tr_inv(H), H << Q), 3.0, algorithm="splitting")


def test_a_hankel_ball_that_barely_binds_has_a_true_bound():
    t, x = np.arange(401), cp.Variable(401)
    errors = cp.multiply(np.sqrt(np.minimum(t + 1, 401 - t)), x - (-1.0) ** t)
    ball = cp.normNuc(gaugeopt.hankel(x, 201)) <= 0.999 * 201
    assert_proved(minimise(cp.sum_squares(errors), ball), 0.201**2, max_iters=30)
