import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from gaugeopt.estimators import LowRankImputer, RobustPCA, TraceNormClassifier, TraceNormRegressor
from tests.generators import low_rank


@parametrize_with_checks(
    [LowRankImputer(), RobustPCA(), TraceNormClassifier(), TraceNormRegressor()]
)
def test_scikit_learn_conventions(estimator, check, monkeypatch):
    """The conventions need a weight to be chosen, but not from a fine grid."""
    monkeypatch.setattr("gaugeopt.estimators._GRID", np.geomspace(1, 1e-2, 3))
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


@pytest.mark.parametrize("alpha", [None, 10.0])
def test_robust_pca_removes_outliers_from_old_and_new_rows(alpha):
    rng = np.random.default_rng(0)
    clean = low_rank(rng, 120, 50, noise=0)
    dirty = clean + 20 * (rng.random(clean.shape) < 0.05)
    model = RobustPCA(alpha).fit(dirty[:100])
    np.testing.assert_allclose(model.low_rank_, clean[:100], atol=0.05)
    np.testing.assert_allclose(model.transform(dirty[100:]), clean[100:], atol=0.05)
    assert model.alpha_ == alpha or alpha is None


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
    model = TraceNormClassifier().fit(X[:600], y[:600].astype(str))
    assert model.score(X[600:], y[600:].astype(str)) > 0.85 and model.result_.certified
    with pytest.raises(ValueError, match="alpha must be"):
        TraceNormClassifier(alpha=-1).fit(X, y)
