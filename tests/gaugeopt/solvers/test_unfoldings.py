"""Nuclear norms of a tensor's unfoldings, which the spectral back end solves."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.losses import singular
from gaugeopt.solvers.numerics.extrapolation import extrapolation
from reductions.rewriting import gauges
from tests.reference import assert_solves

SHAPE = (4, 3, 3)


@pytest.fixture(autouse=True)
def no_tensor_is_tiny(monkeypatch):
    monkeypatch.setattr(gauges, "_TINY", 0)


def unfoldings(T):
    return [cp.reshape(cp.moveaxis(T, [k], [0]), (n, -1), "C") for k, n in enumerate(T.shape)]


def model(kind, unit=1.0):
    rng = np.random.default_rng(0)
    M = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in SHAPE))
    M, seen, T = unit * M, rng.random(SHAPE) < 0.7, cp.Variable(SHAPE)
    a, b, c = map(cp.normNuc, unfoldings(T))
    misfit = cp.multiply(seen * rng.uniform(0.5, 2, SHAPE), T - M)
    cost, *constraints = {
        "exact": (a + 2 * b + 0.3 * c, misfit == 0),
        "squares": (a + b + c + cp.sum_squares(misfit) / unit,),
        "robust": (a + b + c + cp.sum(cp.abs(T - M)),),
        "huber, floor": (a + b + 3 * unit * cp.sum(cp.huber(misfit / unit)), -0.2 * unit <= T),
        "noise ball": (a + b + c, cp.norm(cp.vec(misfit, "C")) <= unit),
        "norm balls": (cp.sum_squares(misfit), a <= 3 * unit, b <= 2.5 * unit),
        "contradiction": (a + b + c, misfit == 0, unit <= T),
    }[kind]
    return cp.Problem(cp.Minimize(cost), constraints)


KINDS = ["exact", "squares", "robust", "huber, floor", "noise ball", "norm balls"]


@pytest.mark.parametrize("kind", KINDS)
def test_matches_clarabel_in_any_unit(kind):
    result = assert_solves(model(kind))
    assert result.algorithm == "spectral"
    large = gaugeopt.solve(model(kind, 1e6), algorithm="structured")
    factor = 1e12 if kind == "norm balls" else 1e6
    assert large.certified and large.value == pytest.approx(factor * result.value, rel=2e-4)


def test_a_contradiction_is_proved():
    assert gaugeopt.solve(model("contradiction"), algorithm="structured").status == "infeasible"


def test_a_warm_start_is_certified_at_once():
    problem = model("exact")
    gaugeopt.solve(problem, algorithm="structured", tol=1e-6)
    again = gaugeopt.solve(problem, algorithm="structured")
    assert again.certified and again.iterations == 0


@pytest.mark.parametrize("shape", [(6, 40), (40, 6), (7, 7)])
def test_singular_values_keep_their_digits(shape):
    U, _, Vt = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    values = np.append(10.0 ** -np.arange(0, 10, 2), np.zeros(min(shape) - 5))
    M = (U * values) @ Vt
    assert singular.nuclear_norm(M) == pytest.approx(values.sum(), rel=1e-11)
    assert singular.spectral_norm(M) == pytest.approx(1.0, rel=1e-14)
    found = singular.decomposed(M)
    np.testing.assert_allclose((found.U * found.s) @ found.V.T, M, atol=1e-11)
    for level in (0.5, 1e-7):
        shrunk = singular.shrunk(M, lambda s, level=level: np.maximum(s - level, 0), 1e-8)
        np.testing.assert_allclose(M - shrunk, (U * values.clip(0, level)) @ Vt, atol=1e-7 * level)


def test_extrapolation_solves_a_small_linear_iteration():
    turn, x, changes = 0.99 * np.array([[0.8, -0.6], [0.6, 0.8]]), np.ones(2), []
    for _ in range(4):
        changes.append(turn @ x - x)
        x = x + changes[-1]
    assert np.linalg.norm(x + extrapolation(np.array(changes))) < 1e-6


def test_rows_of_very_different_weights_hold_alike():
    rng, T = np.random.default_rng(0), cp.Variable(SHAPE)
    misfit = T - rng.normal(size=SHAPE)
    band = [1e3 * misfit <= 200, 1e-3 * misfit >= -2e-4]
    result = assert_solves(cp.Problem(cp.Minimize(sum(map(cp.normNuc, unfoldings(T)))), band))
    assert result.algorithm == "spectral"
