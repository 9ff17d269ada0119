"""Quasi-Newton coordinates for group norms, and copies of a design's columns."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.operators.designs import Design

LABELS = {"single": np.arange(12), "mixed": np.array([0, 1, 1, 2, 3, 3, 3, 1, 4, 5, 5, 0])}


@pytest.mark.parametrize("kind", LABELS)
def test_the_radial_chart_starts_at_the_point_and_has_the_right_gradient(kind):
    rng, labels = np.random.default_rng(0), LABELS[kind]
    gauge = GroupGauge((6, 2), labels, rng.uniform(0.5, 2, labels.max() + 1))
    X, G = rng.normal(size=(2, 6, 2))
    X *= (labels != 2).reshape(6, 2)
    chart = gauge.adapted_chart(gauge.decomposed(X), G, 0.7)
    assert gauge.value(chart.atoms(chart.start)) == pytest.approx(X)

    def value(x):
        assert chart.size(x) == pytest.approx(chart.atoms(x).s.sum())
        return np.vdot(G, chart.operand(x).X) + 0.7 * chart.size(x)

    x = chart.start + 0.1 * rng.normal(size=len(chart.start))
    slopes = [(value(x + step) - value(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    assert chart.gradient(x, (G,), 0.7) == pytest.approx(slopes, abs=1e-7)


@pytest.mark.parametrize("size", [1, 4])
def test_a_faint_group_has_far_less_curvature_in_its_length_than_the_price(size):
    gauge = GroupGauge((size, 1), np.zeros(size, int), np.ones(1))
    way, price = np.ones((size, 1)) / size**0.5, 100.0
    chart = gauge.adapted_chart(gauge.decomposed(1e-9 * way), -1.001 * price * way, price)
    diagonal = chart.diagonal((np.ones((size, 1)),), price)
    assert 2e-3 * price <= diagonal[-1] < 1e-2 * price
    assert diagonal[:-1] == pytest.approx(price)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("height", [1, 13, 2000])
def test_a_design_gives_its_columns_in_any_order(order, height):
    rng = np.random.default_rng(0)
    A = np.array(rng.normal(size=(height, 90)), order=order)
    design = Design(A)
    for count in 1, 40, 90:
        columns = rng.permutation(90)[:count]
        assert np.array_equal(design.columns(columns), A[:, columns])


def test_groups_beside_a_low_rank_block_reach_the_optimum():
    rng = np.random.default_rng(0)
    A, Y = rng.normal(size=(30, 20)), rng.normal(size=(30, 6))
    L, S = cp.Variable((20, 6)), cp.Variable((20, 6))
    fit = cp.sum_squares(A @ (L + S) - Y) / 2
    problem = cp.Problem(cp.Minimize(fit + 20 * cp.normNuc(L) + 9 * cp.mixed_norm(S, 2, 1)))
    expected = problem.solve(cp.CLARABEL)
    result = gaugeopt.solve(problem, algorithm="gcg")
    assert result.certified and result.value == pytest.approx(expected, rel=1e-4)
