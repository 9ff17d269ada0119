import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from gaugeopt.estimators import LowRankImputer, RobustPCA, TraceNormClassifier, TraceNormRegressor
from gaugeopt.fitting.samples import Samples
from gaugeopt.fitting.selection import Losses, chosen_weight
from gaugeopt.progress import Bar
from tests.generators import low_rank

QUICK = {"validation_fraction": 0.51, "tol": 1e-3}


@parametrize_with_checks(
    [LowRankImputer(), RobustPCA(), TraceNormClassifier(**QUICK), TraceNormRegressor(**QUICK)]
)
def test_scikit_learn_conventions(estimator, check, monkeypatch):
    """The conventions need a weight to be chosen, but not from many folds or a fine grid."""
    monkeypatch.setattr("gaugeopt.estimators._GRID", np.geomspace(1, 1e-1, 2))
    check(estimator)


def test_the_imputer_completes_new_rows():
    rng = np.random.default_rng(0)
    full = low_rank(rng, 160, 30, rank=3) + 5
    holed = np.where(rng.random(full.shape) < 0.3, np.nan, full)
    holed[-1] = np.nan
    imputer = LowRankImputer().fit(holed[:120])
    filled, plain = (
        imputer.transform(holed[120:]),
        SimpleImputer().fit(holed[:120]).transform(holed[120:]),
    )
    assert np.linalg.norm((filled - full[120:])[:-1]) < 0.2 * np.linalg.norm(
        (plain - full[120:])[:-1]
    )
    assert np.array_equal(filled[~np.isnan(holed[120:])], holed[120:][~np.isnan(holed[120:])])
    np.testing.assert_allclose(filled[-1], imputer.mean_)


@pytest.mark.parametrize("alpha", [None, 10.0, "validate"])
def test_robust_pca_removes_outliers_from_old_and_new_rows(alpha):
    rng = np.random.default_rng(0)
    clean = low_rank(rng, 120, 50, noise=0)
    dirty = clean + 20 * (rng.random(clean.shape) < 0.05)
    model = RobustPCA(alpha).fit(dirty[:100])
    np.testing.assert_allclose(model.low_rank_, clean[:100], atol=0.05)
    np.testing.assert_allclose(model.transform(dirty[100:]), clean[100:], atol=0.05)
    assert alpha == "validate" or model.alpha_ == 10


def test_the_regressor_beats_least_squares():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 30)) + 2
    Y = X @ low_rank(rng, 30, 25, noise=0) + 7
    noisy = Y[:60] + 2 * rng.normal(size=(60, 25))
    ours, plain = (
        m.fit(X[:60], noisy).predict(X[60:]) - Y[60:]
        for m in (TraceNormRegressor(), LinearRegression())
    )
    assert np.linalg.norm(ours) < 0.8 * np.linalg.norm(plain)


def test_the_classifier_reads_digits():
    X, y = load_digits(return_X_y=True)
    model = TraceNormClassifier(validation_fraction=0.4).fit(X[:600], y[:600].astype(str))
    assert model.score(X[600:], y[600:].astype(str)) > 0.85 and model.result_.certified
    with pytest.raises(ValueError, match="alpha must be"):
        TraceNormClassifier(alpha=-1).fit(X, y)


def regression(count=80, width=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, width)) * (rng.random((count, width)) < 0.5)
    return X, X @ low_rank(rng, width, 3, rank=2, noise=0) + 0.3 * rng.normal(size=(count, 3))


@pytest.mark.parametrize("storage", [np.array, sp.csc_matrix])
def test_a_given_alpha_is_the_weight_in_the_data_s_own_units(storage):
    (X, Y), weights = regression(), np.random.default_rng(1).random(80)
    X, W, b = X * np.geomspace(0.1, 30, 6), cp.Variable((6, 3)), cp.Variable((1, 3))
    squares = cp.sum_squares(cp.multiply(np.sqrt(weights)[:, None], X @ W + b - Y))
    cp.Problem(cp.Minimize(squares / (2 * weights.sum()) + 0.2 * cp.normNuc(W))).solve("CLARABEL")
    model = TraceNormRegressor(0.2, tol=1e-8).fit(storage(X), Y, sample_weight=weights)
    np.testing.assert_allclose(model.coef_.T, W.value, atol=1e-3)
    np.testing.assert_allclose(model.intercept_, b.value[0], atol=1e-3)


def test_a_chosen_alpha_does_not_depend_on_units_or_storage():
    (X, Y), units, scales = regression(), np.geomspace(1e-6, 1e6, 6), np.array([1e-4, 1, 1e5])
    models = [TraceNormRegressor(validation_fraction=0.34) for _ in range(3)]
    plain = models[0].fit(X, Y).predict(X)
    moved = (X + 1000) * units
    raw = models[1].fit(moved, (Y + 1000) * scales).predict(moved) / scales - 1000
    np.testing.assert_allclose(raw, plain, atol=1e-3)
    np.testing.assert_allclose(models[2].fit(sp.csr_array(X), Y).predict(X), plain, atol=0.02)
    again = TraceNormRegressor(models[0].alpha_, standardize=True).fit(X, Y)
    np.testing.assert_allclose(again.coef_, models[0].coef_)


def test_a_signal_between_two_nearly_equal_features_is_found():
    rng = np.random.default_rng(0)
    x, gap, noise = rng.normal(size=(3, 200))
    X, y = np.c_[x, x + 1e-2 * gap], x + gap + 0.1 * noise
    assert TraceNormRegressor(validation_fraction=0.4).fit(X, y).score(X, y) > 0.98


class Curve:
    largest = 1.0

    def __init__(self, scores):
        self.scores, self.asked = scores, 0

    def losses(self, weight, seconds):
        self.asked += 1
        return Losses(*[self.scores[round(-np.log2(weight))]] * 2)


@pytest.mark.parametrize(
    ("scores", "best", "asked"),
    [
        ([9, 5, 6, 7, 8, 1, 1, 1, 1], 1, 5),
        ([9, 5, 5.001, 5.002, 5.003, 5.001, 2, 3, 4], 6, 8),
        ([9, 8, 7, 6, 5, 4, 3, 2, 1, 2, 0], 8, 10),
    ],
)
def test_the_grid_ends_after_a_turn_and_not_on_a_plateau_or_a_slope(scores, best, asked):
    curve, grid = Curve(scores), 0.5 ** np.arange(6)
    choice = chosen_weight([curve], grid, np.inf, Bar("", 6, False), leans_low=False)
    assert (choice.weight, curve.asked) == (0.5**best, asked)


def test_recurring_features_are_dealt_out_to_every_fold():
    X, y = np.repeat([[0.0], [0], [1], [1]], 100, axis=0), np.repeat([0, 1, 0, 1], 100)
    samples = Samples.of(X, y, None)
    folds = samples.folds(np.zeros(4, int), 0.2, np.random.RandomState(0))
    assert samples.weights.tolist() == np.sum(folds, axis=0).round().tolist() == [100] * 4
    assert np.min(folds) > 5


def test_the_imputer_reads_collinear_columns_in_their_own_units():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(400, 2))
    full = np.repeat(common, 3, axis=1) + 0.05 * rng.normal(size=(400, 6))
    full = (full + 50) * np.geomspace(1e-3, 1e4, 6)
    holes = np.arange(6) == rng.integers(6, size=(400, 1))
    imputer = LowRankImputer()
    errors = (imputer.fit_transform(np.where(holes, np.nan, full)) - full) / full.std(axis=0)
    # The best possible is 0.05 sqrt(3 / 2).
    assert np.sqrt(np.mean(errors[holes] ** 2)) < 0.07 and imputer.covariance_.shape == (6, 6)


def test_a_column_without_observations_is_named():
    X = np.random.default_rng(0).normal(size=(30, 4))
    X[:, 2], X[:, 3], X[0, 3] = np.nan, 7.0, np.nan
    with pytest.warns(UserWarning, match=r"columns \[2\] have no observed value"):
        filled = LowRankImputer().fit_transform(X)
    assert (filled[:, 2] == 0).all() and (filled[:, 3] == 7).all()


def test_robust_pca_finds_the_exact_outliers_beside_nan():
    rng = np.random.default_rng(0)
    clean, draw = low_rank(rng, 120, 60, rank=2, noise=0), rng.random((120, 60))
    outliers = (draw < 0.05) * rng.normal(size=draw.shape) * 10.0 ** rng.uniform(-4, 1, draw.shape)
    X = np.where(draw > 0.85, np.nan, clean + outliers)
    model = RobustPCA().fit(X)
    assert model.alpha_ == pytest.approx(np.sqrt(120 * np.mean(draw <= 0.85)))
    assert np.array_equal(model.sparse_ != 0, outliers != 0)
    assert np.linalg.matrix_rank(model.low_rank_, 1e-9) == model.rank_ == 2
    np.testing.assert_allclose(model.low_rank_, clean, atol=1e-9)
    np.testing.assert_allclose(model.result_.low_rank().to_dense(), clean, atol=0.01)
    np.testing.assert_allclose(model.transform(X), clean, atol=0.01)


def test_a_time_limit_leaves_a_usable_model_and_says_so(monkeypatch):
    X, Y = regression()
    clock, real = iter(range(10**6)), time.perf_counter
    monkeypatch.setattr(
        "gaugeopt.fitting.selection.time",
        type("Clock", (), {"perf_counter": staticmethod(lambda: real() + 20 * next(clock))}),
    )
    with pytest.warns(ConvergenceWarning, match="cut the choice of alpha short"):
        assert TraceNormRegressor(time_limit=100).fit(X, Y).score(X, Y) > 0.7


def test_verbose_counts_the_steps(capsys):
    X, Y = regression()
    TraceNormRegressor(0.1).fit(X, Y)
    assert not capsys.readouterr().out
    model = TraceNormRegressor(validation_fraction=0.6, verbose=True).fit(X, Y)
    *steps, last = capsys.readouterr().out.splitlines()
    assert "held-out loss" in steps[0] and f"] {len(steps)}/{len(steps)} " in last
    assert last.endswith(f"alpha {model.alpha_:.3g}  rank {model.rank_}  optimal")


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"alpha": "validate"}, None, "alpha must be"),
        ({"time_limit": -1}, None, "time_limit must be"),
        ({"standardize": "yes"}, None, "standardize must be"),
        ({}, -np.ones(80), "not negative"),
        ({}, np.ones(3), "must have shape"),
    ],
)
def test_bad_settings_are_named(options, weights, message):
    with pytest.raises(ValueError, match=message):
        TraceNormRegressor(**options).fit(*regression(), sample_weight=weights)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_a_category_that_determines_the_target_is_learned(storage):
    levels = np.repeat(np.arange(14), 10)
    X, y = storage(np.eye(14)[levels]), levels % 2
    assert TraceNormRegressor(validation_fraction=0.4).fit(X, y).score(X, y) > 0.99


def test_one_heavy_sample_does_not_decide_the_weight():
    (X, Y), weights = regression(), np.r_[1e6, np.ones(79)]
    assert TraceNormRegressor(validation_fraction=0.4).fit(X, Y, weights).score(X, Y) > 0.8


def test_a_full_sparse_column_may_have_a_large_mean():
    X, Y = regression()
    X[:, 0] += 1.7e9
    models = [TraceNormRegressor(0.02).fit(own, Y) for own in (X, sp.csr_array(X))]
    assert models[1].result_.certified
    np.testing.assert_allclose(models[1].coef_, models[0].coef_, atol=0.01)


@pytest.mark.parametrize(("mean", "wild", "weight"), [(1e5, 0, 1), (0, 1e8, 1), (0, 0, 1e-3)])
def test_robust_pca_sees_ordinary_outliers_beside_large_numbers(mean, wild, weight):
    rng = np.random.default_rng(0)
    outliers = 5.0 * (rng.random((80, 60)) < 0.03)
    outliers[0, 0] += wild
    X = low_rank(rng, 80, 60, rank=2, noise=0) + mean + outliers
    np.testing.assert_allclose(RobustPCA().fit(X, None, weight).sparse_, outliers, atol=1e-3)
