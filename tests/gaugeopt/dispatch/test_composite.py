"""Sums of norms on one variable, against Clarabel and against known zeros."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt


def _windows(x, width, stride):
    return sum(cp.norm(x[j : j + width]) for j in range(0, x.size - width + 1, stride))


PENALTIES = {
    "sparse groups": lambda x: cp.norm1(x) + _windows(x, 4, 4),
    "nested": lambda x: _windows(x, 3, 3) + _windows(x, 12, 12),
    "overlapping": lambda x: _windows(x, 8, 4),
    "fused": lambda x: cp.norm1(x) + 2 * cp.tv(x),
    "picture": lambda x: cp.tv(cp.reshape(x, (4, x.size // 4), order="C")) + cp.norm1(x),
    "sorted": lambda x: cp.dotsort(cp.abs(x), np.linspace(2, 0.5, x.size)),
    "largest": lambda x: cp.sum_largest(cp.abs(x), 5) + cp.norm1(x),
}
LOSSES = {
    "squares": lambda A, y, x: cp.sum_squares(A @ x - y),
    "denoising": lambda A, y, x: cp.sum_squares(x - A.T @ y),
    "logistic": lambda A, y, x: 4 * cp.sum(cp.logistic(-cp.multiply(np.sign(y), A @ x))),
}


def model(penalty, loss, seed, width=24, weight=0.3):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(40, width)) / 6, cp.Variable(width)
    y = A[:, :8] @ np.repeat([3.0, -2.0], 4) + 0.1 * rng.normal(size=40)
    return cp.Problem(cp.Minimize(LOSSES[loss](A, y, x) + weight * PENALTIES[penalty](x))), x


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_proved_bound_and_the_value_enclose_clarabels_optimum(penalty, loss):
    problem, _ = model(penalty, loss, len(penalty + loss))
    result = gaugeopt.solve(problem)
    assert (result.algorithm, result.status, result.evidence) == ("proximal", "optimal", "proof")
    assert problem.objective.value == pytest.approx(result.value, rel=1e-9)
    assert gaugeopt.check(problem, result)
    best = problem.solve(solver="CLARABEL")
    assert result.bound <= best * (1 + 1e-7)
    assert result.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("penalty", "width"), [("sparse groups", 320), ("overlapping", 320)])
def test_what_the_optimum_leaves_out_is_exactly_zero(penalty, width):
    problem, x = model(penalty, "squares", 0, width, 0.6)
    assert gaugeopt.solve(problem).certified
    found = x.value != 0
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert 0 < found.sum() < width / 2
    assert np.array_equal(found, np.abs(x.value) > 1e-6)


@pytest.mark.parametrize(("unit", "mean"), [(1.0, 0.0), (1e-6, 0.0), (1e4, 1e8)])
def test_fused_neighbours_are_exactly_equal_in_any_unit(unit, mean):
    """Each side of a step moves towards the other by the weight over its length."""
    x, y = cp.Variable(100), mean + unit * np.repeat([0.0, 1.0], 50)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + unit * cp.tv(x))))
    assert result.certified
    assert (np.unique(x.value) - mean) / unit == pytest.approx([0.02, 0.98], abs=1e-3)


@pytest.mark.parametrize("shape", [(20, 1000), (1000, 20)])
@pytest.mark.parametrize("has_variable", [False, True])
def test_robust_pca_with_noise_in_every_entry(shape, has_variable):
    rng = np.random.default_rng(0)
    M = 50 * np.outer(*map(rng.random, shape)) + rng.normal(size=shape) / rng.random(shape) ** 0.3
    L, S = cp.Variable(shape), cp.Variable(shape)
    cost = cp.normNuc(2 * L) + cp.norm1(S if has_variable else M - 3 * L) / 40
    tie = M - S == 3 * L
    result = gaugeopt.solve(problem := cp.Problem(cp.Minimize(cost), [tie] * has_variable))
    assert (result.algorithm, result.evidence) == ("proximal", "proof")
    assert problem.objective.value == pytest.approx(result.value, rel=1e-9)
    if has_variable:
        Y = tie.dual_value
        assert np.linalg.norm(Y, 2) <= 2 / 3 and np.abs(Y).max() <= 1 / 40
        assert np.vdot(Y, M) == pytest.approx(result.value, rel=1e-4)


def test_dense_weights_on_sparse_data_are_not_listed():
    P, X = np.zeros((1100, 1000)), cp.Variable((1100, 1000))
    P[0, 0] = P[1, 1] = 1
    loss = cp.sum(cp.multiply(1 + 4 * P, cp.square(X - P)))
    problem = cp.Problem(cp.Minimize(loss + 2 * cp.normNuc(X)))
    assert "[2 rows]" in gaugeopt.explain(problem)
    assert gaugeopt.solve(problem).value == pytest.approx(2 * (5 * 0.2**2 + 2 * 0.8), rel=1e-4)
