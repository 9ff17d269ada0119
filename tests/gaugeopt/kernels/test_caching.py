"""The kernels' caches: damaged, stale, foreign and closed."""

import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite
import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCPUCodegen

from gaugeopt.kernels import linear, native, objects, sources

SOURCE = """
from gaugeopt.kernels.compiling import VECTOR, kernel

@kernel(VECTOR)
def first(x):
    return x[0] + 1
"""


def with_zeros_in_the_code(data):
    """Leave a data file's pickle whole, and the machine code in it not."""
    start = max(data.find(b"\x7fELF"), 0) + 16
    return data[:start] + bytes(64) + data[start + 64 :]


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "another pickle": lambda data: b"K\x07.",
    "zeros": with_zeros_in_the_code,
}


@pytest.fixture
def own_caches(tmp_path, monkeypatch):
    """Numba reads the environment again only when it compiles."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def is_cached(own_caches, tmp_path):
    """Fill a cache, and return a function that runs its kernel and says if it was loaded."""
    (source := tmp_path / "small.py").write_text(SOURCE)

    def load():
        kernel = runpy.run_path(str(source), run_name="tests")["first"]
        assert kernel(np.array([2.0])) == 3
        return bool(kernel.stats.cache_hits)

    assert not load()
    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(damage, suffix, is_cached, tmp_path):
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_that_cannot_be_rewritten_is_bypassed(
    suffix, is_cached, tmp_path, monkeypatch
):
    def read_only(self, path):
        raise PermissionError(path)

    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"garbage")
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", read_only)
    assert not is_cached() and file.read_bytes() == b"garbage"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_folder_in_place_of_a_file_is_bypassed(suffix, is_cached, tmp_path):
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.unlink()
    file.mkdir()
    assert not is_cached()


ELSEWHERE = {
    "processor": (JITCPUCodegen, "magic_tuple", lambda self: ("another", "processor", "")),
    "numba": (numba, "__version__", "0.1"),
    "llvmlite": (llvmlite, "__version__", "0.1"),
    "numpy": (np, "__version__", "0.1"),
    "gaugeopt": (sources, "digest", lambda: "another"),
    "checks": (numba.config, "BOUNDSCHECK", int(not numba.config.BOUNDSCHECK)),
}


@pytest.mark.parametrize("difference", ELSEWHERE)
def test_code_from_elsewhere_is_a_miss_even_under_our_own_index(difference, is_cached, tmp_path):
    """Two processes that write at once can leave the index of one, and the other's code."""
    (index,), (code,) = (list(tmp_path.rglob(f"*.{suffix}")) for suffix in ("nbi", "nbc"))
    ours = index.read_bytes()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*ELSEWHERE[difference])
        assert not is_cached()
    max(tmp_path.rglob("*.nbc")).replace(code)
    index.write_bytes(ours)
    assert [is_cached(), is_cached()] == [False, True]


@pytest.fixture
def emitted(own_caches, tmp_path):
    """Return a function that runs a kernel as a new process would, and counts the files."""

    def count():
        assert native.Kernel(linear._squares._function)(0, 3, np.ones(3, np.float32)) == 3
        return len(list(tmp_path.rglob("*.o")))

    return count


def test_each_processor_and_version_has_its_own_emitted_code(emitted, monkeypatch):
    assert [emitted(), emitted()] == [1, 1]
    monkeypatch.setattr(native._target(), "identity", "another")
    assert emitted() == 2
    monkeypatch.setattr(*ELSEWHERE["gaugeopt"])
    assert emitted() == 3


def test_no_cache_is_used_once_the_sources_change_under_a_process(
    is_cached, emitted, tmp_path, monkeypatch
):
    (upgraded := tmp_path / "sources.py").write_text("# The next version.")
    monkeypatch.setattr(sources, "__file__", str(upgraded))
    assert [is_cached(), is_cached(), emitted()] == [False, False, 0]


def test_neither_cache_leaves_drafts_or_asks_tempfile_for_them(is_cached, emitted, tmp_path):
    """On Windows, `tempfile` goes on trying a folder that refuses it."""
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    with pytest.MonkeyPatch.context() as patch:
        for name in "TemporaryFile", "NamedTemporaryFile", "mkstemp", "mkdtemp":
            patch.setattr(tempfile, name, lambda *_, **__: pytest.fail("tempfile was asked"))
        assert [is_cached(), is_cached(), emitted()] == [False, True, 1]
    assert not list(tmp_path.rglob("*.tmp*"))


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_machine_code_is_a_miss(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    objects.save("sum", code := b"\x7fELF" + bytes(range(200)))
    assert objects.load("sum") == code
    (file,) = tmp_path.rglob("*.o")
    file.with_name("other.o").write_bytes(file.read_bytes())
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert objects.load("sum") is objects.load("other") is None


def test_machine_code_needs_no_folder(tmp_path, monkeypatch):
    (blocked := tmp_path / "file").write_text("")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(blocked))
    objects.save("sum", b"code")
    assert objects.load("sum") is None


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_neither_imports_numba(tmp_path):
    script = (
        "import sys, gaugeopt; from benchmarks.problems import masked_completion as build;"
        "from gaugeopt.kernels.native import _Target as T; calls, own = [], T.compiled;"
        "T.compiled = lambda *a: calls.append(1) or own(*a);"
        "result = gaugeopt.solve(build(150, 3, 0.4, 0.1, 2.0));"
        "print(result.status, result.value, 'numba' in sys.modules, bool(calls))"
    )
    settings = {
        "cwd": Path(__file__).parents[3],
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], text=True, **settings).split()
        for _ in range(2)
    )
    assert first[::2] == ["optimal", "False"] and first[:3] == second[:3]
    assert (first[3], second[3]) == ("True", "False")
