"""Columns of a design that are ruled out without being read."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.operators.designs import Design


@pytest.mark.parametrize("step", [0.0, 1e-9, 1e-3, 1.0])
def test_the_enclosure_holds_and_shrinks_with_the_step(step):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(40, 300)) + 1e3) * np.geomspace(1e-6, 1e6, 300)
    design, (first, second, move) = Design(A), rng.normal(size=(3, 40, 2))
    assert design.enclosed_correlations(first) is None
    for block in first, second, first + 1e-12 * second:
        assert design.T @ block == pytest.approx(A.T @ block)
    block = 3 * first - second + step * move
    estimates, errors = design.enclosed_correlations(block)
    assert (np.abs(estimates - A.T @ block) <= errors).all()
    assert (errors <= np.linalg.norm(A, axis=0)[:, None] * (10 * step + 1e-9)).all()


@pytest.mark.parametrize("group", [1, 4])
def test_a_screened_solve_has_a_true_certificate(group, monkeypatch):
    rng, passes, read = np.random.default_rng(0), [], Design.all_correlations
    monkeypatch.setattr(Design, "all_correlations", lambda *given: passes.append(1) or read(*given))
    A = rng.normal(size=(100, 4000)) + rng.normal(size=(100, 1))
    y, x = A[:, :8].sum(axis=1) + rng.normal(size=100), cp.Variable(4000)
    weights = 60 * group**0.5 * rng.uniform(1, 3, 4000 // group)
    norms = cp.norm(cp.reshape(x, (-1, group), order="C"), 2, axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + weights @ norms))
    result = gaugeopt.solve(problem, algorithm="gcg", tol=1e-8)
    r = y - A @ x.value
    r /= max((np.linalg.norm((A.T @ r).reshape(-1, group), axis=1) / weights).max(), 1)
    assert result.certified and r @ y - r @ r / 2 == pytest.approx(result.bound, rel=1e-10)
    assert len(passes) < len(result.history)
