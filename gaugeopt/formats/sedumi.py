"""MATLAB files with the arguments of SeDuMi: minimise c'x subject to A x = b, with x in K."""

import io
import math
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from gaugeopt.formats.building import Coefficients, ProblemFile, linear_forms
from gaugeopt.formats.cones import Cone, Rows, constraints_on
from gaugeopt.formats.faults import BYTES_PER_BLOCK, BYTES_PER_ROW, Unreadable, require_room
from reductions.arrays import Array
from reductions.errors import printable

SIGNATURE = b"MATLAB "
_HDF5 = b"MATLAB 7.3"
_NAMES = ("A", "At", "b", "c", "K")
_LEAST = {"f": 1, "l": 1, "q": 1, "r": 2, "s": 1}
"""The fields of K in the order of x, and the least size of each one's blocks."""
_COMPLEX = ("xcomplex", "scomplex", "ycomplex")
_BYTES_PER_NUMBER = 24.0
"""A dense array is held as it was stored, as doubles, and as a sparse one."""
_LOADING = """
import io, pickle, sys, warnings, scipy.io
# SciPy only warns of a variable that it cannot read.
warnings.filterwarnings("error", "Unreadable variable|Duplicate variable")
try:
    found = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=sys.argv[1:])
except Exception as error:
    found = error
pickle.dump(found, sys.stdout.buffer)
"""
_SIDES = {
    "infeasible": "No x in K has A x = b: SeDuMi's primal is infeasible (pinf = 1). "
    "Its dual, in y, is unbounded or infeasible too.",
    "unbounded": "No y has c - A'y in the dual cone: SeDuMi's dual is infeasible (dinf = 1). "
    "Its primal, in x, is unbounded.",
}


def read(raw: bytes) -> ProblemFile:
    data = _loaded(raw)
    sizes = _sizes(data["K"])
    lengths = [int(sizes[name].sum()) for name in "flqr"]
    orders = sizes["s"]
    starts = np.cumsum([0, *filter(None, lengths), *orders**2])
    A = _oriented(data, int(starts[-1]))
    count, width = A.shape
    require_room(count, BYTES_PER_ROW, f"{count:,} constraints")
    b, c = _vector(data, "b", count, "rows"), _vector(data, "c", width, "columns")

    pairs = zip("flqr", lengths, strict=True)
    vectors = {k: cp.Variable(n, f"x{k}", nonneg=k == "l") for k, n in pairs if n}
    matrices = [cp.Variable((n, n), f"X{k}", PSD=True) for k, n in enumerate(orders.tolist(), 1)]
    places = np.append(c.col, A.col).astype(np.int64)
    block = np.searchsorted(starts, places, side="right") - 1
    heights = np.diff(starts)
    heights[len(vectors) :] = orders
    column, row = np.divmod(places - starts[block], heights[block])
    given = Coefficients(np.append(c.row, A.row + 1), block, row, column, np.append(c.data, A.data))
    F, x = linear_forms([*vectors.values(), *matrices], given, count + 1)
    products = F @ x
    # With b on the left, the dual value has the sign of SeDuMi's y.
    constraints = [cp.Constant(b.toarray().ravel()) == products[1:]] if count else []
    for name, kind in (("q", "Q"), ("r", "QR")):
        if name in vectors:
            cones = (Cone(kind, size) for size in sizes[name].tolist())
            constraints += constraints_on(Rows.of(vectors[name]), cones)
    return ProblemFile("SeDuMi", cp.Problem(cp.Minimize(products[0]), constraints), _SIDES)


def _loaded(raw: bytes) -> dict[str, Any]:
    import scipy.io  # Importing gaugeopt does not wait for it.

    if raw.startswith(_HDF5):
        raise Unreadable("this is a MATLAB 7.3 file, which is HDF5. Save it again with -v7")
    listing = _parsed(lambda: scipy.io.whosmat(io.BytesIO(raw)))
    names = [name for name, _, _ in listing]
    if "blk" in names and "K" not in names:
        raise Unreadable("it holds blk, so it is in the format of SDPT3, and not of SeDuMi")
    if missing := [k for k in "AbcK" if k not in names and not (k == "A" and "At" in names)]:
        raise Unreadable(
            f"SeDuMi's format has A or At, b, c and K, and this file lacks {', '.join(missing)}. "
            f"It holds {printable(', '.join(names)) or 'nothing'}"
        )
    for name, shape, kind in listing:
        if name in _NAMES and kind != "sparse":
            require_room(math.prod(shape), _BYTES_PER_NUMBER, f"a dense {name} of shape {shape}")
    return dict(_parsed(lambda: _in_a_process(raw)))


def _in_a_process(raw: bytes) -> Any:
    """Return what `loadmat` does. On some damaged files, it ends the process that calls it."""
    command = [sys.executable, "-P", "-c", _LOADING, *_NAMES]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    run = subprocess.run(command, input=raw, capture_output=True, env=environment, check=False)
    if run.returncode:
        raise ValueError("SciPy's reader crashed on it")
    if isinstance(found := pickle.loads(run.stdout), Exception):
        raise found
    return found


def _parsed(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except MemoryError:
        raise
    except Exception as error:  # A damaged file can raise almost any kind.
        cause = printable(str(error))
        raise Unreadable(f"the MATLAB file is truncated or damaged ({cause})") from None


def _matrix(name: str, value: Any) -> Any:
    """Return real and finite numbers in COO format. MATLAB stores small integers in one byte."""
    if value.dtype.kind not in "biufc" or value.ndim != 2:
        raise Unreadable(f"{name} must be a matrix of numbers")
    if sp.issparse(value):
        try:
            value.check_format(full_check=True)
        except ValueError as error:
            raise Unreadable(f"the sparse matrix {name} is damaged ({error})") from None
    matrix = sp.coo_array(value.astype(complex if value.dtype.kind == "c" else float))
    if matrix.data.imag.any():
        raise Unreadable(f"{name} is complex, and only real problems are read")
    if not np.isfinite(matrix.data).all():
        raise Unreadable(f"{name} holds NaN or infinity")
    return matrix.real


def _sizes(K: Any) -> dict[str, Array]:
    if not K.dtype.names or K.size != 1:
        raise Unreadable("K must be a struct, with some of the fields f, l, q, r and s")
    known = (name for name in K.dtype.names if name in (*_LEAST, *_COMPLEX))
    found = {name: _matrix(f"K.{name}", K[name].item()) for name in known}
    for name in _COMPLEX:
        if name in found and found[name].nnz:
            raise Unreadable(f"K.{name} makes it complex, and only real problems are read")
    sizes = {name: found[name].data if name in found else np.zeros(0) for name in _LEAST}
    for name, own in sizes.items():
        if name in found and min(found[name].shape) > 1:
            raise Unreadable(f"K.{name} must be a vector, and has the shape {found[name].shape}")
        if len(wrong := own[(own < _LEAST[name]) | (own != np.floor(own))]):
            cause = f"a size in K.{name} must be a whole number, at least {_LEAST[name]}"
            raise Unreadable(f"{cause}, not {wrong[0]:.15g}")
    if not (total := sum(float(own.sum()) for own in sizes.values())):
        raise Unreadable("K has no variables in its fields f, l, q, r and s")
    require_room(total, BYTES_PER_ROW, f"blocks of total order {total:,.15g}")
    require_room(len(sizes["s"]), BYTES_PER_BLOCK, f"{len(sizes['s']):,} blocks")
    return {name: own.astype(np.int64) for name, own in sizes.items()}


def _oriented(data: Mapping[str, Any], width: int) -> Any:
    """Return A. As in SeDuMi, either name may hold the transpose. A square one goes by its name."""
    found = []
    for name in filter(data.__contains__, ("A", "At")):
        matrix = _matrix(name, data[name])
        if matrix.shape == (0, 0):
            matrix = sp.coo_array((0, width))
        if width not in matrix.shape:
            unread = [field for field in data["K"].dtype.names if field not in (*_LEAST, *_COMPLEX)]
            raise Unreadable(
                f"K describes {width:,} entries of x, but {name} has the shape {matrix.shape}"
                + f". These fields of K are not read: {printable(', '.join(unread))}" * bool(unread)
            )
        matrix = matrix.T if name == "At" else matrix
        found.append(matrix if matrix.shape[1] == width else matrix.T)
    first, last = found[0], found[-1]
    if first is not last and (first.shape != last.shape or (first != last).nnz):
        raise Unreadable("it holds both A and At, and they differ. Save only one")
    return first


def _vector(data: Mapping[str, Any], name: str, length: int, side: str) -> Any:
    """Return b or c as a sparse row. As in SeDuMi, one zero stands for all zeros."""
    vector = _matrix(name, data[name])
    if not vector.nnz and math.prod(vector.shape) <= 1:
        return sp.coo_array((1, length))
    if vector.shape not in ((1, length), (length, 1)):
        raise Unreadable(
            f"{name} must be a vector with a number for each of the {length:,} {side} of A, "
            f"and has the shape {vector.shape}"
        )
    return vector if vector.shape[0] == 1 else vector.T
