"""The spectral back end: its proximal maps, its answers, and the moves to and from the factors."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import gaugeopt
from gaugeopt.gauges import thresholding
from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.losses import proximal
from gaugeopt.losses.logistic import LogisticLoss, SoftmaxLoss
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.options import Options
from gaugeopt.program import lowering
from gaugeopt.solvers.control import rounds
from gaugeopt.solvers.costs import interior, spectral
from gaugeopt.solvers.costs.choice import choose
from gaugeopt.solvers.spectral import dual, fitting, splitting
from reductions.reduction import reduce
from tests.generators import completion, low_rank, random_problem
from tests.reference import assert_solves

N = 7


def symmetric(rng, order):
    noise = rng.uniform(-1, 1, (order, order))
    return (noise + noise.T) / 2


@pytest.mark.parametrize("shape", [(130, 200), (200, 130)])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_thresholding_keeps_within_its_slack(shape, unit):
    rng, shrinker, kinds = np.random.default_rng(0), thresholding.SingularShrinker(shape), set()
    M = unit * (100 + rng.normal(size=shape))
    for step in (1.0, 1.0, 0.1, 1e-3, 1e-3, 1e-7, 0.0):
        M = M + unit * step * rng.normal(size=shape) / 10
        U, s, Vt = np.linalg.svd(M, full_matrices=False)
        level, slack = 10 * unit, 1.5 * unit * step
        parts = shrinker.decomposed(M, level, slack)
        found = parts.matrix(np.maximum(parts.sizes - level, 0))
        assert np.linalg.norm(found - (U * (s - level).clip(0)) @ Vt) <= slack + 1e-6 * unit
        kinds.add(type(parts))
    assert len(kinds) == 3


@pytest.mark.parametrize(("shift", "slack"), [(-3, 0), (3, 0), (-3, 1e-3), (3, 1e-3)])
def test_the_cone_is_projected_on_from_either_side(shift, slack):
    M = symmetric(np.random.default_rng(0), 130) + shift * np.eye(130)
    values, vectors = np.linalg.eigh(M)
    parts = ConeGauge(M.shape).shrinker(1.0).decomposed(M, 0.5, slack)
    targets, expected = (
        np.maximum(parts.sizes - 0.5, 0),
        (vectors * (values - 0.5).clip(0)) @ vectors.T,
    )
    for found in (parts.matrix(targets), parts.atoms(targets).to_dense()):
        assert np.linalg.norm(found - expected) <= slack + 1e-11


@pytest.mark.parametrize("stiffness", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize(
    "loss",
    [
        LogisticLoss(2.0, -np.arange(6) % 2 * -2.0),
        SoftmaxLoss(np.array([1.0, 3.0]), 3, -np.array([1.0, 0, 0, 0, 3, 0])),
        ClippedSquares(2.0, -1.0, 0.5),
    ],
)
def test_a_smooth_loss_is_stationary_at_its_proximal_point(loss, stiffness):
    r = np.array([-30, -1, 0, 0.2, 4, 50.0])
    u = proximal.nearest(loss, r, stiffness)
    np.testing.assert_allclose(loss.evaluate(u)[1], stiffness * (r - u), atol=1e-8)


@pytest.mark.parametrize("seed", range(14))
def test_random_compositions_agree_with_clarabel(seed):
    problem = random_problem(seed, ("nuclear", "l1", "groups", "trace"))
    assert assert_solves(problem, "spectral", kkt=seed % 2).algorithm == "spectral"


def model(kind):
    rng = np.random.default_rng(0)
    A, w, seen = symmetric(rng, N), 10 ** rng.uniform(-1, 1, N), rng.random((N, N)) < 0.6
    Z, X, Y, z = cp.Variable((N, N), PSD=True), *(cp.Variable((N, N)) for _ in "XY"), cp.Variable(N)
    near, unit, a, b = cp.sum_squares(Z - A), cp.diag(Z) == 1, cp.normNuc(X), cp.normNuc(Y)
    cost, *constraints = {
        "correlation": (near, unit),
        "distance": (3 * cp.norm(Z - A, "fro"), unit, Z[0, 1] == 0.3),
        "congruence": (
            cp.sum_squares(cp.multiply(np.outer(w, w) ** 0.5, Z - A)) + cp.trace(Z),
            Z[0, 0] == 1,
        ),
        "weights": (cp.sum_squares(cp.multiply(seen + 0.2, Z - A)), cp.diag(Z) == w),
        "bounds": (near, unit, Z >= -0.1, Z >= -0.2, np.where(np.eye(N), 1, 0.2) >= Z),
        "trace": (near, cp.trace(Z) == 2),
        "face": (near + cp.trace(A @ Z), unit, cp.sum(Z) == 0),
        "linear": (cp.trace(A @ Z), unit),
        "two blocks": (a + 2 * b, cp.multiply(seen, X + Y @ np.diag(w) - A) == 0),
        "budget": (cp.sum_squares(X + Y @ np.diag(w) - A), a + 2 * b <= 2),
        "hankel": (cp.normNuc(cp.vstack([z[k : k + 4] for k in range(4)])), cp.norm(z - w) <= 1),
        "free cost": (a + cp.sum_squares(cp.diag(X) + z - w) + 0.1 * cp.sum(z),),
        "infeasible": (near, unit, Z[0, 1] >= 2),
        "unbounded": (a - 2 * cp.trace(X), X[0, 1] == 1),
    }[kind]
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.parametrize(
    "kind",
    [
        *("correlation", "distance", "congruence", "weights", "bounds", "trace", "face", "linear"),
        *("two blocks", "budget", "hankel", "free cost", "infeasible", "unbounded"),
    ],
)
def test_each_kind_agrees_with_clarabel(kind):
    assert_solves(model(kind), "spectral")


@pytest.mark.parametrize("kind", ["trace", "two blocks", "hankel"])
def test_conjugate_gradients_serve_as_well_as_a_factor(kind, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_FACTORED", 0)
    monkeypatch.setattr(dual, "_MOST_ROWS", 0)
    assert_solves(model(kind), "spectral", kkt=False)


def test_squares_without_rows_are_minimised_too(monkeypatch):
    monkeypatch.setattr(lowering, "_MIN_EXPANDED_SIZE", 0)
    rng, X, Y = np.random.default_rng(0), cp.Variable((6, 5)), cp.Variable((6, 5))
    fits = (cp.sum(cp.abs(Z - low_rank(rng, 6, 5))) + cp.normNuc(Z) for Z in (X, Y))
    assert_solves(cp.Problem(cp.Minimize(sum(fits) + cp.sum_squares(X - 2 * Y))), "spectral")


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_nearest_correlation_starts_dense_and_matches_its_dual(tol, monkeypatch):
    A, Z = symmetric(np.random.default_rng(0), 130), cp.Variable((130, 130), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Z - A)), [cp.diag(Z) == 1])
    assert "Back end: spectral" in str(gaugeopt.explain(problem))
    monkeypatch.delattr(splitting.Splitting, "advance")
    result = gaugeopt.solve(problem, tol=tol)

    def negated_dual(y):
        values, vectors = np.linalg.eigh(A + np.diag(y))
        kept = values.clip(0)
        return kept @ kept - 2 * y.sum() - np.sum(A * A), 2 * (vectors**2 @ kept - 1)

    found = scipy.optimize.minimize(
        negated_dual, np.zeros(130), jac=True, method="L-BFGS-B", tol=1e-14
    )
    assert result.certified and result.algorithm == "spectral"
    assert result.value == pytest.approx(-found.fun, rel=tol)
    assert np.abs(np.diag(Z.value) - 1).max() < 1e-12 and np.linalg.eigvalsh(Z.value)[0] > -1e-12


@pytest.fixture
def without_interior(monkeypatch):
    monkeypatch.setattr(interior, "obstacle", lambda model: "to stay out of this test")


@pytest.mark.parametrize(("weight", "algorithm"), [(0.1, "spectral"), (3.0, "gcg")])
def test_the_rank_chooses_the_back_end(weight, algorithm, capsys, without_interior):
    problem, X, seen, data = completion(140, 130, weight)
    result = gaugeopt.solve(problem, verbose=True)
    assert result.certified and result.algorithm == algorithm
    assert ("spectral takes over" in "".join(capsys.readouterr())) == (algorithm == "spectral")
    Y = seen * (data - X.value)
    Y *= min(1, weight / np.linalg.norm(Y, 2))
    assert problem.objective.value == pytest.approx(np.sum(Y * data - Y * Y / 2), rel=1e-3)


@pytest.mark.parametrize("reason", ["the rank is low", "little progress"])
def test_dense_steps_hand_back(reason, monkeypatch, capsys, without_interior):
    monkeypatch.setattr(spectral, "reason_to_start", lambda model: "this test says so")
    monkeypatch.setattr(rounds, "_FIRST_STEPS", 1)
    monkeypatch.setattr(rounds, "_PATIENCE", 0 if reason == "little progress" else 6)
    problem = completion()[0]
    result = gaugeopt.solve(problem, algorithm="structured", verbose=True)
    assert reason in "".join(capsys.readouterr())
    assert result.certified and result.algorithm == "gcg"
    assert result.value == pytest.approx(problem.solve(solver=cp.SCS, eps=1e-7), rel=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_iters": 0}, "iteration limit"),
        ({"max_iters": 1}, "iteration limit"),
        ({"time_limit": 1e-9}, "time limit"),
        ({"callback": lambda progress: progress.iteration == 1}, "callback"),
        ({}, "interrupted"),
    ],
)
def test_a_stopped_solve_returns_its_point(limit, words, monkeypatch):
    calls, honest = [], splitting.extrapolation

    def interrupting(changes):
        calls.append(None)
        if len(calls) == 4 and not limit:
            raise KeyboardInterrupt
        return honest(changes)

    monkeypatch.setattr(splitting, "extrapolation", interrupting)
    monkeypatch.setattr(rounds, "_FIRST_STEPS", 20)
    problem = completion(weight=0.1)[0]
    result = gaugeopt.solve(problem, algorithm="spectral", tol=1e-9, **limit)
    assert result.status == "user_limit" and words in result.message
    assert result.value == pytest.approx(problem.objective.value)
    assert (result.gap < 0.1) == bool(result.iterations)


def test_a_solution_is_saved_and_starts_either_back_end(tmp_path):
    problem, X, _, _ = completion(weight=0.1)
    first = gaugeopt.solve(problem, algorithm="spectral", tol=1e-8)
    found = first.low_rank(X)
    for factor in (found.U, found.V):
        np.testing.assert_allclose(factor.T @ factor, np.eye(found.rank), atol=1e-9)
    np.testing.assert_allclose(found.s, np.linalg.svd(X.value)[1][: found.rank])
    gaugeopt.save(first, tmp_path / "first.npz")
    for algorithm in ("spectral", "gcg"):
        start = gaugeopt.load(tmp_path / "first.npz")
        again = gaugeopt.solve(problem, algorithm=algorithm, warm_start=start)
        assert again.certified and again.iterations == 0


def test_a_gauge_without_a_proximal_map_is_refused():
    X = cp.Variable((6, 5))
    cost = cp.sum_squares(X - 1) + gaugeopt.multiview_norm(X, [2, 4], [1, 1])
    with pytest.raises(gaugeopt.UnsupportedProblem, match="proximal map"):
        gaugeopt.solve(cp.Problem(cp.Minimize(cost)), algorithm="spectral")


def test_a_path_stays_dense_once_its_rank_is_high(without_interior):
    _, X, seen, data = completion(140, 130)
    weight = cp.Parameter(nonneg=True)
    misfit = cp.sum_squares(cp.multiply(seen, X - data)) / 2
    problem = cp.Problem(cp.Minimize(misfit + weight * cp.normNuc(X)))
    results = gaugeopt.path(problem, weight, [3.0, 0.2, 0.1])
    assert [result.algorithm for result in results] == ["gcg", "spectral", "spectral"]
    assert all(result.certified for result in results) and results[-1].iterations <= 2


def test_the_constant_in_a_nuclear_norm_of_one_entry_counts():
    X = cp.Variable((1, 1))
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [cp.normNuc(X[:, :] - 4) <= 0.5, X >= 1])
    assert gaugeopt.solve(problem, algorithm="structured").value == pytest.approx(3.5, rel=1e-4)


def test_a_wide_spectrum_comes_back_orthonormal():
    rng, X = np.random.default_rng(0), cp.Variable((60, 40))
    U, V = (np.linalg.qr(rng.normal(size=(side, 40)))[0] for side in X.shape)
    cost = cp.sum_squares(X - U * np.geomspace(2e6, 0.02, 40) @ V.T) + 0.02 * cp.normNuc(X)
    found = gaugeopt.solve(cp.Problem(cp.Minimize(cost)), algorithm="spectral").low_rank()
    for factor in (found.U, found.V):
        np.testing.assert_allclose(factor.T @ factor, np.eye(found.rank), atol=1e-10)


def test_a_design_or_a_short_limit_keeps_the_factors():
    A, X = np.random.default_rng(0).normal(size=(120, 120)), cp.Variable((120, 120), PSD=True)
    assert "Back end: gcg" in gaugeopt.explain(cp.Problem(cp.Minimize(cp.sum_squares(A @ X - A))))
    model = reduce(cp.Problem(cp.Minimize(cp.sum_squares(X - A)))).model
    assert [choose(model, Options(time_limit=t)).first for t in (9, 1e-3)] == ["spectral", "gcg"]
