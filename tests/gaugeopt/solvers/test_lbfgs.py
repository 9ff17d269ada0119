"""L-BFGS under floating-point flags, stray and real."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.solvers.numerics import conjugate, lbfgs

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("checking"),
]
CURVATURES = np.arange(1.0, 6.0)
STOP = lbfgs.Stop(1e-9, 300, lambda x: False)


def bowl(x):
    return CURVATURES @ (x - 1) ** 2 / 2, CURVATURES * (x - 1)


def minimum(function=bowl):
    return lbfgs.minimise(function, np.zeros(5), np.ones(5), STOP)[0]


def test_a_flag_from_the_function_reaches_nobody():
    def flagging(x):
        flagged.append(np.float32([[np.inf]]) @ np.float32([0]))
        return bowl(x)

    expected, flagged = minimum(), []
    with np.errstate(all="raise"):
        assert (minimum(flagging) == expected).all() and flagged
        assert np.geterr()["invalid"] == "raise"


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_a_product_that_is_not_finite_is_never_followed(poison, monkeypatch):
    def poisoned(*arguments, absorb=lbfgs.descent.absorb):
        products.append(absorb(*arguments))
        if len(products) == 4:
            products[-1][0] = poison
        return products[-1]

    def checked(x):
        assert np.isfinite(x).all()
        return bowl(x)

    products = []
    monkeypatch.setattr(lbfgs.descent, "absorb", poisoned)
    np.testing.assert_allclose(minimum(checked), 1, atol=1e-8)
    assert len(products) > 4


@pytest.mark.parametrize(
    "minimise", [partial(lbfgs.minimise, takes_single=True), conjugate.minimise]
)
@pytest.mark.parametrize(
    ("unit", "reduction", "precisions"), [(1, 1e-3, "f"), (1, 1e-11, "fd"), (1e25, 1e-3, "d")]
)
def test_single_precision_serves_only_while_it_can(unit, reduction, precisions, minimise):
    curvatures, centre = np.geomspace(1, 100, 40_001), unit * np.linspace(1, 2, 40_001)

    def large(x):
        seen.append(x.dtype.char)
        gradient = curvatures * (x - centre)
        return gradient @ (x - centre) / 2, gradient

    seen, stop = [], lbfgs.Stop(reduction, 500, lambda x: False)
    x, steps = minimise(large, centre / 2, np.full(40_001, 50.0), stop)
    assert "".join(dict.fromkeys(seen)) == precisions and steps < 250
    first, last = (np.linalg.norm(large(own)[1]) for own in (centre / 2, x))
    assert last <= 1.01 * reduction * first


def test_a_function_that_is_nan_far_away_is_minimised():
    def bounded(x):
        value, gradient = bowl(x)
        return value + 0 * np.sqrt(1.5 - x).sum(), gradient

    np.testing.assert_allclose(minimum(bounded), 1, atol=1e-8)


def test_a_step_too_long_for_single_precision_is_survived(monkeypatch):
    """So flat a bowl makes each step 1e40 times the change in the gradient."""

    def flat(x):
        value, gradient = bowl(x)
        return 1e-40 * value, 1e-40 * gradient

    monkeypatch.setattr(lbfgs, "_MAX_TRIALS", 100)
    np.testing.assert_allclose(minimum(flat), 1, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-20, 1e-19, 1e19])
@pytest.mark.slow
def test_a_completion_at_the_edge_of_single_precision_converges(unit):
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(600, size=20_000), rng.integers(400, size=20_000)
    M = rng.normal(size=(600, 4)) @ rng.normal(size=(4, 400)) + 0.1 * rng.normal(size=(600, 400))
    X = cp.Variable(M.shape)
    fit = cp.sum_squares(gaugeopt.entries(X, rows, cols) - unit * M[rows, cols])
    problem = cp.Problem(cp.Minimize(fit + 8 * unit * cp.normNuc(X)))
    assert gaugeopt.solve(problem, tol=1e-7).status == "optimal"
