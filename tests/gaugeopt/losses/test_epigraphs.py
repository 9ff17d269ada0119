"""Convex expressions that are bounded by a variable."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from reductions.reduction import reduce
from tests.reference import assert_solves

rng = np.random.default_rng(0)
A, B, M = rng.normal(size=(9, 5)), rng.normal(size=9), rng.normal(size=(5, 4))
X, x, t, s, u = (cp.Variable(shape) for shape in ((5, 4), 5, (), (), 5))
positive, pair = cp.Variable(nonneg=True), cp.Variable(2)
fit, misfit = cp.sum_squares(X - M), cp.sum_squares(A @ x - B)

SUBSTITUTED = {
    "nuclear": (fit + 2 * t, cp.normNuc(X) <= t),
    "scaled": (fit + 1e4 * t, 3e4 * t + 1 >= 2 * cp.normNuc(X)),
    "squared": (fit + 0.3 * cp.square(positive), cp.normNuc(X) <= positive),
    "capped": (fit + t, cp.normNuc(X) <= t, t <= 1, t >= 0),
    "only capped": (misfit, cp.norm1(x) <= t, 2 * t <= 1),
    "two": (t + s, cp.norm1(x) <= t, cp.norm(A @ x - B) <= s / 3),
    "squares": (t + cp.norm1(x), misfit <= t),
    "entrywise": (misfit + np.arange(1.0, 6) @ u, cp.abs(x) <= u),
    "entrywise budget": (misfit, cp.abs(x) <= u, cp.sum(u) <= 0.5),
    "a loop": (misfit + cp.sum(pair), cp.norm(x[:2]) <= pair[1], cp.norm(x[2:]) <= 2 * pair[0]),
    "a sum": (t, cp.sum(cp.huber(A @ x - B)) + cp.norm1(x) - x[0] <= t),
}


@pytest.mark.parametrize("name", SUBSTITUTED)
def test_a_bound_costs_what_the_penalty_does(name):
    cost, *constraints = SUBSTITUTED[name]
    problem = cp.Problem(cp.Maximize(-cost), constraints)
    model = reduce(problem).model
    assert len(model.variables) == len(model.gauges) == 1
    assert not any(term.is_constraint for term in model.terms)
    assert_solves(problem)


KEPT = {
    "a floor that binds": (misfit + cp.sum(u), cp.abs(x) <= u, u >= 0.2),
    "a reward": (misfit - u[0] + cp.sum_squares(u), cp.abs(x) <= u),
    "shared": (t, cp.norm(A @ x - B) <= t, 3 * cp.norm1(x) <= t),
    "shared in other units": (t, 1e3 * cp.norm(A @ x - B) <= t, cp.norm1(x) <= t / 3e3),
    "shared by squares": (t, misfit <= t, 40 * cp.sum_squares(x) + cp.norm1(x) <= t),
    "shared by a nuclear norm": (t, cp.normNuc(X) <= t, fit <= t),
    "read by an equality": (fit + s, 2 * cp.normNuc(X.T) <= t, t == s + X[0, 0]),
    "beside a gauge": (cp.norm1(x), cp.norm(A @ x - B) <= 0.9 * np.linalg.norm(B) + x[0]),
    "row by row": (fit + cp.norm1(x), cp.norm(X, axis=1) <= x + x[0]),
    "entry by entry": (misfit + cp.norm1(x), cp.square(x[1:] - 1) <= x[:-1]),
    "hinges": (misfit + cp.norm1(x), cp.sum(cp.pos(x + 0.2)) <= 0.1 - x[0]),
    "a constant bound on a sum": (misfit, cp.norm1(x) + cp.sum_squares(x) <= 0.3),
    "unbounded": (x[0] - t, cp.norm1(x) <= t, cp.norm(x) <= t),
    "infeasible": (t, cp.norm1(x - 1) <= t, cp.norm(x + 1) <= t, t <= 1),
    "a largest entry": (t + cp.norm1(x) / 9, cp.norm_inf(A @ x - B) <= t),
}


@pytest.mark.parametrize("name", KEPT)
def test_a_variable_that_may_exceed_its_bound_is_kept(name):
    cost, *constraints = KEPT[name]
    assert_solves(cp.Problem(cp.Minimize(cost), constraints))


@pytest.mark.parametrize("cap", [-1.0, 0.5])
def test_dual_values_prove_infeasibility(cap):
    limits = [2 * cp.norm1(x) <= t, t <= cap, x[0] >= 1]
    result = gaugeopt.solve(cp.Problem(cp.Minimize(t), limits), algorithm="structured")
    assert result.status == "infeasible"
    total = sum(c.dual_value * c.expr for c in limits)
    box = [cp.abs(x) <= 10, cp.abs(t) <= 10]
    assert cp.Problem(cp.Minimize(total), box).solve(solver=cp.CLARABEL) > 0


def test_a_path_follows_a_parameter_inside_the_bound():
    weight = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(fit + t), [weight * cp.normNuc(X) <= t])
    (result,), values = gaugeopt.path(problem, weight, [0.6]), np.linalg.svd(M, compute_uv=False)
    expected = np.where(values > 0.3, 0.6 * values - 0.09, values**2).sum()
    assert result.certified and result.value == pytest.approx(expected, rel=1e-4)


def test_a_mean_that_the_bound_cancels_leaves_the_units_alone():
    def squares_at(mean):
        limits = [cp.norm1(x) + mean <= t, misfit + mean <= t]
        terms = reduce(cp.Problem(cp.Minimize(t), limits)).model.terms
        return next(term.loss.squares for term in terms if term.loss.name == "epigraph")

    assert np.array_equal(squares_at(1e9), squares_at(0.0))
