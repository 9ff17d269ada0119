"""Sums of the largest entries, as a loss and as a limit, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.losses.largest import LargestLoss
from reductions.losses.largest import Largest
from tests.reference import assert_solves, clarabel_value

RETURNS = np.random.default_rng(0).normal(0.05, 1, (40, 6)) * np.linspace(0.5, 2, 6)


@pytest.mark.parametrize("count", [0.4, 1, 2.5, 3, 6])
@pytest.mark.parametrize("is_limit", [False, True])
def test_the_envelope_matches_its_definition(count, is_limit):
    r, direction = np.random.default_rng(1).normal(size=(2, 6 + is_limit))
    r[6:], u = -1.0, cp.Variable(len(r))
    loss, total = (
        LargestLoss(Largest(np.array([0.7]), 6, count, is_limit)),
        cp.sum_largest(u[:6], count),
    )
    near = 0.5 * cp.sum_squares(r - u)
    problem = cp.Problem(
        cp.Minimize(near + 0.7 * total * (not is_limit)), [0.7 * total <= u[-1]] * is_limit
    )
    envelope = loss.envelope(1.0)
    value, y = envelope.evaluate(r)
    assert value == pytest.approx(clarabel_value(problem), abs=1e-7) and loss.conjugate(y) == 0
    np.testing.assert_allclose(y, r - u.value, atol=1e-3)
    change = (envelope.evaluate(r + 1e-7 * direction)[1] - y) / 1e-7
    np.testing.assert_allclose(envelope.hessian(r, y)(direction), change, atol=1e-6)
    assert loss.conjugate(y + np.eye(len(y))[0]) == np.inf


def portfolio(kind):
    w, t = cp.Variable(6, nonneg=True), cp.Variable()
    gain, risk, budget = RETURNS.mean(axis=0) @ w, cp.cvar(-RETURNS @ w, 0.89), cp.sum(w) == 1
    cost, *limits = {
        "cost": [risk - gain],
        "limit": [-gain, 2 * risk <= 1.6],
        "variable limit": [t - 3 * gain, risk + w[0] <= t],
        "smallest": [-gain, cp.sum_smallest(RETURNS @ w, 4) >= -4],
        "sizes": [cp.sum_largest(cp.abs(RETURNS @ w - 0.3), 5)],
        "shortfalls": [cp.sum_largest(cp.pos(-0.6 - RETURNS @ w), 9) - gain],
        "concentration": [cp.sum_squares(RETURNS @ w), cp.sum_largest(w, 2) <= 0.4],
    }[kind]
    return cp.Problem(cp.Minimize(cost), [budget, *limits])


@pytest.mark.parametrize("algorithm", ["gcg", "interior"])
@pytest.mark.parametrize(
    "kind", ["cost", "limit", "variable limit", "smallest", "sizes", "shortfalls", "concentration"]
)
def test_portfolios(kind, algorithm):
    assert_solves(portfolio(kind), algorithm, evidence=("proof", "bound"))


@pytest.mark.parametrize("kind", ["cost", "concentration"])
def test_the_proximal_map_serves_the_spectral_back_end(kind):
    assert_solves(portfolio(kind), "spectral", evidence=("proof", "bound"))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_worst_misfits_of_each_column_beside_a_nuclear_norm(unit):
    def model(unit):
        X = cp.Variable((8, 6))
        misfits = [cp.sum_largest(cp.abs(X[:, k] - unit * RETURNS[:8, k]), 2.5) for k in range(6)]
        return cp.Problem(cp.Minimize(sum(misfits) + cp.normNuc(X)))

    result = gaugeopt.solve(model(unit), algorithm="structured")
    assert result.certified
    assert result.value / unit == pytest.approx(clarabel_value(model(1.0)), rel=1e-4)


def test_rays_and_contradictions():
    w = cp.Variable(6)
    falling = cp.Problem(cp.Minimize(cp.sum_largest(RETURNS[:3] @ w, 2)))
    tight = cp.Problem(cp.Minimize(cp.norm1(w)), [cp.sum(w) == 1, cp.sum_largest(w, 2) <= 0.3])
    found = [gaugeopt.solve(own, algorithm="structured").status for own in (falling, tight)]
    assert found == ["unbounded", "infeasible"]
