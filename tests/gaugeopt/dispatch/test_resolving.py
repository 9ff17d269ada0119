"""The two methods for small problems that need no kernels: active sets, and shrinking."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt


def portfolio(rng, unit):
    F, w, returns = rng.normal(size=(40, 3)), cp.Variable(40), cp.Parameter(40)
    risk = cp.sum_squares(F.T @ w) + cp.sum_squares(w)
    limits = [cp.sum(w) == 1, unit * w >= 0, w <= 0.2]
    return cp.Problem(cp.Maximize(unit * (returns @ w - risk)), limits), returns


def band(rng, unit):
    A, x, goal = rng.normal(size=(40, 8)), cp.Variable(8), cp.Parameter(40)
    return cp.Problem(cp.Minimize(cp.sum(x) / unit), [A @ x <= 5 + goal, x >= -9]), goal


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("model", [portfolio, band])
def test_a_resolve_starts_from_the_last_active_set(model, unit):
    problem, parameter = model(rng := np.random.default_rng(0), unit)
    twin, first, algorithms = cp.Problem(problem.objective, problem.constraints), rng.random(40), []
    for _ in range(6):
        parameter.value = first + 0.05 * rng.normal(size=40)
        result = gaugeopt.solve(problem)
        duals = [constraint.dual_value for constraint in problem.constraints]
        assert result.certified
        assert result.value == pytest.approx(
            twin.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-11), rel=1e-5
        )
        size = max(np.abs(own.dual_value).max() for own in twin.constraints)
        for ours, theirs in zip(duals, twin.constraints, strict=True):
            assert ours == pytest.approx(theirs.dual_value, abs=1e-3 * size)
        algorithms.append(result.algorithm)
    assert model is band or set(algorithms[2:]) == {"active-set"}


def test_a_resolve_that_has_no_feasible_point_is_proved_infeasible():
    problem, goal = band(np.random.default_rng(0), 1.0)
    for shift, status in [(0, "optimal"), (1, "optimal"), (-100, "infeasible"), (0, "optimal")]:
        goal.value = np.full(40, shift)
        result = gaugeopt.solve(problem)
        assert result.certified and result.status == status


@pytest.mark.parametrize(("mean", "unit"), [(0.0, 1.0), (1e6, 1e-5), (-3.0, 1e6)])
def test_a_small_panel_with_effects_and_a_covariate_has_an_exact_rank(mean, unit):
    rng = np.random.default_rng(0)
    Y, (Z, mask) = np.outer(rng.normal(size=9), rng.normal(size=7)), rng.random((2, 9, 7))
    L, rows, cols, b = (cp.Variable(shape) for shape in [(7, 9), (9, 1), (1, 7), ()])

    def panel(mean, unit):
        errors = cp.multiply(mask > 0.2, mean + Y + Z - L.T - rows - cols - b * unit * Z)
        return cp.Problem(cp.Minimize(cp.sum_squares(errors) + cp.normNuc(-2 * L) / 4))

    optimum, result = panel(0.0, 1.0).solve("CLARABEL"), gaugeopt.solve(panel(mean, unit))
    assert (result.algorithm, result.evidence) == ("proximal", "proof")
    assert result.bound <= optimum * (1 + 1e-7) and result.value == pytest.approx(optimum, rel=1e-4)
    assert np.linalg.matrix_rank(L.value) == 1


def test_uneven_weights_cost_a_small_completion_no_more_steps():
    rng, X = np.random.default_rng(0), cp.Variable((12, 9))
    Y = np.outer(rng.normal(size=12), rng.normal(size=9)) + 0.1 * rng.normal(size=X.shape)
    weights = (rng.random(X.shape) < 0.6) * 10 ** rng.uniform(-2, 2, X.shape)
    objective = cp.Minimize(cp.sum_squares(cp.multiply(weights, X - Y)) + cp.normNuc(X))
    result = gaugeopt.solve(cp.Problem(objective))
    assert (result.algorithm, result.evidence) == ("proximal", "proof") and result.iterations < 60
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=1e-4)


def test_a_resolve_survives_repeated_rows():
    rng, x, cost = np.random.default_rng(0), cp.Variable(60), cp.Parameter(60)
    A, b = rng.normal(size=(100, 60)), 1 + rng.random(100)
    A[1], b[1], A[3] = A[0], b[0], -A[2]
    limits, first = [A @ x <= b, cp.sum(x) == 1, 2 * cp.sum(x) == 2], -rng.random(70) @ A[:70]
    problem = cp.Problem(cp.Minimize(cost @ x), limits)
    for _ in range(4):
        cost.value = first + 0.003 * rng.normal(size=60)
        optimum = cp.Problem(problem.objective, limits).solve("SCIPY")
        assert gaugeopt.solve(problem).value == pytest.approx(optimum, rel=1e-4)
