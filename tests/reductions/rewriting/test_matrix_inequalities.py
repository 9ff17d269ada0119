"""Matrix inequalities on expressions, symmetric variables, and the nuclear norm written by hand."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from gaugeopt.losses.epigraphs import EpigraphsLoss, NuclearEpigraphLoss
from gaugeopt.losses.protocols import PooledLoss
from gaugeopt.losses.semidefinite import SemidefiniteLoss
from reductions.losses.epigraphs import Epigraphs
from reductions.reduction import reduce
from tests.reference import assert_solves

N, rng = 5, np.random.default_rng(0)
C, M, SEEN = rng.normal(size=(N, N)), rng.normal(size=(N, 3)), rng.random((N, 3)) < 0.7
S, EYE, STABLE = C + C.T, np.eye(N), C - 3 * np.eye(N)
TINY = rng.normal(size=(12, 3, 3))
trace, squares = cp.trace, cp.sum_squares


def square(order=N, **attributes):
    return cp.Variable((order, order), **attributes)


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def form_of(problem):
    """Return the names of the gauges, and the number of inequalities that are projected."""
    model = reduce(problem, allows_blocks=True).model
    projected = sum(term.loss.name == "semidefinite" for term in model.terms)
    return [gauge.norm.name for gauge in model.gauges], projected


BLOCK, PROJECTED, BOTH, NORM = (["trace"], 0), ([], 1), (["trace"], 1), (["nuclear"], 0)
PSD, NSD, SYMMETRIC = {"PSD": True}, {"NSD": True}, {"symmetric": True}
MODELS = {
    "NSD": (NSD, BLOCK, lambda X: (squares(X - C),)),
    "negative": (SYMMETRIC, BLOCK, lambda X: (trace(C @ X), 2 * X << 0, trace(X) == -1)),
    "shift": (PSD, BLOCK, lambda X: (squares(X - S), cp.diag(X) == 1, X >> 0.1 * EYE)),
    "idle shift": (PSD, BLOCK, lambda X: (squares(X - S), X >> -EYE)),
    "ceiling": (SYMMETRIC, BLOCK, lambda X: (squares(X - S), 3 * X << C, X << 9 * EYE)),
    "large units": (SYMMETRIC, BLOCK, lambda X: (squares(X - 1e3 * S), 1e-3 * X >> EYE)),
    "stated": ({}, BLOCK, lambda X: (squares(X - C), X == X.T, X >> EYE)),
    "interval": (SYMMETRIC, BOTH, lambda X: (trace(C @ X), X >> 0, X << EYE, trace(X) == 2)),
    "no skew part": ({}, BLOCK, lambda X: (trace(S @ X), X >> 0, trace(X) == 1, cp.norm1(X) <= 2)),
    "mirrored rows": ({}, BLOCK, lambda X: (squares(X - S), X >> 0, X >= -0.1)),
    "skew data": ({}, PROJECTED, lambda X: (squares(X - C), X >> 0)),
    "skew row": ({}, PROJECTED, lambda X: (squares(X - S), X >> 0, X[0, 1] == 4)),
    "skew cost": ({}, PROJECTED, lambda X: (trace(C @ X), X >> 0, trace(X) == 1)),
    "Lyapunov": (PSD, BOTH, lambda X: (trace(X), STABLE.T @ X + X @ STABLE << -EYE)),
    "corner": (SYMMETRIC, PROJECTED, lambda X: (squares(X - S), X[:3, :3] >> 0)),
    "idle corner": (PSD, BLOCK, lambda X: (squares(X - S), X[:3, :3] >> 0)),
    "symmetric nuclear": (SYMMETRIC, NORM, lambda X: (squares(X - C) + 2 * cp.normNuc(X),)),
    "symmetric zero": (SYMMETRIC, NORM, lambda X: (squares(X - C) + 99 * cp.normNuc(X),)),
    "symmetric l1": (
        SYMMETRIC,
        (["l1"], 0),
        lambda X: (squares(X - C) + cp.norm1(X), X[0, 1] == 1),
    ),
    "infeasible": (SYMMETRIC, BLOCK, lambda X: (trace(C @ X), X >> EYE, trace(X) <= 1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_inequalities_on_one_variable(name):
    attributes, form, build = MODELS[name]
    problem = minimise(*build(square(**attributes)))
    assert form_of(problem) == form
    assert_solves(problem)


def test_a_shift_keeps_the_diagonal_and_the_decomposition():
    X = square(PSD=True)
    problem = minimise(*MODELS["shift"][2](X))
    assert "[held exactly]" in gaugeopt.explain(problem)
    factors = gaugeopt.solve(problem, algorithm="structured").low_rank(X)
    assert np.allclose(factors.to_dense(), X.value) and factors.s.min() >= 0.1 - 1e-12


def test_a_stack_of_matrices_is_projected_one_by_one():
    X = cp.Variable(TINY.shape, PSD=True)
    result = gaugeopt.solve(minimise(squares(X - TINY)), algorithm="structured", tol=1e-6)
    kept = np.maximum(np.linalg.eigvalsh(TINY + TINY.swapaxes(1, 2)) / 2, 0.0)
    assert result.value == pytest.approx(np.sum(TINY**2) - np.sum(kept**2), rel=1e-6)
    assert result.certified and np.linalg.eigvalsh(X.value).min() >= -1e-13


def test_the_largest_eigenvalue_is_found_by_projection():
    t, x = cp.Variable(), cp.Variable(N)
    problem = minimise(t, S + cp.diag(x) << t * EYE, cp.sum(x) == 0)
    assert "by projection" in gaugeopt.explain(problem)
    assert_solves(problem)


BY_HAND = {
    "cost": lambda L, R, X: (3 * trace(L) + 0.1 * trace(R), X[SEEN] == M[SEEN]),
    "ridge": lambda L, R, X: (trace(L) + trace(R) + squares(X) - 4 * cp.vdot(M, X), L >> 0),
    "bound": lambda L, R, X: (squares(X - M), trace(L) + 2 * trace(R) <= 3, X[0, 0] <= -1e-1),
    "two bounds": lambda L, R, X: (squares(X - M), trace(L) <= 1, 2 * trace(R) <= 7),
    "both": lambda L, R, X: (squares(X - M) + trace(L) + trace(R), trace(L) + trace(R) <= 1),
    "epigraph": lambda L, R, X: (
        (t := cp.Variable()) + squares(X - M),
        trace(L) + trace(R) <= 2 * t,
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_the_nuclear_norm_written_by_hand(name):
    L, R, X = square(), square(3, PSD=True), cp.Variable((N, 3))
    E = 2 * X - 1 if name == "both" else X
    problem = minimise(*BY_HAND[name](L, R, X), cp.bmat([[2 * L, E], [E.T, R]]) >> 0)
    assert form_of(problem) == NORM
    assert_solves(problem)


def test_the_nuclear_norm_of_a_symmetric_matrix_written_by_hand():
    L, R, X = (square(symmetric=True) for _ in range(3))
    assert_solves(minimise(trace(L + R) + squares(X - C), cp.bmat([[L, X], [X, R]]) >> 0))


def test_uneven_weights_on_the_traces_give_the_closed_form():
    L, R, X = square(), square(3), cp.Variable((N, 3))
    cost = 1e5 * trace(L) + 1e-5 * trace(R) + squares(X - M)
    problem = minimise(cost, cp.bmat([[L, X], [X.T, R]]) >> 0)
    s = np.linalg.svd(M, compute_uv=False)
    assert gaugeopt.solve(problem, algorithm="structured", tol=1e-7).certified
    assert cost.value == pytest.approx(np.where(s > 1, 2 * s - 1, s**2).sum(), rel=1e-7)


def test_a_path_follows_the_weight_of_one_trace():
    L, R, X, weight = square(), square(3), cp.Variable((N, 3)), cp.Parameter(nonneg=True)
    cost = weight * trace(L) + trace(R) + squares(X - M)
    found = gaugeopt.path(minimise(cost, cp.bmat([[L, X], [X.T, R]]) >> 0), weight, [0.04, 0.25])
    s = np.linalg.svd(M, compute_uv=False)
    for result, root in zip(found, np.sqrt(found.values), strict=True):
        expected = np.where(s > root, 2 * root * s - root**2, s**2).sum()
        assert result.certified and result.value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("link", ["equality", "order", "norm"])
def test_several_cones_are_several_blocks(link):
    X, Y, Z = square(PSD=True), square(NSD=True), square()
    cost = squares(X - C) + squares(Y - S) + squares(Z - X) + (link == "norm") * cp.normNuc(Z)
    links = {"equality": [X[0, 1] == Y[0, 1]], "order": [X << EYE - Y], "norm": []}[link]
    problem = minimise(cost, Z == Z.T, Z >> 0.1 * EYE, *links)
    assert form_of(problem)[0][:3] == ["trace"] * 3
    assert_solves(problem)


@pytest.mark.parametrize("corner", ["constant", "variable"])
def test_a_matrix_of_whole_variables_is_one_block(corner):
    L, X = square(PSD=True), cp.Variable((N, 3))
    R = np.eye(3) if corner == "constant" else square(3)
    limits = [cp.bmat([[L, X], [X.T, R]]) >> 0, cp.diag(L) <= 1]
    problem = minimise(squares(X - M) + trace(L) + squares(R), *limits)
    assert form_of(problem) == BLOCK
    assert_solves(problem)


@pytest.mark.parametrize("kind", ["block", "by hand", "projected"])
def test_dual_values_prove_infeasibility(kind):
    L, R, X = square(symmetric=True), square(3, symmetric=True), cp.Variable((N, 3))
    limits = {
        "block": [L >> EYE, trace(L) <= 1],
        "by hand": [cp.bmat([[L, X], [X.T, R]]) >> 0, trace(L) + trace(R) <= 1, X[0, 0] >= 1],
        "projected": [L >> 0, L << EYE, trace(L) >= N + 1],
    }[kind]
    problem = minimise(trace(L), *limits)
    assert gaugeopt.solve(problem, algorithm="structured").status == "infeasible"
    signs = [-1 if isinstance(c, cp.constraints.PSD) else 1 for c in limits]
    total = sum(s * cp.vdot(c.dual_value, c.expr) for s, c in zip(signs, limits, strict=True))
    box = [cp.abs(variable) <= 10 for variable in problem.variables()]
    assert cp.Problem(cp.Minimize(total), box).solve(solver=cp.CLARABEL) > 0
    assert np.linalg.eigvalsh(limits[0].dual_value)[0] >= -1e-6 * np.abs(limits[0].dual_value).max()


def test_tiny_variables_are_one_term_and_come_back_semidefinite():
    blocks = [square(3, PSD=True) for _ in TINY]
    cost = sum(squares(X - A) for X, A in zip(blocks, TINY, strict=True))
    problem = minimise(cost, sum(map(trace, blocks)) == 5)
    assert form_of(problem) == PROJECTED and len(reduce(problem).model.terms) == 3
    assert_solves(problem)
    assert min(np.linalg.eigvalsh(X.value)[0] for X in blocks) >= -1e-13
    with pytest.warns(UserWarning, match="user_limit"):
        early = gaugeopt.solve(problem, algorithm="structured", max_iters=1, warm_start=False)
    assert min(np.linalg.eigvalsh(X.value)[0] for X in blocks) >= -1e-13
    assert early.value == pytest.approx(problem.objective.value)


@pytest.mark.parametrize("spread", [0, 3])
def test_tiny_inequalities_are_one_term(spread):
    x, units = cp.Variable(3), np.logspace(-spread, spread, len(TINY))
    limits = [
        unit * (np.eye(3) + x[0] * A + x[1] * A @ A + cp.diag(x)) >> 0
        for unit, A in zip(units, TINY, strict=True)
    ]
    problem = minimise(cp.sum(x), *limits)
    assert form_of(problem) == PROJECTED
    assert_solves(problem)


GROUPS = np.array([0, 0, 1, 2, 3, 3, 4]), np.array([0, 0, 0, 1, 1])
SUMS = Epigraphs(*GROUPS, np.array([1, 9, 0.1, 0, 2.0]), np.array([0, 0, 1, 3, 0.5]))
LOSSES = {
    "tiny": (SemidefiniteLoss(3, 18), 18),
    "single": (SemidefiniteLoss(12, 144), 144),
    "stack": (SemidefiniteLoss(12, 288), 288),
    "sums": (EpigraphsLoss(SUMS), 9),
    "tall": (NuclearEpigraphLoss((6, 4)), 25),
    "wide": (NuclearEpigraphLoss((4, 6)), 25),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_projection_has_the_derivatives_it_claims(name):
    (loss, size), own = LOSSES[name], np.random.default_rng(1)
    r, J = own.normal(size=size), own.normal(size=(size, 4))
    stiffness = loss.pooled(own.random(size), r) if isinstance(loss, PooledLoss) else 3.0
    envelope, step = loss.envelope(stiffness), 1e-6 * J[:, 0]
    (up, up_slope), (down, down_slope) = envelope.evaluate(r + step), envelope.evaluate(r - step)
    y = envelope.evaluate(r)[1]
    hessian = envelope.hessian(r, y)
    assert up - down == pytest.approx(2 * y @ step, rel=1e-6)
    assert np.allclose(up_slope - down_slope, 2 * hessian(step), atol=1e-11)
    expected = J.T @ np.column_stack([hessian(column) for column in J.T])
    assert np.allclose(hessian.between(J), expected)
    assert np.allclose(sp.csr_array(hessian.between(sp.csr_array(J))).toarray(), expected)
    nearest = r - y / stiffness
    assert loss.violation(nearest, np.ones(size)) < 1e-12 < loss.violation(r, np.ones(size))
    assert loss.conjugate(y) == pytest.approx(y @ nearest, abs=1e-11)
    assert loss.conjugate(-y) == np.inf


def test_a_remote_limit_is_not_the_factor():
    X = square(symmetric=True)
    problem = minimise(squares(X - S), X << 1e9 * EYE, X >> 0.1 * EYE)
    result = gaugeopt.solve(problem, algorithm="structured", tol=1e-6)
    expected = np.sum(np.minimum(np.linalg.eigvalsh(S) - 0.1, 0.0) ** 2)
    assert result.certified and result.value == pytest.approx(expected, rel=1e-6)
    assert form_of(minimise(squares(X - S), X >> -1e6 * EYE)) == PROJECTED
    assert form_of(minimise(squares(X - S - 1e6 * EYE), X << 1e6 * EYE)) == BLOCK
    assert form_of(minimise(squares((Y := square()) - S), X == Y, X >> -1e6 * EYE)) == PROJECTED
    E = cp.Variable((N, 3))
    whole = cp.bmat([[X + 1e6 * EYE, E], [E.T, np.eye(3)]])
    assert form_of(minimise(squares(X - S) + squares(E - M), whole >> 0)) == PROJECTED


@pytest.mark.parametrize("limit", [lambda X: trace(X) <= N, lambda X: -2 * cp.diag(X) == -2])
def test_dual_values_where_a_block_is_held_at_zero(limit):
    X = square(symmetric=True)
    assert_solves(minimise(squares(X - S), X >> EYE, limit(X)))


def test_a_path_follows_a_parameter_inside_the_matrix():
    L, R, X, weight = square(), square(3), cp.Variable((N, 3)), cp.Parameter(nonneg=True)
    whole = cp.bmat([[L, weight * X], [weight * X.T, R]])
    problem = minimise(trace(L) + trace(R) + squares(X - M), whole >> 0)
    (result,), s = gaugeopt.path(problem, weight, [0.3]), np.linalg.svd(M, compute_uv=False)
    expected = np.where(s > 0.3, 0.6 * s - 0.09, s**2).sum()
    assert result.certified and result.value == pytest.approx(expected, rel=1e-4)
