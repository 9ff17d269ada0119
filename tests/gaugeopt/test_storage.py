"""Saving and loading."""

import dataclasses
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from tests.generators import completion

X = cp.Variable((6, 5), name="X")
DATA = np.arange(30.0).reshape(6, 5) % 7
HUGE = cp.Variable((9000, 9000))
PROBLEMS = {
    "factors": lambda: (
        cp.sum_squares(X + cp.Variable(name="b") - DATA) + 5 * cp.normNuc(X),
        [],
        "gcg",
    ),
    "scs": lambda: (cp.sum_squares(X - DATA) + 5 * cp.normNuc(X), [], "scs"),
    "views": lambda: (cp.sum_squares(X - DATA) + 5 * gaugeopt.multiview_norm(X, [2, 4]), [], "gcg"),
    "lasso": lambda: (cp.sum_squares(X - DATA) + cp.norm1(X), [], "gcg"),
    "sparse": lambda: (cp.square(HUGE[0, 0] - 1) + 0 * cp.normNuc(HUGE), [], "gcg"),
    "infeasible": lambda: (cp.normNuc(X), [cp.norm1(X) <= -1], "gcg"),
}


def solved(name):
    cost, constraints, algorithm = PROBLEMS[name]()
    return gaugeopt.solve(cp.Problem(cp.Minimize(cost), constraints), algorithm=algorithm)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_result_comes_back_whole(name, tmp_path):
    result = solved(name)
    gaugeopt.save(result, tmp_path / "result")
    loaded = gaugeopt.load(tmp_path / "result")
    for field in dataclasses.fields(result):
        assert field.name.startswith("_") or getattr(loaded, field.name) == getattr(
            result, field.name
        )
    assert str(loaded) == str(result) and [path.name for path in tmp_path.iterdir()] == ["result"]
    if name not in ("sparse", "infeasible"):
        for handle in (X, "X", cp.Variable((6, 5))):
            assert np.array_equal(loaded.low_rank(handle).to_dense(), result.low_rank(X).to_dense())
    if name == "views":
        assert np.array_equal(loaded.views()[1], result.views()[1])


def test_a_loaded_result_warm_starts_a_new_problem(tmp_path):
    gaugeopt.save(gaugeopt.solve(completion(80, 70)[0]), tmp_path / "saved.npz")
    result = gaugeopt.solve(completion(80, 70)[0], warm_start=gaugeopt.load(tmp_path / "saved.npz"))
    assert (result.status, result.iterations) == ("optimal", 0)


def test_a_version_1_file_opens():
    """The file is kept as it was written, and every later version must open it."""
    loaded = gaugeopt.load(Path(__file__).parent / "version_1.npz")
    expected = solved("factors")
    assert loaded.certified and loaded.history[-1].value == loaded.value == pytest.approx(
        expected.value, rel=1e-4
    )
    np.testing.assert_allclose(
        loaded.low_rank().to_dense(), expected.low_rank(X).to_dense(), atol=1e-2
    )


def test_bad_files_are_named(tmp_path):
    path = tmp_path / "result.npz"
    gaugeopt.save(solved("factors"), path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for damaged in (flipped, *(whole[:length] for length in range(0, len(whole), 97))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            gaugeopt.load(path)
    header = json.loads(arrays["header"].tobytes()) | {"version": 3}
    for write, message in [
        (lambda: path.write_text("a,b\n1,2\n"), "not an .npz file"),
        (lambda: np.savez(path, weights=np.ones(3)), "some other archive"),
        (lambda: np.savez(path, header=np.array([{}], object)), "some other archive"),
        (
            lambda: np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8)),
            "newer gaugeopt",
        ),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            gaugeopt.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, result = tmp_path / "result.npz", solved("factors")
    gaugeopt.save(result, path)

    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        gaugeopt.save(result, path)
    assert gaugeopt.load(path).value == result.value and list(tmp_path.iterdir()) == [path]
