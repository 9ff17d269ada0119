"""Gauges that are given by an oracle, against the same gauges in cones."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt

RNG = np.random.default_rng(0)
A, SEEN = RNG.normal(size=(15, 20)), RNG.random((6, 5)) < 0.7
Y = A[:, :4] @ [3.0, -2.0, 2.0, 1.0] + 0.3 * RNG.normal(size=15)
M = RNG.normal(size=(6, 2)) @ RNG.normal(size=(2, 5))


def largest(G, k=1):
    atom = np.where(np.abs(G) >= np.sort(np.abs(G), None)[-k], G, 0.0)
    return atom / np.linalg.norm(atom)


def top_pair(G):
    U, _, Vt = np.linalg.svd(G)
    return np.outer(U[:, 0], Vt[0])


def corner(G):
    return np.eye(len(G))[G.argmax()]


def assert_agrees(ours, theirs):
    optimum, result = theirs.solve("CLARABEL"), gaugeopt.solve(ours)
    assert result.status == "optimal" and result.bound <= optimum + 1e-7 * abs(optimum)
    assert result.value == pytest.approx(optimum, rel=2e-4)
    return result


MODELS = {
    "penalty": lambda x, norm: (cp.sum_squares(A @ x - Y) + 5 * norm(x), []),
    "ball": lambda x, norm: (cp.sum_squares(A @ x - Y), [norm(x) <= 4]),
    "squared": lambda x, norm: (
        cp.sum(cp.logistic(-np.sign(Y) * np.eye(15) @ A @ x)) + norm(x) ** 2,
        [],
    ),
    "kinks": lambda x, norm: (cp.norm1(A @ x - Y - cp.Variable()) + 2 * norm(x), []),
    "equality": lambda x, norm: (norm(x), [A[:8] @ x == Y[:8]]),
    "shifted": lambda x, norm: (cp.sum_squares(A @ x - Y) + norm(0.1 - 2 * x), []),
    "blocks": lambda x, norm: (
        cp.sum_squares(A @ (x + cp.vec(L := cp.Variable((5, 4)), "C")) - Y)
        + 3 * norm(x)
        + 4 * cp.normNuc(L),
        [],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_l1_oracle_agrees_with_the_l1_norm(name):
    norms = (lambda x: gaugeopt.atomic_norm(x, largest)), cp.norm1
    models = (MODELS[name](cp.Variable(20), norm) for norm in norms)
    assert_agrees(*(cp.Problem(cp.Minimize(cost), limits) for cost, limits in models))


def test_a_nuclear_oracle_agrees_and_its_atoms_are_saved(tmp_path):
    X = cp.Variable(M.shape)
    norms = gaugeopt.atomic_norm(X, top_pair), cp.normNuc(X)
    fit = cp.sum_squares(X[SEEN] - M[SEEN])
    result = assert_agrees(*(cp.Problem(cp.Minimize(fit + norm)) for norm in norms))
    gaugeopt.save(result, tmp_path / "result.npz")
    atoms, weights = gaugeopt.load(tmp_path / "result.npz").atoms()
    assert result.certified and np.tensordot(weights, atoms, 1) == pytest.approx(X.value)
    assert fit.value + weights.sum() == pytest.approx(result.value)


def test_the_k_support_norm_agrees_with_its_cone_form():
    x, shares = cp.Variable(20), cp.Variable(20)
    fit, norm = cp.sum_squares(A @ x - Y), gaugeopt.atomic_norm(x, lambda G: largest(G, 3))
    squares = sum(cp.quad_over_lin(x[j], shares[j]) for j in range(20))
    cones = cp.Problem(cp.Minimize(fit + squares), [shares <= 1, cp.sum(shares) <= 3])
    assert assert_agrees(cp.Problem(cp.Minimize(fit + norm**2)), cones).certified


@pytest.mark.parametrize("sign", [1, -1])
def test_atoms_need_not_be_symmetric(sign):
    x = cp.Variable(20)
    fit, norm = cp.sum_squares(A @ x - Y), gaugeopt.atomic_norm(sign * x, corner)
    cones = cp.Problem(cp.Minimize(fit + sign * cp.sum(x)), [sign * x >= 0])
    assert_agrees(cp.Problem(cp.Minimize(fit + norm)), cones)
    assert norm.value == pytest.approx(np.abs(x.value).sum(), rel=1e-4)


def test_a_path_starts_at_zero_and_follows_the_lasso():
    x, weight = cp.Variable(20), cp.Parameter(nonneg=True)
    norms = gaugeopt.atomic_norm(x, largest), cp.norm1(x)
    fits = (cp.Problem(cp.Minimize(cp.sum_squares(A @ x - Y) + weight * own)) for own in norms)
    ours, theirs = (gaugeopt.path(problem, weight) for problem in fits)
    assert ours.values == pytest.approx(theirs.values) and not len(ours[0].atoms()[1])
    assert all(own.certified for own in ours)
    assert [own.value for own in ours] == pytest.approx([own.value for own in theirs], rel=2e-4)


def test_the_bound_allows_for_a_rough_oracle():
    def rough(G):
        first = np.flatnonzero(np.abs(G) >= 0.8 * np.abs(G).max())[0]
        return np.sign(G) * (np.arange(20) == first)

    x = cp.Variable(20)
    fit = cp.sum_squares(A @ x - Y)
    optimum = cp.Problem(cp.Minimize(fit + 5 * cp.norm1(x))).solve("CLARABEL")
    with pytest.warns(UserWarning, match="factor"):
        result = gaugeopt.solve(
            cp.Problem(cp.Minimize(fit + 5 * gaugeopt.atomic_norm(x, rough, 0.8)))
        )
    assert not result.certified and 0.7 * optimum <= result.bound <= optimum <= result.value + 1e-6


@pytest.mark.parametrize(
    ("oracle", "cause"),
    [
        (lambda G: 1 / 0, "raised ZeroDivisionError"),
        (lambda G: G[1:], r"shape \(19,\)"),
        (lambda G: None, "not NoneType"),
        (lambda G: G * np.nan, "NaN"),
        (lambda G: np.eye(20)[np.abs(G).argmax()], "earlier atoms"),
    ],
)
def test_a_broken_oracle_is_named(oracle, cause):
    x = cp.Variable(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - Y) + gaugeopt.atomic_norm(x, oracle)))
    with pytest.raises(ValueError, match=cause):
        gaugeopt.solve(problem)
    assert x.value is None
