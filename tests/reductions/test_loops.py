"""Models written with loops become their vectorised twins, and keep their answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import loops
from reductions.affine import algebra
from reductions.affine.evaluation import evaluate
from reductions.affine.folding import Folder
from reductions.affine.pieces import Block, Chain, matrix_shape
from reductions.reduction import reduce
from tests.reference import assert_solves

SMALL = {
    loops.loss_per_task: {"count": 5, "samples": 12, "features": 4},
    loops.intercept_per_task: {"count": 5, "samples": 12, "features": 4},
    loops.variable_per_task: {"count": 5, "samples": 12, "features": 4},
    loops.design_per_task: {"count": 5, "samples": 6, "features": 4},
    loops.constraint_per_margin: {"count": 18, "classes": 3, "features": 7},
    loops.scalar_times_matrix: {"count": 12, "order": 3},
    loops.variable_per_group: {"count": 6, "samples": 20, "width": 2},
    loops.groups_in_one_ball: {"count": 6, "samples": 20, "width": 2},
}


def outline(problem):
    """Return the sizes of a normal form's variables, and the kinds and sizes of its pieces."""
    model = reduce(problem, allows_blocks=True).model
    terms = [
        (t.loss.name, t.argument.size, [(type(p), p.source.size) for p in t.argument.linear])
        for t in model.terms
    ]
    return [u.size for u in model.variables.values()], [g.norm.name for g in model.gauges], terms


@pytest.mark.parametrize("model", SMALL, ids=lambda model: model.__name__)
def test_a_loop_becomes_its_twin(model):
    assert outline(model(**SMALL[model])) == outline(model(loop=False, **SMALL[model]))
    assert_solves(model(**SMALL[model]))


def group_models(rng):
    widths, y = (3, 1, 2, 4, 2), rng.normal(size=15)
    designs = [rng.normal(size=(15, width)) + 1 for width in widths]
    parts = [cp.Variable(width) for width in widths]
    rows = [cp.Variable((width, 2)) for width in widths]
    scalars = [cp.Variable() for _ in designs]

    def fit(unknowns, matrices=designs):
        return sum(A @ b for A, b in zip(matrices, unknowns, strict=False))

    squares, groups = cp.sum_squares(fit(parts) - y), sum(map(cp.norm, parts))
    sparse = [sp.csr_array(A * (A > 1)) for A in designs]
    columns = sum(b * A[:, 0] for A, b in zip(designs, scalars, strict=True))
    joined = np.hstack(designs) @ cp.hstack(parts)
    return {
        "two": (
            cp.sum_squares(fit(parts[::2][:2], designs[::2]) - y)
            + cp.norm(parts[0])
            + cp.norm1(parts[2]),
            [],
        ),
        "l1 ball": (squares, [sum(map(cp.norm1, parts)) <= 0.5]),
        "mixed": (squares + sum(map(cp.norm1, parts[:2])) + sum(map(cp.norm, parts[2:])), []),
        "sparse group": (squares + groups + sum(map(cp.norm1, parts)), []),
        "signed": (squares + groups, [b >= 0 for b in parts]),
        "one unpenalised": (squares + sum(map(cp.norm, parts[1:])), []),
        "sparse designs": (cp.sum_squares(fit(parts, sparse) - y) + groups, []),
        "stacked": (cp.sum(cp.logistic(cp.multiply(y, joined))) + 0.3 * groups, []),
        "matrices": (cp.sum_squares(fit(rows) - 1) + sum(cp.norm(B, "fro") for B in rows), []),
        "scalars": (cp.sum_squares(columns - y) + sum(map(cp.abs, scalars)), []),
    }


@pytest.mark.parametrize("name", group_models(np.random.default_rng(0)))
def test_groups_become_one_variable_with_one_gauge(name):
    cost, constraints = group_models(np.random.default_rng(0))[name]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    model = reduce(problem, allows_blocks=True).model
    (gauge,) = model.gauges
    (piece,) = model.terms[0].argument.on(gauge.variable).linear
    assert len(model.variables) == 1 and piece.source.left is not None
    assert_solves(problem)


@pytest.mark.parametrize("by_task", [True, False])
def test_a_likelihood_in_a_loop_is_one_tilted_loss(by_task):
    rng, W, w = np.random.default_rng(0), cp.Variable((3, 4)), cp.Variable(3)
    F, Y = rng.normal(size=(20, 3)), (rng.random((4, 20)) < 0.6).astype(float)
    if by_task:
        losses = [cp.sum(cp.logistic(F @ W[:, t])) - y @ (F @ W[:, t]) for t, y in enumerate(Y)]
    else:
        losses = [cp.logistic(x @ w) - y * (x @ w) for x, y in zip(F, Y[0], strict=True)]
    problem = cp.Problem(cp.Minimize(sum(losses) + (cp.normNuc(W) if by_task else cp.norm1(w))))
    (term,) = reduce(problem).model.terms
    assert term.tilt is not None
    assert_solves(problem)


def test_groups_share_a_budget_with_a_matrix():
    rng, X, parts = (
        np.random.default_rng(0),
        cp.Variable((3, 2)),
        [cp.Variable(2) for _ in range(5)],
    )
    fit = sum(rng.normal(size=(6, 2)) @ b for b in parts) + cp.vec(X, order="C")
    budget = cp.normNuc(X) + sum((k + 1) / 2 * cp.norm(b) for k, b in enumerate(parts)) <= 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fit - rng.normal(size=6))), [budget])
    assert outline(problem)[1] == ["nuclear", "group norms"]
    assert_solves(problem)


def test_symmetric_variables_from_a_loop_stay_symmetric():
    targets = np.random.default_rng(0).normal(size=(4, 2, 2))
    parts = [cp.Variable((2, 2), symmetric=True) for _ in targets]
    costs = [cp.sum_squares(S - M) + cp.norm1(S) / 2 for S, M in zip(parts, targets, strict=True)]
    assert_solves(cp.Problem(cp.Minimize(sum(costs))))


def looped_expressions(rng, W, parts):
    F, G = rng.normal(size=(2, 6, 4))
    vectors, matrices = rng.normal(size=(9, 5)), rng.normal(size=(3, 4, 5))
    holed = matrices * (matrices > 1)
    return {
        "columns": cp.hstack([F.copy() @ W[:, t] for t in range(5)]),
        "some columns": cp.hstack([t * F @ W[:, t] for t in (3, 1, 1)]),
        "rows": cp.vstack([W[t] @ vectors.T for t in range(4)]),
        "differences": cp.hstack([F @ W[:, t] - G @ W[:, t - 1] for t in range(5)]),
        "intercept row": cp.hstack([F[:, :3] @ W[:-1, t] + W[-1, t] for t in range(5)]),
        "sparse design": cp.hstack([sp.csr_array(F * (F > 1)) @ W[:, t] for t in range(5)]),
        "one sparse column": sp.csr_array(F * (F > 1)) @ W[:, 1],
        "one row": cp.multiply(G[:3, 0], (2 * W[1] @ vectors.T)[::3]),
        "some samples": cp.hstack([F[t % 2 : 6 - t // 2] @ W[:, t] for t in range(5)]),
        "slices": F[:, :2] @ W[:2, 0] + G[:, :2] @ W[2:, 0],
        "multiples": sum((1 - cp.sum(cp.multiply(M, W))) * M / 2 for M in matrices) - W,
        "sparse multiples": sum(-M * W[k, k] for k, M in enumerate(holed)) + 1,
        "nested multiples": cp.sum(W[0, 0] * F + W[1, 1] * G) * F + G * parts[0][0],
        "many variables": sp.csr_array(holed.reshape(3, 20)) @ cp.hstack(parts),
        "picked variables": cp.hstack(parts)[rng.integers(20, size=30)],
    }


def test_looped_expressions_match_cvxpy():
    rng, W, parts = (
        np.random.default_rng(0),
        cp.Variable((4, 5)),
        [cp.Variable(2) for _ in range(10)],
    )
    for variable in (W, *parts):
        variable.value = rng.normal(size=variable.shape)
    values = {v.id: v.value.reshape(matrix_shape(v.shape)) for v in (W, *parts)}
    for name, expression in looped_expressions(rng, W, parts).items():
        folded = algebra.consolidated(Folder().fold(expression))
        np.testing.assert_allclose(
            evaluate(folded, values), expression.value, atol=1e-12, err_msg=name
        )
        if name in ("columns", "rows", "intercept row"):
            assert [type(piece) for piece in folded.linear] == [Block]


@pytest.mark.parametrize("share", [1.0, 0.15])
def test_inner_products_match_cvxpy(share):
    rng, W, w = np.random.default_rng(0), cp.Variable((4, 4)), cp.Variable(4)
    W.value, w.value = rng.normal(size=(4, 4)), rng.normal(size=4)
    nodes = [
        node
        for x in rng.normal(size=(10, 4)) * (rng.random((10, 4)) < share)
        for node in (
            (W[-1] - 2 * W[1, :]) @ x + 1,
            x @ (W[:, 2] / 3 + w) - W[0, 0],
            -cp.sum(cp.multiply(x, W[0] - W[:, -2])),
            x @ (W[1] + 1) + x[:2] @ W[1, :2] + x @ W[1, ::-1] + (w + w[0]) @ x,
        )
    ]
    folded = algebra.consolidated(Folder().fold_scalars(nodes))
    ours = evaluate(folded, {W.id: W.value, w.id: w.value[:, None]})
    np.testing.assert_allclose(ours, [node.value for node in nodes], atol=1e-12)


@pytest.mark.parametrize("spelling", ["shifted", "entry by entry"])
def test_inner_products_with_a_variable_that_its_bounds_define(spelling):
    rng, w, t = np.random.default_rng(0), cp.Variable(3), cp.Variable(3)
    each = [cp.abs(w[k]) <= t[k] for k in range(3)]
    bounds = [cp.abs(w) + 1 <= t] if spelling == "shifted" else each
    cost = sum(x @ t for x in rng.random((9, 3)) / 9)
    assert_solves(cp.Problem(cp.Minimize(cp.sum_squares(w - [1, -2, 0]) + cost), bounds))


def test_a_product_with_a_slice_that_misses_a_variable():
    rng, w, unread = np.random.default_rng(0), cp.Variable(3), cp.Variable(2)
    fit = rng.normal(size=(6, 3)) @ cp.hstack([w, unread])[:3] + cp.Variable()
    assert_solves(cp.Problem(cp.Minimize(cp.sum_squares(fit - np.arange(6)) + cp.norm1(w))))


def test_a_dense_product_that_is_added_twice_stays_an_operator():
    rng, Z = np.random.default_rng(0), cp.Variable((50, 50))
    Z.value = rng.normal(size=Z.shape)
    product = rng.normal(size=Z.shape) @ cp.multiply(rng.random(Z.shape) < 0.5, Z)
    folded = algebra.consolidated(Folder().fold(product + product))
    assert [type(piece) for piece in folded.linear] == [Chain]
    np.testing.assert_allclose(evaluate(folded, {Z.id: Z.value}), 2 * product.value, atol=1e-12)


def test_groups_in_far_apart_units_are_joined_apart():
    rng, units = np.random.default_rng(0), [1e6] * 4 + [1e-6] * 4
    parts = [unit * cp.Variable(2) for unit in units]
    fit = sum(rng.normal(size=(20, 2)) @ b for b in parts) - rng.normal(size=20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fit) + sum(map(cp.norm, parts))))
    assert outline(problem)[0] == [8, 8]


def test_large_matrices_from_a_loop_keep_their_products_whole():
    F, parts = np.ones((110, 110)), [cp.Variable((110, 110)) for _ in range(4)]
    problem = cp.Problem(cp.Minimize(sum(cp.sum_squares(Z @ F - 1) + cp.norm1(Z) for Z in parts)))
    assert [pieces for *_, pieces in outline(problem)[2]] == [[(Block, F.size)]] * 4


def test_a_design_that_the_intercept_explains_is_centred_once():
    rng, w = np.random.default_rng(2), cp.Variable(4)
    y, F = rng.normal(size=2), np.tile(rng.normal(size=4), (2, 1))
    W = cp.Variable((4, 4))
    fit = cp.sum_squares(F @ w + 2 * F @ W[:, 1] + cp.Variable() - y)
    problem = cp.Problem(cp.Minimize(fit + cp.norm(w) + cp.normNuc(W)))
    (piece,) = reduce(problem).model.terms[0].argument.on(w.id).linear
    assert not piece.source.left.any()
    assert_solves(problem)
