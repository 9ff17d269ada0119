"""Partial traces, Kronecker products and convolutions, against CVXPY's values and Clarabel."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gaugeopt
from gaugeopt.operators.building import build_operator
from gaugeopt.operators.explicit import explicit
from gaugeopt.operators.maps import on_rows
from gaugeopt.operators.matrices import formed
from reductions import convolution
from reductions.affine import algebra, structured
from reductions.affine.evaluation import evaluate
from reductions.affine.folding import Folder
from reductions.affine.pieces import Gather
from reductions.arrays import dense
from reductions.audit import maps, values
from reductions.audit.evaluation import Evaluator
from reductions.lowrank import factorise
from tests.generators import NONSMOOTH_LOSSES, NORMS, SMOOTH_LOSSES, low_rank
from tests.reference import TOL, clarabel_value


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(structured, "_MAX_LISTED", 0)
    monkeypatch.setattr(structured, "_MAX_GROWTH", 0)
    monkeypatch.setattr(convolution, "_MOST_DIRECT", 3)
    for name in ("SMALL", "BAND", "_MOST_PRODUCTS"):
        monkeypatch.setattr(maps, name, 0)


C = np.array([[1.0, 0, -2], [0.5, 3, 0]])
MAPS = {
    "partial trace": lambda X: cp.partial_trace(X, (2, 4), 0),
    "inner partial trace": lambda X: cp.partial_trace(X.T - 1, (2, 2, 2), 1) + X[:4, 4:],
    "partial transpose": lambda X: cp.partial_transpose(X, (2, 4), 1),
    "kron": lambda X: cp.kron(C, X[:3] + 1),
    "kron on the right": lambda X: cp.kron(X[:, :3], C),
    "kron with a row": lambda X: cp.kron(C[:1], X) + cp.kron(X, C[1:]),
    "kron with a column": lambda X: cp.kron(C[:, :1], X) + cp.kron(np.ones((16, 1)), X[:1]),
    "cumsum": lambda X: cp.cumsum(X - 1, axis=1),
    "flat cumsum": lambda X: cp.cumsum(X + X.T, axis=None)[::2],
    "double cumsum": lambda X: cp.cumsum(cp.cumsum(X, axis=0), axis=1) / 8,
    "convolve": lambda X: cp.convolve(C.ravel(), cp.vec(X, order="F") + 1)[3:-3],
    "short convolve": lambda X: cp.convolve(C[0], X @ np.arange(8.0)),
    "hankel": lambda X: gaugeopt.hankel(cp.vec(X, order="C"), 2),
}


@pytest.mark.parametrize("name", MAPS)
def test_operators_and_the_audit_match_cvxpy(name, all_are_large):
    rng, X = np.random.default_rng(0), cp.Variable((8, 8))
    X.value, expression = rng.normal(size=X.shape), MAPS[name](X)
    expected, folded = expression.value, algebra.consolidated(Folder().fold(expression))
    np.testing.assert_allclose(evaluate(folded, {X.id: X.value}), expected, atol=1e-12)
    for point in (X.value, factorise(X.value, 0.0)):
        found = Evaluator({X.id: point}, may_sample=False).value(expression)
        np.testing.assert_allclose(values.formed(found), expected, atol=1e-12)
    image, y = (expected - folded.to_array()).ravel(), rng.normal(size=expression.size)
    for factored in (False, True):
        A = build_operator(folded.flattened(), factored)
        np.testing.assert_allclose(A.forward(X.value, np.eye(8)), image, atol=1e-12)
        np.testing.assert_allclose(explicit(A) @ X.value.ravel(), image, atol=1e-12)
        assert np.vdot(formed(A.adjoint(y)), X.value) == pytest.approx(y @ image)


def test_convolutions_are_toeplitz_matrices(all_are_large):
    rng = np.random.default_rng(0)
    kernel = rng.normal(size=9)
    for matrix, expected in [
        (convolution.Convolution(kernel, (14, 6)), scipy.linalg.convolution_matrix(kernel, 6)),
        (convolution.RunningSum.of_length(7), np.tri(7)),
    ]:
        for own, whole in [(matrix, expected), (matrix.T.power(2), expected.T**2)]:
            np.testing.assert_allclose(own @ np.eye(own.shape[1]), whole, atol=1e-14)
            assert np.array_equal(own.tocsr(np.array([4, 1])).toarray(), whole[[4, 1]])
            assert own.size == np.count_nonzero(whole)


def test_the_audit_reads_large_stacks_where_they_lie(all_are_large):
    x = cp.Variable(9)
    x.value, H, G = np.arange(9.0), gaugeopt.hankel(x, 4), gaugeopt.hankel(x**2, 4)
    stack = cp.bmat([[H, G], [G, H], [H, H]])
    found = Evaluator({x.id: x.value}, may_sample=False).value(stack)
    rows, cols = np.array([[11, 0], [5, 3]]), np.array([[7, 8], [0, 11]])
    assert np.array_equal(found.at((rows, cols)), stack.value[rows, cols])
    assert np.array_equal(found.band(rows.ravel()), stack.value[rows.ravel()])


def seeded_problem(name, seed, scale):
    rng, losses = np.random.default_rng(seed), [SMOOTH_LOSSES[k] for k in (0, 2)]
    gauge = ("nuclear", "trace", "l1")[seed % 3]
    X, factor = cp.Variable((8, 8), PSD=gauge == "trace"), low_rank(rng, 8, 8, noise=0)
    target = MAPS[name](cp.Constant(factor @ factor.T / 8)).value
    target = scale * (target + 0.3 * rng.normal(size=target.shape))
    loss, degree = (losses + NONSMOOTH_LOSSES[:1])[rng.integers(3)]
    fit = loss(scale * MAPS[name](X / scale), target, scale) * scale ** (1 - degree)
    return cp.Problem(cp.Minimize(fit + NORMS[gauge](X)))


@pytest.mark.parametrize("seed", range(len(MAPS)), ids=list(MAPS))
def test_each_map_agrees_with_clarabel_at_any_scale(seed, all_are_large):
    name = list(MAPS)[seed]
    optimum = clarabel_value(seeded_problem(name, seed, 1.0))
    scale = (1e-6, 1e6)[seed % 2]
    result = gaugeopt.solve(seeded_problem(name, seed, scale), algorithm="structured", tol=TOL)
    assert result.certified, result
    assert result.value / scale == pytest.approx(optimum, rel=1.1 * TOL)
    assert result.bound is None or result.bound / scale <= optimum * (1 + 1e-7)


def test_a_few_columns_of_a_long_running_sum_are_listed_alone():
    x, picked = cp.Variable(100_000), np.array([7, 99_998])
    A = on_rows(build_operator(Folder().fold(cp.cumsum(x)), factored=False), picked)
    assert np.array_equal(dense(explicit(A)), np.arange(100_000)[:, None] >= picked)


def test_partial_maps_fold_to_one_gather():
    X = cp.Variable((1024, 1024))
    for expression, count in [
        (cp.partial_trace(X, (32, 32), 1), 32**3),
        (cp.partial_transpose(X, (256, 4), 1), X.size),
    ]:
        (piece,) = Folder().fold(expression).linear
        assert isinstance(piece, Gather) and piece.source.is_bare and len(piece.out) == count


def test_long_vectors_take_linear_memory():
    x, wide = cp.Variable(50_000), cp.Variable((20_000, 1))
    mask = sp.eye_array(20_000, format="csr")
    rows = [cp.cumsum(x), cp.convolve(np.hanning(20_000), x)]
    rows.append(cp.multiply(mask, cp.kron(np.ones((1, 20_000)), wide)))
    problem = cp.Problem(cp.Minimize(sum(cp.sum_squares(r - 1) for r in rows[:2]) + cp.norm1(x)))
    tracemalloc.start()
    assert gaugeopt.explain(problem).recognised and Folder().fold(rows[2]).live().size == 20_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
