"""Conjugate gradients with one evaluation a step."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import cg

from gaugeopt.solvers.numerics import conjugate, lbfgs

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("checking"),
]
CURVATURES = np.append(np.geomspace(1e-4, 0.1, 500), [0.9, 1.0])


def valley(x):
    return CURVATURES @ x**2 / 2, CURVATURES * x


def stop_after(steps, reduction=0.0, halt=lambda x: False):
    return lbfgs.Stop(reduction, steps, halt)


def test_a_quadratic_takes_one_evaluation_for_each_step_of_the_linear_method():
    def counted(x):
        seen.append(x)
        return curvatures @ x**2 / 2, curvatures * x

    seen, curvatures, start = [], np.geomspace(1e-3, 1, 500), np.ones(500)
    x, steps = conjugate.minimise(counted, start, np.ones(500), stop_after(40))
    linear = cg(np.diag(curvatures), np.zeros(500) + curvatures, rtol=0, maxiter=36)[0]
    assert steps == 40 and len(seen) == 41 and (start == 1).all()
    assert curvatures @ x**2 < curvatures @ (linear - 1) ** 2


def test_the_last_step_damps_the_stiffest_directions(monkeypatch):
    start = np.random.default_rng(0).normal(size=502)
    damped = conjugate.minimise(valley, start, np.ones(502), stop_after(25))[0]
    monkeypatch.setattr(conjugate, "_SHORT_SEARCH", 25)
    plain = conjugate.minimise(valley, start, np.ones(502), stop_after(25))[0]
    assert valley(damped)[0] < valley(plain)[0]
    assert np.linalg.norm(damped[-2:]) < 0.3 * np.linalg.norm(plain[-2:])


@pytest.mark.parametrize("diagonal", [1e-9, 1.0, 1e3, 1e9])
def test_a_curved_valley_is_followed_whatever_the_first_step(diagonal):
    def curved(x):
        return rosen(x.astype(float)), rosen_der(x.astype(float))

    stop = stop_after(2000, 1e-11)
    x = conjugate.minimise(curved, np.array([-1.2, 1.0]), np.full(2, diagonal), stop)[0]
    np.testing.assert_allclose(x, 1, atol=1e-6)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("part", [0, 1])
def test_a_trial_that_is_not_finite_is_never_followed(poison, part):
    def poisoned(x):
        found = [(x - 2) @ (weights * (x - 2)) / 2, weights * (x - 2)]
        seen.append(x)
        found[part] += poison if len(seen) == 3 else 0.0
        return found

    seen, weights = [], np.arange(1.0, 6.0)
    x = conjugate.minimise(poisoned, np.ones(5), np.ones(5), stop_after(100, 1e-10))[0]
    np.testing.assert_allclose(x, 2, atol=1e-8)


def test_a_search_ends_when_told_to_or_when_only_rounding_is_left():
    def noisy(x):
        seen.append(x)
        return 1 + (x - 2) @ (x - 2) / 2, x - 2 + 1e-12 * rng.normal(size=50)

    seen, rng, ones = [], np.random.default_rng(0), np.ones(50)
    assert conjugate.minimise(noisy, ones, ones, stop_after(10_000))[1] < 300
    seen.clear()
    conjugate.minimise(noisy, ones, ones, stop_after(10_000, halt=lambda x: True))
    assert len(seen) == 2
