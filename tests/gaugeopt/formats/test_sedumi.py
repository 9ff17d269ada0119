"""Reading SeDuMi's MATLAB files."""

import gzip
import io

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import gaugeopt

K = {"f": 1, "l": 2, "q": [3, 2, 3], "r": 3, "s": [2, 3]}
INSIDE = np.concatenate(
    [[1, 1, 1, 2, 1, 0, 2, 1, 2, 0, 1, 2, 2, 1], *(np.eye(n).flat for n in (2, 3))]
)
RNG = np.random.default_rng(0)
A = RNG.integers(-3, 4, (6, len(INSIDE))).astype(float)
B, C = A @ INSIDE, RNG.integers(-2, 3, 6) @ A + INSIDE * (np.arange(len(INSIDE)) > 0)
DATA = {"A": A, "b": B, "c": C, "K": K}


def saved(**changes):
    contents = {name: value for name, value in (DATA | changes).items() if value is not None}
    scipy.io.savemat(file := io.BytesIO(), contents)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def from_content(content, reader=gaugeopt.read_problem):
        (path := tmp_path / "problem").write_bytes(content)
        return reader(path)

    return from_content


def test_all_the_cones_agree_with_the_dual_problem(read):
    y = cp.Variable(len(B))
    z = C - A.T @ y
    cones = [z[0] == 0, z[1:3] >= 0, cp.quad_over_lin(z[13], z[11]) <= 2 * z[12]]
    cones += [cp.norm(z[k + 1 : end]) <= z[k] for k, end in ((3, 6), (6, 8), (8, 11))]
    cones += [cp.reshape(z[k : k + n * n], (n, n), "F") >> 0 for k, n in ((14, 2), (18, 3))]
    expected = cp.Problem(cp.Maximize(B @ y), cones).solve(solver=cp.CLARABEL)
    problem = read(saved())
    result = gaugeopt.solve(problem, tol=1e-7)
    assert result.value == pytest.approx(expected, rel=1e-6)
    assert result.dual_values[0] == pytest.approx(y.value, abs=1e-3)
    assert list(problem.var_dict) == ["xf", "xl", "xq", "xr", "X1", "X2"]
    assert len(problem.constraints) == 4 and gaugeopt.explain(problem).recognised
    assert gaugeopt.check(read(saved()), result)


SPELLINGS = {
    "At": saved(A=None, At=sp.csc_array(A.T)),
    "A holds At": saved(A=A.T.astype(np.int8)),
    "both": saved(At=A.T),
    "sparse vectors": saved(b=sp.csc_array(B[None]), c=sp.csc_array(C[:, None])),
    "other fields": saved(K=K | {"scomplex": [], "rank": [2, 3], "s": np.uint8([[2], [0], [3]])}),
    "gzip": gzip.compress(saved()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_problem(name, read):
    problem = read(SPELLINGS[name])
    for variable, part in zip(
        problem.variables(), np.split(INSIDE, [1, 3, 11, 14, 18]), strict=True
    ):
        variable.value = part.reshape(variable.shape)
    assert problem.objective.value == pytest.approx(C @ INSIDE)
    assert not problem.constraints[0].expr.value.any()


def test_a_square_matrix_goes_by_its_name_and_a_zero_stands_for_a_vector(read):
    square = np.array([[1.0, 2], [0, 1]])
    for names in {"A": square}, {"A": None, "At": square.T}:
        problem = read(saved(b=[5, 2], c=0, K={"f": 2, "q": 0}, **names))
        assert problem.solve() == 0 and problem.var_dict["xf"].value == pytest.approx([1, 2])


FAULTS = {
    "lacks b, K. It holds A, c": saved(b=None, K=None),
    "format of SDPT3": saved(K=None, blk=1),
    "K must be a struct": saved(K=3),
    "K.s must be a whole number, at least 1, not 2.5": saved(K=K | {"s": 2.5}),
    "K.r must be a whole number, at least 2, not 1": saved(K=K | {"r": 1}),
    "K.scomplex makes it complex": saved(K=K | {"scomplex": 1}),
    "26 entries of x, but A has the shape .6, 27.*not read: e": saved(K=K | {"f": 0, "e": 1}),
    "order 1,000,000,000,000 cannot be solved": saved(K={"s": 1e12}),
    "b must be a vector with a number for each of the 6 rows": saved(b=B[1:]),
    "c must be a matrix of numbers": saved(c="costs"),
    "c is complex": saved(c=C + 1j),
    "A holds NaN": saved(A=A * np.nan),
    "both A and At, and they differ": saved(At=2 * A.T),
    "truncated or damaged": saved()[:-30],
    "HDF5. Save it again with -v7": b"MATLAB 7.3 MAT-file",
    "Octave's text format": b"# Created by Octave 9\n",
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(cause, read):
    with pytest.raises(ValueError, match=f"problem: .*{cause}"):
        read(FAULTS[cause])


def test_read_sdpa_names_the_format(read):
    with pytest.raises(ValueError, match="a SeDuMi file, which read_problem reads"):
        read(saved(), gaugeopt.read_sdpa)


def test_an_unknown_type_of_number_does_not_end_the_process(read):
    raw = bytearray(saved())
    raw[raw.index(np.array([9, A.nbytes], "<u4").tobytes())] = 0
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(bytes(raw))
