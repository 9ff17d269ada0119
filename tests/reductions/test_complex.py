"""Complex variables and data, against CVXPY's own reduction and Clarabel."""

import functools
import json
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt
from tests.reference import assert_bound_is_valid, clarabel_value

rng = np.random.default_rng(0)


def gaussian(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


m, n = 5, 4
M, A, B, C = gaussian(m, 2) @ gaussian(2, n), gaussian(7, m), gaussian(n, 3), gaussian(n, n)
F, z, SEEN = gaussian(14, n), gaussian(n), rng.random((m, n)) < 0.7
HERMITIAN, POWERS, ROWS, COLS = C + C.conj().T, np.abs(F @ z) ** 2, *np.nonzero(SEEN)
squares, nuclear, trace = cp.sum_squares, cp.normNuc, lambda Z: cp.real(cp.trace(Z))

RECTANGULAR = {
    "masked": lambda X, M: (squares(cp.multiply(SEEN, X - M)) / M.std() + nuclear(X),),
    "sparse mask": lambda X, M: (nuclear(X), cp.multiply(sp.csr_array(1.0 * SEEN), X - M) == 0),
    "indexed": lambda X, M: (nuclear(X), X[SEEN] == M[SEEN]),
    "entries": lambda X, M: (nuclear(X.H), gaugeopt.entries(X, ROWS, COLS) == M[SEEN]),
    "one by one": lambda X, M: (
        nuclear(2 * X.T),
        *(X[i, j] == M[i, j] for i, j in zip(ROWS, COLS, strict=True)),
    ),
    "robust": lambda X, M: (
        nuclear(X) + 0.4 * cp.norm1(S := cp.Variable((m, n), complex=True)),
        X + S == M,
    ),
    "residual": lambda X, M: (nuclear(M - X) + 0.4 * cp.sum(cp.abs(X)),),
    "sandwich": lambda X, M: (cp.norm(A @ X @ B - A @ M @ B, "fro") + 3 * nuclear(X),),
    "adjoint": lambda X, M: (
        cp.norm((A @ X).H - (A @ M).conj().T, "fro") + 2 * nuclear(cp.conj(X)),
    ),
    "phases": lambda X, M: (nuclear(X), cp.multiply(A[:m, :n], X)[1:] / 1j == M[1:]),
    "parts": lambda X, M: (nuclear(X), cp.real(X) == M.real, cp.imag(X[0]) >= np.abs(M[0])),
    "rows": lambda X, M: (cp.norm(A @ (X - M), "fro") + 2 * cp.sum(cp.norm(X, 2, axis=1)),),
    "columns": lambda X, M: (cp.norm((X - M) @ B, "fro") + cp.sum(cp.norm(X, 2, axis=0)),),
    "moduli": lambda X, M: (cp.norm(X - M, "fro") + 0.3 * nuclear(X), cp.abs(X) <= M.std()),
    "ball": lambda X, M: (cp.sum(cp.square(cp.abs(X - M))), nuclear(X) <= M.std()),
    "norm of a product": lambda X, M: (cp.norm1(X - M) + 0.5 * nuclear(X @ B),),
    "functional": lambda X, M: (nuclear(X), cp.vdot(A[:m, :n], X) == M[0, 0], cp.sum(X) == M[1, 1]),
    "vector": lambda X, M: (cp.norm(A @ X[:, 0] - A @ M[:, 0]) + cp.norm1(X),),
}

SQUARE = {
    "least eigenvalue": lambda Z: (trace(HERMITIAN @ Z), cp.trace(Z) == 2),
    "phase cut": lambda Z: (cp.real(cp.vdot(HERMITIAN, Z)), cp.diag(Z) == 1),
    "diagonal of a product": lambda Z: (trace(Z), cp.real(cp.diag(F @ Z @ F.conj().T)) == POWERS),
    "row sums": lambda Z: (
        cp.norm1(cp.sum(cp.multiply(F @ Z, F.conj()), axis=1) - POWERS) + trace(Z),
    ),
    "forms": lambda Z: (
        trace(Z),
        *(cp.real(f @ Z @ f.conj()) == p for f, p in zip(F, POWERS, strict=True)),
    ),
    "nearest": lambda Z: (squares(Z - C), trace(Z) == 1),
    "an entry": lambda Z: (nuclear(Z), Z[0, 1] == 1 + 2j),
    "upper limit": lambda Z: (trace(HERMITIAN @ Z), Z << np.eye(n) + 0.1 * HERMITIAN),
    "partial transpose": lambda Z: (
        trace(HERMITIAN @ Z),
        trace(Z) == 1,
        cp.partial_transpose(Z, (2, 2), 1) >> 0,
    ),
    "partial trace": lambda Z: (trace(HERMITIAN @ Z), cp.partial_trace(Z, (2, 2), 0) == np.eye(2)),
    "face": lambda Z: (trace(HERMITIAN @ Z), trace(Z) <= 1, cp.real(cp.sum(Z)) <= 1e-3),
    "infeasible": lambda Z: (trace(Z), cp.diag(Z) == 1, Z[0, 1] == 1 + 1j),
    "unbounded": lambda Z: (trace(HERMITIAN @ Z), Z[0, 1] == 1j),
}


def assert_agrees(cost, constraints, algorithm="structured", unit=1.0, optimum=None, duals=False):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    optimum = clarabel_value(problem) if optimum is None else optimum
    theirs = [c.dual_value for c in constraints]
    result = gaugeopt.solve(problem, algorithm=algorithm, tol=1e-6 if duals else None)
    if not np.isfinite(optimum):
        assert problem.value == optimum
        return result
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1.1e-4))
    assert problem.objective.value == pytest.approx(result.value, rel=1e-6)
    assert_bound_is_valid(problem, result, optimum)
    for constraint, dual in zip(constraints, theirs, strict=True):
        assert np.max(constraint.violation()) <= 3e-3 * unit
        assert np.shape(constraint.dual_value) == constraint.shape
        if duals:
            np.testing.assert_allclose(constraint.dual_value, dual, atol=3e-3)
    return result


@pytest.mark.parametrize("name", RECTANGULAR)
@pytest.mark.slow
def test_rectangular_models_in_any_unit(name):
    cost, *constraints = RECTANGULAR[name](cp.Variable((m, n), complex=True), M)
    optimum, unit = assert_agrees(cost, constraints).value, 1e6 if len(name) % 2 else 1e-6
    cost, *constraints = RECTANGULAR[name](cp.Variable((m, n), complex=True), unit * M)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    result = gaugeopt.solve(problem, algorithm="structured")
    expected = optimum * unit ** (2 if name == "ball" else 1)
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-4))


def declared(spelling):
    Z = cp.Variable(
        (n, n),
        hermitian=spelling == "hermitian",
        complex=spelling != "hermitian",
        PSD=spelling == "PSD",
    )
    return Z, {"hermitian": [Z >> 0], "PSD": [], "equal": [Z == Z.H, Z >> 0]}[spelling]


@functools.cache
def square_optimum(name):
    Z, declaration = declared("hermitian")
    cost, *constraints = SQUARE[name](Z)
    return clarabel_value(cp.Problem(cp.Minimize(cost), constraints + declaration))


@pytest.mark.parametrize("name", SQUARE)
@pytest.mark.parametrize(
    ("spelling", "algorithm"), [("hermitian", "gcg"), ("equal", "interior"), ("equal", "spectral")]
)
def test_hermitian_models(name, spelling, algorithm):
    optimum = square_optimum(name)
    Z, declaration = declared(spelling)
    cost, *constraints = SQUARE[name](Z)
    if (
        assert_agrees(cost, constraints + declaration, algorithm, optimum=optimum).status
        == "optimal"
    ):
        np.testing.assert_allclose(Z.value, Z.value.conj().T, atol=1e-12)
        assert np.linalg.eigvalsh(Z.value)[0] > -1e-9


@pytest.mark.parametrize("name", ["indexed", "phases", "functional"])
def test_equalities_have_the_dual_values_of_cvxpy(name):
    cost, *constraints = RECTANGULAR[name](cp.Variable((m, n), complex=True), M)
    assert_agrees(cost, constraints, duals=True)


@pytest.mark.parametrize("name", ["least eigenvalue", "phase cut", "upper limit"])
def test_cones_have_the_dual_values_of_cvxpy(name):
    Z, declaration = declared("hermitian")
    cost, *constraints = SQUARE[name](Z)
    assert_agrees(cost, constraints + declaration, "gcg", duals=True)


def test_other_kinds_of_variable():
    x, w, t = cp.Variable(m), cp.Variable(m, imag=True), cp.Variable(complex=True)
    H, v = cp.Variable((n, n), hermitian=True), cp.Variable(n, complex=True)
    assert_agrees(squares(A @ x - A[:, 0] * 1j - 2) + cp.norm1(x), [])
    assert_agrees(squares(A @ w + t - A[:, 0]) + cp.norm1(w), [])
    assert_agrees(squares(H - C) + cp.norm1(H), [])
    assert_agrees(squares(declared("PSD")[0] - C), [])
    assert_agrees(squares(H - C) + 2 * nuclear(H), [])
    assert_agrees(cp.quad_form(v - z, C @ C.conj().T) + 5 * cp.norm1(v), [])
    assert_agrees(squares(cp.convolve(z, v) - F[:7, 0]) + cp.norm1(cp.cumsum(v)), [])


@pytest.mark.parametrize("spelling", ["atom", "slices"])
def test_a_hankel_matrix_of_complex_tones(spelling):
    tones = np.exp(2j * np.pi * np.outer(np.arange(161), [0.11, 0.37])) @ [1, 2j]
    x, seen = cp.Variable(161, complex=True), np.random.default_rng(0).random(161) < 0.3
    H = (
        gaugeopt.hankel(x, 81)
        if spelling == "atom"
        else cp.vstack([x[k : k + 81] for k in range(81)])
    )
    assert gaugeopt.solve(cp.Problem(cp.Minimize(nuclear(H)), [x[seen] == tones[seen]])).certified
    np.testing.assert_allclose(x.value, tones, atol=1e-2)


@pytest.mark.parametrize("algorithm", ["auto", "structured"])
@pytest.mark.parametrize("spelling", ["traces", "diagonal"])
def test_an_imaginary_part_of_rounding_is_no_constraint(spelling, algorithm):
    def solved(part, algorithm):
        H, data = cp.Variable((n, n), hermitian=True), F[:6] @ HERMITIAN @ F[:6].conj().T
        traces = [cp.trace(np.outer(f.conj(), f) @ H) for f in F[:6]]
        rows = cp.hstack(traces) if spelling == "traces" else cp.diag(F[:6] @ H @ F[:6].conj().T)
        problem = cp.Problem(cp.Minimize(nuclear(H)), [part(rows - data.diagonal()) == 0])
        return (
            gaugeopt.solve(problem, algorithm=algorithm) if algorithm else clarabel_value(problem)
        )

    result, optimum = solved(lambda rows: rows, algorithm), solved(cp.real, None)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_nuclear_norm_of_an_indefinite_matrix(is_complex):
    G = (G := gaussian(20, 20) if is_complex else gaussian(20, 20).real) + G.conj().T
    H = cp.Variable(G.shape, hermitian=is_complex, symmetric=not is_complex)
    result = gaugeopt.solve(
        cp.Problem(cp.Minimize(squares(H - G) + 6 * nuclear(H))), algorithm="gcg"
    )
    sizes = np.abs(np.linalg.eigvalsh(G))
    optimum = np.where(sizes > 3, 6 * sizes - 9, sizes**2).sum()
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))


@pytest.mark.parametrize("algorithm", ["auto", "structured"])
def test_a_constant_of_rounding_is_told_from_one_that_is_meant(algorithm):
    H, x = cp.Variable((n, n), hermitian=True), cp.Variable(2)
    row, cost = cp.trace(np.outer(z.conj(), z) @ H), squares(H - HERMITIAN) + cp.norm1(H)
    optimum = clarabel_value(cp.Problem(cp.Minimize(cost), [cp.real(row) == 0]))
    result = gaugeopt.solve(
        cp.Problem(cp.Minimize(cost), [row == 7e-15 + 4e-16j]), algorithm=algorithm
    )
    assert result.value == pytest.approx(optimum, rel=1e-4)
    impossible = cp.Problem(cp.Minimize(cp.norm1(x)), [x == np.array([1e10, 1 + 5j])])
    assert gaugeopt.solve(impossible, algorithm=algorithm).status == "infeasible"


def masked_phases(order, per_row):
    """Return a sparse Hermitian mask with its diagonal, and z z^H on it, for unit phases z."""
    rows, cols = rng.integers(0, order, (2, per_row * order))
    mask = sp.csr_array((np.ones(len(rows)), (rows, cols)), (order, order))
    mask = 1.0 * (mask + mask.T + sp.eye_array(order) != 0)
    phases, (i, j) = np.exp(2j * np.pi * rng.random(order)), mask.tocoo().coords
    return mask, sp.csr_array((phases[i] * phases[j].conj(), (i, j)), mask.shape)


@pytest.mark.parametrize("shift", [None, 1 + 2j])
@pytest.mark.slow
def test_an_equality_under_a_sparse_mask_forms_nothing_of_full_size(shift):
    mask, data = masked_phases(8000, 3)
    data = data + 1e-17j * sp.eye_array(8000)
    H = cp.Variable(mask.shape, hermitian=True)
    equality = cp.multiply(mask, H + shift if shift else H) == data + (shift or 0) * mask
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(H))), [H >> 0, equality])
    tracemalloc.start()
    with pytest.warns(UserWarning, match="iteration limit"):
        result = gaugeopt.solve(problem, max_iters=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "user_limit"
    assert peak < 4 * H.size
    assert sp.issparse(equality.dual_value)


@pytest.mark.slow
def test_the_dual_value_under_a_sparse_mask_proves_the_bound():
    mask, data = masked_phases(1100, 10)
    H = cp.Variable(mask.shape, hermitian=True)
    equality = cp.multiply(mask, H) == data + 1e-17j * sp.eye_array(1100)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.real(cp.trace(H))), [H >> 0, equality]))
    assert (result.status, result.value) == ("optimal", pytest.approx(1100, rel=1e-4))
    dual = sp.csr_array(equality.dual_value).toarray()
    assert -np.vdot(dual, data.toarray()).real == pytest.approx(1100, rel=1e-3)
    assert np.linalg.eigvalsh(np.eye(1100) + (dual + dual.conj().T) / 2)[0] > -1e-3


def test_a_zero_that_sparse_data_stores_is_observed():
    order, H = 1100, cp.Variable((1100, 1100), hermitian=True)
    cells = np.r_[:order, 2, 3], np.r_[:order, 3, 2]
    values = np.r_[0, np.ones(order - 1), 0.5j, -0.5j]
    mask, data = (sp.csr_array((own, cells)) for own in (np.ones(order + 2), values))
    constraints = [H >> 0, data - cp.multiply(mask, H) == 0]
    result = gaugeopt.solve(cp.Problem(cp.Maximize(cp.real(cp.trace(H))), constraints))
    assert (result.status, result.value) == ("optimal", pytest.approx(order - 1, rel=1e-4))


def completion():
    truth, X = gaussian(60, 2) @ gaussian(2, 50), cp.Variable((60, 50), complex=True, name="X")
    seen, weight = rng.random(X.shape) < 0.5, cp.Parameter(nonneg=True, value=4.0)
    return cp.Problem(cp.Minimize(squares(cp.multiply(seen, X - truth)) + weight * nuclear(X))), X


def test_the_factors_are_complex_and_are_saved(tmp_path):
    problem, X = completion()
    result = gaugeopt.solve(problem)
    assert (result.algorithm, result.history[-1].rank) == ("gcg", 2)
    gaugeopt.save(result, path := tmp_path / "result.npz")
    assert json.loads(np.load(path)["header"].tobytes())["version"] == 3
    found = (loaded := gaugeopt.load(path)).low_rank("X")
    np.testing.assert_allclose(found.U * found.s @ found.V.conj().T, X.value, atol=1e-12)
    np.testing.assert_allclose(found.s, np.linalg.svd(X.value)[1][:2])
    np.testing.assert_allclose(found.T.entries([3, 4], [1, 0]), X.value[[1, 0], [3, 4]])
    np.testing.assert_allclose(A @ np.eye(m, 60) @ found @ np.ones(50), A @ X.value[:m].sum(1))
    assert gaugeopt.solve(problem, warm_start=loaded).iterations <= 1


def test_a_path_follows_the_weight():
    problem = completion()[0]
    (weight,) = problem.parameters()
    last = gaugeopt.path(problem, weight, [30.0, 10.0])[-1]
    weight.value = 10.0
    assert last.value == pytest.approx(gaugeopt.solve(problem, warm_start=False).value, rel=1e-4)


@pytest.mark.parametrize("solver", [cp.SCS, cp.CLARABEL])
def test_entries_works_under_other_solvers(solver):
    X = cp.Variable((m, n), complex=True)
    cp.Problem(cp.Minimize(squares(X)), [gaugeopt.entries(X, ROWS, COLS) == M[SEEN]]).solve(solver)
    np.testing.assert_allclose(X.value, SEEN * M, atol=1e-4)


def test_what_has_no_real_twin_is_named():
    Z = cp.Variable((n, n), hermitian=True)
    problem = cp.Problem(cp.Minimize(cp.lambda_sum_largest(Z, 2) + nuclear(Z - C)))
    with pytest.raises(gaugeopt.UnsupportedProblem, match="lambda_sum_largest"):
        gaugeopt.solve(problem, algorithm="structured")
