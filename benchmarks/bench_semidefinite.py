"""SDPLIB, badly conditioned programs, max-cut, and convex PSD completion."""

import csv
import re
import shutil
import subprocess
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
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


_SDPLIB_SECONDS = 12.0


def is_published(status, value, published):
    """Compare with SDPLIB's table, to 1e-4 and the rounding of its last digit."""
    if published in STATUSES:
        return status == STATUSES[published]
    slack = 1.2e-4 * abs(float(published)) + 10.0 ** Decimal(published).as_tuple().exponent / 2
    return status == "optimal" and abs(value - float(published)) <= slack


def csdp_on(path, cap, tol=1e-4):
    """Time CSDP with its tolerances opened. Returns seconds, a status and the value."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "param.csdp").write_text(
            f"axtol={tol:e}\natytol={tol:e}\nobjtol={tol / 2:e}\n"
        )
        command = ["csdp", Path(path).resolve()]
        try:
            seconds, run = timed(
                lambda: subprocess.run(
                    command, cwd=folder, capture_output=True, text=True, timeout=cap, check=False
                )
            )
        except subprocess.TimeoutExpired:
            return cap, "user_limit", None
    value = re.search(r"Primal objective value: (\S+)", run.stdout)
    status = {0: "optimal", 1: "infeasible", 2: "unbounded", 3: "optimal"}.get(run.returncode)
    return seconds, status, value and float(value[1])


def csdp_seconds(path, published):
    """Return CSDP's time at the loosest of its tolerances that is right, or else the cap."""
    for tol in (1e-4, 1e-5, 1e-6, 1e-8):
        seconds, status, value = csdp_on(path, _SDPLIB_SECONDS, tol)
        if status == "user_limit" or is_published(status, value, published):
            return seconds
    return _SDPLIB_SECONDS


@benchmark
@needs_data
def sdplib(arguments):
    with open(arguments.data / "sdplib" / "optima.csv", encoding="utf-8-sig") as table:
        published = {row["name"]: row["published_optimum"] for row in csv.DictReader(table)}
    for algorithm in ("gcg", "interior"):  # Loads their kernels.
        gaugeopt.solve(problems.swiss_roll(30), algorithm=algorithm, tol=1e-2)
    times = []
    for name, expected in published.items():
        path = arguments.data / "sdplib" / f"{name}.dat-s"
        seconds, result = timed(
            lambda p=path: gaugeopt.solve(gaugeopt.read_sdpa(p), time_limit=_SDPLIB_SECONDS)
        )
        is_right = is_published(result.status, result.value, expected)
        peer = csdp_seconds(path, expected) if shutil.which("csdp") else np.nan
        times.append((seconds if is_right else _SDPLIB_SECONDS, peer))
        text = f"{result.status} by {result.algorithm} in {seconds:.2g} s; CSDP {peer:.2g} s"
        yield Figure(name, text, expected, is_right)
    if shutil.which("csdp"):
        own, peer = np.expm1(np.log1p(times).mean(axis=0))
        yield ratio("SDPLIB, geometric mean with a shift of 1 s", own, "CSDP", peer, 4)
        slow = sum(own > 2 * peer + 0.05 for own, peer in times)
        yield Figure("Over twice CSDP's time plus 50 ms", str(slow), "0", not slow)


@benchmark
def hard_semidefinite(arguments):
    for name, build, tol in (
        (
            "Unfolding a swiss roll of 2,000 points, to 1e-3",
            lambda: problems.swiss_roll(2000),
            1e-3,
        ),
        ("Relaxation of 4,000 intervals", lambda: problems.intervals(4000), 1e-4),
        ("Robust stability of order 40", lambda: problems.robust_stability(40), 1e-4),
    ):
        seconds, result, _ = ours(build, 1, tol=tol)
        yield Figure(name, f"{result.value:,.7g}, by {result.algorithm} in {seconds:.2g} s")


def csdp(laplacian, cap):
    """Time CSDP on max-cut. Returns seconds and value."""
    order, upper = laplacian.shape[0], sp.triu(laplacian / 4).tocoo()
    lines = [str(order), "1", str(order), " ".join(["1"] * order)]
    lines += [f"0 1 {i + 1} {j + 1} {v}" for i, j, v in zip(*upper.coords, upper.data, strict=True)]
    lines += [f"{k} 1 {k} {k} 1" for k in range(1, order + 1)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cut.dat-s")).write_text("\n".join(lines) + "\n")
        return csdp_on(path, cap)[::2]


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


def huge_max_cut():
    return summary(gaugeopt.solve(problems.max_cut(problems.random_graph(10**6, 5)), tol=1e-3))


@benchmark
def million_nodes(arguments):
    yield within_memory("Max-cut, a million nodes of degree 5, to 1e-3", isolated(huge_max_cut), 3)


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
