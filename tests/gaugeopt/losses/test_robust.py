"""Concave losses, and majorisation-minimisation."""

import time

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt import graphs
from gaugeopt.options import Options
from gaugeopt.program.lowering import lower
from gaugeopt.solvers.algorithms.mm import FactorMajorisation
from gaugeopt.solvers.control.monitor import Monitor
from reductions.reduction import reduce
from tests.generators import low_rank
from tests.reference import assert_solves

LOSSES = {
    "l1": (cp.abs, np.abs),
    "geman": (lambda r: gaugeopt.geman(r, 2.0), lambda a: a / (2 + a)),
    "laplace": (lambda r: gaugeopt.laplace(r, theta=0.5), lambda a: 1 - np.exp(-2 * a)),
    "log_sum": (gaugeopt.log_sum, lambda a: np.log(1 + a)),
    "leaky_mcp": (
        lambda r: gaugeopt.leaky_mcp(r, theta=5, eta=0.05),
        lambda a: np.where(a <= 4.95, 5 * a - a * a / 2, 0.05 * a + 4.95**2 / 2),
    ),
}
CONCAVE = list(LOSSES)[1:]


def corrupted(loss, kind, weight=0.5, size=24):
    """Return a problem, its variable and the true matrix."""
    rng = np.random.default_rng(0)
    if kind == "rectangular":
        truth = low_rank(rng, size, size - 4, noise=0)
        X, norm = cp.Variable(truth.shape), cp.normNuc
    else:
        factor = rng.normal(size=(size, 2))
        X, truth, norm = cp.Variable((size, size), PSD=True), factor @ factor.T, cp.trace
    i, j = np.nonzero(rng.random(truth.shape) < 0.8)
    rows, exact, cost = X[i, j], truth[i, j], weight * norm(X)
    if kind == "distances":
        rows, exact = graphs.squared_distances(X, i, j), graphs.squared_distances(truth, i, j).value
        cost += 0.02 * cp.trace(rng.normal(size=truth.shape) @ X)
    elif kind == "dense":
        A = rng.normal(size=(300, size)) / 4
        rows, exact = cp.diag(A @ X @ A.T), np.diag(A @ truth @ A.T)
    data = exact + 0.01 * rng.normal(size=len(exact)) + 9 * (rng.random(len(exact)) < 0.08)
    return cp.Problem(cp.Minimize(cp.sum(loss(rows - data)) + cost)), X, truth


@pytest.mark.parametrize("name", CONCAVE)
def test_atoms_have_their_formula_and_gradient(name):
    (atom, formula), x = LOSSES[name], cp.Variable(4, value=np.array([-7.0, -0.3, 1.0, 5.5]))
    np.testing.assert_allclose(atom(x).value, formula(np.abs(x.value)))
    slopes = (formula(np.abs(x.value + 1e-6)) - formula(np.abs(x.value - 1e-6))) / 2e-6
    np.testing.assert_allclose(atom(x).grad[x].diagonal(), slopes, atol=1e-7)
    assert not atom(x).is_dcp()


@pytest.mark.parametrize("kind", ["entries", "rectangular", "distances", "dense"])
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_the_surrogate_majorises(name, kind):
    problem, variable, _ = corrupted(LOSSES[name][0], kind)
    monitor = Monitor(Options(), 1, time.perf_counter(), print)
    solver, rng = (
        FactorMajorisation(lower(reduce(problem).model), Options(), monitor, None),
        np.random.default_rng(1),
    )

    def objective(X):
        """The user's objective by CVXPY, with the nuclear norm in its factored form."""
        U, V = solver._space.split(X)
        variable.save_value(U @ V.T)
        excess = np.sum(X * X) / 2 - np.linalg.norm(U @ V.T, "nuc") if kind == "rectangular" else 0
        return problem.objective.value + 0.5 * excess

    for size in (0.1, 1.0):
        X = solver._X = size * rng.normal(size=(44 if kind == "rectangular" else 24, 3))
        surrogate = solver._surrogate()
        shift = objective(X) - surrogate.value(0 * X)
        best, duals, gap = surrogate.minimise(
            [0 * r for r in surrogate.rows], 1e-3, rng, lambda: False
        )
        assert gap >= -1e-9 and surrogate.dual_value(duals) <= surrogate.value(
            best
        ) <= surrogate.value(0 * X)
        aligned = [step * np.ones(X.shape) for step in (0.1, 1, 3)]
        for D in [
            best,
            *aligned,
            *(step * rng.normal(size=X.shape) for step in np.logspace(-4, 1, 12)),
        ]:
            assert objective(X + D) <= surrogate.value(D) + shift + 1e-9


@pytest.mark.parametrize("kind", ["entries", "rectangular"])
@pytest.mark.parametrize("name", CONCAVE)
@pytest.mark.slow
def test_concave_losses_descend_to_an_uncertified_point(name, kind):
    # Each loss and each kind meets both algorithms.
    algorithm = ["mm", "auto"][(list(CONCAVE).index(name) + (kind == "entries")) % 2]
    problem, X, truth = corrupted(LOSSES[name][0], kind)
    result = gaugeopt.solve(problem, algorithm=algorithm, rank=2)
    assert (result.status, result.certified, result.bound, result.algorithm) == (
        "optimal_inaccurate",
        False,
        None,
        "mm",
    )
    assert result.value == pytest.approx(problem.objective.value)
    values = np.array([record.value for record in result.history])
    inner_tolerance = (
        1e-12 if algorithm == "mm" else np.maximum(1e-2 / np.arange(2, len(values) + 1) ** 2, 1e-4)
    )
    assert (np.diff(values) <= inner_tolerance * values[1:]).all()
    assert np.linalg.norm(X.value - truth) < 0.03 * np.linalg.norm(truth)


@pytest.mark.parametrize("kind", ["entries", "rectangular", "distances", "dense"])
@pytest.mark.slow
def test_mm_solves_convex_l1_problems(kind):
    result = assert_solves(corrupted(cp.abs, kind, weight=2, size=12)[0], algorithm="mm", tol=1e-4)
    values = [record.value for record in result.history[:-1]]
    assert result.algorithm == "mm" and np.diff(values).max() <= 1e-12 * values[0]


def test_concave_losses_work_with_constraints():
    problem, Z, truth = corrupted(gaugeopt.geman, "entries")
    rule = Z[0, 1] == 1
    result = gaugeopt.solve(cp.Problem(problem.objective, [cp.trace(Z) == np.trace(truth), rule]))
    assert result.status == "optimal_inaccurate" and rule.violation() < 1e-3


@pytest.mark.parametrize("loss", [cp.square, cp.abs, gaugeopt.log_sum])
def test_nonnegative_factors(loss):
    rng, Z = np.random.default_rng(0), cp.Variable((30, 30), PSD=True)
    factor = rng.random((30, 3)) * (rng.random((30, 3)) < 0.5)
    problem = cp.Problem(cp.Minimize(cp.sum(loss(Z - factor @ factor.T)) + 1e-3 * cp.trace(Z)))
    result = gaugeopt.solve(problem, rank=3, nonnegative=True)
    assert result.low_rank(Z).U.min() >= 0 and result.value == pytest.approx(
        problem.objective.value
    )
    np.testing.assert_allclose(Z.value, factor @ factor.T, atol=5e-3)


def test_what_cannot_apply_is_refused():
    concave, X, _ = corrupted(gaugeopt.geman, "rectangular")
    constrained = cp.Problem(cp.Minimize(cp.normNuc(X)), [X[0, 0] == 1])
    for problem, options, reason in [
        (concave, {"algorithm": "gcg"}, "no concave loss"),
        (concave, {"algorithm": "scs"}, "concave loss"),
        (concave, {"nonnegative": True}, "PSD variable"),
        (constrained, {"algorithm": "mm"}, "no constraints"),
        (cp.Problem(cp.Minimize(cp.sum(gaugeopt.geman(X)))), {}, "no norm"),
    ]:
        with pytest.raises(gaugeopt.UnsupportedProblem, match=reason):
            gaugeopt.solve(problem, **options)
    for problem in (
        cp.Problem(cp.Minimize(cp.normNuc(X) - cp.sum(gaugeopt.geman(X)))),
        cp.Problem(cp.Minimize(cp.normNuc(X)), [cp.sum(gaugeopt.geman(X)) <= 1]),
    ):
        with pytest.raises(cp.DCPError):
            gaugeopt.solve(problem)
    for bad in (
        lambda: gaugeopt.geman(X, 0),
        lambda: gaugeopt.laplace(X, np.nan),
        lambda: gaugeopt.leaky_mcp(X, 1, 2),
    ):
        with pytest.raises(ValueError, match="theta"):
            bad()
