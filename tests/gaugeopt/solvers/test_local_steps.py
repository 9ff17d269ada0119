"""The sweeps under a fixed diagonal, and completion at a crowded rank, against dense duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from benchmarks import problems
from gaugeopt.gauges import cone
from gaugeopt.gauges.nuclear import FactorChart, NuclearGauge, balanced
from gaugeopt.operators.operands import Factors
from gaugeopt.solvers.steps import edge, mixing


@pytest.fixture
def calls(monkeypatch, checking):
    """Count the searches by sweeps, and those in the edge chart."""
    found = {"sweeps": 0, "edge": 0}

    def count(owner, method, name):
        def counted(*arguments, own=getattr(owner, method)):  # noqa: B008
            found[name] += 1
            return own(*arguments)

        monkeypatch.setattr(owner, method, counted)

    count(mixing.Mixing, "improved", "sweeps")
    count(edge.EdgeChart, "atoms", "edge")
    return found


def signed_cut(order, spread=0.0, unit=1.0, degree=6):
    """Return a problem with weights of both signs, idle nodes and an uneven diagonal."""
    rng = np.random.default_rng(order)
    rows, cols = rng.integers(order - 5, size=(2, degree * order // 2))
    weights = unit * rng.normal(size=len(rows)) * 10 ** (spread * rng.uniform(-1, 1, len(rows)))
    cost = sp.csr_array((weights, (rows, cols)), (order, order))
    diagonal, Z = 10 ** (spread * rng.uniform(-1, 1, order)), cp.Variable((order, order), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(cost @ Z)), [cp.diag(Z) == diagonal])
    return problem, Z, (cost + cost.T).toarray() / 2, diagonal


def assert_is_optimal(result, problem, Z, cost, diagonal, tol):
    y, roots = problem.constraints[0].dual_value, np.sqrt(diagonal)
    least = np.linalg.eigvalsh(cost + np.diag(y))[0]
    bound = -y @ diagonal + min(least, 0) * diagonal.sum()
    assert result.certified and (Z.value == Z.value.T).all()
    np.testing.assert_allclose(np.sqrt(Z.value.diagonal()), roots, rtol=1e-9)
    assert np.vdot(cost, Z.value) == pytest.approx(result.value, rel=1e-10)
    if (diagonal == 1).all():  # Otherwise the solver's own bound is in other units.
        assert result.bound <= bound + 1e-12 * abs(bound)
        assert result.value - bound <= tol * abs(bound)


@pytest.mark.parametrize(
    ("spread", "unit", "tol"),
    [(0, 1, 1e-4), (0, 1e-30, 1e-4), (0, 1e30, 1e-7), (0, 1, 1e-9), (1, 1, 1e-4)],
)
def test_sweeps_solve_a_signed_cut(spread, unit, tol, calls):
    case = signed_cut(500, spread, unit)
    assert_is_optimal(gaugeopt.solve(case[0], tol=tol), *case, tol)
    assert calls["sweeps"]


def test_a_cost_that_stores_each_cell_twice_passes_the_audit():
    problem, Z, cost, diagonal = signed_cut(500)
    once = sp.csr_array(cost / 2)
    layout = np.repeat(once.data, 2), np.repeat(once.indices, 2), 2 * once.indptr
    twice = sp.csr_array(layout, once.shape)
    problem = cp.Problem(cp.Minimize(cp.trace(twice @ Z)), problem.constraints)
    assert_is_optimal(gaugeopt.solve(problem, algorithm="gcg"), problem, Z, cost, diagonal, 1e-4)


def test_other_steps_finish_what_sweeps_cannot(monkeypatch, calls):
    monkeypatch.setattr(mixing, "_MOST_SWEEPS", 2)
    case = signed_cut(500)
    assert_is_optimal(gaugeopt.solve(case[0], algorithm="gcg", max_iters=40), *case, 1e-4)
    assert 1 < calls["sweeps"] < 15


def test_sweeps_agree_with_interior_points_on_an_uneven_diagonal(calls):
    problem = signed_cut(260, 1.0)[0]
    result = gaugeopt.solve(problem, algorithm="gcg")
    optimum = gaugeopt.solve(problem, algorithm="interior", tol=1e-7).value
    assert calls["sweeps"] and result.bound <= optimum <= result.value + 1e-7 * abs(optimum)


def test_a_factor_that_is_too_narrow_widens(monkeypatch, calls):
    for name, value in (("_LEAST_WIDTH", 8), ("_COLUMNS", 8), ("_RANK_PER_ROOT", 0.1)):
        monkeypatch.setattr(mixing, name, value)
    monkeypatch.setattr(cone, "_START_RANK", 4)
    case = signed_cut(700, degree=40)
    result = gaugeopt.solve(case[0], algorithm="gcg")
    assert_is_optimal(result, *case, 1e-4)
    assert result.history[1].rank == 8 < result.history[-1].rank and calls["sweeps"] > 1


def test_sweeps_keep_to_a_rank_cap_and_a_warm_start(calls):
    problem = signed_cut(500)[0]
    with pytest.warns(UserWarning, match="rank cap"):
        capped = gaugeopt.solve(problem, rank=3)
    assert calls["sweeps"] and max(row.rank for row in capped.history) == 3
    result = gaugeopt.solve(problem, warm_start=capped)
    assert result.certified and capped.bound <= result.value < capped.value
    assert gaugeopt.solve(problem, warm_start=result).iterations == 0


@pytest.mark.parametrize(("unit", "tol"), [(1, 1e-4), (1e-25, 1e-4), (1e25, 1e-4), (1, 1e-8)])
@pytest.mark.slow
def test_a_crowded_completion_has_a_feasible_dual(unit, tol, calls):
    shape, rows, cols, values = problems.rich_ratings((600, 400), 15_000)
    values, weight = unit * values, unit * 7.0
    result = gaugeopt.solve(
        problems.completion(shape, rows, cols, values, weight), tol=tol, algorithm="gcg"
    )
    X, residual = result.low_rank(), np.zeros(shape)
    residual[rows, cols] = r = values - X.entries(rows, cols)
    y = r * min(weight / np.linalg.norm(residual, 2), 1)
    value, bound = r @ r / 2 + weight * X.s.sum(), y @ values - y @ y / 2
    assert result.certified and calls["edge"] and X.rank > 20
    assert result.value == pytest.approx(value, rel=1e-12)
    assert result.bound <= bound * (1 + 1e-12) and value - bound <= tol * value


@pytest.mark.parametrize("kind", [np.float32, float])
def test_rebalancing_keeps_the_product_and_nears_its_nuclear_norm(kind):
    rng = np.random.default_rng(0)
    atoms = balanced(rng.normal(size=(60, 4)), rng.normal(size=(50, 4)))
    U, V = NuclearGauge((60, 50)).operand(atoms)
    mix = np.eye(4) + 0.01 * rng.normal(size=(4, 4))
    chart = FactorChart(Factors(U @ mix, V @ np.linalg.inv(mix).T))
    x = chart.start.astype(kind)
    excess = chart.size(x) - atoms.s.sum()
    chart.rebalance(x)
    left, right = chart.operand(x)
    np.testing.assert_allclose(left @ right.T, atoms.to_dense(), atol=100 * np.finfo(kind).eps)
    assert abs(chart.size(x) - atoms.s.sum()) < 0.01 * excess


def test_effects_are_settled_at_any_level_of_noise():
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random((14, 11)) < 0.7)
    X, a, b = cp.Variable((14, 11)), cp.Variable(14), cp.Variable(11)
    for noise in 1.0, 1e-5:
        data = 1e3 + rows - cols + noise * rng.normal(size=len(rows))
        fit = cp.sum_squares((X[rows, cols] + a[rows] + b[cols] - data) / noise)
        problem = cp.Problem(cp.Minimize(fit + 3 * cp.normNuc(X) / noise))
        result = gaugeopt.solve(problem, algorithm="gcg")
        twin = cp.sum_squares(
            X[rows, cols] + a[rows] + b[cols] - (data - 1e3 - rows + cols) / noise
        )
        expected = cp.Problem(cp.Minimize(twin + 3 * cp.normNuc(X))).solve(cp.CLARABEL)
        assert result.certified and result.bound <= expected * (1 + 1e-6)
        assert result.value == pytest.approx(expected, rel=1e-4)


def sparse_completion(spike=0.0):
    rows, cols, values, _ = problems.noisy_entries(10_000, 10_000, 10, 600_000, 0.2)
    values[:2] += spike
    return problems.completion((10_000, 10_000), rows, cols, values, 15.0)


@pytest.mark.parametrize("spike", [0.0, 60.0])
@pytest.mark.slow
def test_an_atom_on_a_few_entries_is_added_only_if_it_is_needed(spike):
    result = gaugeopt.solve(sparse_completion(spike))
    ranks = [own.rank for own in result.history]
    assert result.certified and max(ranks) == ranks[-1] == 10 + 2 * bool(spike)


def test_a_gradient_that_was_dropped_is_computed_again_for_a_dual_value():
    rng, X, Y = np.random.default_rng(0), cp.Variable((30, 20)), cp.Variable(200)
    (rows, cols), data = problems.distinct_entries(rng, 30, 20, 200), rng.normal(size=200)
    tie = gaugeopt.entries(X, rows, cols) == Y
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Y - data) + 3 * cp.normNuc(X)), [tie])
    assert gaugeopt.solve(problem, algorithm="gcg").certified
    np.testing.assert_allclose(tie.dual_value, 2 * (Y.value - data), atol=1e-9)


@pytest.mark.parametrize("weak", [0.0, 0.15])
def test_atoms_that_stand_apart_are_solved_for_at_once_but_hide_no_weak_one(weak):
    rng, shape = np.random.default_rng(0), (300, 250)
    (rows, cols), truth = (
        problems.distinct_entries(rng, *shape, 22_000),
        problems.low_rank(rng, *shape, 4),
    )
    truth = gaugeopt.LowRank(truth.U, np.array([1, 1, 1, weak]), truth.V)
    values = truth.entries(rows, cols) + 0.1 * rng.normal(size=len(rows))
    result = gaugeopt.solve(problems.completion(shape, rows, cols, values, 3.0))
    assert result.certified and result.history[1].rank == 3
    assert result.history[-1].rank == 3 + bool(weak) and (result.iterations == 1) == (not weak)
