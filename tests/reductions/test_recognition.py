"""Unusual spellings and extreme units are read correctly, or else refused."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from reductions.affine.folding import Folder
from reductions.parametric import family_of
from reductions.recognition.constraints import ConstraintReader
from reductions.recognition.quadratic import square_root
from reductions.recognition.reader import Reader
from reductions.reduction import reduce
from tests.reference import assert_solves, clarabel_value

NONE = np.zeros(3, bool)
TARGET = np.array([1.0, -2.0, 3.0])


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def laplacian(order):
    steps = sp.eye_array(order - 1, order) - sp.eye_array(order - 1, order, k=1)
    return sp.csr_array(steps.T @ steps)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("rank", [2, 6])
def test_a_root_keeps_each_entry_in_its_own_units(wrap, rank):
    factor = np.random.default_rng(0).normal(size=(rank, 6))
    units = np.array([1e10, 1, 0, 1e-10, 1, 1e3])
    root = square_root(wrap((factor * units).T @ (factor * units)))
    assert root.shape[0] == min(rank, 5)
    assert root.T @ root @ np.eye(6) == pytest.approx(
        (factor * units).T @ (factor * units), 1e-9, 0
    )


def test_a_root_keeps_light_directions_beside_an_oblique_heavy_one():
    root = square_root(1e11 * np.ones((40, 40)) + np.eye(40))
    assert np.sum((root[:, 0] - root[:, 1]) ** 2) == pytest.approx(2, rel=1e-4)


def test_a_large_singular_sparse_matrix_has_a_sparse_root():
    matrix = laplacian(30_000)
    root = square_root(matrix)
    assert root.nnz <= matrix.nnz and abs(root.T @ root - matrix).max() < 1e-12


@pytest.mark.parametrize(
    "matrix",
    [np.diag([1e12, -1]), np.array([[0, 1], [1, 1e12]]), laplacian(300) - sp.eye_array(300) / 2],
)
def test_an_indefinite_matrix_has_no_root(matrix):
    assert square_root(matrix) is None


@pytest.mark.parametrize("coupling", [0.0, 0.3])
def test_a_quadratic_form_with_a_heavy_direction(coupling):
    x, light = cp.Variable(3), np.array([[1, coupling], [coupling, 1]])
    matrix = sp.block_diag([[[1e12]], light]).toarray()
    best = clarabel_value(minimise(cp.quad_form(x[1:] - 1, light) + 0.1 * cp.norm1(x)))
    cost = cp.quad_form(x - np.array([0, 1, 1]), matrix) + 0.1 * cp.norm1(x)
    found = gaugeopt.solve(minimise(cost), algorithm="structured")
    assert found.certified and found.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda x, s: [cp.sum(cp.huber(x, np.array([[0.3]])))],
        lambda x, s: [sum(cp.huber(x[k], cp.Parameter(1, pos=True, value=[0.3])) for k in (0, 1))],
        lambda x, s: [0, cp.quad_over_lin(x, np.array([2.0])) <= 1],
        lambda x, s: [cp.sum(cp.pos(s)), x + s <= 0],
        lambda x, s: [cp.sum(cp.pos(s)), x + cp.multiply([1, -1, -1], s) <= 0],
        lambda x, s: [cp.sum_squares(cp.pos(s)) + cp.sum_squares(cp.pos(x + s))],
    ],
)
def test_data_in_arrays_and_slacks_that_cost_nothing(build):
    x = cp.Variable(3)
    cost, *rows = build(x, cp.Variable(3))
    assert_solves(minimise(cost + cp.sum_squares(x - TARGET) + cp.norm1(x), *rows))


@pytest.mark.parametrize("build", [lambda x: x[NONE] == 0, lambda x: cp.NonNeg(x[0] - 2)])
def test_clipping_beside_an_empty_or_scalar_constraint(build):
    X = cp.Variable((3, 3), nonneg=True)
    cost = cp.sum_squares(X - np.outer(TARGET, TARGET) - np.tri(3)) + cp.normNuc(X)
    problem = minimise(cost, build(X[0]))
    best = clarabel_value(problem)
    assert gaugeopt.solve(problem, algorithm="structured").value == pytest.approx(best, rel=2e-4)
    assert X.value.min() >= 0


@pytest.mark.parametrize(
    "build", [lambda x: x >= 4, lambda x: x[0] == 4, lambda x: cp.norm(x) <= 1]
)
def test_a_constraint_listed_twice_has_the_dual_that_cvxpy_gives(build):
    x = cp.Variable(3)
    row = build(x)
    problem = minimise(cp.sum_squares(x - TARGET) + cp.norm1(x), row, x[1] <= 9, row)
    clarabel_value(problem)
    expected = np.array(row.dual_value)
    gaugeopt.solve(problem, algorithm="structured", tol=1e-7)
    assert row.dual_value == pytest.approx(expected, rel=2e-3)


def read(constraints):
    reader = ConstraintReader(Reader(Folder()))
    reader.read(constraints)
    return reader


@pytest.mark.parametrize(
    "build",
    [
        lambda x: [x[0] == 1e15, 0 * x[1] == 1],
        lambda x: [cp.multiply([1, 0, 0], x) == np.array([1e15, 0, -1])],
        lambda x: [x >= 0, cp.NonNeg(cp.multiply([1, 0, 1], x) - 2)] * 2,
        lambda x: [cp.abs(cp.multiply([1, 1, 0], x) - 3) <= 1],
        lambda x: [x[0] <= 1, 2 * cp.norm1(x) <= -3],
        lambda x: [3 * cp.square(x) <= np.array([1, -2, 1])],
    ],
)
def test_a_contradiction_in_the_constants_has_a_certificate(build):
    x = cp.Variable(3)
    rows = build(x)
    reader, lagrangian = read(rows), 0
    assert reader.contradiction
    for row in rows:
        dual = reader.farkas[row.id]
        assert np.shape(dual) == row.shape
        assert isinstance(row, cp.constraints.Equality) or np.min(dual) >= 0
        lagrangian += cp.sum(cp.multiply(dual, -row.expr if type(row) is cp.NonNeg else row.expr))
    assert clarabel_value(minimise(lagrangian, cp.abs(x) <= 1e3)) == pytest.approx(1, abs=1e-5)


def test_rounding_in_a_row_without_variables_is_no_contradiction():
    x = cp.Variable(3)
    noise = cp.multiply([1, 0, 0], x) == np.array([1, 1e-17, 0])
    reader = read([0 * x[0] + 0.1 + 0.2 == 0.3, x[1] == 1, noise])
    assert reader.contradiction is None and reader.farkas == {}


def test_a_heavy_tilt_swallows_no_light_linear_term():
    x = cp.Variable(2)
    heavy, light = 1e13 * (cp.abs(x[0] - 1) + x[0] / 2), cp.square(x[1]) + 3 * x[1]
    model = reduce(minimise(heavy + light)).model
    assert model.linear.linear


def computed(function, weight):
    return cp.CallbackParam(lambda: function(weight.value), nonneg=True)


PATHS = {
    "square": lambda x, t: [(t + computed(np.square, t)) * cp.norm1(x)],
    "bump": lambda x, t: [(t + computed(lambda v: float(4 < v < 6), t)) * cp.norm1(x)],
    "size": lambda x, t: [cp.norm1((t - 0.5) * x)],
    "hinge": lambda x, t: [t * cp.norm1(x) + cp.pos(t - 4)],
    "two radii": lambda x, t: [0, cp.normNuc(x) <= t, cp.normNuc(x) <= 3.5],
    "limit": lambda x, t: [t * cp.norm1(x), t <= 4],
}


@pytest.mark.filterwarnings("error:.*own fault")
@pytest.mark.parametrize("name", PATHS)
def test_a_path_whose_parameter_is_not_only_a_weight(name):
    x, weight, grid = cp.Variable((3, 2)), cp.Parameter(nonneg=True), [5.0, 1.5, 0.1]
    cost, *rows = PATHS[name](x, weight)
    problem = minimise(cp.sum_squares(x - np.outer(TARGET, [1, 2])) + cost, *rows)
    found = gaugeopt.path(problem, weight, grid, algorithm="structured")
    for weight.value, result in zip(grid, found, strict=True):
        assert result.value == pytest.approx(clarabel_value(problem), rel=2e-4)


@pytest.mark.parametrize(("intercept", "rate"), [(1.0, 1e14), (1e6, 1e-12), (0.0, 0.3)])
def test_a_weight_keeps_its_intercept_and_rate_in_any_units(intercept, rate):
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True, bounds=[0, 0.5])
    doubled = computed(lambda v: 2 * v, weight)
    cost = cp.sum_squares(x - TARGET) + (intercept + rate * (weight + doubled) / 3) * cp.norm1(x)
    penalty = family_of(minimise(cost), weight).penalty_at(1 / rate)
    assert penalty.slope == pytest.approx(intercept + 1, rel=1e-12)
