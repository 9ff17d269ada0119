"""The emitter's instructions against NumPy, and the mode that checks indices."""

import numpy as np
import pytest

from gaugeopt.kernels import linear, native, threads
from gaugeopt.kernels.emitting import (
    INTEGER,
    Lanes,
    Variable,
    chunks,
    least,
    most,
    span,
    sums,
    when,
    where,
    while_,
)
from gaugeopt.kernels.native import Kernel


@Kernel
def formula(x, y, shift, out):
    total = out.zeros()
    for k in chunks(0, out.shape[0], out.lanes):
        clipped = least(most(x[k] * y[k] - shift, -1), 2)
        out[k] = own = where(x[k] > 0, abs(y[k]).sqrt() / 3, -clipped) + 2 / (1 + x[k] * x[k])
        total += k.only(own)
    return total.sum()


@pytest.mark.usefixtures("either_checking")
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_vectors_of_any_length_match_numpy_and_spare_their_neighbours(kind):
    for length in range(35):
        x, y = np.random.default_rng(length).normal(size=(2, length)).astype(kind)
        x.flags.writeable, room = False, np.full(length + 32, 7, kind)
        expected = np.where(x > 0, abs(y) ** 0.5 / 3, -np.clip(x * y - 0.5, -1, 2)) + 2 / (1 + x**2)
        total = formula(x, y, 0.5, room[16:-16])
        np.testing.assert_allclose(room, np.pad(expected, 16, constant_values=7), atol=1e-6)
        assert total == pytest.approx(expected.sum(), abs=1e-4)


@pytest.mark.usefixtures("either_checking")
def test_loops_branches_and_shapes():
    @Kernel
    def count_bits(numbers, cube):
        count = Variable(cube.shape[0] * 100 + cube.shape[1] * 10 + cube.shape[2], INTEGER)
        for k in span(1, numbers.shape[0], 2):
            rest = Variable(numbers[k], INTEGER)
            for _ in while_(lambda rest=rest: rest > 0):
                with when((rest & 1) > 0):
                    count += 1000
                rest.set(rest >> 1)
        return count

    assert count_bits(np.array([1, 2**32 - 1, 1, 5], np.uint32), np.zeros((2, 3, 4))) == 34_234


def test_four_sums_at_once():
    @Kernel
    def row_sums(x, out):
        zero = x.shape[0] * 0
        out[Lanes(zero, 4)] = sums([x.row(i)[Lanes(zero, 8)] for i in range(4)])

    row_sums(x := np.arange(32.0).reshape(4, 8) ** 2, out := np.empty(4))
    assert out.tolist() == x.sum(axis=1).tolist()
    with pytest.raises(ValueError, match="contiguous"):
        row_sums(x[:, ::2], out)


def test_kernels_of_one_name_keep_their_own_code():
    assert [Kernel(lambda x, step=step: x + step)(1.0) for step in (1, 2)] == [2, 3]


def inner_two(i):
    return Lanes(i, 4, Lanes.before(i, i + 3, 4).mask & ~Lanes.before(i, i + 1, 4).mask)


PLACES = {
    "number": (lambda x, i: (x, i), range(12)),
    "vector": (lambda x, i: (x, Lanes(i, 4)), range(9)),
    "masked": (lambda x, i: (x, Lanes.before(i, i + 3, 8)), range(10)),
    "masked at both ends": (lambda x, i: (x, inner_two(i)), range(-1, 10)),
    "moved": (lambda x, i: (x.after(i), 2), range(-2, 10)),
    "in a row": (lambda x, i: (x.row(1), i), range(4)),
    "of a row": (lambda x, i: (x.row(i), 0), range(3)),
}
"""Ways to reach into a 3 x 4 array by an integer, with the integers that stay inside."""


def assert_allows_only(kernel, allowed, kind):
    for index in (-(2**40), *range(-4, 14), 2**40):
        room = np.zeros(76, kind)
        if index in allowed:
            kernel(room[32:44].reshape(3, 4), index)
            assert not room[:32].any() and not room[44:].any()
        else:
            with pytest.raises(IndexError, match="out of range"):
                kernel(room[32:44].reshape(3, 4), index)
            assert not room.any()


@pytest.mark.usefixtures("checking")
@pytest.mark.parametrize("is_store", [False, True])
@pytest.mark.parametrize("name", PLACES)
def test_an_index_out_of_range_is_an_error_and_touches_nothing(name, is_store):
    place, allowed = PLACES[name]

    @Kernel
    def access(x, i):
        memory, index = place(x, i)
        if is_store:
            memory[index] = 1
        else:
            memory[index]

    assert_allows_only(access, allowed, np.float32)


@pytest.mark.usefixtures("checking")
@pytest.mark.parametrize("ends", [(41, 40), (40, 41)])
def test_a_bad_index_in_any_thread_reaches_the_caller(ends):
    x = np.ones(40, np.float32)
    with pytest.raises(IndexError, match="_squares"):
        threads.together([linear._squares.job(0, end, x) for end in ends])
    assert threads.together([linear._squares.job(0, end, x) for end in (39, 40)]) == [39, 40]


def test_checked_and_unchecked_code_are_cached_apart(tmp_path, monkeypatch):
    """The unchecked kernel reads one number past the view, which its base holds."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    x = np.ones(9, np.float32)[:8]
    for _ in "compiled", "loaded":
        kernel = Kernel(linear._squares._function)
        monkeypatch.setattr(native, "checks_indices", False)
        assert kernel(0, 9, x) == 9
        monkeypatch.setattr(native, "checks_indices", True)
        with pytest.raises(IndexError):
            kernel(0, 9, x)
        assert len(list(tmp_path.rglob("squares_*.o"))) == 2
