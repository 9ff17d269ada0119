"""Nearly dependent features on the cone route, against the same span in well separated ones."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator

import gaugeopt
from tests.reference import clarabel_value

LOSSES = {
    "squares": lambda z, y: cp.sum_squares(z - y),
    "l1": lambda z, y: cp.norm1(z - y),
    "logistic": lambda z, y: cp.sum(cp.logistic(z)) - (y > 0) @ z,
}


def data(digits):
    """Return features whose last is nearly the others' sum, a plain basis of them, and targets."""
    rng = np.random.default_rng(0)
    plain = rng.normal(size=(60, 4))
    close = np.c_[plain[:, :3], plain[:, :3].sum(axis=1) + 10.0**-digits * plain[:, 3]]
    return close * [1, 1e-3, 1e4, 1], plain, plain.sum(axis=1) + 2 * rng.normal(size=60)


def lasso(features, y, loss="squares", **attributes):
    A = np.random.default_rng(1).normal(size=(len(y), 5))
    w, b = cp.Variable(5), cp.Variable(features.shape[1], name="b", **attributes)
    return cp.Problem(cp.Minimize(LOSSES[loss](A @ w + features @ b, y) + 2 * cp.norm1(w)))


def assert_agree(problem, twin):
    result = gaugeopt.solve(problem)
    assert result.status == "optimal"
    for value in result.value, problem.objective.value:
        assert value == pytest.approx(clarabel_value(twin), rel=1e-4)


@pytest.mark.parametrize(
    ("loss", "digits"), [("squares", 7), ("squares", 11), ("l1", 7), ("l1", 11), ("logistic", 10)]
)
def test_a_tiny_difference_that_predicts_the_data_is_used(loss, digits):
    close, plain, y = data(digits)
    assert_agree(lasso(close, y, loss), lasso(plain, y, loss))


def test_a_value_that_rounding_blurs_past_the_tolerance_is_not_optimal():
    close, plain, y = data(11)
    with pytest.warns(UserWarning, match="inaccurate"):
        result = gaugeopt.solve(lasso(close, y, "logistic"))
    optimum = clarabel_value(lasso(plain, y, "logistic"))
    assert result.bound <= optimum == pytest.approx(result.value, rel=1e-3)


def test_complex_coefficients_use_it_too():
    close, plain, y = data(11)
    assert_agree(lasso(1j * close, y, complex=True), lasso(plain, y))


def test_several_differences_are_told_from_exact_dependence():
    close, plain, y = data(9)
    features = np.c_[close, close[:, 0] + 1e-7 * y**3, close @ [0.3, 70, 1e-5, 0.7], np.zeros(60)]
    assert_agree(lasso(features, y), lasso(np.c_[plain, y**3], y))


def test_the_rounding_of_exact_dependence_is_not_fitted():
    close, plain, y = data(np.inf)
    assert_agree(problem := lasso(close, y), lasso(plain[:, :3], y))
    assert np.abs(problem.var_dict["b"].value).max() < 1e5


def test_magnified_rounding_proves_no_ray():
    """The classes are separable, so the loss tends to zero and has no minimum."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    z = np.c_[np.ones(30), rng.dirichlet([2, 2, 2], 30).astype("f4"), x] @ cp.Variable(5)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(LOSSES["logistic"](z, x))))
    assert result.status.startswith("optimal") and abs(result.value) < 1e-6


@pytest.mark.parametrize(("seed", "cube"), [(8, False), (4, True)])
def test_a_far_point_gains_nothing_by_rounding_or_by_leaving_a_domain(seed, cube):
    """The features differ only in rows whose loss is flat, so nothing holds that direction."""
    rng = np.random.default_rng(seed)
    B, y = rng.normal(size=(30, 3)), rng.normal(size=10)
    difference = np.r_[np.zeros(10), 1 + rng.random(20)]

    def model(last):
        z = np.c_[B, last] * [1, 1e-3, 1e4, 1] @ cp.Variable(4)
        extra = cp.sum(cp.power(z[:3] - y[:3] - 1, 3)) if cube else 0
        cost = cp.sum_squares(z[:10] - y) + extra + cp.sum(cp.pos(-20 - z[10:]))
        return cp.Problem(cp.Minimize(cost))

    assert_agree(model(B.sum(axis=1) + 1e-9 * difference), model(difference))


def test_magnified_rounding_makes_no_indicator_hold():
    close, _, y = data(10)
    b = cp.Variable(4)
    limits = indicator([close[:2] @ b >= 1, (close[0] + close[1]) @ b <= 1])
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.norm1(close @ b - y) + limits)))
    assert result.status == "infeasible"


@pytest.mark.parametrize("digits", [9, 10])
def test_a_norm_is_never_unbounded(digits):
    close, plain, y = data(digits)
    problem, twin = (
        cp.Problem(cp.Minimize(cp.norm_inf(own @ cp.Variable(4) - y))) for own in (close, plain)
    )
    assert gaugeopt.solve(problem).value == pytest.approx(clarabel_value(twin), rel=1e-4)


def test_a_warm_start_survives_a_change_of_features():
    features, y = cp.Parameter((60, 4)), data(8)[2]
    problem = lasso(features, y)
    for digits in (8, 1, 10):
        features.value, plain, _ = data(digits)
        assert_agree(problem, lasso(plain, y))
