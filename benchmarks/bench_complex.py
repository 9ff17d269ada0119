"""Complex robust PCA and phase retrieval."""

import warnings

import cvxpy as cp
import numpy as np

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark, isolated, ours, ratio, summary, timed


@benchmark
def complex_separation(arguments):
    real, own = (ours(lambda c=c: problems.separation(1000, 500, 10, c))[0] for c in (False, True))
    text = f"{own / real:.1f}x ({own:.2f} s; real {real:.2f} s)"
    yield Figure("Complex robust PCA 1,000 x 500, over the real time", text, "5x", own <= 5 * real)


def recovery_error(factors, signal):
    found = factors.U[:, 0] * np.sqrt(factors.s[0])
    found *= np.exp(1j * np.angle(np.vdot(found, signal)))
    return float(np.linalg.norm(found - signal) / np.linalg.norm(signal))


def large_phase_lift():
    problem, signal = problems.phase_lift(1000, 6000)
    result = gaugeopt.solve(problem)
    return summary(result) | {"error": recovery_error(result.low_rank(), signal)}


def by_scs(A, powers, optimum, cap):
    """Time CVXPY with SCS, on the spelling that it compiles fastest, to the same accuracy."""
    rows = (A[:, :, None] * A.conj()[:, None]).reshape(len(A), -1)
    for eps in (1e-3, 1e-4, 1e-5, 1e-6):
        X = cp.Variable((A.shape[1],) * 2, hermitian=True)
        measured = cp.real(rows @ cp.vec(X, "C")) == powers
        problem = cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [X >> 0, measured])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            seconds, _ = timed(lambda p=problem, e=eps: p.solve(cp.SCS, eps=e, time_limit_secs=cap))
        if abs(problem.value / optimum - 1) <= 1e-4 or seconds > cap:
            break
    return seconds


@benchmark
def phase_lift(arguments):
    seconds, result, problem = ours(lambda: problems.phase_lift(100, 600)[0])
    A, powers = (
        next(c.value for c in problem.constants() if c.shape == s) for s in ((600, 100), (600,))
    )
    peer = by_scs(A, powers, result.value, arguments.cap)
    yield ratio("PhaseLift of order 100", seconds, "SCS", peer, 100)


@benchmark
def large_phase_retrieval(arguments):
    run = isolated(large_phase_lift)
    text = f"{run['GB']:.2f} GB, {run['seconds']:.0f} s, error {run['error']:.0e}"
    is_met = run["optimal"] and run["GB"] < 1 and run["error"] <= 1e-3
    yield Figure("PhaseLift of order 1,000, 6,000 measurements", text, "1 GB, 1e-3", is_met)
