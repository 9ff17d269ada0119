"""Folded expressions against CVXPY's own evaluation."""

import inspect
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from reductions.affine import algebra
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.folding import Folder
from reductions.affine.pieces import matrix_shape
from reductions.lowrank import factorise


def matrix_steps(rng, e, store):
    m, n = e.shape
    rows, cols = rng.integers(-m, m, size=(2, 3)), rng.integers(n, size=(2, 3))
    sparse = store(rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5) + np.eye(m, n))
    mask = rng.random((m, n)) < 0.5
    mask[0, 0] = True
    return [
        lambda: e.T,
        lambda: e[::-1, n // 2 :],
        lambda: e[-1],
        lambda: e[:, 0],
        lambda: e[0, -1],
        lambda: e[mask],
        lambda: e[rows, cols],
        lambda: e[rows[0]],
        lambda: gaugeopt.entries(e, rows, cols),
        lambda: cp.multiply(sparse, e),
        lambda: e - sparse,
        lambda: sparse.T @ e,
        lambda: e @ sparse.T,
        lambda: rng.normal(size=(3, m)) @ e,
        lambda: e @ rng.normal(size=n),
        lambda: e + rng.normal(size=(1, n)),
        lambda: cp.multiply(rng.normal(size=(m, 1)), e),
        lambda: e + e[:, :1] - rng.normal(size=n),
        lambda: cp.sum(e, axis=0),
        lambda: cp.sum(e, axis=1, keepdims=True),
        lambda: cp.mean(e, axis=-1),
        lambda: cp.reshape(e, (n, m), order="F"),
        lambda: cp.reshape(e, (n, m), order="C"),
        lambda: cp.vec(e, order="F"),
        lambda: cp.trace(rng.normal(size=(n, m)) @ e),
        lambda: cp.diag(e @ rng.normal(size=(n, m))),
        lambda: cp.bmat([[e, 2 * e], [np.ones((1, n)), e[:1]]]),
        lambda: cp.cumsum(e, axis=0),
        lambda: cp.kron(np.array([[1.0, -2.0]]), e),
        lambda: cp.sum(cp.transpose(cp.stack([e, 2 * e]), (2, 0, 1)), axis=1),
    ]


def vector_steps(rng, e, store):
    (n,) = e.shape
    return [
        lambda: rng.normal(size=(3, n)) @ e,
        lambda: store(rng.normal(size=(2, n))) @ e,
        lambda: e @ rng.normal(size=(n, 4)),
        lambda: rng.normal(size=n) @ e,
        lambda: e[rng.integers(n, size=4)],
        lambda: e[::-1],
        lambda: cp.diag(e, k=-1),
        lambda: cp.vstack([e, 3 - e]),
        lambda: cp.hstack([e, 1, e[0]]),
        lambda: cp.outer(e, rng.normal(size=3)),
        lambda: e + np.ones((2, n)),
        lambda: cp.convolve(np.array([1.0, 2.0]), e),
    ]


def random_expression(seed, X, z, store=sp.csr_array):
    """CVXPY cannot evaluate every atom on sparse values, so references use ``store=np.array``."""
    rng, e = np.random.default_rng(seed), X
    for _ in range(rng.integers(1, 6)):
        steps = [
            lambda e=e: -e / 2 + 1,
            lambda e=e: e + z,
            lambda e=e: cp.sum(e),
            lambda e=e: cp.multiply(e, rng.normal(size=e.shape)),
            lambda e=e: e / rng.uniform(1, 2, size=e.shape),
            lambda e=e: cp.Parameter(value=1.5) * e - e,
            lambda e=e: e * np.ones((2, 2)) if e.ndim == 0 else e,
        ]
        steps += {2: matrix_steps, 1: vector_steps}.get(e.ndim, lambda *_: [])(rng, e, store)
        e = steps[rng.integers(len(steps))]()
    return e


@pytest.mark.parametrize("batch", range(3))
def test_random_compositions_match_cvxpy(batch):
    for seed in range(100 * batch, 100 * batch + 100):
        rng = np.random.default_rng(seed)
        X, z = cp.Variable(tuple(map(int, rng.integers(1, 5, size=2)))), cp.Variable()
        expression = random_expression(seed, X, z)
        X.value, z.value = rng.normal(size=X.shape), rng.normal()
        expected = np.asarray(random_expression(seed, X, z, np.array).value).reshape(
            expression.shape
        )
        values = {v.id: np.reshape(v.value, matrix_shape(v.shape)) for v in (X, z)}
        folded = Folder().fold(expression)
        merged = algebra.consolidated(folded)
        assert folded.shape == expression.shape, seed
        np.testing.assert_allclose(
            evaluate(folded, values), expected, atol=1e-10, err_msg=str(seed)
        )
        factored = values | {X.id: factorise(X.value, 0.0)}
        np.testing.assert_allclose(
            evaluate(merged, factored), expected, atol=1e-10, err_msg=str(seed)
        )
        y = rng.normal(size=expression.shape)
        pulled = np.sum(adjoint(merged, X.id, X.shape, y).to_array() * X.value)
        assert pulled == pytest.approx(np.sum(y * evaluate(merged.on(X.id), values)), abs=1e-9), (
            seed
        )


@pytest.mark.parametrize("seed", range(40))
def test_substitution_commutes_with_evaluation(seed):
    rng = np.random.default_rng(seed)
    X, z, W = cp.Variable((4, 3)), cp.Variable(), cp.Variable((3, 2))
    outer, inner = random_expression(seed, X, z), (W @ rng.normal(size=(2, 4))).T - 1
    W.value, z.value = rng.normal(size=W.shape), 0.5
    X.value, folder = inner.value, Folder()
    result = algebra.substituted(folder.fold(outer), X.id, folder.fold(inner))
    values = {W.id: W.value, z.id: np.full((1, 1), 0.5)}
    np.testing.assert_allclose(
        evaluate(result, values).ravel(),
        np.ravel(random_expression(seed, X, z, np.array).value),
        atol=1e-10,
    )


def test_many_scalars_fold_to_one_piece():
    rng, X = np.random.default_rng(0), cp.Variable((9, 7))
    X.value, product = rng.normal(size=X.shape), np.ones((2, 9)) @ X
    pairs = [(i, j) for i in range(-9, 9) for j in range(7)]
    nodes = [2 * X[i][j] - X[i, -j] / 4 + j + product[1, j] for i, j in pairs]
    folded = algebra.consolidated(Folder().fold_scalars(nodes))
    assert len(folded.linear) == 2
    np.testing.assert_allclose(evaluate(folded, {X.id: X.value}), [node.value for node in nodes])


def test_folding_does_not_recurse():
    x = expression = cp.Variable(2)
    for _ in range(100):
        expression = (-expression)[::-1]
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 40)
    try:
        folded = Folder().fold(expression)
    finally:
        sys.setrecursionlimit(limit)
    np.testing.assert_allclose(evaluate(folded, {x.id: np.array([[1.0], [2.0]])}), [1, 2])


def test_sparse_data_never_allocate_the_whole_matrix():
    n = 20_000
    X, row = cp.Variable((n, n)), cp.Variable((n, 1))
    mask = sp.eye_array(n, format="csr")
    shifted = 2 * X.T - 3 + row + np.ones((1, n))
    cost = cp.sum_squares(cp.multiply(mask, shifted - 5 * mask)) + cp.norm(X, "fro") ** 2
    problem = cp.Problem(cp.Minimize(cost + cp.sum(X) / n + cp.normNuc(X)))
    tracemalloc.start()
    explanation = gaugeopt.explain(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert explanation.recognised and peak < 30e6


def test_constants_are_not_changed():
    duplicated = sp.coo_array(([1.0, 2.0, 0.0], ([1, 1, 0], [0, 0, 1])), shape=(2, 2))
    constant, X = cp.Constant(duplicated), cp.Variable((2, 2))
    before = constant.value.copy()
    folded = Folder().fold(cp.multiply(constant, X))
    assert evaluate(folded, {X.id: np.ones((2, 2))}).tolist() == [[0, 0], [3, 0]]
    assert np.array_equal(constant.value.data, before.data)
