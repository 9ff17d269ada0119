"""Infeasible and unbounded problems, and those that only seem so."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt


def solved(cost, *constraints):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return problem, gaugeopt.solve(problem, algorithm="structured")


def infeasible_problems(large):
    rng = np.random.default_rng(0)
    x, X, Z = cp.Variable(300), cp.Variable((4, 5)), cp.Variable((4, 4), PSD=True)
    C, M = rng.normal(size=(2, 300)), np.full((4, 5), large)
    return [
        (cp.norm1(x), x[0] == large, x[1] >= 1, x[1] <= 0),
        (cp.norm1(x), x[:299] == large, x[299] == 1, x[299] == 2),
        (cp.norm1(x), x[0] == large, x[1] >= 1, x[2] >= x[1], x[2] <= 0),
        (cp.norm1(x) - 2 * large * x[0], x[1] >= 1, x[1] <= 0),
        (cp.sum_squares(x - large * np.eye(300)[0]) + cp.norm1(x), x[1:] >= 0, cp.sum(x[1:]) <= -1),
        (large * cp.norm1(x), C @ x == 1, C.sum(axis=0) @ x >= 2.01),
        (cp.normNuc(X), X[:, :4] == M[:, :4], X[:3, 4] == large, X[3, 4] >= 1, X[3, 4] <= 0),
        (cp.sum_squares(X - M), cp.normNuc(X) <= 1, X[0, 0] >= 2),
        (cp.norm1(x), x[0] == large, cp.norm(x[1:]) <= 1, x[1] >= 1.5),
        (cp.trace(Z), Z[0, 0] == large, Z[1, 1] == 1, Z[2, 2] == 1, Z[1, 2] == 2),
        (cp.norm1(x), cp.multiply(np.arange(300), x) == large),
        (cp.sum(Z), cp.diag(Z) == [large, 1, 1, 1], Z[1, 2] >= 1.1),
    ]


@pytest.mark.parametrize("large", [1.0, 1e5, 1e9])
@pytest.mark.parametrize("case", range(12))
def test_contradictions_are_proved_beside_large_entries(case, large):
    problem, result = solved(*infeasible_problems(large)[case])
    assert result.status == "infeasible", result
    assert all(variable.value is None for variable in problem.variables())
    # The dual values weigh the constraints into one that no point meets.
    combined = 0
    for c in problem.constraints:
        is_signed = isinstance(c, cp.constraints.Inequality)
        assert not is_signed or np.min(c.dual_value) >= 0
        combined = combined + cp.sum(cp.multiply(c.dual_value, c.expr))
    if large == 1:
        unit = max(np.abs(c.dual_value).max() for c in problem.constraints)
        box = [cp.abs(variable) <= 100 for variable in problem.variables()]
        assert cp.Problem(cp.Minimize(combined / unit), box).solve(solver=cp.CLARABEL) > 1e-3


def remote_optima():
    x, Z = cp.Variable(4), cp.Variable((2, 2), PSD=True)
    return [
        (-1.0, cp.norm1(x) - 2 * x[1], 1e9 * x[0] + x[1] <= 1, x[0] >= 0),
        (1 - 1e8, cp.norm1(x) - 2 * x[0], x[0] <= 1e8 * x[1], x[1] <= 1),
        (1e9 + 1, cp.norm1(x), x[0] == 1, 1e-9 * x[1] >= 1),
        (27_931, cp.norm1(x), x[0] >= 1, x[1:] >= 30 * x[:3]),
        (1e8 + 1, cp.trace(Z), Z[0, 0] >= 1, Z[1, 1] >= 1e8 * Z[0, 0]),
        (1.0, cp.square(Z[0, 0] - 1) + cp.square(1e-8 * Z[1, 1] - 1) + cp.square(Z[0, 1]) + 1),
    ]


@pytest.mark.parametrize("case", range(6))
def test_a_remote_optimum_is_found(case):
    optimum, *parts = remote_optima()[case]
    result = solved(*parts)[1]
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))


@pytest.mark.slow
def test_a_feasible_point_out_of_reach_is_not_called_infeasible():
    x = cp.Variable(4)
    with pytest.warns(UserWarning):
        result = solved(cp.norm1(x), x[0] >= 1, x[1:] >= 1e4 * x[:3])[1]
    assert result.status == "user_limit"


def unbounded_problems():
    rng = np.random.default_rng(0)
    x, X, Z = cp.Variable(6), cp.Variable((3, 4)), cp.Variable((3, 3), PSD=True)
    A, a = rng.normal(size=(3, 6)) * [1, 1e4, 1, 1e-3, 1, 1], rng.normal(size=3)
    return [
        (cp.norm1(x) - 1e3 * cp.sum(x), A @ x == 1),
        (cp.sum_squares(A @ x - 1) + cp.norm1(x) - 1e3 * cp.sum(x),),
        (cp.norm1(x) + 1e-8 * (t := cp.Variable()), x >= 1, t <= x[0]),
        (cp.normNuc(X) - 2 * X[0, 0], X[1] == 1e5),
        (Z[0, 0] - 1e-6 * Z[1, 1], Z[0, 0] >= 1),
        (Z[0, 0] - 1e-6 * Z[1, 1], cp.diag(Z) >= 1),
        (-cp.trace(Z), a @ Z @ a == 1),
    ]


@pytest.mark.parametrize("case", range(7))
def test_rays_are_proved(case):
    assert solved(*unbounded_problems()[case])[1].status == "unbounded"


def test_a_ray_alone_is_not_called_unbounded():
    Z = cp.Variable((3, 3), PSD=True)
    result = solved(-Z[2, 2], Z[0, 0] <= 1, Z[1, 1] <= 1, Z[0, 1] >= 1.001)[1]
    assert result.status == "infeasible"


def test_a_contradiction_between_large_entries_is_proved():
    w = cp.Variable(3)
    cost = cp.norm1(w) + cp.sum_squares(w - 1e7)
    problem = cp.Problem(cp.Minimize(cost), [w[1] - w[2] >= 0.05, w[2] - w[1] >= 0])
    assert gaugeopt.solve(problem, algorithm="structured").status == "infeasible"


@pytest.mark.parametrize("limit", [1e6, 1e9])
def test_a_loose_matrix_limit_sets_no_unit(limit):
    X, x, target = cp.Variable((3, 3), symmetric=True), cp.Variable(3), np.array([1.0, -2, 1.6])
    rows = [cp.diag(X) >= x, cp.trace(X) <= 0, X >> -limit * np.eye(3)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows)
    result = gaugeopt.solve(problem, algorithm="structured")
    assert result.certified and result.value == pytest.approx(target.sum() ** 2 / 3, rel=1e-4)
