"""The interior-point method on cone programs, against dense algebra and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.checker import conic
from gaugeopt.checker.steps import at_once
from gaugeopt.conic.cholesky import Cholesky
from gaugeopt.conic.interior.cones import Matrices
from gaugeopt.conic.interior.overlaps import Turned, overlaps_in
from gaugeopt.conic.interior.schur import Items, MatrixShare
from gaugeopt.conic.interior.stepping import CentralPath
from gaugeopt.dispatch.cones.compiling import Canonical, Source
from gaugeopt.options import Options
from reductions.inspection import footprint
from tests.generators import random_problem
from tests.reference import clarabel_value, sense_of


def cones_at(rng, orders):
    S, Y = ([np.cov(rng.normal(size=(n, 3 * n))).reshape(n, n) for n in orders] for _ in range(2))
    cone = Matrices(np.array(orders))
    assert cone.move_to(*(np.concatenate([own.ravel() for own in side]) for side in (S, Y)))
    return cone, S, Y


def solved_with(share, count, right):
    factor = Cholesky(share.squares, sp.coo_array((count, count)), np.zeros(count, int))
    factor.clear()
    share.add_to(factor)
    assert factor.factorise() == 0
    return factor.solve(right)


@pytest.mark.parametrize("density", [0.002, 0.05, 1.0])
def test_the_schur_complement_equals_its_definition(density):
    rng, orders, count = np.random.default_rng(0), [1, 9, 70], 45
    cone, S, Y = cones_at(rng, orders)
    shares = np.geomspace(density / 10, density, count)[:, None, None]
    halves = [rng.normal(size=(count, n, n)) * (rng.random((count, n, n)) < shares) for n in orders]
    halves[-1][np.arange(count), np.arange(count), 3] = 1.0
    A = [own + own.mT for own in halves]
    M = sum(
        np.einsum("aij,bij->ab", a, y @ a @ np.linalg.inv(s))
        for a, s, y in zip(A, S, Y, strict=True)
    )
    rows = sp.csr_array(np.hstack([own.reshape(count, -1) for own in A]).T)
    share, x = MatrixShare(cone, Items.of(cone.layout, rows), count), rng.normal(size=count)
    np.testing.assert_allclose(solved_with(share, count, M @ x), x, atol=1e-8)
    np.testing.assert_allclose(rows.T @ cone.weighted(rows @ x), M @ x, rtol=1e-9, atol=1e-8)


def test_turning_the_overlaps_leaves_the_inverse_as_it_is():
    rng, (a, b) = np.random.default_rng(0), np.triu_indices(3)
    cone, A, count = cones_at(rng, [5, 5])[0], np.zeros((8, 2, 5, 5)), 8
    weights = rng.uniform(0.5, 2, 6)
    for block, rows, sign in ((0, np.array([1, 2, 4]), 1), (1, np.array([0, 1, 3]), -1)):
        units = rng.uniform(0.5, 2, 3)
        A[:6, block][np.arange(6), rows[a], rows[b]] = sign * weights * units[a] * units[b]
    A[6:] = rng.normal(size=(2, 2, 5, 5))
    rows = sp.csr_array((np.triu(A) + np.triu(A, 1).mT).reshape(count, -1).T)
    items, x = Items.of(cone.layout, rows), rng.normal(size=count)
    (overlap,) = overlaps_in(items, np.ones(count, bool))
    (turned := Turned(cone, items, [overlap])).follow()
    right = turned.into(rows.T @ cone.weighted(rows @ x))
    found = turned.out_of(solved_with(MatrixShare(turned, turned.items, count), count, right))
    np.testing.assert_allclose(found, x, atol=1e-9)


@pytest.mark.parametrize("order", [1, 6, 90])
def test_the_longest_step_ends_at_the_boundary(order):
    cone, (S,), (Y,) = cones_at(rng := np.random.default_rng(order), [order])
    change = (half := rng.normal(size=(order, order))) + half.T - 3 * np.eye(order)
    exact = [-1 / scipy.linalg.eigvalsh(change, own)[0] for own in (S, Y)]
    assert cone.longest(change.ravel(), change.ravel(), 10.0) == pytest.approx(exact, rel=5e-3)


def ended(problem, goal=1e-7):
    program = Canonical(Source.of(problem, footprint(problem), Options()), Options()).program
    path = CentralPath(program, 1e-6)
    step = next(own for own in path.steps() if own.distance <= goal or own.is_last)
    return program, path, step


@pytest.mark.parametrize("seed", range(12))
def test_each_side_and_cone_reaches_clarabels_optimum(seed):
    losses = [(lambda z, t, s: cp.sum_squares(z - t), 2), (lambda z, t, s: cp.norm1(z - t), 1)]
    problem = random_problem(seed, losses=losses)
    value = sense_of(problem) * ended(problem)[2].value
    assert value == pytest.approx(clarabel_value(problem), rel=1e-6)


@pytest.mark.parametrize("is_inequality", [False, True])
def test_a_polished_iterate_needs_no_repair(is_inequality):
    rng = np.random.default_rng(0)
    C, Z, d = np.cov(rng.normal(size=(12, 30))), cp.Variable((12, 12), PSD=True), cp.Variable(12)
    parts = (cp.sum(d), [cp.diag(d) >> C]) if is_inequality else (-cp.vdot(C, Z), [cp.diag(Z) == 1])
    program, path, step = ended(cp.Problem(cp.Minimize(parts[0]), parts[1]), 1e-5)
    step, is_exact = path.polished(step)
    x, y, s = path.answer(step)
    low, high = (
        conic.lower_side(program, x, y, at_once),
        conic.upper_side(program, x, s, y, at_once),
    )
    assert is_exact and low.is_proved and high.is_proved
    assert 0 < high.number - low.number < 2e-5 * abs(high.number)
    assert len(path.newton.factor.turns) == 12


def test_repeated_rows_and_variables_in_no_cone_do_no_harm():
    x, free = cp.Variable(3), cp.Variable(2)
    rows = [
        x >= 0,
        x <= 1,
        cp.sum(x) == 0.7 + cp.sum(free),
        0.3 * cp.sum(x) == 0.21 + 0.3 * cp.sum(free),
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(free) + cp.norm(x - 1)), rows)
    assert ended(problem)[2].value == pytest.approx(3**0.5 - 0.7, rel=1e-6)


def test_a_ray_names_the_side_that_has_no_point():
    Z = cp.Variable((4, 4), PSD=True)
    for cost, row, claim in (
        (Z[0, 0], cp.trace(Z) == -1, "infeasible"),
        (-Z[0, 0], Z[1, 1] == 1, "unbounded"),
    ):
        step = ended(cp.Problem(cp.Minimize(cost), [row]))[2]
        assert step.is_ray and step.claims == claim
