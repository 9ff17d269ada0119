"""Against the first release, which runs from a git worktree, and what a new process waits for."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import gaugeopt
from benchmarks import problems, readers
from benchmarks.harness import Figure, benchmark, isolated, needs_data, ours, ratio

RELEASE, ROOT = "cdbf042", Path(__file__).parents[1]


@contextlib.contextmanager
def release():
    """Yield a folder with the release's packages and today's benchmarks."""
    with tempfile.TemporaryDirectory() as parent:
        folder, worktree = Path(parent, "release"), ["git", "-C", ROOT, "worktree"]
        subprocess.run([*worktree, "add", "--quiet", "--detach", folder, RELEASE], check=True)
        try:
            shutil.copytree(ROOT / "benchmarks", folder / "benchmarks", dirs_exist_ok=True)
            yield folder
        finally:
            subprocess.run([*worktree, "remove", "--force", folder], check=True)


def solved(kind, argument, repeats):
    """Time a problem in this process, after a smaller one has loaded the kernels."""
    if kind == "cut":
        graph = readers.read_graph(argument)
        gaugeopt.solve(problems.max_cut(problems.random_graph(1000, 5)))
        seconds, result, _ = ours(lambda: problems.max_cut(graph), repeats)
    else:
        data = getattr(problems, kind)()
        gaugeopt.solve(problems.completion(*problems.rich_ratings((600, 400), 15_000), 7.0))
        seconds, result, _ = ours(lambda: problems.completion(*data, argument), repeats)
    return {"seconds": seconds, "rank": result.history[-1].rank, "package": gaugeopt.__file__}


def versus_release(folder, name, factor, *case):
    own, old = isolated(solved, *case), isolated(solved, *case, folder=folder)
    assert Path(old["package"]).is_relative_to(folder)
    return ratio(
        f"{name}, rank {own['rank']}", own["seconds"], "the release", old["seconds"], factor
    )


@benchmark
def release_ratings(arguments):
    with release() as folder:
        yield versus_release(folder, "Ratings 6,000 x 3,700", 5, "rich_ratings", 19.0, 1)
        yield versus_release(folder, "InstEval at weight 5", 4, "course_ratings", 5.0, 3)


@benchmark
@needs_data
def release_max_cut(arguments):
    with release() as folder:
        for name in ("G55", "G67"):
            path = str((arguments.data / "gset" / f"{name}.txt").resolve())
            yield versus_release(folder, f"Max-cut {name}", 4, "cut", path, 3)


def demo_seconds(folder):
    """Return the demo's solve times with no kernel cached, and in the next process."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(folder)}
        command = [sys.executable, folder / "examples" / "movielens.py"]
        outputs = [subprocess.check_output(command, env=settings, text=True) for _ in range(2)]
    return [float(re.search(r"^time +(\S+) s", text, re.MULTILINE)[1]) for text in outputs]


@benchmark
def release_start(arguments):
    with release() as folder:
        runs = [[*demo_seconds(ROOT), *demo_seconds(folder)] for _ in range(3)]
    first, later, old_first, old_later = map(min, zip(*runs, strict=True))
    yield ratio("The demo's solve, on a cold kernel cache", first, "the release", old_first, 2)
    yield ratio("The demo's solve, in a later process", later, "the release", old_later, 1)


@benchmark
def watching(arguments):
    data = problems.movielens()
    cases = {
        "completion 400 x 400": (lambda: problems.masked_completion(400, 5, 0.3, 0.1, 2.5), 25),
        "MovieLens, rank 15": (lambda: problems.completion(*data, 25.0), 11),
        "MovieLens, rank 74": (lambda: problems.completion(*data, 12.0), 5),
    }
    for name, (build, repeats) in cases.items():
        with contextlib.redirect_stdout(io.StringIO()):
            settings = {}, {"time_limit": 10}, {"verbose": True}
            runs = [[ours(build, 1, **own)[0] for own in settings] for _ in range(repeats)]
        plain, *others = map(min, zip(*runs, strict=True))
        text = "time_limit {:+.0%}; verbose {:+.0%}".format(*(own / plain - 1 for own in others))
        yield Figure(f"Extra time, {name}", text, "10%", max(others) <= 1.1 * plain)
