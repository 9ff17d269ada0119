"""Operators and kernels against dense matrices."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from gaugeopt.kernels import linear, products, threads
from gaugeopt.kernels.pattern import Pattern, parameter, sorting_order
from gaugeopt.kernels.products import matmul
from gaugeopt.operators import lanczos
from gaugeopt.operators.building import build_operator
from gaugeopt.operators.maps import Sandwich, Whole, on_rows
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.rounded import in_single
from gaugeopt.operators.spectrum import Spectrum
from reductions.affine import algebra
from reductions.affine.folding import Folder
from tests.reductions.test_affine import random_expression


@pytest.fixture(params=[1, 3])
def thread_count(request, monkeypatch, either_checking):
    monkeypatch.setattr(threads, "parts_for", lambda work: request.param)


@pytest.mark.parametrize("rank", [1, 3, 8, 9, 16, 37])
def test_kernels_match_scipy(rank, thread_count):
    rng, shape = np.random.default_rng(rank), (40, 8000 if rank == 9 else 25)
    rows = np.sort(np.concatenate([rng.choice([3, 4, 9, 30], 300), np.full(900, 17)]))
    cols, (weights, offset) = (
        rng.integers(shape[1], size=len(rows)),
        rng.normal(size=(2, len(rows))),
    )
    U, V = rng.normal(size=(40, rank)), rng.normal(size=(shape[1], rank))
    pattern = Pattern.of_sorted(shape, rows, cols)
    np.testing.assert_allclose(pattern.sample(U, V), (U @ V.T)[rows, cols])
    for scale in (weights, 2.0):
        r = scale * (U @ V.T)[rows, cols] + offset
        y = np.clip(3 * r, -1, 2)
        Y = sp.csr_array((scale * y, (rows, cols)), shape)
        fused = pattern.fused_piecewise(tuple(map(parameter, (scale, offset, 3, -1, 2))), U, V)
        assert fused[0] == pytest.approx(np.sum(y * r - y * y / 6))
        loss, slopes = (scale, offset, 3, -1, 2), np.empty(len(rows))
        for value in pattern.piecewise(loss, U, V), pattern.piecewise(loss, U, V, slopes):
            assert value == pytest.approx(fused[0])
        np.testing.assert_allclose(slopes, y, atol=1e-10)
        for ours in (fused[1], pattern.multiply(scale * y, V)):
            np.testing.assert_allclose(ours, Y @ V, atol=1e-10)
        for ours in (fused[2], pattern.multiply_transposed(scale * y, U)):
            np.testing.assert_allclose(ours, Y.T @ U, atol=1e-10)
        np.testing.assert_allclose(pattern.multiply_gram(scale * y, V), Y.T @ (Y @ V), atol=1e-8)


@pytest.mark.parametrize(("rank", "share"), [(1, 0.1), (5, 0.1), (16, 0.01), (131, 0.1), (70, 0.9)])
def test_single_precision_and_dense_products_match_scipy(rank, share, thread_count):
    rng, shape = np.random.default_rng(rank), (90, 70)
    rows, cols = np.divmod(np.sort(rng.integers(6300, size=int(6300 * share))), 70)
    U, V = (rng.normal(size=(side, rank)).astype(np.float32) for side in shape)
    offset, slopes = rng.normal(size=(2, len(rows)))
    r = 2 * (U.astype(float) @ V.T)[rows, cols] + offset
    y, pattern = np.clip(r, -1, 2), Pattern.of_sorted(shape, rows, cols)
    Y = sp.csr_array((2 * y, (rows, cols)), shape)
    value, *parts = pattern.fused_piecewise((2.0, offset, 1.0, -1.0, 2.0), U, V, slopes)
    assert value == pytest.approx(np.sum(y * r - y * y / 2), rel=1e-5)
    np.testing.assert_allclose(slopes, y, atol=1e-4)
    for found in (parts, pattern.multiply_both(2 * y, U, V)):
        for ours, expected in zip(found, (Y @ V, Y.T @ U), strict=True):
            assert ours.dtype == np.float32
            np.testing.assert_allclose(ours, expected, atol=1e-3)


@pytest.mark.parametrize("has_masks", [False, True])
@pytest.mark.parametrize(("rank", "count"), [(3, 60), (3, 900), (21, 60), (21, 900), (32, 900)])
@pytest.mark.slow
def test_the_passes_for_either_processor_match_scipy(
    rank, count, has_masks, thread_count, monkeypatch
):
    """New arrays are filled with NaN, which would spread from any padding that is not cleared."""
    monkeypatch.setattr("gaugeopt.kernels.pattern.has_masks", lambda: has_masks)
    monkeypatch.setattr(linear, "aligned", lambda shape, kind: np.full(shape, np.nan, kind))
    rng, shape = np.random.default_rng(rank), (110, 30)
    rows, cols = np.divmod(np.sort(rng.integers(3300, size=count)), 30)
    U, V = (rng.normal(size=(side, rank)) for side in shape)
    y, pattern = rng.normal(size=count), Pattern.of_sorted(shape, rows, cols)
    Y, offset = sp.csr_array((y, (rows, cols)), shape), y - (U @ V.T)[rows, cols]
    value, *parts = pattern.fused_piecewise((1.0, offset, 1.0, -np.inf, np.inf), U, V)
    found = value, *parts, pattern.multiply(y, V), pattern.multiply_transposed(y, U)
    expected = y @ y / 2, *(Y @ V, Y.T @ U) * 2, Y.T @ (Y @ V)
    for ours, own in zip((*found, pattern.multiply_gram(y, V)), expected, strict=True):
        np.testing.assert_allclose(ours, own, atol=1e-9)


def layouts(rng, m, n, kind):
    """Return matrices of one shape that lie in memory in every way."""
    large = rng.normal(size=(2 * m + 1, 2 * n + 1)).astype(kind)
    views = [own[1 : m + 1, 1 : n + 1] for own in (large, np.asfortranarray(large))]
    odd = (
        large[: 2 * m : 2, : 2 * n : 2],
        large[:m, :n][::-1],
        np.broadcast_to(large[0, :n], (m, n)),
    )
    return [*views, *(view.copy("K") for view in views), *odd]


@pytest.mark.parametrize("kind", [np.float32, float])
def test_threaded_products_take_any_layout(kind, monkeypatch):
    monkeypatch.setattr(threads, "parts_for", lambda work: 2)
    monkeypatch.setattr(products, "_SMALL", 0)
    rng = np.random.default_rng(0)
    for m, k, n in itertools.product((1, 2, 9), repeat=3):
        for a in layouts(rng, m, k, kind):
            for b in (*layouts(rng, k, n, kind), a.T):
                np.testing.assert_allclose(matmul(a, b), a @ b, atol=1e-4)
                wide = np.ones((m, b.shape[1] + 2), kind)
                products.add_product(a, b, wide[:, 2:])
                np.testing.assert_allclose(wide - 1, np.pad(a @ b, ((0, 0), (2, 0))), atol=1e-4)


def test_a_rounded_side_gives_products_of_any_size_in_double_precision():
    rng = np.random.default_rng(0)
    A, X = rng.normal(size=(500, 300)), 1e60 * rng.normal(size=(300, 300))
    operator = Sandwich(A, Whole((500, 500)), A.T)
    rounded = in_single(operator)
    assert rounded.is_mirrored and in_single(Sandwich(A[:9], Whole((9, 300)), None)) is None
    exact, found = operator.apply(X), rounded.apply(X)
    assert 0 < np.linalg.norm(found - exact) < 1e-5 * np.linalg.norm(exact)


def test_bands_of_columns_change_no_product(thread_count):
    rng, shape = np.random.default_rng(0), (30, 40_001)
    rows, cols = rng.integers(shape, size=(3000, 2)).T
    order = sorting_order(shape, rows, cols)
    assert Pattern.if_sorted(shape, rows, cols) is None
    rows, cols, y = rows[order], cols[order], rng.normal(size=3000)
    pattern, Y = Pattern.of_sorted(shape, rows, cols), sp.csr_array((y, (rows, cols)), shape)
    assert pattern.bands == 5 and (pattern.counts == np.bincount(rows)).all()
    assert (pattern.cells == rows * shape[1] + cols).all()
    U, V = rng.normal(size=(30, 3)), rng.normal(size=(shape[1], 3))
    fitted = (U @ V.T)[rows, cols]
    np.testing.assert_allclose(pattern.sample(U, V), fitted)
    loss = tuple(map(parameter, (1, y - fitted, 1, -np.inf, np.inf)))
    value, in_U, in_V = pattern.fused_piecewise(loss, U, V)
    assert value == pytest.approx(y @ y / 2)
    for ours in (in_U, pattern.multiply(y, V)):
        np.testing.assert_allclose(ours, Y @ V, atol=1e-10)
    for ours in (in_V, pattern.multiply_transposed(y, U)):
        np.testing.assert_allclose(ours, Y.T @ U, atol=1e-10)
    np.testing.assert_allclose(pattern.multiply_gram(y, V), Y.T @ (Y @ V), atol=1e-9)


@pytest.mark.parametrize("in_slices", [True, False])
@pytest.mark.parametrize(("width", "kind"), [(40, float), (130, np.float32)])
def test_slices_of_rows_change_no_wide_product(width, kind, in_slices, thread_count):
    rng, shape = np.random.default_rng(0), (40, 3001)
    rows, cols = rng.integers(shape, size=(4000, 2)).T
    rows[rows % 13 == 0] = 7
    order = sorting_order(shape, rows, cols) if in_slices else np.argsort(rows)
    rows, cols, y = rows[order], cols[order], rng.normal(size=4000)
    assert (sorting_order(shape, rows, cols) is None) == in_slices
    pattern, Y = Pattern.of_sorted(shape, rows, cols), sp.csr_array((y, (rows, cols)), shape)
    U, V = (rng.normal(size=(side, width)).astype(kind) for side in shape)
    assert pattern.bands == 1 and (len(pattern._runs(V, 1)) > 1) == in_slices
    fitted, slopes = (U.astype(float) @ V.T)[rows, cols], np.empty(4000)
    value, *parts = pattern.fused_piecewise((1, y - fitted, 1, -np.inf, np.inf), U, V, slopes)
    found = value, slopes, pattern.sample(U, V), *parts, *pattern.multiply_both(y, U, V)
    expected = y @ y / 2, y, fitted, *(Y @ V, Y.T @ U) * 2
    for ours, own in zip(found, expected, strict=True):
        assert np.linalg.norm(ours - own) < 100 * np.finfo(kind).eps * np.linalg.norm(own)


@pytest.mark.parametrize("shape", [(50, 4, 3), (3, 50, 4), (3, 4, 50), (1, 1, 1)])
def test_threaded_products(shape, thread_count):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=shape[:2]), rng.normal(size=shape[1:])
    np.testing.assert_allclose(matmul(a, b), a @ b)
    np.testing.assert_allclose(matmul(np.asfortranarray(a), b[:, 0]), a @ b[:, 0])


@pytest.mark.parametrize("factored", [True, False])
def test_operators_match_cvxpy_and_their_adjoints(factored):
    for seed in range(300):
        rng, X = np.random.default_rng(seed), cp.Variable((5, 4))
        expression = random_expression(seed, X, 0.0)
        folded = algebra.consolidated(Folder().fold(expression)).flattened()
        operator = build_operator(folded.on(X.id), factored)
        if operator is None:
            continue
        U, V, y = rng.normal(size=(5, 2)), rng.normal(size=(4, 2)), rng.normal(size=folded.size)
        U[[1, 4]] = 0
        X.value = U @ V.T
        image = np.ravel(random_expression(seed, X, 0.0, np.array).value) - folded.to_array()
        narrow = on_rows(operator, np.array([0, 2, 3])).apply(X.value[[0, 2, 3]])
        for ours in (operator.forward(U, V), operator.apply(X.value), narrow):
            np.testing.assert_allclose(ours, image, atol=1e-10, err_msg=str(seed))
        G = operator.adjoint(y)
        for pulled in (np.vdot(formed(G), X.value), np.vdot(G @ V, U), np.vdot(G.T @ U, V)):
            assert pulled == pytest.approx(y @ image, abs=1e-9), seed


SPECTRA = {
    "cluster at the top": lambda n: np.r_[np.ones(5), np.linspace(0, 0.9, n - 5)],
    "one hidden above a crowd": lambda n: np.r_[np.ones(5), 1.001, np.linspace(0.9, 1, n - 6)],
    "negative": lambda n: -np.linspace(1, 50, n),
    "all equal": np.ones,
    "zero": np.zeros,
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("order", [30, 300, 5000])
@pytest.mark.parametrize("error", [0.0, 1e-5, 1e-2])
def test_eigenvalue_bounds_hold(name, order, error):
    rng, values = np.random.default_rng(0), SPECTRA[name](order)
    basis = np.linalg.qr(np.eye(order, 5) + error * rng.normal(size=(order, 5)) / order**0.5)[0]
    spectrum, top = Spectrum(lambda block: values[:, None] * block, basis), values.max()
    spectrum.leading(rng.normal(size=(order, 4)), 3, lambda: False)
    assert spectrum.estimate <= top + 1e-12
    assert top <= spectrum.upper_bound(-np.inf, rng, lambda: False, max_steps=3)[0] < np.inf
    assert top <= spectrum.upper_bound(top + 1e-3, rng, lambda: False)[0] <= top + 1.001e-3
    assert top <= spectrum.upper_bound(top - 5e-4, rng, lambda: False, max_steps=1000)[0]


@pytest.mark.parametrize("size", [1e-150, 1e-170])
def test_a_bound_allows_for_underflow(size):
    rng, values = np.random.default_rng(0), size * np.linspace(0, 1, 300)
    spectrum = Spectrum(lambda block: values[:, None] * block, np.zeros((300, 0)))
    spectrum.leading(rng.normal(size=(300, 2)), 1, lambda: False)
    bound = spectrum.upper_bound(0.9 * size, rng, lambda: False)[0]
    assert size <= bound < 1e-130


@pytest.mark.parametrize("starts", [1, 4])
def test_a_hidden_eigenvalue_is_missed_no_more_often_than_is_claimed(starts, monkeypatch):
    monkeypatch.setattr(lanczos, "FAILURE_PROBABILITY", 0.2)
    rng, values = np.random.default_rng(0), np.r_[1.0, np.linspace(0, 0.8, 999)]
    spectrum = Spectrum(lambda block: values[:, None] * block, np.zeros((1000, 0)))
    found = [spectrum.upper_bound(0.999, rng, lambda: False, starts=starts) for _ in range(200)]
    witnesses = [witness for bound, witness in found if bound >= 1]
    assert 160 <= len(witnesses) < 200
    assert all(witness.shape == (1000, 1) and abs(witness[0, 0]) > 0.99 for witness in witnesses)


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize("rank", [3, 20, 500])
def test_a_search_gives_orthonormal_ritz_vectors_even_when_its_space_runs_out(rank, is_rough):
    rng, values = np.random.default_rng(0), np.zeros(500)
    values[:rank] = np.geomspace(1, 1e-6, rank)
    basis = np.eye(500, 2)
    spectrum = Spectrum(lambda block: values[:, None] * block, basis)
    found, vectors = spectrum.leading(rng.normal(size=(500, 6)), 12, lambda: False, is_rough)
    both = np.hstack([basis, vectors])
    np.testing.assert_allclose(both.T @ both, np.eye(8), atol=1e-9)
    np.testing.assert_allclose(found, values @ vectors**2, atol=1e-6)
    assert found[0] == pytest.approx(values[2], rel=1e-3, abs=1e-9)
