"""The audit at given points, against CVXPY's own values and closed forms."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
import reductions.audit
from reductions.audit.checking import audit
from reductions.lowrank import LowRank

TOL = 1e-4


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def factors(rng, m, n, rank=3):
    U, V = (np.linalg.qr(rng.normal(size=(k, rank)))[0] for k in (m, n))
    return LowRank(U, np.sqrt(m * n) * np.arange(rank, 0.0, -1), V)


def assert_value(cost, point, value, error=1e-3):
    """The true value passes, and one that is off either way is replaced by the true one."""
    problem = cp.Problem(cp.Minimize(cost))
    point = {variable.id: held for variable, held in point}
    assert audit(problem, point, value, TOL) is None
    for claimed in (value * (1 - error), value * (1 + error)):
        assert audit(problem, point, claimed, TOL).value == pytest.approx(value, rel=1e-9)


def holds(constraints, point, cost=0):
    problem = cp.Problem(cp.Minimize(0 * cost), constraints)
    return audit(problem, {variable.id: held for variable, held in point}, 0.0, TOL) is None


def test_it_imports_nothing_from_recognition():
    paths = list(Path(reductions.audit.__file__).parent.glob("*.py"))
    trees = (ast.walk(ast.parse(path.read_text())) for path in paths)
    modules = {n.module for tree in trees for n in tree if isinstance(n, ast.ImportFrom)}
    layers = {module.split(".")[1] for module in modules if module.startswith("reductions.")}
    assert layers == {"adapter", "arrays", "atoms", "audit", "errors", "lowrank", "rounding"}


COSTS = [
    lambda X, M: cp.sum_squares(cp.multiply(M > 0, X - M)) / 2 + cp.normNuc(X[:, 2:6]),
    lambda X, M: cp.sum(cp.huber(cp.multiply(sp.csr_array(M > 1), X) - sp.csr_array(M * (M > 2)))),
    lambda X, M: cp.sum(cp.logistic(X[M > 0])) + cp.norm1(X[::-2, 3:] - 1),
    lambda X, M: cp.norm(cp.vec(X.T - M.T, order="F")) + cp.sum(cp.norm(X, axis=0)),
    lambda X, M: cp.sum(cp.log_sum_exp(X + X[:1], axis=1)) - cp.trace(M.T @ X),
    lambda X, M: cp.sum_squares(M[:5] @ X.T @ M[:, :7]) + cp.sum(cp.pos(cp.sum(X, axis=1))),
    lambda X, M: cp.sum(cp.maximum(X / (1 + M**2), M)) + cp.norm_inf(cp.hstack([X, -X])),
]


@pytest.mark.parametrize("shape", [(9, 8), (150, 130), (1100, 1000)])
@pytest.mark.parametrize("build", COSTS)
def test_formed_deferred_and_sampled_values_are_those_of_cvxpy(rng, build, shape):
    X, held = cp.Variable(shape), factors(rng, *shape)
    cost = build(X, rng.normal(size=shape))
    X.value = held.to_dense()
    value, X.value = float(cost.value), None
    assert_value(cost, [(X, held)], value, 0.1 if shape[0] > 1000 else 1e-3)
    assert X.value is None


def test_a_matrix_too_large_to_form(rng):
    n, count = 50_000, 20_000
    X, effects, held = cp.Variable((n, n)), cp.Variable((n, 1)), factors(rng, n, n)
    rows, cols = np.divmod(rng.choice(n * n, count, replace=False), n)
    seen, shifts, data = held.entries(rows, cols), rng.normal(size=(n, 1)), rng.normal(size=count)
    mask, table = (sp.csr_array((v, (rows, cols)), (n, n)) for v in (np.ones(count), data))
    A, B, left = rng.normal(size=(4, n)), rng.normal(size=(n, 5)), held.U * held.s
    block = np.linalg.qr(left[5:])[1] @ np.linalg.qr(held.V[::2])[1].T
    diagonal = held.entries(np.arange(n), np.arange(n))
    for cost, value in [
        (cp.norm1(gaugeopt.entries(X, rows, cols) - data), np.abs(seen - data).sum()),
        (
            cp.sum_squares(cp.multiply(mask, X + effects - table)),
            np.sum((seen + shifts[rows, 0] - data) ** 2),
        ),
        (cp.norm(cp.multiply(mask, X) - table, "fro"), np.linalg.norm(seen - data)),
        (cp.trace(table.T @ X), seen @ data),
        (cp.sum_squares(cp.diag(X)) + cp.trace(X), diagonal @ diagonal + diagonal.sum()),
        (cp.sum_squares(X), held.s @ held.s),
        (cp.sum(cp.square(2 * X.T)), 4 * held.s @ held.s),
        (cp.norm1(A @ X @ B), np.abs(A @ held @ B).sum()),
        (cp.normNuc(X) / 2, held.s.sum() / 2),
        (cp.normNuc(X[5:, ::2]), np.linalg.norm(block, "nuc")),
        (gaugeopt.multiview_norm(X, [n], [2.0]), held.s.sum() / 2),
    ]:
        assert_value(cost, [(X, held), (effects, shifts)], value)
    assert_value(cp.norm1(X), [(X, table)], np.abs(data).sum())
    exact = sp.csr_array((seen, (rows, cols)), (n, n))
    assert holds([cp.multiply(mask, X) == exact], [(X, held)])
    assert not holds([cp.multiply(mask, X - 0.1) == exact], [(X, held)])
    assert holds([cp.diag(X) == diagonal, X >= -1e3], [(X, held)])
    assert not holds([X >= 0], [(X, held)])
    assert not holds([X >> 0], [(X, held)])


def test_the_norm_of_a_large_shift_needs_no_dense_decomposition(rng, monkeypatch):
    X, held, shift = (
        cp.Variable((1100, 1050)),
        factors(rng, 1100, 1050),
        rng.normal(size=(1100, 1050)),
    )
    svd, sides = np.linalg.svd, []
    monkeypatch.setattr(np.linalg, "svd", lambda a, **k: sides.append(min(a.shape)) or svd(a, **k))
    assert_value(cp.normNuc(X - shift), [(X, held.to_dense() + shift)], held.s.sum())
    assert 0 < max(sides) <= 32


def test_a_sample_that_misses_or_hits_an_outlier_raises_no_alarm(rng):
    x = cp.Variable(600_000)
    for count in (1, 40):
        data = rng.normal(size=x.size)
        data[rng.choice(x.size, count)] = 1e4
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - data)))
        assert audit(problem, {x.id: np.zeros((x.size, 1))}, data @ data, TOL) is None


def test_a_large_mean_excuses_rounding_and_no_more(rng):
    A, x, b, noise = rng.normal(size=(200, 5)), cp.Variable(5), cp.Variable(), rng.normal(size=200)
    cost = cp.sum_squares(A @ x + b - (A.sum(axis=1) + noise + 1e9))
    problem, point = cp.Problem(cp.Minimize(cost)), {x.id: np.ones((5, 1)), b.id: np.array([[1e9]])}
    assert audit(problem, point, noise @ noise, 1e-10) is None
    assert audit(problem, point, 1.001 * noise @ noise, 1e-10)


def test_missing_data_and_infinite_bounds():
    x, data, seen = cp.Variable(3), np.array([1, np.nan, np.inf]), np.array([1.0, 0, 0])
    assert_value(cp.sum_squares(cp.multiply(seen, x - data)), [(x, np.full(3, 3.0))], 4.0)
    rows = [cp.multiply(seen, x - data) >= 0, x <= np.array([2, np.inf, np.inf]), x[seen > 1] == 0]
    assert [holds(rows, [(x, np.full(3, at))]) for at in (0.9, 1.5, 2.1)] == [False, True, False]
    assert not holds(rows, [(x, np.array([1.5, np.nan, 0]))])


def test_deep_trees_and_long_loops(rng):
    x, data = cp.Variable(20_000), rng.normal(size=20_000)
    tree = x
    for _ in range(100):
        tree = -(tree + 1) + 1
    assert_value(cp.sum_squares(tree), [(x, data)], data @ data)
    terms = [k % 3 * cp.square(x[k] - 1) for k in range(300)]
    assert_value(cp.sum(terms), [(x, data)], np.arange(300) % 3 @ (data[:300] - 1) ** 2)
    rows = [x[k] == data[k] for k in range(1000)]
    assert holds(rows, [(x, data)])
    assert not holds(rows, [(x, data + 0.1 * (np.arange(x.size) == 777))])


@pytest.mark.parametrize("large", [1e5, 1e9])
@pytest.mark.parametrize("second", [0.0, 0.5, 1.0])
def test_a_large_entry_hides_no_contradiction(large, second):
    x = cp.Variable(3)
    point = [(x, np.array([large * (1 + TOL), second, 0]))]
    assert holds([x[0] == large, x[1] >= second * (1 + TOL)], point)
    assert not holds([x[0] == large, x[1] >= 1, x[1] <= 0], point)


def test_a_row_without_a_constant_has_the_unit_of_its_entries(rng):
    A, x = rng.normal(size=(30, 2)) * [1, 1e6], cp.Variable(2)
    loss = cp.sum_squares(A @ x - rng.normal(size=30))
    assert holds([x >= 0], [(x, -TOL * np.array([1, 1e-6]))], loss)
    assert not holds([x >= 0], [(x, -TOL * np.array([1, 1]))], loss)


def test_a_constant_that_is_small_by_chance_has_the_size_of_its_peers():
    x, data = cp.Variable(5), np.array([1, -2, 0.5, 3e-3, 1e-17])
    rows = [x[k] == data[k] for k in range(5)]
    assert holds(rows, [(x, data + TOL / 2)])
    assert not holds(rows, [(x, data + np.array([0, 0, 0, 0.01, 0]))])


@pytest.mark.parametrize(
    ("build", "inside", "outside"),
    [
        (lambda x: cp.SOC(x[2], x[:2]), [3, 4, 5], [3, 4, 4.9]),
        (lambda x: cp.ExpCone(*x), [1, 1, np.e], [1, 1, 2.6]),
        (lambda x: cp.ExpCone(*x), [-1, 0, 0], [1, 0, 9]),
        (lambda x: cp.PowCone3D(*x, 0.5), [1, 4, -2], [1, 4, -2.1]),
        (lambda x: cp.PowConeND(x[:2], x[2], np.array([0.5, 0.5])), [1, 4, 2], [1, 4, 2.1]),
        (lambda x: cp.FiniteSet(x, [1, 2]), [1, 2, 2], [1, 2, 1.5]),
        (lambda x: cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0, [4, 2, 1], [4, 2, 0.9]),
        (lambda x: cp.NonNeg(x[0] - 1), [1, 0, 0], [0.9, 0, 0]),
        (lambda x: cp.geo_mean(x) >= 2, [1, 2, 4], [1, 2, 3]),
        (lambda x: cp.sum_squares(x - 1e3) <= 1e6, [0, 1e3, 1e3], [-9, 1e3, 1e3]),
        (lambda x: cp.abs(x[0] + 1j * x[1]) <= 5, [3, 4, 0], [3, 4.1, 0]),
    ],
)
def test_each_kind_of_constraint(build, inside, outside):
    x = cp.Variable(3)
    assert holds([build(x)], [(x, np.array(inside) * (1 + TOL * np.array([-0.5, 0.5, -0.5])))])
    assert not holds([build(x)], [(x, np.array(outside, float))])


@pytest.mark.parametrize(
    ("attributes", "outside"),
    [
        ({"nonneg": True}, [[1, -0.1], [0, 1]]),
        ({"bounds": [np.full((2, 2), -np.inf), np.ones((2, 2))]}, [[1, 0], [0, 1.1]]),
        ({"PSD": True}, [[1, 2], [2, 1]]),
        ({"PSD": True}, [[1, 0.5], [0, 1]]),
        ({"hermitian": True}, [[1, 1j], [1j, 1]]),
        ({"integer": True}, [[1, 0.5], [0, 1]]),
    ],
)
def test_attributes_are_constraints(attributes, outside):
    X = cp.Variable((2, 2), **attributes)
    assert holds([], [(X, np.eye(2))], cp.norm1(X))
    assert not holds([], [(X, np.array(outside))], cp.norm1(X))
