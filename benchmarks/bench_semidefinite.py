"""SDPLIB, max-cut, and convex PSD completion."""

import csv
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import scipy.sparse as sp

import gaugeopt
from benchmarks import problems, readers
from benchmarks.harness import (
    Figure,
    benchmark,
    isolated,
    needs_data,
    ours,
    peak_gigabytes,
    ratio,
    summary,
    timed,
    versus_scs,
    within_memory,
)

STATUSES = {"dual infeasible": "infeasible", "primal infeasible": "unbounded"}
"""SDPLIB names the status of SDPA's primal, and the problem written here is its dual."""


@benchmark
@needs_data
def sdplib(arguments):
    with open(arguments.data / "sdplib" / "optima.csv", encoding="utf-8-sig") as table:
        published = {row["name"]: row["published_optimum"] for row in csv.DictReader(table)}
    for name, expected in published.items():
        problem = gaugeopt.read_sdpa(arguments.data / "sdplib" / f"{name}.dat-s")
        result = gaugeopt.solve(problem, time_limit=arguments.cap)
        text = f"{result.status} by {result.algorithm} in {result.solve_time:.2g} s"
        if expected in STATUSES:
            yield Figure(name, text, STATUSES[expected], result.status == STATUSES[expected])
            continue
        error = abs(result.value / float(expected) - 1)
        is_honest = error <= 1e-4 if result.certified else result.algorithm == "scs"
        is_routed = result.algorithm == "gcg" or not name.startswith(
            ("mcp", "maxG", "theta", "gpp")
        )
        yield Figure(
            name, f"{text}, error {error:.0e}", "1e-4, or says not", is_honest and is_routed
        )


def csdp(laplacian, cap):
    """Time CSDP on max-cut, with its tolerances opened to 1e-4. Returns seconds and value."""
    order, upper = laplacian.shape[0], sp.triu(laplacian / 4).tocoo()
    lines = [str(order), "1", str(order), " ".join(["1"] * order)]
    lines += [f"0 1 {i + 1} {j + 1} {v}" for i, j, v in zip(*upper.coords, upper.data, strict=True)]
    lines += [f"{k} 1 {k} {k} 1" for k in range(1, order + 1)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cut.dat-s").write_text("\n".join(lines) + "\n")
        Path(folder, "param.csdp").write_text("axtol=1.0e-4\natytol=1.0e-4\nobjtol=5.0e-5\n")
        try:
            seconds, run = timed(
                lambda: subprocess.run(
                    ["csdp", "cut.dat-s"],
                    cwd=folder,
                    capture_output=True,
                    text=True,
                    timeout=cap,
                    check=True,
                )
            )
        except subprocess.TimeoutExpired:
            return cap, None
    return seconds, float(re.search(r"Primal objective value: (\S+)", run.stdout)[1])


def large_max_cut(path):
    problem, before = problems.max_cut(readers.read_graph(path)), peak_gigabytes()
    return summary(gaugeopt.solve(problem)) | {"before": before}


@benchmark
@needs_data
def max_cut(arguments):
    graphs = {
        name: readers.read_graph(arguments.data / "gset" / f"{name}.txt") for name in ("G1", "G22")
    }
    yield versus_scs("Max-cut G1", lambda: problems.max_cut(graphs["G1"]), 200, arguments.cap)
    if shutil.which("csdp"):
        seconds, result, _ = ours(lambda: problems.max_cut(graphs["G22"]))
        peer, value = csdp(graphs["G22"], arguments.cap)
        assert value is None or abs(value / result.value - 1) < 2e-4
        yield ratio("Max-cut G22", seconds, "CSDP" if value else "CSDP, capped,", peer, 50)
    else:
        yield Figure("Max-cut G22", "skipped: csdp is not installed")
    run = isolated(large_max_cut, str(arguments.data / "gset" / "G67.txt"))
    yield within_memory("Max-cut G67, whole process", run, 0.5)


def large_psd_completion():
    problem = problems.psd_completion(50_000, problems.psd_outliers(50_000)[0], 25.0)
    return summary(gaugeopt.solve(problem))


@benchmark
def psd_completion(arguments):
    train = problems.psd_outliers(500)[0]
    build = lambda: problems.psd_completion(500, train, 10.0)  # noqa: E731
    yield versus_scs("Convex l1 PSD completion, order 500", build, 50, arguments.cap)
    yield within_memory(
        "Convex l1 PSD completion, order 50,000, 5.4e6 entries", isolated(large_psd_completion), 2
    )
