"""Second-order cones, batches of nuclear norms, and the spellings that CVXPY 1.10 adds."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from reductions.affine.pieces import Block
from reductions.audit.checking import audit
from reductions.reduction import reduce

needs_1_10 = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="new in CVXPY 1.10")
rng = np.random.default_rng(0)
M, CUBE = rng.normal(size=(5, 4)), rng.normal(size=(3, 5, 4))
SEEN = rng.random(CUBE.shape) < 0.7


def assert_as_clarabel(cost, constraints=()):
    """Compare the value, the variables and every dual value, shapes included."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))

    def answer():
        duals = [dual for c in problem.constraints for dual in c.dual_variables]
        return [np.array(part.value) for part in (*problem.variables(), *duals)]

    best, theirs = problem.solve(cp.CLARABEL), answer()
    result = gaugeopt.solve(problem, algorithm="structured", tol=1e-7)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))
    for own, other in zip(answer(), theirs, strict=True):
        assert own.shape == other.shape and own == pytest.approx(other, abs=5e-3)


CONES = {
    "plain": lambda X, t, u: cp.SOC(t[0], X[0] - 3),
    "plain at its tip": lambda X, t, u: cp.SOC(t[0] / 40, X[0] - 1),
    "plain by columns": lambda X, t, u: cp.SOC(t, X - 3),
    "plain by rows": lambda X, t, u: cp.SOC(t, X.T - 3, axis=1),
    "rotated": lambda X, t, u: cp.RSOC(t[0], u[0], X[0] - 3),
    "rotated by columns": lambda X, t, u: cp.RSOC(t, u, X - 3),
    "rotated by rows": lambda X, t, u: cp.RSOC(t, 2 * u, X.T - 3, axis=1),
    "rotated with a constant": lambda X, t, u: cp.RSOC(t[0], 0.5, X[0] - 3),
    "rotated with constants first": lambda X, t, u: cp.RSOC(np.arange(1.0, 5), u, X - 3),
    "rotated ball": lambda X, t, u: cp.RSOC(1.0, 2.0, X[0] - 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[needs_1_10] * n.startswith("rot")) for n in CONES]
)
def test_second_order_cones(name):
    X, t, u = cp.Variable(M.shape), cp.Variable(4), cp.Variable(4)
    cost = cp.sum_squares(X - M) + cp.normNuc(X) + cp.sum_squares(t + 1) + cp.sum_squares(u + 0.5)
    assert_as_clarabel(cost, [CONES[name](X, t, u)])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[needs_1_10] * n.startswith("rot"))
        for n in ("plain by columns", "rotated by columns", "rotated with constants first")
    ],
)
@pytest.mark.slow
def test_a_cone_of_complex_vectors_keeps_their_imaginary_parts(name, is_complex):
    X, t, u = cp.Variable(M.shape, complex=is_complex), cp.Variable(4), cp.Variable(4)
    squares = cp.sum_squares(X - M) + cp.sum_squares(t + 1) + cp.sum_squares(u + 0.5)
    cost = cp.Minimize(squares + cp.normNuc(X))
    parts = cp.vstack([cp.real(X - 2j), cp.imag(X - 2j) + 3])
    best = cp.Problem(cost, [CONES[name](parts, t, u)]).solve(cp.SCS, eps=1e-8)
    problem = cp.Problem(cost, [CONES[name](X - 2j, t, u)])
    result = gaugeopt.solve(problem, algorithm="structured", tol=1e-7)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


@needs_1_10
@pytest.mark.parametrize("order, holds", [("F", True), ("C", False)])
def test_the_audit_pairs_a_matrix_of_rotated_cones_in_column_order(order, holds):
    x, sizes = cp.Variable((1, 4)), np.array([[1.0, 2], [3, 4]])
    problem = cp.Problem(cp.Minimize(0), [cp.RSOC(sizes, sizes / 2, x)])
    assert (audit(problem, {x.id: sizes.reshape(1, 4, order=order)}, 0.0, 1e-4) is None) == holds


@needs_1_10
def test_a_rotated_cone_that_defines_the_loss_is_a_sum_of_squares():
    X, t = cp.Variable(M.shape), cp.Variable()
    cone = cp.RSOC(t, 0.5, cp.vec(X - M, "C"))
    model = reduce(cp.Problem(cp.Minimize(t + cp.normNuc(X)), [cone])).model
    assert [term.loss.name for term in model.terms] == ["squares"]


@needs_1_10
@pytest.mark.parametrize("t, u, holds", [(1, 1, True), (1, 0.9, False), (-1, -1, False)])
def test_the_audit_tests_a_rotated_cone(t, u, holds):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(0), [cp.RSOC(x[0], x[1], x[2:])])
    assert (audit(problem, {x.id: np.array([t, u, 1.0, 1.0])}, 0.0, 1e-4) is None) == holds


@needs_1_10
def test_huber_with_a_scale_and_block():
    X, scale = cp.Variable(M.shape), cp.Parameter(pos=True, value=3.0)
    stacked = cp.block([[X, M], [2 * M, X]])
    assert_as_clarabel(cp.sum(cp.huber(stacked - 1, 0.3, t=scale)) + 0.2 * cp.normNuc(X))


def slices(T):
    return sum(cp.normNuc(T[k]) for k in range(3))


BATCHES = {
    "dense": lambda T: (cp.sum_squares(T - CUBE) + slices(T), []),
    "mask": lambda T: (cp.sum(cp.huber(cp.multiply(SEEN, T - CUBE))) + slices(T), []),
    "exact": lambda T: (cp.sum_squares(T) + slices(T), [T[SEEN] == CUBE[SEEN]]),
    "coupled": lambda T: (cp.sum_squares(T - CUBE) + slices(T), [cp.sum(T, axis=0) == M, T <= 1]),
    "shifted": lambda T: (cp.sum_squares(T + cp.Variable() - 1) + slices(T - CUBE), []),
    "last axis": lambda T: (
        cp.sum_squares(T - CUBE) + sum(cp.normNuc(cp.swapaxes(T, 0, 1)[:, :, k]) for k in (0, -1)),
        [T[SEEN] <= 0.5],
    ),
}


@pytest.mark.parametrize("name", BATCHES)
def test_batches(name):
    assert_as_clarabel(*BATCHES[name](cp.Variable(CUBE.shape)))


@needs_1_10
@pytest.mark.parametrize("axes", [(1, 2), (2, 0), (0, 1)])
def test_a_batch_of_norms_has_the_model_of_separate_ones(axes):
    T = cp.Variable(CUBE.shape)
    cost = cp.sum_squares(T - CUBE) + cp.sum(cp.norm(T, "nuc", axis=axes))
    model = reduce(cp.Problem(cp.Minimize(cost))).model
    assert len(model.gauges) == len(model.terms) == CUBE.shape[3 - sum(axes)]
    assert all(isinstance(p, Block) for term in model.terms for p in term.argument.linear)
    assert_as_clarabel(cost)


@needs_1_10
@pytest.mark.parametrize("order", [1, 2, np.inf, "fro"])
def test_other_matrix_norms_along_axes(order):
    T = cp.Variable(CUBE.shape)
    assert_as_clarabel(cp.sum_squares(T - CUBE) + cp.sum(cp.norm(T, order, axis=(1, 2))))
