"""The `hankel` atom, its spellings and its back end, against dense matrices and Clarabel."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import gaugeopt
from gaugeopt.gauges.hankel import HankelGauge
from gaugeopt.gauges.protocols import Search
from gaugeopt.operators.hankel import HankelMap, HankelPlus
from gaugeopt.operators.hankel_norms import completed, least_bound, sketched
from reductions.hankel import reading, spellings
from tests.reference import assert_multipliers_are_optimal, assert_solves, clarabel_value

TOL = 1e-5


@pytest.fixture(autouse=True)
def tiny_matrices_count_as_large(monkeypatch):
    monkeypatch.setattr(reading, "LEAST_SIDE", 3)
    monkeypatch.setattr(spellings, "_LEAST_BLOCK", 3)


def tones(rng, length, count=2):
    phases = np.outer(np.arange(length), rng.uniform(0.2, 3, count)) + rng.uniform(0, 6, count)
    return np.exp(1j * phases).sum(axis=1)


def nuclear(matrix):
    return scipy.linalg.svdvals(matrix).sum()


def test_the_atom_has_the_value_and_gradient_of_its_matrix():
    x, y = cp.Variable(6), np.arange(6.0) ** 2
    x.value, H = y, gaugeopt.hankel(x, 2)
    assert np.array_equal(H.value, scipy.linalg.hankel(y[:2], y[1:]))
    assert np.array_equal(H.grad[x].T @ y, H.value.ravel("F"))
    assert gaugeopt.hankel([1, 2, 3], 3).value.tolist() == [[1], [2], [3]]


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_atom_works_under_cvxpy_solvers(is_complex):
    y, x = tones(np.random.default_rng(0), 7), cp.Variable(7, complex=is_complex)
    y = y if is_complex else y.real
    values = [
        cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.normNuc(H))).solve(solver)
        for H, solver in [
            (gaugeopt.hankel(x, 3), cp.SCS),
            (cp.vstack([x[i : i + 5] for i in range(3)]), cp.CLARABEL),
        ]
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "rows", "error", "text"),
    [
        ((3, 2), 2, ValueError, "needs a vector"),
        ((), 1, ValueError, "needs a vector"),
        (5, 0, ValueError, "from 1 to"),
        (5, 6, ValueError, "from 1 to"),
        (5, 2.0, TypeError, "integer"),
        (5, True, TypeError, "integer"),
    ],
)
def test_bad_input_is_refused(shape, rows, error, text):
    with pytest.raises(error, match=text):
        gaugeopt.hankel(cp.Variable(shape), rows)


def embedded(real, imaginary):
    return cp.bmat([[real, -imaginary], [imaginary, real]])


i, j = np.ogrid[:5, :7]
SPELLINGS = {
    "atom": lambda x, z: gaugeopt.hankel(x, 5),
    "scaled and transposed": lambda x, z: -gaugeopt.hankel(x, 5).T / 3,
    "rows": lambda x, z: cp.vstack([x[k : k + 7] for k in range(5)]),
    "columns": lambda x, z: cp.hstack([x[k : k + 7][:, None] for k in range(5)]),
    "bmat of slices": lambda x, z: cp.bmat([[x[k : k + 3], x[k + 3 : k + 7]] for k in range(5)]),
    "scalars": lambda x, z: cp.bmat([[x[a + b] for b in range(4)] for a in range(4)]),
    "index": lambda x, z: x[i + j],
    "toeplitz": lambda x, z: x[i - j + 6],
    "symmetric toeplitz": lambda x, z: x[abs(i - j)],
    "circulant": lambda x, z: x[(i - j) % 7],
    "side by side": lambda x, z: cp.hstack([gaugeopt.hankel(x, 5), gaugeopt.hankel(x - z, 5)]),
    "channels": lambda x, z: cp.vstack([v[k : k + 7] for k in range(5) for v in (x, z)]),
    "complex": lambda x, z: embedded(gaugeopt.hankel(x, 5), gaugeopt.hankel(z, 5)),
    "complex toeplitz": lambda x, z: embedded(x[i - j + 6], z[i - j + 6]),
}


def spelled(name, seed=0):
    """Return a spelling's matrix at a random point, with its map and its vector there."""
    rng, x, z = np.random.default_rng(seed), cp.Variable(11), cp.Variable(11)
    x.value, z.value = rng.normal(size=(2, 11))
    matrix = SPELLINGS[name](x, z)
    mosaic, sources, positions = spellings.spelling_of(matrix)
    vector = np.concatenate([np.ravel(source.value) for source in sources])[positions]
    return matrix.value, HankelMap(mosaic), vector


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_reaches_the_operator(name):
    expected, H, vector = spelled(name)
    rng, formed = np.random.default_rng(1), H.at(vector).toarray()
    assert nuclear(formed) == pytest.approx(nuclear(expected))
    assert H.is_complex == name.startswith("complex")
    assert H.weights @ vector**2 == pytest.approx(np.linalg.norm(formed) ** 2)
    V = H.random(rng, 2)
    U = H.at(vector).lefts(H.random(rng, 2))
    assert H.adjoint(U, V) @ vector == pytest.approx(np.vdot(formed, U.T @ V).real)
    M = HankelPlus(H, vector, U, V, rng.normal(size=(2, 2)))
    np.testing.assert_allclose(M.lefts(V), V.conj() @ M.toarray().T, atol=1e-9)
    np.testing.assert_allclose(M.rights(U), U.conj() @ M.toarray(), atol=1e-8)


def test_other_matrices_are_not_taken_for_hankel_ones():
    x, index = cp.Variable(11), i + j
    index[3, 3] = 0
    H = gaugeopt.hankel(x, 5)
    for matrix in (x[index], H + 1, cp.hstack([H, 2 * H]), cp.hstack([H, H[::-1]])):
        assert spellings.spelling_of(matrix) is None


@pytest.mark.parametrize("name", ["atom", "channels", "complex"])
def test_the_norms_are_bounded_from_the_right_sides(name):
    expected, H, vector = spelled(name)
    rng, norm = np.random.default_rng(0), nuclear(expected)
    sketch = sketched(H, vector, H.random(rng, 2), rng)
    assert sketch.s.sum() <= norm <= sketch.s.sum() + sketch.tail
    whole = completed(H, vector, sketch)
    assert whole.s.sum() + whole.tail == pytest.approx(norm)
    top = np.linalg.norm(H.at(vector).toarray(), 2)
    bound = least_bound(H.at(vector), top * np.array([0.5, 0.9999, 1.0001, 2]), rng)[0]
    assert bound == pytest.approx(1.0001 * top)


@pytest.mark.parametrize("name", ["atom", "complex"])
def test_the_polar_is_above_the_true_one(name):
    _, H, vector = spelled(name)
    rng, gauge = np.random.default_rng(0), HankelGauge((len(vector), 1), H.mosaic)
    x = cp.Variable(len(vector))
    ball = cp.normNuc(SPELLINGS[name](x[:11], x[11:] if H.is_complex else None)) <= 1
    true = clarabel_value(cp.Problem(cp.Maximize(vector @ x), [ball]))
    polar = gauge.polar(vector[:, None], gauge.start(rng), Search(4, 6, None, rng, lambda: False))
    assert true <= polar.prove(1.01 * polar.estimate, True)[0] <= 1.02 * polar.estimate


def model(kind, scale=1.0, seed=0):
    """Return a problem whose data and optimum are in units of ``scale``."""
    rng, x, z = np.random.default_rng(seed), cp.Variable(15), cp.Variable(15)
    y, seen = scale * (tones(rng, 15) + 0.1 * rng.normal(size=15)), rng.random(15) < 0.7
    norm, miss = cp.normNuc(gaugeopt.hankel(x, 7)), (x - y.real)[seen]
    squares, A = cp.sum_squares(miss) / scale, rng.normal(size=(9, 15))
    both = cp.normNuc(embedded(gaugeopt.hankel(x[:9], 5), gaugeopt.hankel(z[:9], 5))) / 2
    units = np.logspace(-3, 3, 15)
    cost, *constraints = {
        "samples": lambda: (norm, miss == 0),
        "squares": lambda: (squares + norm,),
        "zero": lambda: (squares + 100 * norm,),
        "noise ball": lambda: (norm, cp.norm(miss) <= 0.3 * scale),
        "box": lambda: (norm, cp.abs(miss) <= 0.2 * scale),
        "l1": lambda: (cp.norm1(miss) + 0.5 * norm,),
        "huber": lambda: (cp.sum(cp.huber(miss, 0.1 * scale)) / scale + 0.1 * norm,),
        "logistic": lambda: (
            scale * cp.sum(cp.logistic(-cp.multiply(y.real / scale**2, x))) + 0.2 * norm,
        ),
        "norm ball": lambda: (squares, norm <= 8 * scale),
        "power": lambda: (squares + 0.05 * cp.square(norm) / scale,),
        "functionals": lambda: (norm, A @ x == A @ y.real),
        "intercept": lambda: (cp.sum_squares(miss + z[0] - 1e3 * scale) / scale + norm,),
        "outliers": lambda: (squares + cp.normNuc(gaugeopt.hankel(x - z, 7)) + cp.norm1(z),),
        "uneven units": lambda: (
            cp.sum_squares((cp.multiply(units, x) - y.real)[seen]) / scale
            + cp.normNuc(gaugeopt.hankel(cp.multiply(units, x), 7)),
        ),
        "uneven rows": lambda: (norm, cp.multiply(units[seen], miss) == 0),
        "complex": lambda: (both, miss == 0, z[seen] == y.imag[seen]),
    }[kind]()
    return cp.Problem(cp.Minimize(cost), constraints)


KINDS = (
    *("samples", "squares", "zero", "noise ball", "box", "l1", "huber", "logistic", "norm ball"),
    *("power", "functionals", "intercept", "outliers", "uneven units", "uneven rows", "complex"),
)


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_the_back_end_agrees_with_clarabel(seed):
    optimum = clarabel_value(model(KINDS[seed], 1.0, seed))
    checks_duals = KINDS[seed] in ("samples", "noise ball", "norm ball")
    for scale in [1.0] * checks_duals + [(1e-6, 1e6)[seed % 2]]:
        problem = model(KINDS[seed], scale, seed)
        result = gaugeopt.solve(problem, algorithm="structured", tol=TOL)
        assert result.evidence in ("proof", "bound") and result.algorithm == "hankel", result
        assert result.value / scale == pytest.approx(optimum, rel=1.1 * TOL)
        assert result.bound / scale <= optimum * (1 + 1e-7)
        assert result.value == pytest.approx(problem.objective.value, rel=0.1 * TOL)
        if scale == 1:
            assert_multipliers_are_optimal(problem, optimum, 3.0, TOL)


def test_a_stopped_solve_reports_its_own_value_and_a_true_bound():
    problem = model("squares")
    optimum = clarabel_value(problem)
    with pytest.warns(UserWarning, match="inaccurate"):
        result = gaugeopt.solve(problem, algorithm="structured", max_iters=0, warm_start=False)
    assert result.status == "user_limit" and result.bound <= optimum <= result.value
    assert result.value == pytest.approx(problem.objective.value, rel=1e-6)


def test_contradictory_samples_are_infeasible_and_zero_ones_give_zero():
    x = cp.Variable(15)
    least = cp.Minimize(cp.normNuc(gaugeopt.hankel(x, 7)))
    clash = cp.Problem(least, [x[:4] == 1, x[3:6] >= 2])
    assert gaugeopt.solve(clash, algorithm="structured").status == "infeasible"
    result = gaugeopt.solve(cp.Problem(least, [x[:4] == 0]), algorithm="structured")
    assert result.certified and result.value == 0


def test_other_models_and_algorithms_list_the_matrix():
    rng, x, t = np.random.default_rng(0), cp.Variable(9), cp.Variable()
    fit, norm = cp.sum_squares(x - tones(rng, 9).real), cp.normNuc(gaugeopt.hankel(x, 5))
    re, im = (gaugeopt.hankel(v, 3)[::-1] for v in (x[[2, 1, 0, 1, 2]], x[3:8] - x[7:2:-1]))
    for problem, algorithm in [
        (cp.Problem(cp.Minimize(fit + norm)), "gcg"),
        (cp.Problem(cp.Minimize(fit + norm + cp.sum(x))), "structured"),
        (cp.Problem(cp.Minimize(fit + norm + cp.normNuc(gaugeopt.hankel(x, 3)))), "structured"),
        (cp.Problem(cp.Minimize(fit + cp.square(t - 1)), [norm <= t]), "structured"),
        (cp.Problem(cp.Minimize(fit), [embedded(re, im) >> 0]), "structured"),
    ]:
        assert assert_solves(problem, algorithm, kkt=False).algorithm != "hankel"


def test_a_long_signal_is_recovered_without_its_matrix():
    rng, x = np.random.default_rng(0), cp.Variable(20_001)
    huge = cp.normNuc(embedded(gaugeopt.hankel(x, 10_001), gaugeopt.hankel(2 * x, 10_001)))
    tracemalloc.start()
    explanation = gaugeopt.explain(cp.Problem(cp.Minimize(huge), [x[::9] == 1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "Back end: hankel" in explanation and peak < 30e6
    truth, seen, x = tones(rng, 601).real, rng.random(601) < 0.25, cp.Variable(601)
    norm = cp.normNuc(gaugeopt.hankel(x, 301))
    result = gaugeopt.solve(cp.Problem(cp.Minimize(norm), [x[seen] == truth[seen]]))
    assert result.status == "optimal" and np.abs(x.value - truth).max() < 1e-3
    assert result.bound <= nuclear(gaugeopt.hankel(truth, 301).value)
    assert result.value == pytest.approx(norm.value, rel=1e-5)


def test_a_path_and_a_saved_start_stay_on_the_back_end(tmp_path):
    x, weight = cp.Variable(11), cp.Parameter(nonneg=True, value=0.5)
    fit = cp.sum_squares(x - tones(np.random.default_rng(0), 11).real)
    problem = cp.Problem(cp.Minimize(fit + weight * cp.normNuc(gaugeopt.hankel(x, 5))))
    optimum = clarabel_value(problem)
    last = gaugeopt.path(problem, weight, [1.0, 0.5])[-1]
    gaugeopt.save(last, tmp_path / "start.npz")
    start, weight.value = gaugeopt.load(tmp_path / "start.npz"), 0.5
    for result in (last, gaugeopt.solve(problem, algorithm="structured", warm_start=start)):
        assert result.algorithm == "hankel" and result.value == pytest.approx(optimum, rel=1e-4)
