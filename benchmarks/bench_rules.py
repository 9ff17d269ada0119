"""What each rule of the solvers' control is worth: the same models with that rule switched off.

A pass over the data is a value, a gradient, a curvature, a Krylov product or a dense step. Passes
differ in cost, as Newton's do, so processor time is given too.
"""

import math
import time
import warnings
from contextlib import ExitStack
from functools import cache
from unittest import mock

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark
from gaugeopt.operators.spectrum import Spectrum
from gaugeopt.program.smooth import SmoothProblem
from gaugeopt.solvers.control.rounds import Rounds
from tests import generators

WORTH = 1.1
SECONDS = 10
"""Without its rule a solve is stopped after this long."""


def always(value):
    return lambda *args, **options: value


def argument(position):
    return lambda *args: args[position]


RULES = {
    "continuation": {"control.schedule.Schedule._wants_continuation": False},
    "drop a negligible extra": {"control.continuation._NEGLIGIBLE": 0.0},
    "margin for a bound": {"control.continuation._MARGIN": 0.0, "control.rounds._MARGIN": 0.0},
    "atoms that stand apart": {"control.schedule._LOOSE": math.inf},
    "foresee a high rank": {"control.density._foreseen_rank": always(0.0)},
    "count bursts of rank": {"control.density._BURSTS": math.inf},
    "extend a slow search": {"control.effort.Effort.extend": always(None)},
    "search less after growth": {"control.effort._GROWING_REDUCTION": 0.0},
    "search more when lagging": {"control.effort._FINAL_REDUCTION": 0.07},
    "gap above the noise": {"control.growth._GAP": math.inf},
    "beat the atoms' error": {"control.growth._NOISE": 0.0},
    "size the block to a crowd": {"control.growth.Growth.follow_crowd": always(None)},
    "deepen a slow search": {"control.growth.Growth.deepen": always(None)},
    "watch the best atom": {"control.growth.Growth.watch": always(None)},
    "shallow wide blocks": {"control.growth._WIDE_STEPS": 12},
    "blocks for stragglers": {"control.growth._STRAGGLERS": 0.0},
    "overshoot multipliers": {"control.lagrangian.has_faint_atoms": always(False)},
    "stiffen faster for Newton": {"control.lagrangian._NEWTON_GROWTH": 3.0},
    "multipliers wait": {"control.timing._INNER_SLACK": math.inf},
    "adapt margins": {"control.margins.Margins.adapt": always(None)},
    "polish": {"control.polish.Polish.goes_on": always(False)},
    "lean the stiffness": {"control.rounds._MOST_LEAN": 1.0},
    "Newton at once": {"control.step_choice._AT_ONCE": 0},
    "sparse Newton": {"control.step_choice._WORTH_A_LOOK": math.inf},
    "refuse localised atoms": {"control.schedule.without_echoes": argument(2)},
    "drop dead atoms": {"algorithms.gcg.drop_dead_atoms": argument(0)},
    "precondition the edge": {"steps.edge.EdgeChart.of": always(None)},
    "solve for a factor": {"steps.elimination.RegressionChart.of": always(None)},
    "balance thin factors": {"steps.local._Objective.keep_balanced": always(None)},
    "step past rounding": {"algorithms.gcg.ConditionalGradient._bound_past_rounding": always(None)},
    "correct Newton's drift": {"steps.second_order._Model._drift": lambda _, step: 0 * step},
    "choose binding kinks": {"steps.second_order._binding": always(None)},
    "aim at the least value": {"control.effort._LEAST_LEFT": 1.0},
    "mixing sweeps": {"steps.mixing.Mixing.of": always(None)},
}


def _ratings(shape, rows, cols, values, share):
    weight = share * problems.noise_edge(shape, rows, cols)
    return problems.completion(shape, rows, cols, values, weight)


def _lasso(share, group):
    A, y = problems.sparse_regression(500, 4000, group)
    most = np.linalg.norm((A.T @ y).reshape(-1, group), axis=1).max()
    return problems.lasso(A, y, share * most, group)


def _regression(units):
    A, Y = problems.regression_data(1000, 150, 80, 10, 0.5)
    A = A * np.geomspace(1, units, A.shape[1])
    return problems.regression(A, Y, 300.0)


def _effects():
    shape, rows, cols, values = problems.movielens()
    X, a, b = cp.Variable(shape), cp.Variable(shape[0]), cp.Variable(shape[1])
    fit = cp.sum_squares(gaugeopt.entries(X, rows, cols) + a[rows] + b[cols] - values)
    return cp.Problem(cp.Minimize(fit / 2 + 2 * cp.sum_squares(b) + 14 * cp.normNuc(X)))


def _picture(share, weight):
    """A slowly falling spectrum, whose solutions have a high rank."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200, 200)) / np.arange(1, 201) @ rng.normal(size=(200, 260))
    X, seen = cp.Variable(data.shape), rng.random(data.shape) < share
    if weight is None:
        return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == data[seen]])
    return cp.Problem(cp.Minimize(cp.sum_squares(X[seen] - data[seen]) + weight * cp.normNuc(X)))


def _apart():
    parts = [problems.masked_completion(150, 2, 0.3, 0.1, 1.0), _lasso(0.1, 1)]
    return cp.Problem(parts[0].objective + parts[1].objective)


def _entries(size, count, noise, weight):
    rows, cols, values, _ = problems.noisy_entries(size, size, 5, count, noise)
    return problems.completion((size, size), rows, cols, values, weight)


MODELS = {
    "completion": lambda: problems.masked_completion(400, 5, 0.3, 0.1, 2.5),
    "sparse completion": lambda: _entries(5000, 300_000, 0.1, 2.0),
    "noiseless completion": lambda: _entries(2000, 160_000, 0.0, 1e-3),
    "exact completion": lambda: problems.masked_completion(400, 5, 0.3, 0.0),
    "MovieLens, rank 15": lambda: problems.completion(*problems.movielens(), 20.0),
    "MovieLens, rank 74": lambda: problems.completion(*problems.movielens(), 12.0),
    "MovieLens with effects": _effects,
    "InstEval": lambda: problems.completion(*problems.course_ratings(), 14.0),
    "power-law ratings": lambda: _ratings(*problems.skewed_ratings(300_000), 1.0),
    "rich ratings": lambda: _ratings(*problems.rich_ratings((1500, 900), 120_000), 1.1),
    "robust PCA": lambda: problems.robust_pca(problems.corrupted(300, 5, 0.05)[0]),
    "complex robust PCA": lambda: problems.separation(120, 80, 4, True),
    "max-cut": lambda: problems.max_cut(problems.random_graph(3000, 6)),
    "l1 PSD completion": lambda: problems.psd_completion(500, problems.psd_outliers(500)[0], 5.0),
    "lasso": lambda: _lasso(0.1, 1),
    "dense lasso": lambda: _lasso(0.01, 1),
    "group lasso": lambda: _lasso(0.05, 5),
    "multi-class": lambda: problems.multinomial(*problems.classes(100, 30, 10, 0.9), 0.1),
    "regression": lambda: _regression(1),
    "regression in mixed units": lambda: _regression(1000),
    "unfolding": lambda: problems.swiss_roll(120),
    "phase retrieval": lambda: problems.phase_lift(40, 240)[0],
    "high rank": lambda: _picture(0.5, 1.0),
    "high rank, exact": lambda: _picture(0.5, None),
    "independent parts": _apart,
}
FAMILIES = {
    "random": lambda seed: generators.random_problem(seed),
    "random, harsh": lambda seed: generators.random_problem(seed, harsh=True),
    "random, curved": lambda seed: generators.random_curved_problem(seed, generators.CURVES),
}
SEEDS = range(16)


def _path(weights):
    problem, _, weight, _ = problems.noiseless_completion()
    return lambda: list(gaugeopt.path(problem, weight, weights, tol=1e-5))


@cache
def workloads():
    """Return functions that each solve some built problems, and list the results."""

    def solving(built, algorithm):
        options = {"algorithm": algorithm, "warm_start": False, "time_limit": None}
        return lambda: [gaugeopt.solve(problem, **options) for problem in built]

    found = {name: solving([build()], "structured") for name, build in MODELS.items()}
    found |= {name: solving(list(map(build, SEEDS)), "gcg") for name, build in FAMILIES.items()}
    return found | {"path": _path(1e3 * 0.85 ** np.arange(40))}


class TooLong(Exception):
    pass


def measured(workload, patches):
    """Return the passes, the processor time and the number of solves that are not optimal."""
    passes, start, begin = 0, time.process_time(), Spectrum.__init__

    def counted(function):
        def wrapper(*args):
            nonlocal passes
            passes += 1
            if time.process_time() > start + SECONDS:
                raise TooLong
            return function(*args)

        return wrapper

    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, value in patches.items():
            stack.enter_context(mock.patch(f"gaugeopt.solvers.{name}", value))
        for name in ("gradients", "value", "evaluate", "curvature"):
            own = counted(getattr(SmoothProblem, name))
            stack.enter_context(mock.patch.object(SmoothProblem, name, own))
        stack.enter_context(mock.patch.object(Rounds, "is_late", counted(Rounds.is_late)))
        own = lambda self, apply, *rest: begin(self, counted(apply), *rest)  # noqa: E731
        stack.enter_context(mock.patch.object(Spectrum, "__init__", own))
        try:
            short = sum(result.status != "optimal" for result in workload())
        except TooLong:
            short = 1
    return passes, time.process_time() - start, short


@cache
def baseline():
    return {
        name: min(measured(run, {}), measured(run, {}), key=lambda found: found[1])
        for name, run in workloads().items()
    }


def worth(rule):
    """Compare where the rule changes the count of passes. Elsewhere it did not act."""
    runs = {name: measured(run, RULES[rule]) for name, run in workloads().items()}
    ratios = {
        name: np.divide(found[:2], baseline()[name][:2])
        for name, found in runs.items()
        if found[0] != baseline()[name][0]
    } or {"no model": np.ones(2)}
    lost = [name for name, found in runs.items() if found[2] > baseline()[name][2]]
    most = [max(ratios, key=lambda name, k=k: ratios[name][k]) for k in (0, 1)]
    mean = np.exp(np.mean(np.log(list(ratios.values())), axis=0))
    text = (
        f"passes {ratios[most[0]][0]:.2f} ({most[0]}), time {ratios[most[1]][1]:.2f} ({most[1]}); "
        f"mean of {len(ratios)}: {mean[0]:.2f} and {mean[1]:.2f}"
    )
    text += f"; not optimal: {', '.join(lost)}" * bool(lost)
    is_worth = bool(lost) or max(ratios[most[k]][k] for k in (0, 1)) >= WORTH
    return Figure(f"Without the rule: {rule}", text, f"{WORTH} somewhere", is_worth)


@benchmark
def rules(arguments):
    yield from map(worth, RULES)
