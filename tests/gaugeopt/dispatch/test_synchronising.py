"""Models that fix diagonal blocks of a PSD variable, against interior points on the same ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from benchmarks.problems import phase_lift, pose_graph
from gaugeopt.dispatch import synchronising
from gaugeopt.solvers.staircase import Staircase

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_agrees(problem, reference="auto"):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(synchronising.FixedBlocks, "of", lambda model: None)
        other = gaugeopt.solve(problem, algorithm=reference, tol=1e-6)
    result = gaugeopt.solve(problem, warm_start=False)
    assert other.algorithm in ("interior", "splitting") and other.bound is not None
    assert (result.algorithm, result.evidence) == ("staircase", "proof")
    assert result.value == pytest.approx(other.value, rel=2e-6)
    assert (result.bound - other.value) * (1 if problem.objective.NAME == "minimize" else -1) <= 0
    assert max(np.max(row.violation()) for row in problem.constraints) < 1e-9
    return result


@pytest.mark.parametrize(("dimension", "noise", "rank"), [(2, 0.05, 2), (3, 0.05, 3), (3, 2.0, 4)])
def test_a_pose_graph_is_proved_at_the_rank_that_it_needs(dimension, noise, rank):
    problem = pose_graph(25, dimension, noise)
    assert f"25 of order {dimension}" in gaugeopt.explain(problem)
    found = assert_agrees(problem, "interior").low_rank().rank
    assert found == rank if noise < 1 else found >= rank


def test_dense_measurements_are_not_listed_in_a_search_for_blocks(monkeypatch):
    monkeypatch.setattr(synchronising, "as_one_term", lambda written: pytest.fail("listed"))
    assert gaugeopt.explain(phase_lift(50, 300)[0]).route == "structured"


@pytest.mark.parametrize("seed", range(3))
def test_any_definite_blocks_and_any_cost_give_their_multipliers(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, 30)
    ends, blocks = np.cumsum(sizes), [np.atleast_2d(np.cov(rng.normal(size=(n, 9)))) for n in sizes]
    C = sp.random_array((ends[-1],) * 2, density=0.02 if seed else 1.0, random_state=rng)
    X = cp.Variable(C.shape, symmetric=seed < 2)
    rows = [
        2 * X[k - len(B) : k, k - len(B) : k] == 2 * B for k, B in zip(ends, blocks, strict=True)
    ]
    problem = cp.Problem(
        cp.Maximize(cp.trace(C @ X) + 3), [X >> 0, *rows, *[X == X.T] * (seed == 2)]
    )
    result = assert_agrees(problem)
    assert sum(
        np.vdot(row.dual_value, 2 * B) for row, B in zip(rows, blocks, strict=True)
    ) + 3 == pytest.approx(result.bound)
    S = sp.block_diag([row.dual_value + row.dual_value.T for row in rows]) - (C + C.T) / 2
    np.testing.assert_allclose(problem.constraints[0].dual_value, S.toarray(), atol=1e-9)


def test_exact_measurements_have_an_optimum_of_zero():
    result = gaugeopt.solve(pose_graph(30, 3, 0.0))
    assert (result.algorithm, result.certified) == ("staircase", True) and abs(result.value) < 1e-7


@pytest.mark.slow
def test_a_point_that_is_only_stationary_is_not_certified(monkeypatch):
    monkeypatch.setattr(Staircase, "widened", lambda *_: None)
    monkeypatch.setattr("gaugeopt.checker.blocks._SPARSE", 1.0)
    assert gaugeopt.solve(pose_graph(25, 3, 2.0)).algorithm == "interior"


def test_a_cost_that_falls_along_a_free_row_is_unbounded():
    problem = pose_graph(25, 2, 0.05)
    (X,) = problem.variables()
    falling = cp.Problem(cp.Minimize(problem.objective.expr - X[0, 0]), problem.constraints)
    assert gaugeopt.solve(falling).status == "unbounded"


def test_a_time_limit_returns_a_feasible_point(monkeypatch):
    monkeypatch.setattr(synchronising._Run, "_expired", lambda _: True)
    result = gaugeopt.solve(pose_graph(25, 3, 0.5))
    assert (result.status, result.algorithm) == (
        "user_limit",
        "staircase",
    ) and result.residual < 1e-12


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("d", [1, 2])
def test_a_heavy_edge_makes_no_optimum_a_zero(d):
    """A cycle has one link that is turned by half a circle, and one that is very stiff."""
    n, weights = 60, np.repeat([1e11, *[1.0] * 59], d)
    errors = sp.kron(sp.eye_array(n) - sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n), np.eye(d))
    X = cp.Variable((n * d, n * d), PSD=True)
    fixed = [X[k : k + d, k : k + d] == np.eye(d) for k in range(0, n * d, d)]
    cost = cp.trace(sp.csr_array(errors.T @ sp.diags_array(weights) @ errors) @ X)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cost), fixed), time_limit=0.5)
    optimum = 4 * d * (n - 1) * np.sin(np.pi / (n - 1) / 2) ** 2
    assert result.status != "optimal" or result.bound == pytest.approx(optimum, rel=2e-4)
