"""The cone route on data in their own units: no wrong status, and a second solver when needed."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.checker import conic
from gaugeopt.checker.steps import at_once
from gaugeopt.dispatch.attempting import Attempting
from gaugeopt.dispatch.cones import route
from gaugeopt.dispatch.cones.compiling import Canonical, Source
from gaugeopt.dispatch.cones.inside import inside
from gaugeopt.dispatch.cones.solvers import Request, run_clarabel, run_scs
from gaugeopt.options import Options
from reductions.deadline import OutOfTime
from reductions.inspection import footprint
from tests.reference import clarabel_value

TIGHT = Request(1e-10, 1e-10, 10_000, np.inf, False, {})


@pytest.fixture(autouse=True)
def cone_solvers_only(monkeypatch):
    monkeypatch.setattr(Attempting, "reduction", None)


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def assert_optimum(problem, best, **options):
    result = gaugeopt.solve(problem, **options)
    assert (result.status, result.evidence, result.certified) == ("optimal", "proof", True)
    assert result.value == pytest.approx(best, rel=1e-4, abs=1e-8)
    assert result.bound <= best + 1e-12 * max(abs(best), 1) or isinstance(
        problem.objective, cp.Maximize
    )
    return result


def program_of(problem):
    return Canonical(Source.of(problem, footprint(problem), Options()), Options()).program


def contradictions(large):
    x, Z = cp.Variable(3), cp.Variable((3, 3), PSD=True)
    return [
        minimise(cp.norm1(x), x[0] == large, x[1] >= 1, x[1] <= 0),
        minimise(cp.norm1(x), x[0] == large, x[1] - x[0] >= 1, x[1] <= x[0]),
        minimise(cp.norm1(x), x[0] == large, cp.norm(x[1:]) <= 1, x[1] >= 1.01),
        minimise(cp.norm1(x), x[0] == large, cp.exp(x[1]) <= 1, x[1] >= 0.1),
        minimise(cp.trace(Z), Z[0, 0] == large, cp.diag(Z)[1:] <= 1, Z[1, 2] == 1.1),
        minimise(cp.norm1(x) - large * x[0], x[1] >= 1, x[1] <= 0),
        minimise(cp.sum(cp.exp(x[1:])), x[0] == large, cp.norm(x[1:]) <= 1, x[1:] >= 1),
    ]


@pytest.mark.parametrize("large", [1e5, 1e8])
@pytest.mark.parametrize("case", range(7))
def test_a_large_entry_hides_no_contradiction(case, large):
    assert gaugeopt.solve(contradictions(large)[case]).status == "infeasible"


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm2])
def test_means_and_units_do_not_change_the_optimum(loss):
    rng = np.random.default_rng(0)
    A, x, b = rng.normal(size=(40, 6)), cp.Variable(6), cp.Variable()
    y, units = A[:, 0] + 0.1 * rng.normal(size=40), np.geomspace(1, 1e8, 6)
    best = clarabel_value(minimise(loss(A @ x + b - y) + cp.norm1(x)))
    assert_optimum(minimise(loss(A @ x + b - y - 1e5) + cp.norm1(x)), best)
    assert_optimum(minimise(loss(A * units @ x + b - y) + units @ cp.abs(x)), best)


def test_a_faint_cost_is_unbounded_and_a_near_ray_is_not():
    x, Z = cp.Variable(2), cp.Variable((2, 2), PSD=True)
    for problem in (
        minimise(Z[0, 0] - 1e-6 * Z[1, 1], Z[0, 0] >= 1),
        minimise(cp.square(x[0] - 1) + 1 - 1e-5 * x[1], x >= 0),
    ):
        result = gaugeopt.solve(problem)
        assert result.status == "unbounded" and "feasible point" in result.message
    assert_optimum(minimise(Z[0, 0] - 1e-6 * Z[1, 1], Z[0, 0] >= 2, Z[1, 1] <= 1e6), 1)
    assert_optimum(minimise(cp.norm1(x) - 2 * x[1], 1e9 * x[0] + x[1] <= 1, x[0] >= 0), -1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_distant_solution_is_not_called_infeasible(monkeypatch):
    monkeypatch.setattr(route, "_SCS_ITERATIONS", 2_500)
    x, t = cp.Variable(), cp.Variable()
    for problem in (minimise(cp.exp(x), x >= 32), minimise(t, cp.square(x) <= t, x >= 1e7)):
        assert gaugeopt.solve(problem).status not in ("infeasible", "unbounded")


@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_heavy_direction_leaves_the_others_in_place(is_rotated):
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0] if is_rotated else np.eye(5)
    Q, x = U * [1e10, 1, 1, 1, 1] @ U.T, cp.Variable(5)
    form = cp.quad_form(x - U @ [0, 1, 1, 1, 1], cp.psd_wrap((Q + Q.T) / 2))
    assert_optimum(minimise(form + 0.1 * cp.norm1(U.T @ x)), 0.39)
    limit = form <= 1
    assert_optimum(minimise(cp.norm1(U.T @ x), limit), 2)
    assert limit.dual_value == pytest.approx(1, rel=1e-2)
    assert_optimum(minimise(cp.norm1(U.T @ x) + cp.transforms.indicator([limit])), 2)


def test_an_optimum_of_zero_is_certified_and_a_light_term_is_not_zero():
    x, Z = cp.Variable(3), cp.Variable((3, 3), PSD=True)
    assert_optimum(minimise(cp.sum(x), x == 0), 0)
    assert_optimum(minimise(cp.sum_squares(np.tri(3) @ x - 1)), 0)
    assert_optimum(minimise(cp.norm_inf(np.tri(3) @ x - 1)), 0)
    assert_optimum(minimise(cp.trace((np.eye(3) - 1 / 3) @ Z), cp.diag(Z) == 1), 0)
    assert_optimum(minimise(0, cp.sum(Z) == 0, cp.trace(Z) == 1), 0)
    light = cp.abs(x[2] - 1) + 0.3 * cp.abs(x[2])
    assert_optimum(minimise(1e8 * cp.norm1(x[:2] - 1) + light), 0.3)


def never(ahead=0.0):
    return False


def test_a_small_row_or_column_is_repaired_and_charged():
    x = cp.Variable(2)
    program = program_of(minimise(1e-6 * x[0] + x[1], x >= np.array([1e5, 1])))
    point, prices = np.array([1e5, 0.99]), np.array([0.9e-6, 1])
    low = conic.lower_side(program, point, prices, never)
    high = conic.upper_side(program, point, np.zeros(2), prices, never)
    assert low.is_proved and high.is_proved and high.witness[1] >= 1 - 1e-15
    assert 1.1 - 1e-12 < low.number <= 1.1 <= high.number < 1.1 + 1e-12


def test_rays_are_judged_without_their_noise():
    x = cp.Variable(2)
    program = program_of(minimise(x[0], x[0] >= 1e5, x[1] >= 1, x[1] <= 0))
    assert list(conic.farkas_certificate(program, np.array([1e-7, 1, 1]), never)) == [0, 1, 1]
    assert conic.farkas_certificate(program, np.array([1e-7, 0, 0]), never) is None
    program = program_of(minimise(-x[1], 1e12 * x[0] + x[1] <= 1, x[0] >= 0))
    assert not conic.is_ray(program, np.array([-1e-12, 1]), np.zeros(2), never)
    program = program_of(minimise(-x[1], x[0] >= 0))
    assert conic.is_ray(program, np.array([-1e-12, 1]), np.zeros(1), never)


def test_both_solvers_read_every_cone_alike():
    X, x = cp.Variable((4, 4), PSD=True), cp.Variable(3)
    cost = cp.sum_squares(X - np.tri(4)) - cp.log_det(X) + cp.norm(x - 2)
    program = program_of(minimise(cost, cp.PowCone3D(X[0, 0], X[1, 1], x[0], 0.3), x[1] == 1))
    first, second = run_scs(program, TIGHT, None), run_clarabel(program, TIGHT)
    np.testing.assert_allclose(first.y, second.y, atol=1e-3)
    for own in first, second:
        low = conic.lower_side(program, own.x, own.y, never)
        high = conic.upper_side(program, own.x, own.s, own.y, never)
        assert low.is_proved and high.is_proved and 0 <= high.number - low.number < 1e-4


def test_clarabel_is_asked_first_unless_scs_is_demanded():
    x = cp.Variable(4)
    problem = minimise(cp.norm1(np.tri(4) @ x - np.arange(4)) + cp.norm(x))
    result = assert_optimum(problem, clarabel_value(problem))
    assert result.algorithm == "clarabel" and result.iterations < 50
    assert gaugeopt.solve(problem, algorithm="scs").algorithm == "scs"


@pytest.mark.parametrize("solver", [cp.SCS, cp.CLARABEL])
def test_values_are_semidefinite_and_of_their_true_rank(solver, tmp_path):
    M = np.random.default_rng(0).normal(size=(6, 6))
    for sign, Z in ((1, cp.Variable((6, 6), PSD=True)), (-1, cp.Variable((6, 6), NSD=True))):
        gaugeopt.solve(minimise(cp.trace(M @ Z), cp.diag(Z) == sign), solver)
        assert np.linalg.eigvalsh(sign * Z.value)[0] > -1e-13
    X, values = cp.Variable((6, 6)), np.linalg.svd(M, compute_uv=False)
    for threshold, rank in ((values[1:3].mean(), 2), (2 * values[0], 0)):
        problem = minimise(cp.sum_squares(X - M) / 2 + threshold * cp.normNuc(X))
        gaugeopt.save(result := gaugeopt.solve(problem, solver), tmp_path / "result.npz")
        assert result.low_rank(X).rank == rank
        assert gaugeopt.load(tmp_path / "result.npz").low_rank(X).rank == rank
    assert (
        gaugeopt.solve(minimise(cp.sum_squares(X - M) + 9 * cp.norm1(X.flatten("F"))), solver)
        .low_rank(X)
        .rank
        == 0
    )


@pytest.mark.parametrize("small", [1e-4, 1e-6])
def test_products_with_one_small_side_are_solved(small):
    x = cp.Variable()
    assert_optimum(minimise(cp.inv_pos(x), x <= small), 1 / small)
    assert_optimum(minimise(small * x - cp.sqrt(x)), -1 / (4 * small))
    result = assert_optimum(minimise(cp.inv_pos(x), x <= 1 / small), small)
    assert result.value == pytest.approx(small, rel=1e-4, abs=0)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_root_of_an_error_proves_nothing():
    x = cp.Variable()
    for problem in (
        minimise(cp.inv_pos(x), x <= 1e-9),
        minimise(cp.power(x, -2), x <= 1e-6),
        minimise(1e-8 * x - cp.power(x, 0.25)),
    ):
        assert gaugeopt.solve(problem).status not in ("infeasible", "unbounded")
    assert gaugeopt.solve(minimise(cp.inv_pos(x), x <= -1e-6)).status == "infeasible"


def test_an_atom_that_cvxpy_evaluates_in_the_wrong_shape():
    X = cp.Variable((4, 4))
    assert_optimum(minimise(cp.norm1(cp.upper_tri(X) - 1), X <= 0), 6.0)


def test_a_point_that_an_atom_refuses_has_the_solvers_value():
    Y = cp.Variable((2, 2), symmetric=True)
    problem = minimise(cp.matrix_frac(np.ones(2), Y))
    source = Source.of(problem, footprint(problem), Options())
    assert source.value({Y.id: np.zeros((2, 2))}, 7.0) == 7.0
    assert source.value({Y.id: np.eye(2)}, 7.0) == pytest.approx(2.0)


def test_scs_goes_on_from_clarabels_better_point(monkeypatch):
    starts = []

    def rough_clarabel(program, request):
        return run_clarabel(program, replace(request, iterations=2))

    def watched_scs(program, request, start, workspace):
        starts.append(start)
        return run_scs(program, request, start)

    monkeypatch.setattr(route, "run_clarabel", rough_clarabel)
    monkeypatch.setattr(route, "run_scs", watched_scs)
    monkeypatch.setattr(route, "_STAGES", 0)
    monkeypatch.setattr("gaugeopt.dispatch.planning.LOADING", 1e6)
    x = cp.Variable(2)
    assert assert_optimum(minimise(cp.sum(x), cp.norm(x) <= 1), -np.sqrt(2)).algorithm == "scs"
    assert np.abs(starts[0].x).max() == pytest.approx(1.0, abs=0.1)
    assert starts[0].iterations > 1


def test_shifted_cones_give_both_sides_without_a_repair():
    rng, X, x = np.random.default_rng(0), cp.Variable((20, 20), PSD=True), cp.Variable(3)
    cost = cp.trace(rng.normal(size=(20, 20)) @ X) + cp.norm(x - 2) + cp.exp(x[0]) + cp.square(x[1])
    problem = minimise(cost, cp.diag(X) == 1, X[0, 1] >= x[1], cp.PowCone3D(X[0, 0], 1, x[2], 0.3))
    program, request = program_of(problem), replace(TIGHT, relative=1e-7, absolute=1e-7)
    near = run_scs(program, request, None)
    dual, primal = inside(program, near, 1e-4, lambda own: run_scs(own, request, near))
    low = conic.lower_side(program, dual.x, dual.y, at_once)
    high = conic.upper_side(program, primal.x, primal.s, near.y, at_once)
    assert not conic.lower_side(program, near.x, near.y, at_once).is_proved
    assert low.is_proved and high.is_proved
    assert low.number < clarabel_value(problem) < high.number < low.number + 1e-4 * abs(low.number)


@pytest.mark.parametrize("runs", range(4))
def test_any_run_of_clarabel_may_be_left_behind(runs, monkeypatch):
    """The later runs are made for the checker, in the middle of its verdict."""
    calls, upper_side = [], conic.upper_side

    def overrunning(program, request):
        calls.append(request)
        if len(calls) > runs:
            raise OutOfTime
        return run_clarabel(program, request)

    monkeypatch.setattr(route, "run_clarabel", overrunning)
    monkeypatch.setattr(
        conic, "upper_side", lambda *own: replace(upper_side(*own), is_proved=False)
    )
    x = cp.Variable(2)
    result = gaugeopt.solve(minimise(cp.sum(x), cp.norm(x) <= 1))
    assert len(calls) >= min(runs + 1, 2) and result.value == pytest.approx(-np.sqrt(2), rel=1e-4)
