"""Data in their own units: mixed columns, large means, and rows of very different sizes."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from gaugeopt.program.units import levels
from reductions.reduction import reduce
from tests.reference import assert_solves, clarabel_value


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def assert_reaches(problem, optimum, **options):
    result = gaugeopt.solve(problem, algorithm="structured", warm_start=False, **options)
    assert result.status == "optimal", result
    assert result.value == pytest.approx(optimum, rel=1.1e-4)
    assert problem.objective.value == pytest.approx(optimum, rel=1.1e-4)
    assert result.bound is None or result.bound <= optimum + 1e-6 * abs(optimum)
    return result


LOSSES = {
    "squares": cp.sum_squares,
    "huber": lambda r: cp.sum(cp.huber(r, 0.3)),
    "l1": lambda r: cp.sum(cp.abs(r)),
    "norm": lambda r: 5 * cp.norm(cp.vec(r, order="C")),
}


def with_intercept(spelling, A, Y, loss):
    """Return a regression whose optimum is the same wherever A's columns and Y are centred."""
    (n, d), k = A.shape, Y.shape[1]
    x, W, half = cp.Variable(d), cp.Variable((d, k)), np.arange(n) % 2
    rows, cols = np.nonzero(np.random.default_rng(1).random(Y.shape) < 0.8)
    misfit, norm = {
        "vector": lambda: (A @ x + cp.Variable() - Y[:, 0], cp.norm1(x)),
        "weighted": lambda: (cp.multiply(1 + half, Y[:, 0] - cp.Variable() - A @ x), cp.norm1(x)),
        "groups": lambda: (A @ x + cp.Variable(2)[half] + cp.Variable() - Y[:, 0], cp.norm1(x)),
        "reordered": lambda: (A @ x[np.arange(d)[::-1]] + cp.Variable() - Y[:, 0], cp.norm1(x)),
        "row": lambda: (A @ W + cp.Variable((1, k)) - Y, cp.normNuc(W)),
        "broadcast": lambda: (2 * (Y - cp.Variable(k)) - 2 * A @ W, cp.mixed_norm(W, 2, 1)),
        "transposed": lambda: (W.T @ A.T + cp.Variable((k, 1)) - Y.T, cp.normNuc(W)),
        "wide": lambda: (
            (V := cp.Variable((k, d))) @ A.T + cp.Variable((k, 1)) - Y.T,
            cp.normNuc(V),
        ),
        "masked": lambda: ((A @ W + cp.Variable((1, k)) - Y)[rows, cols], cp.normNuc(W)),
    }[spelling]()
    return minimise(LOSSES[loss](misfit) + 2 * norm)


SPELLINGS = [
    "vector",
    "weighted",
    "groups",
    "reordered",
    "row",
    "broadcast",
    "transposed",
    "wide",
    "masked",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("loss", ["squares", "huber", "l1"])
def test_means_do_not_change_the_optimum(spelling, loss):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 5))
    Y = A[:, :2] @ rng.normal(size=(2, 3)) + 0.3 * rng.normal(size=(30, 3))
    optimum = clarabel_value(with_intercept(spelling, A, Y, loss))
    raw = with_intercept(spelling, A + 1e6 * rng.uniform(1, 2, 5), Y + 1e8, loss)
    assert_reaches(raw, optimum)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("norm", [cp.norm1, cp.normNuc, lambda W: cp.mixed_norm(W, 2, 1)])
@pytest.mark.parametrize("side", ["none", "nonneg", "ball"])
def test_columns_in_mixed_units(loss, norm, side):
    rng = np.random.default_rng(3)
    A, W = rng.normal(size=(14, 8)), cp.Variable((8, 2))
    Y = A[:, :3] @ rng.normal(size=(3, 2)) + 0.2 * rng.normal(size=(14, 2))
    sides = {"none": [], "nonneg": [W >= 0], "ball": [cp.norm(W, "fro") <= 0.3]}[side]
    problem = minimise(LOSSES[loss](A * 10 ** rng.uniform(0, 4, 8) @ W - Y) + norm(W), *sides)
    assert_reaches(problem, clarabel_value(problem))


def test_row_and_column_effects_take_any_mean():
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random((150, 120)) < 0.3)
    values = np.outer(rng.normal(size=150), rng.normal(size=120))[rows, cols]

    def ratings(shift):
        X, effects = cp.Variable((150, 120)), cp.Variable(150)[rows] + cp.Variable(120)[cols]
        misfit = gaugeopt.entries(X, rows, cols) + effects + cp.Variable() - values - shift
        return minimise(cp.sum_squares(misfit) + 5 * cp.normNuc(X))

    optimum = gaugeopt.solve(ratings(0.0), tol=1e-8).value
    assert_reaches(ratings(1e7 + 1e5 * rng.normal(size=150)[rows]), optimum)


def test_collinear_unpenalised_columns():
    rng = np.random.default_rng(0)
    A, year = rng.normal(size=(40, 6)), np.linspace(1980, 2020, 40)
    y, x = A[:, 0] + np.sin(year / 6) + 0.1 * rng.normal(size=40), cp.Variable(6)
    even, raw = (
        minimise(cp.sum(cp.huber(A @ x + np.vander(t, 4) @ cp.Variable(4) - y)) + cp.norm1(x))
        for t in ((year - 2000) / 20, year)
    )
    assert_reaches(raw, clarabel_value(even))


def test_a_response_that_one_huge_column_explains_is_no_zero():
    rng = np.random.default_rng(0)
    A, noise, x = rng.normal(size=(60, 5)), rng.normal(size=60), cp.Variable(5)
    rest = cp.sum_squares(A @ x - A[:, 1] - noise) + cp.norm1(x[1:]) + 1
    huge = A * [1e7, 1, 1, 1, 1]
    raw = cp.sum_squares(huge @ x - huge[:, 0] - A[:, 1] - noise) + cp.norm1(x)
    assert_reaches(minimise(raw), clarabel_value(minimise(rest)))


def test_a_weight_that_is_rounding_beside_the_gradient():
    rng = np.random.default_rng(0)
    parts = 1e5 * rng.uniform(1, 2, (200, 3))
    A, x = np.column_stack([parts, parts.sum(axis=1).round(1)]), cp.Variable(4)
    y = parts @ [1, 2, 3] + 1e4 * rng.normal(size=200)
    result = gaugeopt.solve(
        minimise(cp.sum_squares(A @ x - y) + cp.norm1(x)), algorithm="structured"
    )
    fit, misfit = np.linalg.lstsq(A, y)[:2]
    assert result.certified
    assert misfit[0] <= result.value and result.bound <= misfit[0] + np.abs(fit).sum()


def test_a_centred_design_is_left_alone():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(200, 5)), cp.Variable(5)
    problem = minimise(cp.sum_squares(A @ x + cp.Variable() - 1) + cp.norm1(x))
    (term,) = reduce(problem).model.terms
    assert np.shares_memory(
        term.argument.on(x.id).linear[0].source.left, problem.constants()[0].value
    )


def semidefinite(kind, units):
    """Return a problem in D Z D, whose optimum does not depend on D."""
    rng = np.random.default_rng(0)
    A, C = rng.normal(size=(30, 5)), rng.normal(size=(5, 5))
    Z, y = cp.Variable((5, 5), symmetric=True), (A @ C[:, :2]) ** 2 @ [1, 1] + rng.random(30)
    own, forms = (
        cp.multiply(np.outer(units, units), Z),
        cp.sum(cp.multiply(A * units @ Z, A * units), axis=1),
    )
    cost, constraints = {
        "sensing": (cp.sum_squares(forms - y), []),
        "diagonal": (cp.trace(C @ own), [cp.diag(Z) == units**-2]),
        "ceilings": (cp.trace(C @ own) + cp.trace(own) / 9, [cp.diag(Z) <= units**-2]),
        "floors": (cp.trace(C @ C.T @ own), [forms >= y]),
    }[kind]
    return minimise(cost, Z >> 0, *constraints)


@pytest.mark.parametrize("kind", ["sensing", "diagonal", "ceilings", "floors"])
def test_a_congruence_changes_nothing(kind):
    units = np.array([1e-4, 1, 1e3, 1e-2, 1e5])
    even, raw = semidefinite(kind, np.ones(5)), semidefinite(kind, units)
    assert_reaches(raw, clarabel_value(even))
    own = raw.variables()[0].value * np.outer(units, units)
    np.testing.assert_allclose(own, even.variables()[0].value, atol=0.03)
    if kind in ("diagonal", "ceilings"):
        found = raw.constraints[1].dual_value / units**2
        np.testing.assert_allclose(found, even.constraints[1].dual_value, atol=0.01)
    assert gaugeopt.solve(raw, algorithm="structured").iterations <= 1


def test_a_bound_is_proved_without_a_limit_on_the_trace():
    assert assert_solves(semidefinite("sensing", np.ones(5)), kkt=False).bound is not None


def test_each_row_is_judged_by_the_entries_that_it_reads():
    low, P = np.geomspace(1, 1e4, 12), cp.Variable((13, 13), PSD=True)
    inside = cp.diag(P)[1:] <= cp.multiply(3 * low, P[1:, 0]) - 2 * low**2
    assert_reaches(minimise(cp.sum(P[1:, 0]), P[0, 0] == 1, inside), low.sum())
    assert (inside.expr.value / low**2).max() < 1e-3 and P.value[0, 0] == pytest.approx(1, abs=1e-4)


def test_levels_ignore_chance_and_outliers():
    sample = np.append(np.random.default_rng(0).normal(size=1000), [1e9, 0.0])
    found = levels(sample)
    assert 0.5 < found[:1000].min() <= found[:1000].max() < 2.5
    assert found[1000:].tolist() == [1e9, 0.0]
    assert levels(np.append(np.full(1000, 1e5), 1.0))[-1] < 4


def lasso_data():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 30))
    return A, A[:, :3].sum(axis=1) + 0.3 * rng.normal(size=50), cp.Variable(30), cp.Variable()


@pytest.mark.parametrize("kind", ["band", "ball", "floor", "tube"])
def test_a_mean_does_not_loosen_a_constraint(kind):
    A, y, x, b = lasso_data()

    def model(mean):
        r = A @ x + b - y - mean
        return {
            "band": minimise(cp.norm1(x), cp.norm_inf(r) <= 0.8),
            "ball": minimise(cp.norm1(x), cp.norm(r) <= 3, b >= -1),
            "floor": minimise(cp.sum(cp.huber(r)) + 3 * cp.norm1(x), b >= mean + 1),
            "tube": minimise(cp.norm1(cp.diff(x)), cp.abs(x - y[:30] - mean) <= 0.5),
        }[kind]

    assert_reaches(model(1e8), clarabel_value(model(0.0)))


@pytest.mark.parametrize("algorithm", ["structured", "auto"])
def test_a_timestamp_beside_an_intercept_is_never_wrongly_certified(algorithm):
    A, y, x, b = lasso_data()
    u, slope = np.random.default_rng(1).normal(size=50), cp.Variable()

    def model(time):
        r = sp.csr_array(A) @ x + time * slope + b - y - 3 * u
        return minimise(cp.sum_squares(r) + 3 * cp.norm1(x))

    optimum = clarabel_value(model(u))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = gaugeopt.solve(model(u + 1.7e12), algorithm=algorithm, max_iters=15)
    assert result.bound is None or result.bound <= 1.001 * optimum
    assert result.status != "optimal" or result.value == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("distance", [1.0, 1e-11, 0.0])
def test_a_feature_that_almost_equals_an_effect_is_used_or_refused(loss, distance):
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random((14, 12)) < 0.7)
    shared, own = 1e3 * rng.normal(size=14)[rows], 1e3 * rng.normal(size=len(rows))
    data = shared + own + 1e3 * (np.sin(rows) * np.cos(cols) + rng.normal(size=len(rows)))

    def model(feature):
        X, a, w = cp.Variable((14, 12)), cp.Variable(14, name="a"), cp.Variable(name="w")
        r = X[rows, cols] + a[rows] + cp.Variable(12)[cols] + w * feature / 1e3 - data / 1e3
        return minimise(loss(r) + 4 * cp.normNuc(X))

    problem, optimum = model(shared + distance * own), clarabel_value(model(own * bool(distance)))
    if distance != 1e-11:
        result = gaugeopt.solve(problem, algorithm="structured")
        assert result.certified and result.value == pytest.approx(optimum, rel=1e-4)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = gaugeopt.solve(problem, algorithm="structured", max_iters=15)
    assert result.bound is None or result.bound <= (1 + 1e-4) * optimum
    assert result.status != "optimal" or result.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("loss", [cp.norm2, lambda r: cp.sum_squares(cp.pos(r))])
def test_the_rounding_of_an_exact_fit_is_certified_as_zero(loss):
    rng, x = np.random.default_rng(0), cp.Variable(12)
    r = rng.normal(size=(8, 12)) @ x + cp.Variable() - rng.normal(size=8)
    result = gaugeopt.solve(minimise(loss(r) + 0 * cp.norm1(x)), algorithm="structured")
    assert result.certified and result.value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", ["soft limit", "separable", "centred total"])
def test_ordinary_features_are_not_taken_for_nearly_dependent(kind):
    for seed in range(12 if kind == "centred total" else 1):
        rng, x, z = np.random.default_rng(seed), cp.Variable(12), cp.Variable(5)
        A, F = rng.normal(size=(80, 12)), rng.normal(size=(80, 5))
        if kind == "centred total":
            F[:, :4] += 100
            F[:, 4] = F[:, :4].sum(axis=1)
            F -= F.mean(axis=0)
        fit, y = A @ x + F @ z + cp.Variable(), 3 * F[:, 0] + rng.normal(size=80)
        cost = cp.sum_squares(fit - y) + 1e3 * cp.pos(cp.sum(z) - 1) * (kind == "soft limit")
        if kind == "separable":
            cost = cp.sum(cp.logistic(-cp.multiply(np.sign(F[:, 0]), fit))) + 1
        algorithm = "interior" if kind == "soft limit" else "structured"
        assert gaugeopt.solve(minimise(cost + 5 * cp.norm1(x)), algorithm=algorithm).certified


def test_a_mean_that_only_the_optimum_shows_does_not_loosen_an_inequality():
    A, y, _, b = lasso_data()
    x = cp.Variable(5)

    def model(mean):
        return minimise(cp.norm1(x) + 3 * (b - mean), A[:12, :5] @ x + b >= y[:12] + mean)

    assert_reaches(model(-1e9), clarabel_value(model(0.0)))


@pytest.mark.parametrize(("rows", "columns", "mean"), [(5, 8, -1e9), (3, 4, 0.0)])
def test_a_fit_of_many_free_variables_keeps_their_units(rows, columns, mean):
    """It neither spreads a mean over them, nor leaves rounding as the size of the data."""
    A, y, _, b = lasso_data()
    x = cp.Variable(columns)

    def model(mean):
        r = A[:rows, :columns] @ x + b - y[:rows] - mean
        return minimise(cp.sum(x), cp.norm(r) <= 0.3, x >= 0)

    assert_reaches(model(mean), clarabel_value(model(0.0)))


@pytest.mark.parametrize("seed", range(4))
def test_redundant_equalities_that_the_origin_fits(seed):
    rng, x, z = np.random.default_rng(seed), cp.Variable(2), cp.Variable(2)
    A = rng.normal(size=(4, 2))
    cost = cp.norm1(z - 1) + cp.sum_squares(z)
    assert_reaches(minimise(cost, A @ x == A @ rng.normal(size=2)), 1.5)
