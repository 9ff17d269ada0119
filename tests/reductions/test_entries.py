import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from gaugeopt import LowRank, entries


@pytest.mark.parametrize("solver", [cp.SCS, cp.CLARABEL])
@pytest.mark.parametrize("shape", [(), (7,), (2, 4)])
def test_entries_equals_indexing_under_plain_cvxpy(solver, shape):
    rng, X = np.random.default_rng(0), cp.Variable((4, 3))
    rows, cols, y = rng.integers(-4, 4, shape), rng.integers(3, size=shape), rng.normal(size=shape)
    solutions = []
    for picked in (entries(X - 1, rows, cols), (X - 1)[rows, cols]):
        cp.Problem(cp.Minimize(cp.sum_squares(picked - y) + cp.sum_squares(X))).solve(solver=solver)
        np.testing.assert_allclose(picked.value, X.value[rows, cols] - 1)
        solutions.append(X.value)
    np.testing.assert_allclose(*solutions, atol=1e-4)


def test_entries_has_the_gradient_of_indexing():
    X = cp.Variable((3, 2), value=np.ones((3, 2)))
    rows, cols = np.array([2, 0, 2]), np.array([1, 1, 1])
    assert (entries(X, rows, cols).grad[X] != X[rows, cols].grad[X]).nnz == 0


def test_entries_keeps_its_own_indices():
    rows = np.array([0, 1], np.int32)
    picked = entries(np.diag([5.0, 6.0]), rows, [0, 1])
    rows[:] = 0
    assert picked.value.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("rows", "cols", "error", "message"),
    [
        ([0, 4], [0, 0], IndexError, "row index 4 is out of range"),
        ([0], [-4], IndexError, "column index -4 is out of range"),
        ([2**32], [0], IndexError, "out of range"),
        ([0.5], [0], TypeError, "must be integers"),
        ([True], [0], TypeError, "must be integers"),
        ([0, 1], [0, 1, 2], ValueError, "different shapes"),
    ],
)
def test_bad_indices_are_named(rows, cols, error, message):
    with pytest.raises(error, match=message):
        entries(cp.Variable((4, 3)), rows, cols)
    with pytest.raises(error, match=message):
        LowRank(np.ones((4, 1)), np.ones(1), np.ones((3, 1))).entries(rows, cols)


def test_entries_needs_a_matrix():
    with pytest.raises(ValueError, match="needs a matrix"):
        entries(cp.Variable(4), [0], [0])


def test_low_rank_acts_as_its_dense_matrix():
    rng = np.random.default_rng(0)
    matrix = LowRank(rng.normal(size=(5, 2)), np.array([3.0, 1.0]), rng.normal(size=(4, 2)))
    full = matrix.U @ np.diag(matrix.s) @ matrix.V.T
    assert (matrix.shape, matrix.rank) == ((5, 4), 2)
    np.testing.assert_allclose(matrix.to_dense(), full)
    np.testing.assert_allclose(matrix.entries([4, -1, 0], [0, 2, 2]), full[[4, -1, 0], [0, 2, 2]])
    for other in (rng.normal(size=4), rng.normal(size=(4, 3)), sp.eye_array(4, format="csr")):
        np.testing.assert_allclose(matrix @ other, full @ other)
        np.testing.assert_allclose(other.T @ matrix.T, other.T @ full.T)
    with pytest.raises(ValueError, match="must have shapes"):
        LowRank(matrix.U, np.ones(3), matrix.V)
