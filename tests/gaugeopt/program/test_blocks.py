"""Several structured variables under one certificate."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.program import lowering
from gaugeopt.solvers.control import step_choice
from reductions.reduction import reduce
from tests.generators import NONSMOOTH_LOSSES, SMOOTH_LOSSES, low_rank, random_map
from tests.reference import assert_solves, clarabel_value

NORMS = [cp.normNuc, cp.normNuc, cp.norm1, lambda X: cp.mixed_norm(X, 2, 1), cp.trace]


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def random_blocks(seed):
    """Return a problem in two or three variables, each with a norm and a use of its own."""
    rng = np.random.default_rng(seed)
    n, cost, constraints, spent, total = int(rng.integers(3, 7)), 0, [], [], 0
    for kind in rng.choice(5, rng.integers(2, 4), replace=False):
        X, unit = cp.Variable((n, n), PSD=kind == 4), 10.0 ** rng.choice([0, 0, -2, 2])
        norm, use = NORMS[kind](X) * unit * rng.uniform(0.5, 2), rng.integers(5)
        total = total + unit * X
        cost += {
            0: norm,
            1: norm,
            2: cp.square(norm if kind < 4 else cp.normNuc(X) * unit) / 9,
        }.get(use, 0)
        constraints += [norm <= 3] * int(use == 3)
        spent += [norm if kind < 4 else unit * cp.normNuc(X)] * int(use == 4)
        if rng.random() < 0.25:
            constraints.append(unit * X[0, :2] == [0.3, 0.1 * (kind < 4)])
    constraints += [sum(spent) <= 4] if spent else []
    apply, losses = random_map(rng, (n, n)), SMOOTH_LOSSES + NONSMOOTH_LOSSES
    fit = apply(total) + (cp.Variable() if rng.random() < 0.2 else 0)
    target = apply(cp.Constant(low_rank(rng, n, n, noise=0.5))).value
    target = np.asarray(target.toarray() if hasattr(target, "toarray") else target)
    return minimise(cost + losses[rng.integers(len(losses))][0](fit, target, 1.0) + 1, *constraints)


@pytest.mark.parametrize("seed", range(10))
def test_random_blocks(seed):
    assert_solves(random_blocks(seed))


@pytest.mark.parametrize("seed", range(30, 36))
@pytest.mark.slow
def test_random_blocks_by_quasi_newton_steps(seed, monkeypatch):
    monkeypatch.setattr(step_choice, "_MAX_UNKNOWNS", -1)
    assert_solves(random_blocks(seed), tol=1e-4)


def low_rank_plus_sparse(weight=6.0):
    rng = np.random.default_rng(0)
    A, spikes = rng.normal(size=(40, 12)), 3.0 * (rng.random((12, 10)) < 0.05)
    Y = A @ (low_rank(rng, 12, 10, noise=0) + spikes) + 0.1 * rng.normal(size=(40, 10)) + 50
    L, S = cp.Variable((12, 10), name="L"), cp.Variable((12, 10), name="S")
    fit = cp.sum_squares(A @ (L + S) + cp.Variable((1, 10)) - Y)
    return minimise(fit + 20 * cp.normNuc(L) + weight * cp.norm1(S)), L, S


def test_each_block_has_its_exact_structure():
    problem, L, S = low_rank_plus_sparse()
    result = assert_solves(problem)
    assert result.low_rank(L).rank == np.linalg.matrix_rank(L.value, 1e-9) <= 4
    assert 0 < np.count_nonzero(S.value) < 30
    assert all(text in gaugeopt.explain(problem) for text in ("nuclear_norm(L)", "l1_norm(S)"))


def test_warm_starts_and_saved_files_cover_every_block(tmp_path):
    problem, L, _ = low_rank_plus_sparse()
    first = gaugeopt.solve(problem, algorithm="structured")
    gaugeopt.save(first, tmp_path / "blocks.npz")
    loaded = gaugeopt.load(tmp_path / "blocks.npz")
    np.testing.assert_array_equal(loaded.low_rank("L").s, first.low_rank(L).s)
    again = gaugeopt.solve(low_rank_plus_sparse()[0], algorithm="structured", warm_start=loaded)
    assert first.iterations > 0 == again.iterations and again.certified


def test_a_path_follows_the_weight_of_one_block():
    problem, _, S = low_rank_plus_sparse(weight := cp.Parameter(nonneg=True))
    largest = gaugeopt.lambda_max(problem, weight)
    found = gaugeopt.path(problem, weight, largest * np.array([1.001, 0.97, 0.9, 0.85, 0.3]))
    assert [bool(result.low_rank(S).rank) for result in found] == [False, *[True] * 4]
    for weight.value, result in zip(found.values, found, strict=True):
        assert result.certified and result.value == pytest.approx(clarabel_value(problem), rel=1e-4)


def test_a_rank_cap_still_applies_beside_a_second_norm():
    problem, L, _ = low_rank_plus_sparse()
    with pytest.warns(UserWarning):
        assert gaugeopt.solve(problem, rank=1).low_rank(L).rank == 1


def test_squares_of_whole_blocks_need_no_rows(monkeypatch):
    monkeypatch.setattr(lowering, "_MIN_EXPANDED_SIZE", 0)
    rng, X, Y = np.random.default_rng(0), cp.Variable((9, 7)), cp.Variable((9, 7))
    M, seen = low_rank(rng, 9, 7), rng.random((2, 9, 7)) < 0.5
    fits = cp.sum_squares((X - M)[seen[0]]) + cp.norm1((Y - 2 * M)[seen[1]])
    problem = minimise(fits + cp.sum_squares(2 * X - Y) / 5 + cp.normNuc(X) + cp.normNuc(Y))
    assert len(lowering.lower(reduce(problem).model).terms) == 2
    assert_solves(problem)


def test_independent_parts_and_a_fixed_diagonal():
    rng, Z = np.random.default_rng(0), cp.Variable((6, 6), PSD=True)
    X, x = cp.Variable((6, 5)), cp.Variable(4)
    M, seen = low_rank(rng, 6, 5), rng.random((6, 5)) < 0.6
    cost = cp.trace(rng.normal(size=(6, 6)) @ Z) + cp.normNuc(X) + cp.norm1(x)
    problem = minimise(
        cost + cp.square(cp.sum(x) + cp.Variable(nonneg=True) + 4),
        cp.diag(Z) == 1,
        X[seen] == M[seen],
    )
    assert assert_solves(problem, tol=1e-4).iterations <= 3


def test_blocks_without_a_solution():
    X, Y, x = cp.Variable((3, 3)), cp.Variable((3, 3)), cp.Variable(4)
    over = minimise(0 * X[0, 0], cp.normNuc(X) + cp.norm1(x) <= 3, X[0, 0] + x[0] >= 3.1)
    assert assert_solves(over).status == "infeasible"
    budget, floor = (constraint.dual_value for constraint in over.constraints)
    assert budget == pytest.approx(floor, rel=1e-3)
    ray = minimise(cp.normNuc(X) + cp.normNuc(Y) - 3 * X[0, 0], X[0] == Y[1])
    assert assert_solves(ray).status == "unbounded"


@pytest.mark.parametrize("form", ["overlapped", "latent"])
def test_tensor_completion(form):
    rng, shape = np.random.default_rng(0), (4, 5, 3)
    tensor = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(side, 2)) for side in shape))
    parts = (
        [cp.Variable(shape)] * 3 if form == "overlapped" else [cp.Variable(shape) for _ in shape]
    )
    unfoldings = (
        cp.reshape(cp.moveaxis(T, [k], [0]), (shape[k], -1), "C") for k, T in enumerate(parts)
    )
    misfit = cp.multiply(
        rng.random(shape) < 0.6, (parts[0] if form == "overlapped" else sum(parts)) - tensor
    )
    assert_solves(minimise(sum(map(cp.normNuc, unfoldings)), misfit == 0))


def test_a_psd_block_coupled_to_a_general_one(monkeypatch):
    monkeypatch.setattr(lowering, "_MIN_EXPANDED_SIZE", 0)
    X, Z = cp.Variable((4, 4)), cp.Variable((4, 4), PSD=True)
    M = 3 * np.random.default_rng(0).normal(size=(4, 4))
    fit = cp.sum_squares(X - M) + cp.sum_squares(X - 2 * Z)
    assert_solves(minimise(fit + cp.normNuc(X) + cp.trace(Z)))


def test_a_ball_or_budget_of_zero_has_its_price():
    X, x, M = cp.Variable((3, 3)), cp.Variable(3), np.diag([3.0, 1.0, 2.0])
    fit = cp.sum_squares(X - M) + cp.sum_squares(x + X[0] - 1)
    for limit, price in (cp.normNuc(X), 6.0), (2 * cp.normNuc(X) + cp.norm1(x) / 4, 8.0):
        problem = minimise(fit, limit <= 0)
        assert gaugeopt.solve(problem, algorithm="structured").certified
        assert problem.constraints[0].dual_value >= price * (1 - 1e-3)
