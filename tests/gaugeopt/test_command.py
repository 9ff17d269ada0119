"""The command line: its summary, its saved result and its exit codes."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gaugeopt
from gaugeopt import command
from gaugeopt.dispatch.log import Log

EIGENVALUE = "1\n1\n2\n1\n0 1 1 1 1\n0 1 1 2 2\n0 1 2 2 -2\n1 1 1 1 1\n1 1 2 2 1\n"
"""The largest eigenvalue of [[1, 2], [2, -2]] is 2, with the eigenvector (2, 1)."""
INTEGERS = """VER\n1\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\nINT\n1\n0\nPSDCON\n1\n2\nOBJACOORD\n1\n0 1
HCOORD\n2\n0 0 0 0 1\n0 0 1 1 1\nDCOORD\n1\n0 1 0 1.5\n"""
"""The least integer x with [[x, 1.5], [1.5, x]] PSD."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.dat-s").write_text(EIGENVALUE)


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


def test_the_summary_and_the_saved_result(capsys):
    assert command.main(["in.dat-s", "--tol", "1e-7", "--save", "out.npz", "--quiet"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("status   optimal") and not err
    assert float(re.search(r"value +(\S+)", out)[1]) == pytest.approx(2, rel=1e-6)
    loaded = gaugeopt.load("out.npz")
    assert loaded.gap <= 1e-7
    expected = np.outer([2, 1], [2, 1]) / 5
    assert loaded.low_rank("Y1").to_dense() == pytest.approx(expected, abs=1e-4)
    assert loaded.dual_values[0] == pytest.approx([2], rel=1e-6)
    assert sorted(os.listdir()) == ["in.dat-s", "out.npz"]


def test_progress_is_shown_by_default(capsys):
    assert command.main(["in.dat-s", "--algorithm", "scs"]) == 0
    out = capsys.readouterr().out
    assert "Constraints: 1. Blocks: 1, of order up to 2." in out
    assert "cone route, because it was asked for" in out
    assert out.count("status   optimal") == 1


@pytest.mark.parametrize(
    ("content", "options", "code", "text"),
    [
        (
            "1\n1\n2\n-1\n1 1 1 1 1\n",
            [],
            4,
            "dual infeasible in SDPA's terms, and primal infeasible in CSDP's",
        ),
        (
            "1\n1\n2\n1\n0 1 2 2 1\n1 1 1 1 1\n",
            [],
            5,
            "primal infeasible in SDPA's terms, and dual infeasible in CSDP's",
        ),
        (EIGENVALUE, ["--time-limit", "1e-9"], 7, "user_limit"),
        (EIGENVALUE, ["--max-iters", "1"], 7, "iteration limit"),
    ],
)
def test_each_status_has_its_code(content, options, code, text, capsys):
    Path("in.dat-s").write_text(content)
    assert command.main(["in.dat-s", "-q", "--save", "out.npz", *options]) == code
    out = capsys.readouterr().out
    assert text in out and f"status   {gaugeopt.load('out.npz').status}" in out


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["absent"], 3, "cannot read absent: No such file"),
        (["."], 3, "cannot read .: "),
        (["bad"], 3, "bad, line 2: 'one' is not a number"),
        (["in.dat-s", "--save", "./in.dat-s"], 8, "it is an input file"),
        (["in.dat-s", "--save", "link"], 8, "it is an input file"),
        (["in.dat-s", "--save", "absent/out.npz"], 8, "its folder does not exist"),
        (["in.dat-s", "--save", "."], 8, "names a folder"),
        (["in.dat-s", "--save", "new/"], 8, "names a folder"),
        (["in.dat-s", "--save", "x" * 300], 8, "cannot save"),
        (["in.dat-s", "--save", "out", "--solution", "./out"], 8, "--save names the same file"),
        (["in.dat-s", "--solution", "in.dat-s"], 8, "it is an input file"),
        (["in.dat-s", "--start", "bad", "--solution", "bad"], 8, "it is an input file"),
        (["in.cbf", "-q", "--solution", "out"], 8, "is for SDPA files, and this one is CBF"),
        (["in.dat-s", "--start", "absent"], 3, "cannot read absent: No such file"),
        (["in.dat-s", "--check", "bad"], 3, "bad is not a gaugeopt result"),
    ],
)
def test_bad_files_are_found_before_the_solve(arguments, code, text, capsys):
    Path("bad").write_text("1\none\n")
    Path("in.cbf").write_text(INTEGERS)
    os.link("in.dat-s", "link")
    assert command.main(arguments) == code
    out, err = capsys.readouterr()
    assert not out and text in err and err.count("\n") == 1
    assert Path("in.dat-s").read_text() == EIGENVALUE


@pytest.mark.parametrize(
    "option",
    [
        ["--tol", "2"],
        ["--time-limit", "0"],
        ["--algorithm", "x"],
        ["--max-iters", "-1"],
        ["--save", "a", "--check", "b"],
    ],
)
def test_a_bad_option_is_a_usage_error(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(["in.dat-s", *option])
    assert option[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("step", "error", "code", "text"),
    [
        ("opened", KeyboardInterrupt(), 130, "interrupted"),
        ("run", KeyboardInterrupt(), 130, "interrupted"),
        ("run", MemoryError(), 1, "out of memory"),
        ("run", gaugeopt.UnsupportedProblem("It is too large"), 1, "It is too large"),
        ("run", OSError(errno.EIO, "Input/output error"), 1, "Input/output error"),
        ("save", OSError(errno.ENOSPC, "No space left"), 8, "out.npz: No space left"),
    ],
)
def test_a_failure_on_the_way_is_one_line(step, error, code, text, monkeypatch, capsys):
    monkeypatch.setattr(command, step, raising(error))
    assert command.main(["in.dat-s", "-q", "--save", "out.npz"]) == code
    assert re.fullmatch(f"gaugeopt: .*{text}.*\n", capsys.readouterr().err)


def test_ctrl_c_saves_the_best_point_as_factors(monkeypatch):
    n = 300
    lines = [f"0 1 {k} {k % n + 1} -1\n{k} 1 {k} {k} 1\n" for k in range(1, n + 1)]
    Path("in.dat-s").write_text(f"{n}\n1\n{n}\n{'1 ' * n}\n{''.join(lines)}")
    monkeypatch.setattr(Log, "progress", raising(KeyboardInterrupt()))
    monkeypatch.setattr(gaugeopt.LowRank, "to_dense", raising(AssertionError("It was filled.")))
    assert command.main(["in.dat-s", "--algorithm", "gcg", "--save", "out.npz"]) == 130
    loaded = gaugeopt.load("out.npz")
    assert loaded.status == "user_limit" and loaded.low_rank("Y1").shape == (n, n)


def test_a_name_that_the_output_cannot_spell_is_escaped(monkeypatch):
    with open("log", "w", encoding="ascii") as log:
        monkeypatch.setattr(sys, "stdout", log)
        assert command.main(["in.dat-s", "-q", "--save", "é.npz"]) == 0
    assert "Saved to \\xe9.npz" in Path("log").read_text()


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as stream:
        yield stream


def test_a_closed_pipe_does_not_lose_a_result_to_be_saved(closed_pipe, monkeypatch):
    monkeypatch.setattr(sys, "stdout", closed_pipe)
    assert command.main(["in.dat-s", "--save", "out.npz"]) == 0
    assert gaugeopt.load("out.npz").value == pytest.approx(2, rel=1e-4)


def test_the_module_runs_and_ends_quietly_on_a_closed_pipe(closed_pipe):
    ended = subprocess.run(
        [sys.executable, "-m", "gaugeopt", "in.dat-s"],
        env=os.environ | {"PYTHONPATH": str(Path(gaugeopt.__file__).parent.parent)},
        stdout=closed_pipe,
        stderr=subprocess.PIPE,
    )
    assert (ended.returncode, ended.stderr) == (141, b"")


def test_a_block_that_does_not_fit_is_blamed_on_its_order(monkeypatch, capsys):
    Path("in.dat-s").write_text("1\n1\n300000\n1\n0 1 1 1 -1\n1 1 1 1 1\n")
    monkeypatch.setattr("reductions.memory.available_bytes", lambda: 4e8)
    assert command.main(["in.dat-s", "-q"]) == 1
    assert re.fullmatch(
        r".* 600,000 rows and columns needs .*available\.\n", capsys.readouterr().err
    )


def test_a_certificate_is_confirmed_in_a_new_process_and_only_for_its_own_file(capsys):
    assert command.main(["in.dat-s", "-q", "--save", "out.npz"]) == 0
    ended = subprocess.run(
        [sys.executable, "-m", "gaugeopt", "in.dat-s", "-q", "--check", "out.npz"],
        env=os.environ | {"PYTHONPATH": str(Path(gaugeopt.__file__).parent.parent)},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0 and ended.stdout.startswith("status   optimal (confirmed)")
    Path("in.dat-s").write_text(EIGENVALUE.replace("-2", "-1"))
    assert command.main(["in.dat-s", "-q", "--check", "out.npz"]) == 9
    assert "status   unknown (not confirmed)" in capsys.readouterr().out


def solution_in(path):
    first, *lines = Path(path).read_text().splitlines()
    entries = {tuple(map(int, line.split()[:4])): float(line.split()[4]) for line in lines}
    return list(map(float, first.split())), entries


@pytest.mark.parametrize("algorithm", ["auto", "gcg"])
def test_the_solution_file_has_x_then_z_and_y(algorithm, monkeypatch):
    monkeypatch.setattr("gaugeopt.formats.sdpa.solution._BAND", 1)
    entries = EIGENVALUE.split("\n", 4)[4] + "0 2 1 1 1\n2 2 1 1 1\n2 2 2 2 1\n"
    Path("in.dat-s").write_text("2\n2\n2 -2\n1 3\n" + entries)
    options = ["-q", "--tol", "1e-8", "--algorithm", algorithm, "--solution", "out.sol"]
    assert command.main(["in.dat-s", *options]) == 0
    x, found = solution_in("out.sol")
    Z = {(1, 1, 1, 1): 1, (1, 1, 1, 2): -2, (1, 1, 2, 2): 4, (1, 2, 2, 2): 1}
    Y = {(2, 1, 1, 1): 0.8, (2, 1, 1, 2): 0.4, (2, 1, 2, 2): 0.2, (2, 2, 1, 1): 3}
    assert x == pytest.approx([2, 1], abs=1e-3)
    assert {k: v for k, v in found.items() if abs(v) > 1e-3} == pytest.approx(Z | Y, abs=1e-3)


def test_without_a_solution_the_file_holds_the_proof_or_is_not_written(capsys):
    Path("in.dat-s").write_text("1\n1\n2\n-4\n0 1 2 2 1\n1 1 1 1 1\n1 1 2 2 1\n")
    assert command.main(["in.dat-s", "-q", "--solution", "out.sol", "--save", "out.npz"]) == 4
    x, found = solution_in("out.sol")
    assert [*x, found.pop((1, 1, 1, 1)), found.pop((1, 1, 2, 2))] == pytest.approx([0.25] * 3)
    assert not found and command.main(["in.dat-s", "-q", "--check", "out.npz"]) == 0
    Path("in.dat-s").write_text("1\n1\n2\n1\n0 1 2 2 1\n1 1 1 1 1\n")
    assert command.main(["in.dat-s", "-q", "--solution", "none.sol"]) == 5
    assert "none.sol is not written" in capsys.readouterr().err and not os.path.exists("none.sol")


def test_a_solve_starts_from_a_saved_result_or_says_why_not(capsys):
    assert command.main(["in.dat-s", "-q", "--algorithm", "gcg", "--save", "out.npz"]) == 0
    again = ["in.dat-s", "-q", "--start", "out.npz", "--algorithm"]
    assert command.main([*again, "gcg", "--max-iters", "0"]) == 0
    assert not capsys.readouterr().err
    assert command.main([*again, "interior"]) == 0
    assert "not used: --algorithm interior takes no start" in capsys.readouterr().err


def test_integer_variables_are_refused_by_name_unless_relaxed(capsys):
    Path("in.cbf").write_text(INTEGERS)
    assert command.main(["in.cbf"]) == 1
    out, err = capsys.readouterr()
    assert "integer variables" in err and "--relax" in err and "=" not in out + err
    assert command.main(["in.cbf", "-q", "--relax"]) == 0
    assert float(re.search(r"value +(\S+)", capsys.readouterr().out)[1]) == pytest.approx(1.5)
