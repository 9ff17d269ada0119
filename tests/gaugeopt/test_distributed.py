"""Observations on a Dask cluster of worker processes, on loopback."""

import os
import signal
import threading
import time
from contextlib import contextmanager
from unittest import mock

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import gaugeopt
from gaugeopt.dispatch import auditing
from gaugeopt.distributed import observed_loss
from gaugeopt.solvers.control.monitor import Monitor
from gaugeopt.solvers.engine import Engine
from reductions import deadline

SHAPE, CLIENT = (50, 60), os.getpid()
LOSSES = {
    "squares": lambda x, y: cp.sum_squares(x - y),
    "huber": lambda x, y: cp.sum(cp.huber(x - y, 0.5)),
    "logistic": lambda x, y: cp.sum(cp.logistic(-cp.multiply(y, x))),
}


def partition(seed, loss="squares", forbidden_process=None):
    assert os.getpid() != forbidden_process, "the client read a partition"
    factors, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    truth, count = factors.normal(size=(50, 2)) @ factors.normal(size=(2, 60)), 600 * (seed != 2)
    i, j = rng.integers(50, size=count), rng.integers(60, size=count)
    values = truth[i, j] + 0.1 * rng.normal(size=count)
    values[:5] = np.nan
    return pd.DataFrame({"i": i, "j": j, "y": np.sign(values) if loss == "logistic" else values})


def loopback(**settings):
    return LocalCluster(
        protocol="tcp://",
        host="127.0.0.1",
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_port=0,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **settings,
    )


@pytest.fixture(scope="module")
def client():
    with loopback(n_workers=2) as cluster, Client(cluster) as connected:
        yield connected


def both_problems(loss, weight, has_effects=False):
    X, model, ridge, _ = effects_model("ridge")
    model, ridge = (model, ridge) if has_effects else (X, 0)
    frame = dd.from_map(partition, range(4), meta=partition(2), loss=loss, forbidden_process=CLIENT)
    table = pd.concat(partition(seed, loss) for seed in range(4)).dropna()
    local = LOSSES[loss](gaugeopt.entries(model, table["i"], table["j"]), table["y"].to_numpy())
    remote = observed_loss(model, frame, "i", "j", "y", loss=loss, width=0.5)
    return [
        cp.Problem(cp.Minimize(fit / 2 + ridge + weight * cp.normNuc(X))) for fit in (remote, local)
    ]


@pytest.mark.parametrize("loss", LOSSES)
def test_the_result_equals_the_local_one(client, loss):
    remote, local = both_problems(loss, 3.0)
    expected, result = gaugeopt.solve(local, tol=1e-7), gaugeopt.solve(remote)
    assert result.certified and result.bound <= expected.value <= result.value * (1 + 1e-7)
    assert result.value == pytest.approx(expected.value, rel=1e-4)
    assert result.value == pytest.approx(local.objective.value) == remote.objective.value


def effects_model(kind):
    """Return a model, a penalty on its effects, and constraints."""
    X, a, b, mean = map(cp.Variable, (SHAPE, (SHAPE[0], 1), (1, SHAPE[1]), ()))
    ridge, plain = cp.sum_squares(a) + cp.sum_squares(b), cp.Variable(SHAPE[0])
    return X, *{
        "ridge": (mean + a + b + X, ridge, []),
        "unpenalised": (X + plain[:, None] - b, 0, []),
        "centred": (X + a + b + mean, 0, [cp.sum(a) == 0, cp.sum(b) == 0]),
        "features": (X + np.vander(np.linspace(0, 1, SHAPE[0]), 2) @ cp.Variable((2, 1)), 0, []),
        "constants": (X + np.linspace(0, 1, SHAPE[1]), 0, []),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "loss", "level"),
    [
        *((kind, "squares", 1e7) for kind in ("ridge", "unpenalised", "centred", "features")),
        ("constants", "squares", 0),
        ("ridge", "huber", -300),
        ("ridge", "logistic", 0),
    ],
)
def test_effects_give_the_local_optimum(kind, loss, level):
    """Without a client, the one shard is in this process."""
    X, model, penalty, constraints = effects_model(kind)
    table = pd.concat(partition(seed, loss) for seed in range(2)).dropna()
    local = LOSSES[loss](gaugeopt.entries(model, table["i"], table["j"]), table["y"].to_numpy())
    frame = dd.from_pandas(table.assign(y=table["y"] + level), npartitions=3)
    with mock.patch("gaugeopt.distributed.cluster._current_client", return_value=None):
        remote = observed_loss(model, frame, "i", "j", "y", loss=loss, width=0.5)
    expected, result = (
        gaugeopt.solve(
            cp.Problem(cp.Minimize(fit + penalty + 5 * cp.normNuc(X)), constraints), tol=tol
        )
        for fit, tol in ((local, 1e-7), (remote, 1e-4))
    )
    assert result.evidence in ("bound" if constraints else "", "proof")
    assert result.bound <= expected.value * (1 + 1e-7)
    assert result.value == pytest.approx(expected.value, rel=1e-4)
    assert result.value == pytest.approx((remote + penalty + 5 * cp.normNuc(X)).value)


@pytest.mark.slow
def test_effects_on_a_huge_matrix_stay_thin(client):
    shape, table = (60_000, 40_000), partition(0)
    X, a, b = map(cp.Variable, (shape, shape[0], (1, shape[1])))
    model = X + cp.reshape(a, (shape[0], 1), order="F") + b + 0.1
    fit = observed_loss(model, dd.from_pandas(table, npartitions=2), "i", "j", "y")
    cost = fit + cp.sum_squares(a) + cp.sum_squares(b) + 25 * cp.normNuc(X)
    assert gaugeopt.solve(cp.Problem(cp.Minimize(cost))).certified


@pytest.mark.parametrize("has_effects", [False, True])
def test_lambda_max_needs_no_local_data(client, has_effects):
    weight = cp.Parameter(nonneg=True)
    remote, local = (
        gaugeopt.lambda_max(problem, weight)
        for problem in both_problems("squares", weight, has_effects)
    )
    assert remote == pytest.approx(local)


def test_a_worker_lost_mid_solve(client):
    remote, local = both_problems("squares", 3.0, has_effects=True)

    def kill_a_worker(progress):
        if progress.iteration == 1:
            holder, _ = max(client.has_what().items(), key=lambda item: len(item[1]))
            killed.append(holder)
            os.kill(client.run(os.getpid, workers=[holder])[holder], 9)

    killed = []
    result = gaugeopt.solve(remote, callback=kill_a_worker)
    assert killed[0] not in client.has_what() and result.certified
    assert result.value == pytest.approx(gaugeopt.solve(local).value, rel=1e-4)


@pytest.fixture
def skip_an_hour(monkeypatch):
    """Return a function that puts the clock an hour on, past a limit of a minute."""
    skipped, honest = [], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: honest() + 3600 * len(skipped))
    monkeypatch.setattr(deadline, "_OVERTIME", 0.1)
    return lambda: skipped.append(1)


@contextmanager
def outage(stop, resume):
    """Yield ``stop``, and resume afterwards. A solve that waits on is rescued, and fails."""
    (rescue := threading.Timer(60, resume)).start()
    try:
        yield stop
        assert rescue.is_alive(), "the solve waited for the cluster to come back"
    finally:
        rescue.cancel()
        resume()


def frozen_worker(client):
    holder, _ = max(client.has_what().items(), key=lambda item: len(item[1]))
    process = client.run(os.getpid, workers=[holder])[holder]
    return outage(*(lambda s=s: os.kill(process, s) for s in (signal.SIGSTOP, signal.SIGCONT)))


def frozen_scheduler(client):
    """It shares its event loop with the client."""
    thawed = threading.Event()
    return outage(lambda: client.loop.add_callback(thawed.wait), thawed.set)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="freezes a process by a POSIX signal")
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("failure", [frozen_worker, frozen_scheduler])
@pytest.mark.slow
def test_a_frozen_cluster_ends_each_stage_at_the_time_limit(
    client, failure, skip_an_hour, monkeypatch
):
    weight = cp.Parameter(nonneg=True, value=3.0)
    remote, local = both_problems("squares", weight)
    options, best = {"time_limit": 60, "warm_start": False}, gaugeopt.solve(local).value

    def before(function):
        return lambda *arguments: (freeze(), skip_an_hour(), function(*arguments))[-1]

    results = []
    for owner, name in (Engine, "run"), (Monitor, "_stall"), (auditing, "audit"):
        with failure(client) as freeze, monkeypatch.context() as patch:
            patch.setattr(owner, name, before(getattr(owner, name)))
            results.append(result := gaugeopt.solve(remote, **options))
        assert result.status == "user_limit" and not result.certified and "Dask" in result.message
    in_set_up, after_an_iterate, in_audit = (result.value for result in results)
    assert np.isnan(in_set_up) and after_an_iterate > in_audit == pytest.approx(best, rel=1e-4)
    with failure(client) as freeze:
        freeze()
        assert "Dask" in gaugeopt.path(remote, weight, [3.0], time_limit=0.01)[0].message
        with pytest.raises(TimeoutError, match="Dask"):
            gaugeopt.path(remote, weight, time_limit=0.01)
    assert gaugeopt.solve(remote).certified


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_solve_with_no_worker_ends_at_its_limit_and_the_next_finds_a_new_one(monkeypatch):
    monkeypatch.setattr(deadline, "_OVERTIME", 0.1)
    with loopback(n_workers=1, processes=False) as own, Client(own) as client:
        X, frame = cp.Variable(SHAPE), dd.from_pandas(partition(0), npartitions=2)
        fit = observed_loss(X, frame, "i", "j", "y")
        problem = cp.Problem(cp.Minimize(fit + 9 * cp.normNuc(X)))
        with outage(lambda: own.scale(0), lambda: own.scale(1)) as remove:
            remove()
            while client.nthreads():
                time.sleep(0.01)
            for _ in "lost", "being built":
                assert "Dask" in gaugeopt.solve(problem, time_limit=0.1).message
        assert gaugeopt.solve(problem).certified


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_cluster_that_answers_gives_a_point_under_any_limit(client, monkeypatch):
    monkeypatch.setattr(deadline, "_OVERTIME", 60.0)
    remote, local = both_problems("squares", 3.0)
    result = gaugeopt.solve(remote, time_limit=1e-9)
    assert result.status == "user_limit" and result.value == pytest.approx(local.objective.value)


def test_waits_share_one_overtime(skip_an_hour):
    with deadline.waits_until(time.perf_counter() + 60):
        skip_an_hour()  # Work that is not a wait takes none of it.
        with deadline.waiting() as end:
            assert end > time.perf_counter() - 60
            skip_an_hour()
        with deadline.waiting() as end:
            assert end < time.perf_counter() - 60


def test_bad_input_is_named(client):
    X, frame = cp.Variable(SHAPE), dd.from_pandas(partition(0), npartitions=2)
    for args, options, error, message in [
        ((cp.Variable((5, 60)), frame, "i", "j", "y"), {}, IndexError, "out of range"),
        ((X, frame, "y", "j", "i"), {}, TypeError, "must be integers"),
        ((X, frame, "i", "j", "y"), {"loss": "logistic"}, ValueError, "-1 or 1"),
        ((X, frame, "i", "j", "y"), {"loss": "l1"}, ValueError, "loss must be"),
        ((X, frame, "i", "k", "y"), {}, KeyError, "no column 'k'"),
        ((X + cp.Variable(SHAPE), frame, "i", "j", "y"), {}, TypeError, "row and column effects"),
        ((X, partition(0), "i", "j", "y"), {}, TypeError, "Dask DataFrame"),
    ]:
        with pytest.raises(error, match=message):
            observed_loss(*args, **options)
    fit = observed_loss(X, frame, "i", "j", "y")
    for cost, algorithm in [
        (fit + cp.norm1(X), "auto"),
        (fit + cp.normNuc(X - 1), "auto"),
        (fit + cp.normNuc(X), "scs"),
    ]:
        with pytest.raises(gaugeopt.UnsupportedProblem, match=r"distributed|Dask"):
            gaugeopt.solve(cp.Problem(cp.Minimize(cost)), algorithm=algorithm)
