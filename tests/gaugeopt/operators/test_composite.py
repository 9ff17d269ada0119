"""Dense products and unfoldings stay operators, and agree with dense answers."""

import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from benchmarks.loops import folded, tensor_completion, unfolded
from gaugeopt.operators import building, maps
from gaugeopt.operators.building import build_operator
from gaugeopt.operators.composite import Composed, Permuted, Picked
from gaugeopt.operators.explicit import explicit, explicit_size
from gaugeopt.operators.matrices import formed
from reductions import memory
from reductions.affine import algebra, products
from reductions.affine.evaluation import adjoint, evaluate
from reductions.affine.folding import Folder
from reductions.arrays import dense
from reductions.reduction import reduce
from tests.reference import assert_solves


@pytest.fixture
def as_if_large(monkeypatch):
    for module, name in [
        (products, "_FEW_ITEMS"),
        (products, "_MAX_GROWTH"),
        (building, "_MAX_GROWTH"),
        (building, "_LARGE_DESIGN"),
        (building, "SAMPLED_FACTOR"),
        (maps, "SAMPLED_FACTOR"),
    ]:
        monkeypatch.setattr(module, name, 0)


def checked_operator(expression, X, factored):
    """Compare every view of a map with CVXPY's value, and return its operator."""
    rng, rows = (
        np.random.default_rng(0),
        algebra.consolidated(Folder().fold(expression)).flattened(),
    )
    operator = build_operator(rows.on(X.id), factored)
    U, V = (rng.normal(size=(side, 2)) for side in operator.shape)
    X.value, point, y = (U @ V.T).reshape(X.shape), U @ V.T, rng.normal(size=rows.size)
    image, matrix = np.ravel(expression.value) - rows.to_array(), dense(explicit(operator))
    own = evaluate(rows.on(X.id), {X.id: point})
    for ours in (operator.forward(U, V), operator.apply(point), matrix @ point.ravel(), own):
        np.testing.assert_allclose(ours, image, atol=1e-10)
    for ours in (formed(operator.adjoint(y)), adjoint(rows, X.id, X.shape, y).to_array()):
        np.testing.assert_allclose(ours.ravel(), y @ matrix, atol=1e-10)
    assert operator.curvature(y**2, U, V).U.shape == U.shape and explicit_size(operator) > 0
    return operator


@pytest.mark.parametrize("order", "CF")
def test_unfoldings_are_permutations_of_axes(order):
    T = cp.Variable((2, 3, 4, 3))
    for axes in list(itertools.permutations(range(4)))[1:-1]:
        expression = cp.reshape(cp.transpose(T, axes), (T.shape[axes[0]], -1), order=order)
        assert isinstance(checked_operator(-2 * expression, T, False), Permuted | maps.Whole)
    X, seen = cp.Variable((3, 8)), np.random.default_rng(0).random((2, 3, 4)) < 0.3
    tensor = folded(X, 1, seen.shape, order)
    assert isinstance(checked_operator(unfolded(tensor, 2, order), X, True), Permuted)
    assert isinstance(checked_operator(tensor[seen], X, True), Picked | maps.Entries)


def test_a_shuffle_is_not_taken_for_an_unfolding():
    x, places = cp.Variable(24), np.arange(24).reshape(2, 3, 4).transpose(1, 0, 2).ravel()
    places[[17, 22]] = places[[22, 17]]
    assert isinstance(checked_operator(x[places], x, False), Picked)


def dense_products(X):
    rng = np.random.default_rng(1)
    A, B, mask = rng.normal(size=(3, 6)), rng.normal(size=(4, 5)), rng.random((6, 4)) < 0.6
    masked = cp.multiply(mask, X - 1)
    return {
        "masked": (masked @ B, Composed),
        "both sides": (A @ masked @ B, Composed),
        "picked": ((A @ masked)[[0, 2, 2], [1, 1, 3]], Composed),
        "reshaped": (A @ cp.reshape(X.T, (6, 4), order="C"), Composed),
        "vector": (A[:, :4] @ (A @ masked)[1], Composed),
        "scaled": (A @ cp.multiply(rng.random((6, 1)), X), maps.Sandwich),
        "stacked": (A @ cp.hstack([X[::-1], np.ones((6, 2))]), maps.Sandwich),
        "stacked sideways": (cp.vstack([np.ones((1, 6)), X.T]) @ A.T, maps.Sandwich),
        "sampled": ((A @ X @ B)[[0, 2], [4, 1]], maps.Sandwich),
        "sampled on the left": ((A @ X)[[0, 2], [3, 1]], maps.Sandwich),
    }


@pytest.mark.parametrize("factored", [True, False])
def test_dense_products_stay_apart(as_if_large, factored):
    X = cp.Variable((6, 4))
    for name, (expression, kind) in dense_products(X).items():
        assert isinstance(checked_operator(expression, X, factored), kind), name


@pytest.mark.parametrize("name", ["masked", "both sides", "reshaped", "sampled on the left"])
def test_models_with_dense_products(as_if_large, name):
    X, gain = cp.Variable((6, 4)), cp.Variable()
    misfit = dense_products(X + gain * np.arange(24.0).reshape(6, 4) / 24)[name][0] - 2
    norm = cp.norm1(X) if "sampled" in name else cp.normNuc(X - 1)
    assert_solves(cp.Problem(cp.Minimize(cp.sum_squares(misfit) + norm + cp.square(gain))))


@pytest.mark.parametrize("latent", [True, False])
def test_tensor_completion(latent):
    assert_solves(tensor_completion((3, 4, 2), latent, "F", share=0.7))


def test_large_products_take_no_more_room_than_their_factors():
    n, rng = 400, np.random.default_rng(0)
    X, Z, gain = cp.Variable((n, n)), cp.Variable((n, n)), cp.Variable()
    root, M = rng.normal(size=(2, n, n))
    misfit = cp.multiply(M > 0, X + Z - M) @ root + root @ (gain * M)
    cost = cp.sum_squares(misfit) + cp.sum_squares(cp.diag(root @ Z @ M)) + cp.normNuc(X)
    tracemalloc.start()
    model = reduce(cp.Problem(cp.Minimize(cost), [np.ones((n, 1)).T @ Z == 1])).model
    operators = [build_operator(term.argument.on(Z.id), False) for term in model.terms]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(operators) and peak < 100 * M.nbytes


def test_a_product_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    X, probes = cp.Variable((300, 300)), np.random.default_rng(0).normal(size=(2, 300, 300))
    back = sum(cp.sum(cp.multiply(A, X)) * A for A in probes)
    with pytest.raises(gaugeopt.UnsupportedProblem, match="GB"):
        reduce(cp.Problem(cp.Minimize(cp.sum_squares(back - 1) + cp.normNuc(X))))
