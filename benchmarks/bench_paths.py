"""The experiments of Mishra et al., and all algorithms side by side."""

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark, fastest, needs_data, ratio, timed

METHODS = {
    "gcg": {"algorithm": "gcg"},
    "trust-region": {"algorithm": "trust-region"},
    "r1d": {"algorithm": "r1d"},
    "corrective": {"algorithm": "gcg", "variant": "corrective"},
    "boosting": {"algorithm": "gcg", "variant": "boosting"},
}


@benchmark
def recovery(arguments):
    for weight, paper in ((10, 6.3e-2), (1e-2, 7.4e-5), (1e-5, 7.1e-8), (1e-8, 6.9e-11)):
        runs = [problems.recovery_error(weight, "trust-region", seed) for seed in range(5)]
        error, ranks = np.mean([e for _, e in runs]), {r.history[-1].rank for r, _ in runs}
        met = (
            ranks == {10}
            and abs(error / paper - 1) < 0.25
            and all(r.status == "optimal" for r, _ in runs)
        )
        yield Figure(
            f"Table 6.1, weight {weight:g}",
            f"error {error:.1e}, rank {max(ranks)}",
            f"near {paper:.1e}",
            met,
        )


@benchmark
def completion_path(arguments):
    (problem, _, weight, _), grid = problems.noiseless_completion(), 1e3 * 0.95 ** np.arange(270)

    def cold():
        return [gaugeopt.solve(problem, tol=1e-5, warm_start=False) for weight.value in grid]

    peer, _ = fastest(cold)
    for name, predictor in (("predictor-corrector", True), ("warm starts", False)):
        seconds, found = fastest(
            lambda p=predictor: gaugeopt.path(problem, weight, grid, tol=1e-5, predictor=p)
        )
        assert all(result.status == "optimal" for result in found)
        steps = sum(result.iterations for result in found)
        figure = ratio(f"270-point path, {name}, {steps} iterations", seconds, "cold", peer, 5)
        yield figure if predictor else Figure(figure.name, figure.measured)


@benchmark
def noiseless_completion(arguments):
    shape = (50_000, 50_000)
    rows, cols, values, truth = problems.noisy_entries(*shape, 5, 3_999_800, 0.0)
    probes = np.random.default_rng(1).integers(50_000, size=(2, 1_000_000))
    for algorithm in ("gcg", "trust-region"):
        problem = problems.completion(shape, rows, cols, values, 1e-5)
        result = gaugeopt.solve(problem, algorithm=algorithm, time_limit=arguments.cap)
        expected = truth.entries(*probes)
        error = np.linalg.norm(
            result.low_rank(problem.variables()[0]).entries(*probes) - expected
        ) / np.linalg.norm(expected)
        yield Figure(
            f"Noiseless 50,000 x 50,000, rank 5, {algorithm}",
            f"error {error:.0e} in {result.solve_time:.0f} s, {result.status}",
            "1e-6",
            error <= 1e-6,
        )


@benchmark
def regression_path(arguments):
    A, Y = problems.regression_data(5000, 120, 100, 5, 0.0)
    W, weight = cp.Variable((120, 100)), cp.Parameter(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A[:3500] @ W - Y[:3500]) + weight * cp.normNuc(W))
    )
    held_out = cp.sum_squares(A[3500:] @ W - Y[3500:])
    grid = gaugeopt.lambda_max(problem, weight) * np.geomspace(1, 1e-3, 60)
    seconds, found = timed(
        lambda: gaugeopt.path(problem, weight, grid, score=held_out, patience=None)
    )
    text = (
        f"{len(found)} points in {seconds:.1f} s; the best has rank {found.best.low_rank(W).rank}"
    )
    yield Figure(
        "Regression path, 3500 x 120 x 100", text, "runs", all(r.status == "optimal" for r in found)
    )


@benchmark
def tight_tolerance(arguments):
    A, labels = problems.classes(250, 50, 10, 0.9)
    cases = {
        "completion": lambda: problems.masked_completion(400, 5, 0.3, 0.1, 2.0),
        "ratings": lambda: problems.completion(*problems.movielens(), 30.0),
        "multi-class": lambda: problems.multinomial(A, labels, 0.1),
    }
    for name, build in cases.items():
        totals = {"gcg": 0.0, "trust-region": 0.0}
        for algorithm in totals:
            problem = build()
            first = gaugeopt.solve(problem, algorithm="gcg")
            finish = gaugeopt.solve(problem, algorithm=algorithm, tol=1e-9)
            totals[algorithm] = (
                first.solve_time + finish.solve_time if finish.status == "optimal" else np.inf
            )
        yield Figure(
            f"From 1e-4 to 1e-9, {name}", "; ".join(f"{a} {t:.2f} s" for a, t in totals.items())
        )


def school(folder):
    with np.load(folder / "school.npz") as data:
        A, y, task = data["X"], data["y"], data["task"]
    A = A / np.sqrt(np.mean(A**2, axis=0))
    W = cp.Variable((A.shape[1], task.max() + 1))
    return cp.Problem(
        cp.Minimize(
            cp.sum_squares(gaugeopt.entries(A @ W, np.arange(len(A)), task) - y) / 2
            + 1500 * cp.normNuc(W)
        )
    )


@benchmark
@needs_data
def convergence(arguments):
    import matplotlib.pyplot as plt

    A, labels = problems.classes(250, 500, 10, 0.9)
    cases = {
        "completion 400 x 400": (lambda: problems.masked_completion(400, 5, 0.3, 0.1, 2.5), 3),
        "500 classes": (lambda: problems.multinomial(A, labels, 0.1), 12),
        "school": (lambda: school(arguments.data), 3),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
    for ax, (name, (build, limit)) in zip(axes, cases.items(), strict=True):
        runs = {
            label: gaugeopt.solve(build(), tol=1e-7, time_limit=limit, **options)
            for label, options in METHODS.items()
        }
        bound, cells = max(run.bound for run in runs.values()), []
        for label, run in runs.items():
            times, values = np.array([(r.time, r.value) for r in run.history]).T
            errors = np.minimum.accumulate(values) / bound - 1
            ax.loglog(times, errors, ".-", label=label)
            close = times[errors <= 1e-4]
            cells.append(
                f"{label} {close[0]:.2g} s"
                if len(close)
                else f"{label} {errors[-1]:.0e} at {limit} s"
            )
        ax.set(title=name, xlabel="seconds")
        yield Figure(f"To within 1e-4 of the optimum, {name}", "; ".join(cells))
    axes[0].set_ylabel("relative distance to the best bound")
    axes[0].legend()
    figure.savefig(arguments.plots / "convergence.png", dpi=80)
