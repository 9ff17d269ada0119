"""Our whole solve against each specialist's time to come within 1e-6 of the optimum."""

import contextlib
import io
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, softmax
from threadpoolctl import threadpool_limits

import gaugeopt
from benchmarks import problems
from benchmarks.harness import benchmark, ours, ratio, timed
from reductions.lowrank import row_products

ACCURACY, THREADS = 1e-6, 2


def time_to_reach(run, is_close, limit):
    """Return the seconds of ``run(iterations)`` at about the fewest iterations that are close.

    Also returns whether any were, before a run took more than ``limit`` seconds.
    """
    low, high, seconds = 0, 4, 0.0
    while True:
        seconds, found = timed(lambda n=high: run(n))
        if is_close(found):
            break
        if seconds > limit:
            return seconds, False
        low, high = high, 2 * high
    while high - low > max(1, high // 8):
        middle = (low + high) // 2
        took, found = timed(lambda n=middle: run(n))
        low, high, seconds = (
            (low, middle, min(took, seconds)) if is_close(found) else (middle, high, seconds)
        )
    return seconds, True


def against_best(name, build, peers, factor, cap, repeats=3):
    """``peers(rank, is_close)`` yields (label, run, objective) for each setting worth trying."""
    seconds, result, problem = ours(build, repeats)
    goal = gaugeopt.solve(problem, tol=1e-6).value * (1 + ACCURACY)
    assert result.value <= goal
    rank, runs, limit = result.history[-1].rank, [], min(cap, 20 * seconds)
    for label, run, objective in peers(rank):
        took, reached = time_to_reach(run, lambda found, f=objective: f(found) <= goal, limit)
        runs.append((not reached, took, label))
        limit = min(limit, took) if reached else limit
    missed, took, label = min(runs)
    return ratio(f"{name}, rank {rank}", seconds, label + " not there after" * missed, took, factor)


def versus_cmfrec(name, data, weight, cap, repeats=3, factor=3):
    import cmfrec

    shape, rows, cols, values = data
    table = sp.coo_matrix((values, (rows, cols)), shape)

    def objective(model):
        U, V = model.A_.astype(float), model.B_.astype(float)
        r, core = (
            row_products(U, V, rows, cols) - values,
            np.linalg.qr(U, "r") @ np.linalg.qr(V, "r").T,
        )
        return r @ r / 2 + weight * np.linalg.norm(core, "nuc")

    def peers(rank):
        for label, by_cg, single in (
            ("CG, float32", True, True),
            ("Cholesky, float32", False, True),
        ):
            settings = {"user_bias": False, "item_bias": False, "center": False, "scale_lam": False}
            settings |= {
                "use_cg": by_cg,
                "finalize_chol": False,
                "use_float": single,
                "nthreads": THREADS,
            }
            settings |= {"k": rank + 2, "lambda_": weight, "precompute_for_predictions": False}
            yield (
                f"cmfrec, {label},",
                lambda n, s=settings: cmfrec.CMF(niter=n, **s).fit(table),
                objective,
            )

    return against_best(
        name, lambda: problems.completion(*data, weight), peers, factor, cap, repeats
    )


@benchmark
def ratings(arguments):
    for weight in (25.0, 12.0):
        yield versus_cmfrec("MovieLens", problems.movielens(), weight, arguments.cap, factor=4)


@benchmark
def rich_ratings(arguments):
    yield versus_cmfrec("Ratings 6,000 x 3,700", problems.rich_ratings(), 19.0, arguments.cap, 1)


@benchmark
def skewed_ratings(arguments):
    for count, repeats in ((10**6, 3), (10**7, 1)):
        data = problems.skewed_ratings(count)
        yield versus_cmfrec(
            f"Power-law ratings, {count:.0e}",
            data,
            problems.noise_edge(*data[:3]),
            arguments.cap,
            repeats,
        )


def proximal_peers(loss, shape, weight, spams_problem, lipschitz=None):
    """SPAMS and copt, on ``loss(W) -> (value, gradient)`` plus the weighted nuclear norm."""
    import spams

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import copt
        import copt.penalty

    def objective(W):
        return loss(W.reshape(shape))[0] + weight * np.linalg.norm(W.reshape(shape), "nuc")

    def flat(w):
        value, gradient = loss(w.reshape(shape))
        return value, gradient.ravel()

    def by_copt(accelerated):
        # Its accelerated search forgets the last step, so a known one is much faster.
        step = (lambda _: 1 / lipschitz) if accelerated and lipschitz else "backtracking"
        settings = {"jac": True, "tol": 0, "step": step, "accelerated": accelerated}

        def run(iterations):
            # NumPy's and SciPy's BLAS threads spin against each other, so one thread is faster.
            with warnings.catch_warnings(), threadpool_limits(1):
                warnings.simplefilter("ignore")
                prox, start = copt.penalty.TraceNorm(weight, shape).prox, np.zeros(shape).ravel()
                return copt.minimize_proximal_gradient(
                    flat, start, prox, max_iter=iterations, **settings
                ).x

        return run

    def by_spams(iterations):
        Y, A, name = spams_problem
        settings = {
            "loss": name,
            "regul": "trace-norm",
            "lambda1": weight,
            "numThreads": THREADS,
            "tol": 1e-15,
        }
        settings |= {
            "max_it": iterations,
            "it0": iterations + 1,
            "compute_gram": name == "square",
            "L0": 1e-3,
        }
        with contextlib.redirect_stdout(io.StringIO()):
            return np.ascontiguousarray(
                spams.fistaFlat(Y, A, np.zeros(shape, order="F"), **settings)
            )

    return [
        ("copt, accelerated,", by_copt(True), objective),
        ("copt,", by_copt(False), objective),
        ("SPAMS,", by_spams, objective),
    ]


@benchmark
def trace_norm(arguments):
    A, labels = problems.classes(250, 100, 10, 0.9)
    own = np.arange(len(A)), labels

    def multinomial(W):
        scores = A @ W
        residual = softmax(scores, axis=1)
        residual[own] -= 1
        return np.mean(logsumexp(scores, axis=1) - scores[own]), A.T @ residual / len(A)

    for_spams = np.asfortranarray(labels[:, None], float), np.asfortranarray(A), "multi-logistic"
    peers = lambda rank: proximal_peers(multinomial, (250, 100), 0.1, for_spams)  # noqa: E731
    yield against_best(
        "Multi-class 1000 x 250 x 100",
        lambda: problems.multinomial(A, labels, 0.1),
        peers,
        5,
        arguments.cap,
    )

    X, Y = problems.regression_data(5000, 500, 300, 10, 0.9)
    weight = 0.01 * np.linalg.norm(X.T @ Y, 2)
    start = time.perf_counter()
    gram, pull, total = X.T @ X, X.T @ Y, np.vdot(Y, Y)
    prepared = time.perf_counter() - start

    def squares(W):
        gradient = gram @ W - pull
        return (np.vdot(W, gradient - pull) + total) / 2, gradient

    def peers(rank):
        for_spams = np.asfortranarray(Y), np.asfortranarray(X), "square"
        for label, run, objective in proximal_peers(
            squares, (500, 300), weight, for_spams, np.linalg.norm(gram, 2)
        ):
            yield (
                label,
                lambda n, run=run, wait=prepared * (label != "SPAMS,"): time.sleep(wait) or run(n),
                objective,
            )

    yield against_best(
        "Regression 5000 x 500 x 300",
        lambda: problems.regression(X, Y, weight),
        peers,
        5,
        arguments.cap,
    )
