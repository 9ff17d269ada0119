"""L-BFGS under floating-point flags, stray and real."""

import numpy as np
import pytest

from gaugeopt.solvers.numerics import lbfgs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CURVATURES = np.arange(1.0, 6.0)
STOP = lbfgs.Stop(1e-9, 300, lambda x: False)


def bowl(x):
    return CURVATURES @ (x - 1) ** 2 / 2, CURVATURES * (x - 1)


def minimum(function=bowl):
    return lbfgs.minimise(function, np.zeros(5), np.ones(5), STOP)[0]


def test_a_stray_flag_from_blas_reaches_nobody(monkeypatch):
    def flagging(a, b):
        flagged.append(np.float32([[np.inf]]) @ np.float32([0]))
        return a @ b

    expected, flagged = minimum(), []
    monkeypatch.setattr(lbfgs, "matmul", flagging)
    with np.errstate(all="raise"):
        assert (minimum() == expected).all() and flagged
        assert np.geterr()["invalid"] == "raise"


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_a_product_that_is_not_finite_is_never_followed(poison, monkeypatch):
    def poisoned(a, b):
        products.append(a @ b)
        if len(products) == 4:
            products[-1][0] = poison
        return products[-1]

    def checked(x):
        assert np.isfinite(x).all()
        return bowl(x)

    products = []
    monkeypatch.setattr(lbfgs, "matmul", poisoned)
    np.testing.assert_allclose(minimum(checked), 1, atol=1e-8)
    assert len(products) > 4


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
