"""The command line: ``gaugeopt FILE`` solves an SDPA file."""

import argparse
import io
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any, TextIO

from gaugeopt import __version__
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.planning import plan
from gaugeopt.dispatch.running import run
from gaugeopt.options import ALGORITHMS, Options
from gaugeopt.replacing import replaceable
from gaugeopt.result import attached
from gaugeopt.sdpa.reading import read_sdpa
from gaugeopt.storage import save
from reductions.adapter.outcomes import SolverError
from reductions.errors import UnsupportedProblem, printable, without_advice_to_vectorise


class Exit(IntEnum):
    """The exit codes. The last two are the ones that a shell gives for those signals."""

    OPTIMAL = 0
    SOLVE_FAILED = 1
    BAD_USAGE = 2
    BAD_INPUT = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    INACCURATE = 6
    LIMIT_REACHED = 7
    CANNOT_SAVE = 8
    INTERRUPTED = 130
    CLOSED_PIPE = 141


_BY_STATUS = {
    "optimal": Exit.OPTIMAL,
    "infeasible": Exit.INFEASIBLE,
    "unbounded": Exit.UNBOUNDED,
    "user_limit": Exit.LIMIT_REACHED,
    "solver_error": Exit.SOLVE_FAILED,
}
_IN_SDPA_WORDS = {"infeasible": "dual infeasible", "unbounded": "primal infeasible"}


class _Failure(Exception):
    """Ends the command with a message and a code."""

    def __init__(self, code: Exit, message: str) -> None:
        super().__init__(message)
        self.code = code


class _Expendable(io.TextIOBase):
    """Output whose loss must not end a solve, since the result is to be saved."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            print(text, end="", file=self._stream, flush=True)
        except OSError:
            _silence(self._stream)
        return len(text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on these arguments, or on the process's own, and return the exit code."""
    parser = _parser()
    given = parser.parse_args(arguments)
    try:
        options = Options(
            given.algorithm, given.tol, time_limit=given.time_limit, verbose=not given.quiet
        )
    except ValueError as error:
        parser.error("--" + str(error).replace("time_limit", "time-limit"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The output's code page may lack a letter of a file's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    output: Any = sys.stdout if given.save is None else _Expendable(sys.stdout)
    try:
        with redirect_stdout(output), warnings.catch_warnings(), without_advice_to_vectorise():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            return _run(given.file, given.save, options)
    except _Failure as failure:
        _complain(str(failure))
        return failure.code
    except KeyboardInterrupt:
        _complain("interrupted.")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        _silence(sys.stdout)
        return Exit.CLOSED_PIPE
    except OSError as error:
        _Expendable(sys.stdout).write("")  # This silences the output only if it is at fault.
        _complain(f"stopped by the system: {error}.")
        return Exit.SOLVE_FAILED


def _parser() -> argparse.ArgumentParser:
    codes = (f"  {code.value:>3}  {code.name.lower().replace('_', ' ')}" for code in Exit)
    parser = argparse.ArgumentParser(
        prog="gaugeopt",
        description="Solve a semidefinite program from an SDPA file:\n"
        "maximise <F0, Y> subject to <Fk, Y> = ck, with Y positive semidefinite.",
        epilog="\n".join(["exit codes:", *codes]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="a file in SDPA's sparse format, which may be gzipped")
    add(
        "--tol",
        type=float,
        default=Options.tol,
        help="the relative gap and infeasibility that count as optimal (default: %(default)g)",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop the solve after this long, with the best point so far",
    )
    add(
        "--algorithm",
        choices=ALGORITHMS,
        default=Options.algorithm,
        metavar="NAME",
        help="one of %(choices)s (default: %(default)s)",
    )
    add("--save", metavar="PATH", help="write the result to an .npz file, for gaugeopt.load")
    add("-q", "--quiet", action="store_true", help="print the summary without the progress")
    add("--version", action="version", version=f"gaugeopt {__version__}")
    return parser


def _run(file: str, target: str | None, options: Options) -> Exit:
    if target is not None and (obstacle := _obstacle_to_saving(target, file)):
        raise _cannot_save(target, obstacle)
    outcome = _solved(_read(file, Log(options.verbose)), options)
    result = outcome.result
    print("\n" * options.verbose + str(result), flush=True)
    if words := _IN_SDPA_WORDS.get(result.status):
        print(f"In SDPA's terms, the problem is {words}.", flush=True)
    if target is not None and result.status != "solver_error":
        try:
            save(result, target)
        except OSError as error:
            raise _cannot_save(target, error.strerror or str(error)) from None
        print(f"Saved to {printable(target)}", flush=True)
    if outcome.interrupted:
        return Exit.INTERRUPTED
    return _BY_STATUS.get(result.status, Exit.INACCURATE)


def _read(file: str, log: Log) -> Any:
    name, started = printable(file), time.perf_counter()
    try:
        problem = read_sdpa(file)
    except ValueError as error:
        raise _Failure(Exit.BAD_INPUT, str(error)) from None
    except OSError as error:
        raise _Failure(Exit.BAD_INPUT, f"cannot read {name}: {error.strerror}.") from None
    except MemoryError:
        raise _Failure(Exit.BAD_INPUT, f"cannot read {name}: out of memory.") from None
    orders = [variable.shape[0] for variable in problem.variables()]
    log.say(
        f"Read {name} in {time.perf_counter() - started:.2f} s. "
        f"Constraints: {sum(rows.size for rows in problem.constraints):,}. "
        f"Blocks: {len(orders):,}, of order up to {max(orders):,}."
    )
    return problem


def _solved(problem: Any, options: Options) -> Outcome:
    """Solve without writing to the variables, which would multiply out their factors."""
    started = time.perf_counter()
    try:
        outcome = run(problem, plan(problem, options, started), options, None, started)
    except UnsupportedProblem as error:  # Its remedy is for those who write the problem in Python.
        remedy = "" if options.algorithm == "auto" else " Try --algorithm auto."
        raise _Failure(Exit.SOLVE_FAILED, f"{error.reason}.{remedy}") from None
    except (SolverError, ValueError) as error:
        raise _Failure(Exit.SOLVE_FAILED, str(error)) from None
    except MemoryError:
        raise _Failure(Exit.SOLVE_FAILED, "the solve ran out of memory.") from None
    return replace(outcome, result=attached(outcome.result, problem, time.perf_counter() - started))


def _obstacle_to_saving(target: str, source: str) -> str | None:
    """Say why `save` would fail or do harm. It makes a file beside the target, and renames it."""
    try:
        path = replaceable(target)
        if path.exists() and os.path.exists(source) and path.samefile(source):
            return "it is the input file"
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def _cannot_save(target: str, cause: str) -> _Failure:
    return _Failure(Exit.CANNOT_SAVE, f"cannot save to {printable(target)}: {cause}.")


def _complain(message: str) -> None:
    print(f"gaugeopt: {message}", file=_Expendable(sys.stderr))


def _silence(stream: TextIO) -> None:
    """Discard what a broken stream still holds, or Python reports it again on the way out."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
