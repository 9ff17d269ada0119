"""Columns of a design that are ruled out without being read."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.operators.designs import Design
from gaugeopt.operators.matrices import formed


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
    rng, estimated, screen = np.random.default_rng(0), [], GroupGauge._screened

    def compared(gauge, gradient, atoms):
        found = screen(gauge, gradient, atoms)
        estimated.append(not np.allclose(found, formed(gradient), rtol=1e-12, atol=1e-9))
        return found

    monkeypatch.setattr(GroupGauge, "_screened", compared)
    A = rng.normal(size=(100, 4000)) + rng.normal(size=(100, 1))
    y, x = A[:, :8].sum(axis=1) + rng.normal(size=100), cp.Variable(4000)
    weights = 60 * group**0.5 * rng.uniform(1, 3, 4000 // group)
    norms = cp.norm(cp.reshape(x, (-1, group), order="C"), 2, axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + weights @ norms))
    result = gaugeopt.solve(problem, algorithm="gcg", tol=1e-8)
    r = y - A @ x.value
    r /= max((np.linalg.norm((A.T @ r).reshape(-1, group), axis=1) / weights).max(), 1)
    dual = r @ y - r @ r / 2
    assert result.certified and result.bound <= dual * (1 + 1e-13)
    assert result.value <= dual * (1 + 1e-8)
    assert any(estimated)
