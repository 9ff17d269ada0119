"""The command line: ``gaugeopt FILE`` solves a problem file, or checks a saved result."""

import argparse
import io
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any, TextIO, TypeVar

import numpy as np

from gaugeopt import __version__
from gaugeopt.checking import check
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.planning import plan
from gaugeopt.dispatch.running import run
from gaugeopt.formats.building import ProblemFile
from gaugeopt.formats.reading import opened
from gaugeopt.options import ALGORITHMS, Options
from gaugeopt.replacing import replaceable, replacing
from gaugeopt.result import Result
from gaugeopt.solving import whole_result
from gaugeopt.starting import check_use, first_state
from gaugeopt.storage import load, save
from reductions.adapter.outcomes import SolverError
from reductions.arrays import MAX_DENSE_ENTRIES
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
    NOT_CONFIRMED = 9
    INTERRUPTED = 130
    CLOSED_PIPE = 141


_BY_STATUS = {
    "optimal": Exit.OPTIMAL,
    "infeasible": Exit.INFEASIBLE,
    "unbounded": Exit.UNBOUNDED,
    "user_limit": Exit.LIMIT_REACHED,
    "solver_error": Exit.SOLVE_FAILED,
}
_FOR_SOLVING = ("algorithm", "time_limit", "max_iters", "start", "save", "solution")
"""The options that make no sense beside --check."""
_COLD = ("interior", "clarabel", "staircase", "highs", "scs")
"""The algorithms that take no start from a file."""
_KEYWORD = re.compile(r'\balgorithm="([a-z0-9-]+)"')
_Read = TypeVar("_Read")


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
    for name in _FOR_SOLVING if given.check is not None else ():
        if getattr(given, name) != parser.get_default(name):
            parser.error(f"--check solves nothing, so it takes no --{name.replace('_', '-')}")
    try:
        options = Options(
            given.algorithm, given.tol, given.max_iters, given.time_limit, verbose=not given.quiet
        )
    except ValueError as error:
        parser.error("--" + str(error).replace("_", "-", 1))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The output's code page may lack a letter of a file's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    output: Any = _Expendable(sys.stdout) if _targets(given) else sys.stdout
    try:
        with redirect_stdout(output), warnings.catch_warnings(), without_advice_to_vectorise():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            return _solve(given, options) if given.check is None else _check(given, options)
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
        description="Solve a cone program from a file, or check a saved result against it.",
        epilog="\n".join(["exit codes:", *codes]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a file in the format of SDPA, SeDuMi or CBF, which may be gzipped",
    )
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
    add("--max-iters", type=int, metavar="COUNT", help="stop the solve after so many iterations")
    add("--relax", action="store_true", help="read integer variables as continuous ones")
    add("--start", metavar="RESULT", help="start from a result that --save wrote")
    add("--save", metavar="PATH", help="write the result, with its dual values, to an .npz file")
    add("--solution", metavar="PATH", help="write an SDPA file's solution in the layout of CSDP")
    add("--check", metavar="RESULT", help="confirm a saved result without solving; 0 if confirmed")
    add("-q", "--quiet", action="store_true", help="print the summary without the progress")
    add("--version", action="version", version=f"gaugeopt {__version__}")
    return parser


def _targets(given: argparse.Namespace) -> list[str]:
    return [path for path in (given.save, given.solution) if path is not None]


def _check(given: argparse.Namespace, options: Options) -> Exit:
    result, file = _loaded(given.check), _opened(given, Log(options.verbose))
    with _solving(options):
        found = check(file.problem, result, tol=options.tol)
    print(found, flush=True)
    if found.status in file.sides:
        print(file.sides[found.status], flush=True)
    return Exit.OPTIMAL if found else Exit.NOT_CONFIRMED


def _solve(given: argparse.Namespace, options: Options) -> Exit:
    _require_targets(_targets(given), given.file)
    if given.start is not None:
        _require_targets([given.solution] * (given.solution is not None), given.start)
        options = replace(options, warm_start=_loaded(given.start))
    file = _opened(given, Log(options.verbose))
    if given.solution is not None and (obstacle := _obstacle_to_solution(file)):
        raise _cannot_save(given.solution, obstacle)
    outcome = _solved(file.problem, options)
    result = outcome.result
    print("\n" * options.verbose + _for_the_shell(str(result)), flush=True)
    if result.status in file.sides:
        print(file.sides[result.status], flush=True)
    if given.save is not None and result.status != "solver_error":
        with _saving(given.save):
            save(result, given.save)
    if given.solution is not None:
        _write_solution(file, result, given.solution)
    if outcome.interrupted:
        return Exit.INTERRUPTED
    return _BY_STATUS.get(result.status, Exit.INACCURATE)


def _read(path: str, reader: Callable[[str], _Read]) -> _Read:
    name = printable(path)
    try:
        return reader(path)
    except ValueError as error:
        raise _Failure(Exit.BAD_INPUT, printable(str(error))) from None
    except OSError as error:
        raise _Failure(Exit.BAD_INPUT, f"cannot read {name}: {error.strerror}.") from None
    except MemoryError:
        raise _Failure(Exit.BAD_INPUT, f"cannot read {name}: out of memory.") from None


def _loaded(path: str) -> Result:
    if not isinstance(result := _read(path, load), Result):
        raise _Failure(Exit.BAD_INPUT, f"{printable(path)} holds a predictor, and not a result.")
    return result


def _opened(given: argparse.Namespace, log: Log) -> ProblemFile:
    started = time.perf_counter()
    file = _read(given.file, partial(opened, relax=given.relax))
    orders = [variable.shape[0] for variable in file.problem.variables()]
    log.say(
        f"Read {printable(given.file)} as {file.format} in {time.perf_counter() - started:.2f} s. "
        f"Constraints: {sum(rows.size for rows in file.problem.constraints):,}. "
        f"Blocks: {len(orders):,}, of order up to {max(orders):,}."
    )
    return file


def _solved(problem: Any, options: Options) -> Outcome:
    """Solve without writing to the variables, which would multiply out their factors."""
    started = time.perf_counter()
    with _solving(options, problem.is_mixed_integer()):
        route = plan(problem, options, started)
        if route.obstacle:  # Its remedy is for those who write the problem in Python.
            route = replace(
                route, obstacle=UnsupportedProblem(_for_the_shell(route.obstacle.reason))
            )
        state = first_state(problem, options, route, stacklevel=1)
        outcome = run(problem, route, options, state, started)
    check_use(state, result := outcome.result, stacklevel=1)
    if state and result.algorithm in _COLD:
        _complain(f"warning: The warm start is not used: {result.algorithm} takes none.")
    return replace(outcome, result=whole_result(problem, outcome, time.perf_counter() - started))


@contextmanager
def _solving(options: Options, has_integers: bool = False) -> Iterator[None]:
    try:
        yield
    except (SolverError, ValueError) as error:
        cause = str(error)
        if isinstance(error, UnsupportedProblem):
            cause = f"{error.reason}." + " Try --algorithm auto." * (options.algorithm != "auto")
        elif has_integers and isinstance(error, SolverError):
            cause = "no installed solver could take its integer variables beside its cones."
        remedy = " Add --relax to solve it without integer variables." * has_integers
        raise _Failure(Exit.SOLVE_FAILED, cause + remedy) from None
    except MemoryError:
        raise _Failure(Exit.SOLVE_FAILED, "the solve ran out of memory.") from None


def _for_the_shell(text: str) -> str:
    return _KEYWORD.sub(r"--algorithm \1", text)


def _require_targets(targets: list[str], source: str) -> None:
    """Refuse where saving would fail or do harm. It makes a file beside each, and renames it."""
    paths = set()
    for target in targets:
        try:
            path = replaceable(target)
            if path.exists() and os.path.exists(source) and path.samefile(source):
                raise _cannot_save(target, "it is an input file")
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise _cannot_save(target, error.strerror or str(error)) from None
        if path in paths:
            raise _cannot_save(target, "--save names the same file")
        paths.add(path)


def _obstacle_to_solution(file: ProblemFile) -> str | None:
    if not file.write_solution:
        return f"CSDP's layout is for SDPA files, and this one is {file.format}. Use --save"
    if (size := max(variable.size for variable in file.problem.variables())) > MAX_DENSE_ENTRIES:
        return f"a block has {size:,} entries, too many to list. --save keeps its factors"
    return None


def _write_solution(file: ProblemFile, result: Result, target: str) -> None:
    x = next(iter(result.dual_values), np.zeros(0))
    if x is None or not (result._values or result.status == "infeasible"):
        _complain(f"{printable(target)} is not written, since there is no solution to put in it.")
        return
    assert file.write_solution
    blocks = [result._values[own.id] for own in file.problem.variables() if result._values]
    with _saving(target), replacing(target) as stream:
        file.write_solution(stream, blocks, x)


@contextmanager
def _saving(target: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _cannot_save(target, error.strerror or str(error)) from None
    print(f"Saved to {printable(target)}", flush=True)


def _cannot_save(target: str, cause: str) -> _Failure:
    return _Failure(Exit.CANNOT_SAVE, f"cannot save to {printable(target)}: {cause}.")


def _complain(message: str) -> None:
    print(f"gaugeopt: {_for_the_shell(message)}", file=_Expendable(sys.stderr))


def _silence(stream: TextIO) -> None:
    """Discard what a broken stream still holds, or Python reports it again on the way out."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
