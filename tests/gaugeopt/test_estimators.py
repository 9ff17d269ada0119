import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from joblib import Parallel
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from gaugeopt.estimators import LowRankImputer, RobustPCA, TraceNormClassifier, TraceNormRegressor
from gaugeopt.fitting.linear import Design
from gaugeopt.fitting.samples import Samples, Split
from gaugeopt.fitting.selection import Losses, chosen_weight
from gaugeopt.fitting.targets import Classes, Numbers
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
    choice = chosen_weight([curve], grid, np.inf, Bar("", 6, False), False, Parallel())
    assert (choice.weight, curve.asked) == (0.5**best, asked)


def test_recurring_features_are_dealt_out_to_every_fold():
    X, y = np.repeat([[0.0], [0], [1], [1]], 100, axis=0), np.repeat([0, 1, 0, 1], 100)
    samples = Samples.of(X, y, None)
    folds = [own.held for own in samples.folds(np.zeros(4, int), 0.2, np.random.RandomState(0))]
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
        ({"fit_intercept": "no"}, None, "fit_intercept must be"),
        ({"n_jobs": 0}, None, "n_jobs must be"),
        ({"cv": 1}, None, "at least one train/test split"),
        ({"cv": []}, None, "cv gives no split"),
        ({"cv": [([0.5], [1])]}, None, "two arrays of indices"),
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


@pytest.mark.parametrize(
    ("width", "is_classes", "has_intercept", "storage"),
    [(6, False, True, np.array), (70, False, False, np.array), (6, True, True, sp.csr_array)],
)
def test_rough_folds_score_as_certified_ones_do(
    width, is_classes, has_intercept, storage, monkeypatch
):
    (X, Y), is_held = regression(width=width), np.arange(80) < 20
    targets = Classes(Y.argmax(axis=1), 3) if is_classes else Numbers(Y + 1)
    design = Design.of(storage(X), np.ones(80), True, has_intercept)
    split = Split(np.linspace(1, 2, 80) * ~is_held, 1.0 * is_held)
    monkeypatch.setattr("gaugeopt.fitting.rough._MOST_FILLED", 0)
    rough = design.fold(targets, split, 1e-6)
    monkeypatch.setattr("gaugeopt.fitting.rough._MOST_SCORES", 0)
    solved = design.fold(targets, split, 1e-6)
    assert rough.largest == pytest.approx(solved.largest, rel=1e-4)
    for weight in solved.largest * np.array([0.6, 0.36, 0.22]):
        assert rough.losses(weight, None) == pytest.approx(solved.losses(weight, None), rel=0.02)


def test_groups_reach_the_splitter_and_keep_near_copies_together():
    rng, groups = np.random.default_rng(0), np.tile(np.arange(24), 3)
    X, y = rng.normal(size=(24, 30))[groups], rng.normal(size=24)[groups]
    X += 0.01 * rng.normal(size=X.shape)
    splitter, splits = GroupKFold(2), GroupKFold(2).split(X, y, groups)
    alpha = TraceNormRegressor(cv=splitter).fit(X, y, groups=groups).alpha_
    assert alpha > 10 * TraceNormRegressor(cv=3).fit(X, y).alpha_
    assert TraceNormRegressor(cv=splits, n_jobs=2).fit(X, y).alpha_ == alpha
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), TraceNormRegressor(cv=splitter))
        assert pipeline.fit(X, y, groups=groups)[-1].alpha_ == alpha
    with pytest.raises(ValueError, match="only by a splitter"):
        TraceNormRegressor().fit(X, y, groups=groups)
    with pytest.raises(TypeError, match=r"unexpected arguments .'group'"):
        TraceNormRegressor(cv=KFold()).fit(X, y, group=groups)


def test_a_split_trains_only_on_the_samples_that_it_names():
    samples = Samples.of(np.array([[0.0], [1], [0], [2], [3]]), np.zeros(5), [1, 2, 4, 0, 8])
    kept, held = samples.split([0, 3], [1, 2])
    order = np.argsort(samples.X[:, 0])
    assert (kept[order].tolist(), held[order].tolist()) == ([1, 0, 0], [4, 2, 0])


def test_a_class_may_first_appear_late_in_a_time_series():
    y = np.r_[np.zeros(20), np.arange(20) % 2, np.arange(40) % 3].astype(int)
    X = np.eye(3)[y] + 0.2 * np.random.default_rng(0).normal(size=(80, 3))
    model = TraceNormClassifier(cv=TimeSeriesSplit(3)).fit(X, y)
    assert model.score(X, y) > 0.95 and model.n_iter_ == model.result_.iterations


def test_separable_classes_do_not_drive_the_weight_to_nothing():
    y = np.arange(30) % 3
    model = TraceNormClassifier(cv=2).fit(np.eye(3)[y], y)
    assert model.alpha_ > 1e-5 and model.result_.certified and model.score(np.eye(3)[y], y) == 1


def test_class_weights_and_no_intercept_give_the_stated_minimum():
    X, Y = regression(40)
    X, y, W = X + 1, (Y + np.array([1, 0, 0])).argmax(axis=1), cp.Variable((6, 3))
    losses = cp.log_sum_exp(X @ W, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], X @ W), axis=1)
    factors = 1 / np.bincount(y)
    cp.Problem(cp.Minimize(factors[y] @ losses / 3 + 0.05 * cp.normNuc(W))).solve("CLARABEL")
    for given in "balanced", dict(enumerate(factors)):
        model = TraceNormClassifier(0.05, class_weight=given, fit_intercept=False, tol=1e-8)
        np.testing.assert_allclose(model.fit(X, y).coef_.T, W.value, atol=1e-3)
        assert not model.intercept_.any()
    assert model.set_params(class_weight={1: 0}).fit(X, y).classes_.tolist() == [0, 2]
    with pytest.raises(ValueError, match="class_weight must be finite"):
        model.set_params(class_weight={1: -1}).fit(X, y)


def test_without_an_intercept_a_constant_feature_is_kept():
    X, Y = regression()
    X = np.c_[X, np.ones(80)]
    model = TraceNormRegressor(fit_intercept=False, cv=2).fit(X, Y + 5)
    assert not model.intercept_.any() and model.coef_[:, -1] == pytest.approx([5] * 3, abs=0.3)


@pytest.mark.parametrize("mean", [1e3, 1e4])
def test_without_an_intercept_large_means_hide_no_signal(mean):
    rng = np.random.default_rng(0)
    X = mean + rng.normal(size=(100, 3))
    Y = X @ rng.normal(size=(3, 2)) + 0.1 * rng.normal(size=(100, 2))
    assert TraceNormRegressor(fit_intercept=False).fit(X, Y).score(X, Y) > 0.98


def test_the_imputer_takes_folds_and_clips_only_what_it_fills():
    rng = np.random.default_rng(0)
    X = np.where(holes := rng.random((40, 5)) < 0.2, np.nan, low_rank(rng, 40, 5, rank=2))
    free, highs = LowRankImputer(cv=3).fit_transform(X), [0.1, 0.2, 0.3, 0.4, np.inf]
    clipped = LowRankImputer(cv=3, n_jobs=2, min_value=0, max_value=highs).fit_transform(X)
    assert np.array_equal(clipped, np.where(holes, np.clip(free, 0, highs), X))
    assert not np.array_equal(clipped, free)
    for options, message in [
        ({"min_value": 1, "max_value": 1}, "below max_value"),
        ({"min_value": [0, 0]}, r"of shape \(5,\)"),
        ({"cv": []}, "cv gives no split"),
    ]:
        with pytest.raises(ValueError, match=message):
            LowRankImputer(**options).fit(X)


def test_the_imputer_scores_whole_groups_as_new_rows():
    rng, groups = np.random.default_rng(0), np.tile(np.arange(12), 4)
    X = rng.normal(size=(12, 40))[groups] + 0.01 * rng.normal(size=(48, 40))
    grouped = LowRankImputer(cv=GroupKFold(2)).fit(X, groups=groups)
    assert grouped.alpha_ > 10 * LowRankImputer(cv=2).fit(X).alpha_


def test_certified_folds_may_run_side_by_side(monkeypatch):
    monkeypatch.setattr("gaugeopt.estimators._GRID", np.geomspace(1, 1e-1, 3))
    X = low_rank(np.random.default_rng(0), 14, 8, rank=1)
    alone, together = (RobustPCA("validate", cv=2, n_jobs=k).fit(X).alpha_ for k in (1, 2))
    assert together == pytest.approx(alone)
