"""The threaded passes over long vectors and designs, against NumPy."""

import numpy as np
import pytest

from gaugeopt.kernels import linear

pytestmark = pytest.mark.usefixtures("either_checking")


@pytest.mark.parametrize("kind", [np.int32, np.int64, np.float32, np.float64, np.int16])
@pytest.mark.parametrize("length", [0, 5, 300_001])
def test_a_permutation_moves_every_item(kind, length):
    rng = np.random.default_rng(0)
    x = rng.integers(-30_000, 30_000, 2 * length).astype(kind)
    order = rng.permutation(length).astype(np.uint32)
    for own in x[:length], x[::2]:
        found = linear.taken(own, order)
        assert found.dtype == kind and np.array_equal(found, own[order])


@pytest.mark.parametrize("size", [1, 1000, 400_000])
def test_repeated_picks_and_their_sums_agree_with_numpy(size):
    rng = np.random.default_rng(0)
    index, x, y = rng.integers(size, size=300_001), rng.normal(size=size), rng.normal(size=300_001)
    assert np.array_equal(linear.taken(x, index), x[index])
    assert np.allclose(linear.accumulated(index, y, size), np.bincount(index, y, size), atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 1), (3, 17), (1001, 903)])
def test_rows_and_columns_get_their_lengths_in_any_layout(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    for own in matrix, matrix.T, matrix[::2, ::3]:
        rows, columns = linear.squared_lengths(own)
        assert rows == pytest.approx((own**2).sum(axis=1))
        assert columns == pytest.approx((own**2).sum(axis=0))
