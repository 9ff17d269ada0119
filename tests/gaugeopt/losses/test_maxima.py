"""Maxima, as costs and in bounds, against Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from tests.generators import BOUNDED, MAXIMA, SMOOTH_LOSSES, low_rank, random_curved_problem
from tests.reference import assert_solves, clarabel_value

BACK_ENDS = ("gcg", "spectral", "interior")
RNG = np.random.default_rng(0)
M, SEEN, F = low_rank(RNG, 5, 4), RNG.random((5, 4)) < 0.7, RNG.normal(size=(12, 9))
HOLED, Y = np.where(SEEN, M, np.nan), F[:, :3].sum(axis=1)
pytestmark = pytest.mark.filterwarnings("ignore:cp.norm")


@pytest.mark.parametrize("seed", range(len(MAXIMA)))
def test_costs(seed):
    assert_solves(random_curved_problem(seed, MAXIMA), BACK_ENDS[(seed + 2) % 3])


@pytest.mark.parametrize("seed", range(len(BOUNDED)))
def test_bounds(seed):
    problem = random_curved_problem(seed, SMOOTH_LOSSES[:1], BOUNDED)
    assert_solves(problem, BACK_ENDS[(seed + 1) % 3])


@pytest.mark.parametrize(("seed", "scale", "mean"), [(2, 1e-6, 0.0), (6, 1e6, 1e5)])
def test_units_and_means(seed, scale, mean):
    best = clarabel_value(random_curved_problem(seed, MAXIMA, mean=mean and 1.0))
    result = gaugeopt.solve(random_curved_problem(seed, MAXIMA, (), scale, mean), algorithm="gcg")
    assert result.certified and result.value == pytest.approx(scale * best, rel=1e-4)


def _moduli(X):
    return cp.norm(cp.vstack([X[:, 0] - M[:, 0], X[:, 1] - M[:, 1]]), 2, axis=0)


SPELLINGS = [
    lambda X: (2 * cp.norm(X - M, 1), []),
    lambda X: (0, [cp.norm(X - M, "inf") <= 1]),
    lambda X: (5 * cp.max(cp.abs(cp.multiply(SEEN, X - HOLED))), []),
    lambda X: (4 * cp.max(_moduli(X)), []),
    lambda X: (0, [cp.max(_moduli(X)) <= 0.3]),
    lambda X: (4 * cp.max(cp.hstack([cp.norm(X[i] - M[i], "inf") for i in range(5)])), []),
    lambda X: (sum(cp.maximum(X[i, 0], 1 - 3 * X[i, 1], X[i, 2]) for i in range(5)), []),
    lambda X: (cp.sum_squares(X - M), [cp.normNuc(X) + 3 * cp.norm_inf(X) <= 4]),
    lambda X: (cp.sum_squares(X - M), [cp.maximum(cp.normNuc(X[:2]), cp.norm1(X[2:])) <= 1]),
    lambda X: (cp.sum_squares(X - M), [cp.min(X, axis=0) >= cp.max(X[0]) - 0.5]),
]


@pytest.mark.parametrize("k", range(len(SPELLINGS)))
def test_spellings(k):
    X = cp.Variable(M.shape)
    cost, constraints = SPELLINGS[k](X)
    problem = cp.Problem(cp.Minimize(cost + cp.normNuc(X)), constraints)
    if k == 2:  # Clarabel takes no NaN, even under a mask.
        masked = 5 * cp.norm_inf(X[SEEN] - M[SEEN]) + cp.normNuc(X)
        best = clarabel_value(cp.Problem(cp.Minimize(masked)))
        assert gaugeopt.solve(problem, algorithm="gcg").value == pytest.approx(best, rel=1e-4)
    else:
        assert_solves(problem)


@pytest.mark.parametrize("ends", [(3, 4, 8), (9,)])
def test_infinity_norms_of_groups(ends):
    w, fit = cp.Variable(9), cp.Variable(12)
    groups = np.split(np.arange(9), ends)[:-1]
    norms = sum((k + 2) * cp.norm(cp.multiply(1 + g, w[g]), "inf") for k, g in enumerate(groups))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fit - Y) + norms), [fit == F @ w, w[0] >= 0.1])
    assert ("corners" in gaugeopt.explain(problem)) == (len(ends) > 1)
    assert_solves(problem)


def test_a_wide_design_beside_many_maxima():
    rng = np.random.default_rng(1)
    A, w = rng.normal(size=(110, 960)), cp.Variable(960)
    peaks = cp.sum(cp.norm_inf(cp.reshape(w, (8, 120), "C"), axis=0))
    problem = cp.Problem(cp.Minimize(peaks), [A @ w == A[:, 0]])
    assert gaugeopt.solve(problem, algorithm="interior", tol=1e-2).value == pytest.approx(1, 1e-2)


@pytest.mark.parametrize("algorithm", BACK_ENDS)
def test_no_solution(algorithm):
    X = cp.Variable(M.shape)
    for cost, constraints, status in [
        (0, [cp.norm(X, 1) <= 1, X[0] == 2], "infeasible"),
        (0, [cp.max(cp.norm(X, axis=0)) <= -1], "infeasible"),
        (9 * cp.max(X), [], "unbounded"),
        (cp.norm_inf(X) - 2 * cp.sum(X), [], "unbounded"),
    ]:
        problem = cp.Problem(cp.Minimize(cost + cp.normNuc(X)), constraints)
        assert gaugeopt.solve(problem, algorithm=algorithm).status == status


@pytest.mark.parametrize("algorithm", ["auto", "structured"])
def test_a_matrix_norm_1_warns_once(algorithm):
    X, v = cp.Variable(M.shape), cp.Variable((5, 1))
    problem = cp.Problem(cp.Minimize(cp.norm(X - M, 1) + 0.1 * cp.normNuc(X)))
    with pytest.warns(UserWarning, match=r"cp\.norm1\(S\)"):
        gaugeopt.solve(problem, algorithm=algorithm)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gaugeopt.solve(problem, algorithm=algorithm)
        column = cp.Problem(cp.Minimize(cp.sum_squares(v - M[:, :1]) + cp.norm(v, 1)))
        gaugeopt.solve(column, algorithm=algorithm)
    assert "l1_norm" in gaugeopt.explain(column)
